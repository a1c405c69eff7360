"""The rule for how long the factors and the basis of an earlier matrix precondition a new one.

Costs are counted in iterations with the old method, which each pass through all factors.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..linalg.arrays import Flags
from ..linalg.matrix import Matrix
from ..multiscale.algorithm import Algorithm

OUTDATED_PACE = 1.5  # the most iterations for a digit
_BUILD = 12  # the cost of building every neighborhood
_UNSHARED = 0.25  # the part of that which remains if all cells are congruent
_SMALL = 100_000  # dofs; with fewer, the fixed costs of a build outweigh what congruence saves
_COARSE = 1  # that of the coarse factorization, which any change brings
_FRESH_SOLVE = 5  # that of a solve with a current method
_LEAST_REBUILD = 5  # a cheaper one takes less than the old method would lose
_DRIFT = 2.0  # the factor by which a row's size may change


class Reuse(NamedTuple):
    """The account of an outdated method, since its last build.

    Attributes:
        rebuild_cost: What it would cost to bring the method up to date.
        solve_count: The solves, with the one that the build was for.
        excess: What they have cost beyond solves with a current method.
    """

    rebuild_cost: float = 0.0
    solve_count: int = 1
    excess: int = 0

    def for_matrix(self, algorithm: Algorithm, matrix: Matrix, changed: Flags) -> Reuse | None:
        """Return the account for a new matrix, or None if a rebuild is better. Collective.

        `changed` flags the overlap rows that differ from those of the algorithm's own matrix.
        """
        system = algorithm.system
        figures = algorithm.space.figures
        touched_count = system.comm.sum(len(system.cover.touching(changed)))
        distinct = 1.0
        if algorithm.settings.exact_engine == "condensed" and system.overlap.starts[-1] > _SMALL:
            distinct = min(figures.cell_kinds / math.prod(system.overlap.grid.cells), 1.0)
        share = touched_count / max(figures.neighborhoods, 1) * max(distinct, _UNSHARED)
        cost = _COARSE + _BUILD * share
        if cost <= _LEAST_REBUILD or not system.local.storage.keep:
            return None
        new = matrix.row_sizes
        old = system.fine.row_sizes
        if system.comm.any(((new > _DRIFT * old) | (old > _DRIFT * new)).any()):
            return None
        return self._replace(rebuild_cost=cost)

    @property
    def allowance(self) -> int:
        """The iterations that the old method gets for a solve."""
        return math.ceil(self.rebuild_cost) + _FRESH_SOLVE

    def after_solve(self, iterations: int) -> Reuse | None:
        """Return the account after a solve, or None if it is time to rebuild.

        The cost for each solve is least if we rebuild once a solve costs more than their mean.
        """
        last = max(iterations - _FRESH_SOLVE, 0)
        after = Reuse(self.rebuild_cost, self.solve_count + 1, self.excess + last)
        return None if last > (after.rebuild_cost + after.excess) / after.solve_count else after
