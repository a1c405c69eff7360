"""Solves in a fixed space, and warns at little cost when the solution is far off.

A second run of the method, on the residual, is the first look at the error. Usually it shows that
the error is small. If not, iterations look closer, until they have found the whole error or a large
part. The default variant adds what a look has found to the solution, unless it warns.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..fine.norms import Comparison, Norms
from ..fine.physics import Extremes
from ..kernels.arrays import Block, Reals
from ..kernels.indexing import take
from ..local.engine import LocalLoad
from ..multiscale.algorithm import Algorithm
from ..multiscale.system import System
from ..parallel.halo import column_units
from ..support.timing import stage
from ..support.warn import warn
from .krylov import DEEPEST, ROUNDING, best_multiple, fgmres
from .probe import Probe, beneath_offset

_REDUCTION = 0.1  # of the residual; a warning needs the error's size only roughly
_LIMITS = (1, 3, 200)  # of iterations; the first decides most cases, either way
_SMALL_MEAN, _SMALL_PEAK = 0.01, 0.03  # errors below both need no closer look
_NOISE = 1e-11  # of a solution's size: an error that rounding explains
_FAR_L2, _FAR_H1 = 0.05, 0.1
_DOUBTFUL_H1 = 0.03  # an error beyond this is reported at once if it may be just a part
MILD_CONTRAST = 100
_FAST = 0.01  # a second run that leaves this little of the residual shows a rich space


class _Start(NamedTuple):
    """What a look starts from: one solution in the system and on the overlap, and its residual.

    Attributes:
        step, rest: The method's solution for that residual and what it leaves, if they are known.
    """

    x: Block
    u: Block
    residual: Block
    step: Block | None = None
    rest: Block | None = None


class FixedSpaceSolver:
    """Solves for some loads with one set of Dirichlet data. `solve` is collective.

    Args:
        algorithm: The method.
        probe: Tells how far a look must go where errors can hide from the residual.
        norms: Gives the norms, which are compiled only if they are needed.
        extremes: Those of the coefficients.
        dirichlet: The owned vector of the Dirichlet data.

    Attributes:
        warned: Whether a solution was far off.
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
        self._improves, self.warned = algorithm.settings.variant == "default", False

    def solve(self, load: Block, local: LocalLoad | None) -> Block:
        """Return the overlap vectors of the solutions, less the Dirichlet data."""
        algorithm, system = self._algorithm, self._system
        result = algorithm.approximate(load, local)
        with stage(algorithm.report, "error check"):
            x = result.polished
            if self._improves and algorithm.fine.has_stiff_rows:
                x = self._with_exact_offset(x)
            residual = system.residual(result.condensed.load, x)
            # A run of the paper variant is too dear to be spent on a probe that may not be needed.
            beside = self._improves and self._may_hide(1.0)
            step = (
                self._probe.apply_beside(algorithm, residual)
                if beside
                else algorithm.apply(residual)
            )
            rest = system.residual(residual, step)
            before, after = system.load_norms(residual), system.load_norms(rest)
            taken = (after < before) & self._improves
            if taken.any():
                x, residual = x + step * taken, np.where(taken, rest, residual)
            u = algorithm.expand(result._replace(polished=x))

            noise, sizes = 100 * ROUNDING * system.halo.norms(x), _sizes(system, step, x)
            left = np.divide(after, before, np.zeros(len(after)), where=after > noise)
            for j in range(load.shape[1]):
                hidden = self._may_hide(left[j])
                if sizes[j] <= 1 and left[j] <= _REDUCTION and not hidden:
                    continue
                known = (x, u, residual) if taken[j] else (x, u, residual, step, rest)
                start = _Start(*(np.ascontiguousarray(v[:, j : j + 1]) for v in known))
                u[:, j] = self._examine(start, hidden, left[j] if sizes[j] <= 1 else 1, noise[j])
        return u

    def _with_exact_offset(self, x: Block) -> Block:
        """Return solutions without the error that the method makes for their constant parts.

        Beside stiff rows, a basis holds the constants to a few digits only.
        """
        system = self._system
        offsets = np.clip(0.0, *_ends(system, x))
        if not offsets.any():
            return x
        ones = (system.row_sizes > 0).astype(np.float64)[:, None]
        missed = ones + self._algorithm.apply(system.residual(np.zeros(ones.shape), ones))
        return x + offsets * missed

    def _may_hide(self, left: float) -> bool:
        """Return whether an error may escape a second run that leaves this share of the residual.

        The level of a highly conductive lens can, that of a closed eddy, and a resonant mode.
        """
        extremes = self._extremes
        fine = self._algorithm.fine
        if not extremes.contrast <= MILD_CONTRAST or fine.has_stiff_rows or fine.has_negative_sums:
            return True
        return extremes.fine_peclet > 1 and left > _FAST

    def _reductions(self, x: Block, hidden: bool) -> Iterator[float]:
        """Yield how far to look for the error of a solution of the system."""
        yield _REDUCTION
        if hidden:
            lowest, highest = _ends(self._system, x / column_units(self._system.comm, x))
            floor = beneath_offset(2 * _FAR_L2, highest[0] - lowest[0])
            needed = self._probe.reduction(
                self._algorithm, _REDUCTION, floor, lambda _: _LIMITS[-1]
            )
            if needed != _REDUCTION:
                yield needed or DEEPEST

    def _examine(self, start: _Start, hidden: bool, cleared: float, noise: float) -> Reals:
        """Return the solution, and warn if need be. A reduction down to `cleared` is no news."""
        system = self._system
        for reduction in self._reductions(start.x, hidden):
            if reduction >= cleared:
                continue
            target = np.maximum(reduction * system.load_norms(start.residual), noise)
            if (error := self._look(start, target, hidden and reduction == _REDUCTION)) is None:
                break
            if self._improves:
                rest = system.residual(start.residual, error)
                start = _Start(start.x, start.u + system.expand(error), rest)
        return start.u[:, 0]

    def _look(self, start: _Start, target: Reals, hidden: bool) -> Block | None:
        """Return the error of a solution in the system. Or warn, and return None."""
        system, overlap = self._system, self._system.overlap
        error, residual = np.zeros(start.x.shape), start.residual
        finding = "may be far off: the space is too poor to estimate its error"
        for limit in _LIMITS:
            if limit == 1 and start.step is not None and start.rest is not None:
                outcome = best_multiple(system, start.step, residual, start.rest, target)
            else:
                outcome = fgmres(system, self._algorithm.apply, residual, target, limit)
            error += outcome.solution
            if not outcome.converged or _sizes(system, error, start.x)[0] > 1:
                owned = overlap.to_owners(system.expand(error))
                solution = overlap.to_owners(start.u) + self._dirichlet
                found = self._norms().compare(owned, solution + owned)
                partial = hidden or not outcome.converged
                far = _is_far(found.without_offset)
                if far or (partial and found.h1 > _DOUBTFUL_H1):
                    finding = f"{'is' if far else 'may be'} far off: by an estimated {found.errors}"
                    finding += " or more" * partial
                    if far and not _is_far(found):
                        finding += f", and in L2 by {100 * found.centered:.3g} % of its variation"
                    break
            if outcome.converged:
                return error
            residual = system.residual(start.residual, error)
        self.warned = True
        warn(f"The solution {finding}. For a known error, pass `tol` or leave out `coarse`.")
        return None


def _is_far(found: Comparison) -> bool:
    # With a gradient that is right to about 1 %, only an L2 error near 10 % is worth a warning.
    return found.h1 > _FAR_H1 or found.l2 > (_FAR_L2 if found.h1 > 0.015 else 1.8 * _FAR_L2)


def _ends(system: System, x: Block) -> tuple[Reals, Reals]:
    """Return the smallest and the largest value of each column; zeros if there are no dofs."""
    values = take(x, system.halo.primary)
    ends = system.comm.max([v.max(axis=0, initial=-np.inf) for v in (-values, values)])
    ends[np.isneginf(ends)] = 0.0
    return -ends[0], ends[1]


def _sizes(system: System, error: Block, x: Block) -> Reals:
    """Return the relative size of each error, on a scale on which those up to 1 are small.

    An offset of `x` that exceeds its range does not count.
    """
    comm = system.comm
    volumes = system.partition.volumes
    units = column_units(comm, x)
    with np.errstate(over="ignore", invalid="ignore"):
        error = error / units
        x = x / units
        lowest, highest = _ends(system, x)
        offsets = np.clip(0.0, lowest, highest)
        x -= offsets * (np.abs(offsets) > highest - lowest)
        peaks = comm.max([np.abs(v).max(axis=0, initial=0.0) for v in (error, x)])
        means = np.sqrt(comm.sum([volumes @ np.square(v) for v in (error, x)]))
        by_mean = means[0] / (_SMALL_MEAN * means[1] + _NOISE)
        by_peak = peaks[0] / (_SMALL_PEAK * peaks[1] + _NOISE)
    return np.nan_to_num(np.maximum(by_mean, by_peak), nan=np.inf)
