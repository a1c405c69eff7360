"""Solves in a fixed space, and tells at little cost when the solution is far off.

A second run of the method, on the residual, is the first look at the error. Usually it shows that
the error is small. If not, iterations look closer, until they have found the whole error or a large
part. The default variant adds what the first look has found, unless the solution is far off.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..fem.norms import Comparison, Norms
from ..linalg.arrays import Block, Reals
from ..linalg.exchange import column_units
from ..linalg.indexing import take
from ..linalg.layout import LiftedLoad
from ..monitoring import stage
from ..multiscale.local_problems import LocalLoad
from ..multiscale.system import System
from .estimate import revealing_reduction
from .krylov import Iteration, best_multiple
from .multiscale import Multiscale
from .refinement import ROUNDING

_REDUCTION = 0.1  # of the residual; a warning needs the error's size only roughly
_LIMITS = (1, 3, 200)  # of the iterations in a look's rounds; the first decides most cases
_SMALL_MEAN = 0.01  # errors below both of these need no closer look
_SMALL_PEAK = 0.03
_NOISE = 1e-11  # of a solution's size: an error that rounding explains
_FAR_L2 = 0.05
_FAR_H1 = 0.1
_DOUBTFUL_H1 = 0.03  # an error beyond this is reported at once if it may be just a part
_FAST = 0.01  # a second run that leaves this little of the residual shows a rich space


class _Case(NamedTuple):
    """One solution whose error needs a closer look.

    Attributes:
        column: The number of its load.
        x, residual: The solution in the system, and its residual.
        first: The result of a first iteration on that residual, if it is known.
        hidden: Whether an error may hide from the residual.
        cleared: The reduction of the residual down to which the error is known to be small.
        noise: The residual that rounding explains.
    """

    column: int
    x: Block
    residual: Block
    first: Block | None
    hidden: bool
    cleared: float
    noise: float


class FixedSpace:
    """Solves for some loads with the space as it is. All methods are collective.

    `norms` is called only if an error must be measured, since it may have to compile a form.
    """

    def __init__(self, method: Multiscale, norms: Callable[[], Norms], load: LiftedLoad) -> None:
        self._method = method
        self._norms = norms
        self._load = load
        self._algorithm = method.current()
        self._system = self._algorithm.system
        self._improves = method.settings.variant == "default"

    def solve(self, local: LocalLoad) -> tuple[Block, str]:
        """Return the overlap solutions, and if one is far off, words that say how far."""
        algorithm = self._algorithm
        system = self._system
        matrix = system.matrix
        result = algorithm.approximate(self._load.free, local)
        with stage("error check"):
            x = result.polished
            if self._improves and self._method.matrix.has_stiff_rows:
                x = self._with_exact_offset(x)
            residual = matrix.residual(result.condensed.load, x)
            step = algorithm.apply(residual)
            rest = matrix.residual(residual, step)
            before = matrix.load_norms(residual)
            after = matrix.load_norms(rest)
            taken = (after < before) & self._improves
            if taken.any():
                x = x + step * taken
                residual = np.where(taken, rest, residual)
            u = algorithm.expand(result._replace(polished=x))

            noise = 100 * ROUNDING * system.halo.norms(x)
            sizes = _sizes(system, step, x)
            left = np.divide(after, before, np.zeros(len(after)), where=after > noise)
            findings = []
            for j in range(u.shape[1]):
                hidden = self._may_hide(left[j])
                cleared = left[j] if sizes[j] <= 1 else 1.0
                if cleared <= _REDUCTION and not hidden:
                    continue
                first = None
                if not taken[j]:  # the second run then saves a look its first iteration
                    first = best_multiple(matrix, *(v[:, [j]] for v in (step, residual, rest)))
                case = _Case(j, x[:, [j]], residual[:, [j]], first, hidden, cleared, noise[j])
                u[:, [j]], finding = self._examine(case, u[:, [j]])
                findings.append(finding)
        return u, next(filter(None, findings), "")

    def _with_exact_offset(self, x: Block) -> Block:
        """Return solutions without the error that the method makes for their constant parts.

        Beside stiff rows, a basis holds the constants to a few digits only.
        """
        offsets = np.clip(0.0, *_ends(self._system, x))
        if not offsets.any():
            return x
        matrix = self._system.matrix
        ones = (matrix.row_sizes > 0).astype(np.float64)[:, None]
        missed = ones + self._algorithm.apply(matrix.residual(np.zeros(ones.shape), ones))
        return x + offsets * missed

    def _may_hide(self, left: float) -> bool:
        """Return whether an error may escape a second run that leaves this share of the residual.

        The level of a highly conductive lens can, that of a closed eddy, and a resonant mode.
        """
        method = self._method
        if not method.is_mild or method.matrix.has_negative_sums:
            return True
        return method.extremes.fine_peclet > 1 and left > _FAST

    def _examine(self, case: _Case, u: Block) -> tuple[Block, str]:
        """Look for the error of a case. Return its overlap solution `u`, and any finding."""
        column, x, residual, first, hidden, cleared, noise = case
        system = self._system

        def measure(error: Block) -> Comparison:
            owned = system.overlap.to_owners(system.expand(error))
            solution = system.overlap.to_owners(u, self._load.walls[:, [column]])
            return self._norms().compare(owned, solution + owned)

        deeper = [revealing_reduction(self._method)] if hidden else []
        for reduction in (each for each in (_REDUCTION, *deeper) if each < cleared):
            target = max(reduction * system.matrix.load_norms(residual)[0], noise)
            is_partial = hidden and reduction == _REDUCTION
            error, finding = self._look(x, residual, first, target, measure, is_partial)
            if finding:
                return u, finding
            if self._improves and reduction == _REDUCTION:
                u = u + system.expand(error)
                residual = system.matrix.residual(residual, error)
                first = None
        return u, ""

    def _look(
        self,
        x: Block,
        residual: Block,
        first: Block | None,
        target: float,
        measure: Callable[[Block], Comparison],
        is_partial: bool,
    ) -> tuple[Block, str]:
        """Return the error of a solution, or so much of it as shows it far off, and any finding.

        Args:
            x: The solution in the system.
            residual: Its residual.
            first: The result of a first iteration on that, if it is known.
            target: The residual of the error equation at which the error counts as found.
            measure: Compares an error with the solution.
            is_partial: Whether more may hide even then.
        """
        matrix = self._system.matrix
        iteration = Iteration(matrix, self._algorithm.apply)
        error = np.zeros(x.shape)
        rest = residual
        for limit in _LIMITS:
            if matrix.load_norms(rest)[0] <= 2 * target:
                return error, ""
            if first is None:
                first = iteration.correct(rest, np.array([target]), limit).correction
            error += first
            first = None
            rest = matrix.residual(residual, error)
            is_found = matrix.load_norms(rest)[0] <= 2 * target
            is_large = not is_found or _sizes(self._system, error, x)[0] > 1
            if is_large and (finding := _finding(measure(error), is_partial or not is_found)):
                return error, finding
        doubt = "may be far off: the space is too poor to estimate its error"
        return error, "" if is_found else doubt


def _finding(found: Comparison, partial: bool) -> str:
    """Return words for an error that is worth a warning. It is `partial` if there may be more."""
    far = _is_far(found.without_offset)
    if not far and not (partial and found.h1 > _DOUBTFUL_H1):
        return ""
    finding = f"{'is' if far else 'may be'} far off: by an estimated {found.errors}"
    if partial:
        finding += " or more"
    if far and not _is_far(found):
        finding += f", and in L2 by {100 * found.centered:.3g} % of its variation"
    return finding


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
