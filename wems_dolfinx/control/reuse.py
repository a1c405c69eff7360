"""Decides how long the factors and the basis of an earlier operator may precondition a new one.

Costs are counted in iterations with the old method, which each pass through all factors.
"""

from __future__ import annotations

import math
import weakref

from ..multiscale.algorithm import Algorithm
from ..multiscale.space import Space

_BUILD = 12  # the cost of building every neighborhood
_UNSHARED = 0.25  # the part of that which remains if all cells are congruent
_SMALL = 100_000  # dofs; with fewer, the fixed costs of a build outweigh what congruence saves
_COARSE = 1  # that of the coarse factorization, which any change brings
_FRESH_SOLVE = 2  # that of a solve with a current method
_PROBE = 5  # the usual cost of testing the old method on a new operator
_DRIFT = 2.0  # the factor by which a row's size may change


class Reuse:
    """The account of one problem since its last build. All methods are collective.

    It weighs costs alone. Whether the old method still sees every error is for the probe to say.
    """

    def __init__(self) -> None:
        self._built: tuple[weakref.ref[Space], int] | None = None
        self._rebuild_cost = 0.0
        self._probe_cost = 0

    def review(self, algorithm: Algorithm) -> None:
        """Before a solve: refresh an outdated method, unless it is cheaper to keep it."""
        if not algorithm.outdated:
            return
        built = weakref.ref(algorithm.space), algorithm.space.revision
        if self._built != built:
            self._built = built
            self._solves = 1
            self._excess = 0.0
            self._last_excess = 0.0
            self._probe_cost = 0
        self._rebuild_cost = _rebuild_cost(algorithm)
        # The cost for each solve is least if we rebuild once a solve costs more than their mean.
        dear = self._last_excess > (self._rebuild_cost + self._excess) / self._solves
        cheap = self._rebuild_cost <= _PROBE
        if dear or cheap or not algorithm.system.local.keep or _has_drifted(algorithm):
            algorithm.refresh()

    def allowance(self, digits: float, spent: int) -> int:
        """Return the iterations that the old method gets for so many digits."""
        return min(math.ceil(2.5 * digits), math.ceil(self._rebuild_cost) + _FRESH_SOLVE - spent)

    def charge(self, iterations: int) -> None:
        """During a solve: note what the probe has taken with the old method."""
        self._probe_cost += iterations

    def record(self, algorithm: Algorithm, iterations: int) -> None:
        """After a solve: note what it has cost."""
        if algorithm.outdated:
            self._last_excess = max(iterations - _FRESH_SOLVE, 0) + self._probe_cost
            self._excess += self._last_excess
            self._solves += 1
        self._probe_cost = 0


def _rebuild_cost(algorithm: Algorithm) -> float:
    report = algorithm.report
    distinct = 1.0
    shares_factors = algorithm.settings.on_skeleton and algorithm.settings.engine == "condensed"
    if shares_factors and report.fine_dimension > _SMALL:
        distinct = min(report.cell_kinds / math.prod(algorithm.overlap.grid.cells), 1.0)
    return _COARSE + _BUILD * algorithm.outdated_share() * max(distinct, _UNSHARED)


def _has_drifted(algorithm: Algorithm) -> bool:
    """Return whether a row has changed so much that the old method is not worth a try."""
    new = algorithm.fine.row_sizes
    old = algorithm.system.fine_row_sizes
    return algorithm.comm.any(((new > _DRIFT * old) | (old > _DRIFT * new)).any())
