"""Solves in a fixed space, and warns at little cost when the solution is far off.

A second run of the method, on the residual, is the first look at the error. Usually it shows that
the error is small. If not, a few iterations take a closer look. The default variant adds what a
look has found to the solution, unless that is a reason to warn.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ..fine.norms import Comparison, Norms
from ..fine.physics import Extremes
from ..kernels.arrays import Block, Flags, Reals
from ..local.engine import LocalLoad
from ..multiscale.algorithm import Algorithm
from ..multiscale.system import System
from ..support.timing import stage
from ..support.warn import warn
from .krylov import DEEPEST, ROUNDING, fgmres
from .probe import Probe

_REDUCTION = 0.1  # of the residual; a warning needs the error's size only roughly
_LIMITS = (3, 200)  # of iterations; the short look decides most cases, either way
_SMALL_MEAN, _SMALL_PEAK = 0.01, 0.03  # errors below both need no closer look
_FAR_L2, _FAR_H1 = 0.05, 0.1
_MILD_CONTRAST = 100
_FAST = 0.01  # a second run that leaves this little of the residual shows a rich space


class FixedSpaceSolver:
    """Solves for some loads with one set of Dirichlet data. `solve` is collective.

    Args:
        algorithm: The method.
        probe: Tells how far a look must go where errors can hide from the residual.
        norms: Gives the norms, which are compiled only if they are needed.
        extremes: Those of the coefficients.
        dirichlet: The owned vector of the Dirichlet data.
    """

    def __init__(
        self,
        algorithm: Algorithm,
        probe: Probe,
        norms: Callable[[], Norms],
        extremes: Extremes,
        dirichlet: Block,
    ) -> None:
        self._algorithm, self._system, self._probe = algorithm, algorithm.system, probe
        self._norms, self._extremes, self._dirichlet = norms, extremes, dirichlet
        self._improves = algorithm.settings.variant == "default"

    def solve(self, load: Block, local: LocalLoad | None) -> Block:
        """Return the overlap vectors of the solutions, less the Dirichlet data."""
        algorithm, system = self._algorithm, self._system
        result = algorithm.approximate(load, local)
        with stage(algorithm.report, "error check"):
            x, residual = result.polished, system.residual(result.condensed.load, result.polished)
            step = algorithm.apply(residual)
            rest = system.residual(residual, step)
            before, after = system.load_norms(residual), system.load_norms(rest)
            if self._improves:
                x, residual = x + step * (after < before), np.where(after < before, rest, residual)
            u = algorithm.expand(result._replace(polished=x))

            noise, small = 100 * ROUNDING * system.halo.norms(x), _is_small(system, step, x)
            left = np.divide(after, before, np.zeros(len(after)), where=after > noise)
            for j in range(load.shape[1]):
                column = slice(j, j + 1)
                for reduction in self._reductions(left[j]):
                    if small[j] and left[j] <= reduction:
                        continue
                    r = residual[:, column].copy()
                    target = np.maximum(reduction * system.load_norms(r), noise[j])
                    if (error := self._look(r, target, x[:, column], u[:, column].copy())) is None:
                        break
                    if self._improves:
                        u[:, column] += system.expand(error)
                        residual[:, column] = system.residual(r, error)
        return u

    def _reductions(self, left: float) -> Iterator[float]:
        """Yield how far to look, given the share of the residual that the second run has left."""
        yield _REDUCTION
        extremes = self._extremes
        if not extremes.contrast <= _MILD_CONTRAST or (extremes.fine_peclet > 1 and left > _FAST):
            needed = self._probe.reduction(
                self._algorithm, _REDUCTION, 2 * _FAR_L2, lambda _: _LIMITS[-1]
            )
            if needed != _REDUCTION:
                yield needed or DEEPEST

    def _look(self, residual: Block, target: Reals, x: Block, u: Block) -> Block | None:
        """Return the error of x, the system's part of the solution u. Or warn, and return None."""
        system, overlap = self._system, self._system.overlap
        finding = "may be far off: the space is too poor to estimate its error"
        for limit in _LIMITS:
            error, _, converged = fgmres(system, self._algorithm.apply, residual, target, limit)
            if not _is_small(system, error, x)[0]:
                owned = overlap.to_owners(system.expand(error))
                found = self._norms().compare(owned, overlap.to_owners(u) + self._dirichlet + owned)
                if _is_far(found):
                    finding = f"is far off: by an estimated {found.errors}" + " or more" * (
                        not converged
                    )
                    break
            if converged:
                return error
        warn(f"The solution {finding}. For a known error, pass `tol` or leave out `coarse`.")
        return None


def _is_far(found: Comparison) -> bool:
    # With a gradient that is right to about 1 %, only an L2 error near 10 % is worth a warning.
    return found.h1 > _FAR_H1 or found.l2 > (_FAR_L2 if found.h1 > 0.015 else 1.8 * _FAR_L2)


def _is_small(system: System, error: Block, x: Block) -> Flags:
    """Flag the small errors. In a mean, each neighborhood counts by its volume."""
    partition, lines = system.partition, system.overlap.grid.lines
    places = np.array(list(partition.places.values()), dtype=np.int64)
    volumes = np.ones(len(places))
    for axis, node in zip(lines, partition.cover.centers[places].T.astype(np.int64), strict=True):
        volumes *= np.gradient(axis)[node] / (axis[-1] - axis[0])
    weights = np.zeros(len(partition.starts) - 1)
    weights[places] = volumes / np.maximum(np.diff(partition.starts)[places], 1)
    weights = np.bincount(partition.dofs, np.repeat(weights, np.diff(partition.starts)), len(x))
    peaks = system.comm.max([np.abs(v).max(axis=0, initial=0.0) for v in (error, x)])
    scales = np.where(peaks[1] > 0, peaks[1], 1.0)
    means = np.sqrt(system.comm.sum([weights @ np.square(v / scales) for v in (error, x)]))
    return (means[0] <= _SMALL_MEAN * means[1]) & (peaks[0] <= _SMALL_PEAK * peaks[1])
