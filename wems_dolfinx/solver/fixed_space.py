"""Runs the method once in a fixed space, and tells at little cost when the solution is far off.

A second run, on the residual, usually shows that the error is small. If it does not, the error is
estimated. The default variant adds what these checks have found, unless the solution is far off.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..fem.dolfinx_internals import Compiled
from ..fem.norms import Comparison, Norms
from ..linalg.arrays import Block, Reals, take
from ..linalg.exchange import column_units
from ..linalg.krylov import DEEPEST, Result
from ..linalg.layout import LiftedLoad
from ..monitoring import stage
from ..multiscale.algorithm import Algorithm, Approximation
from ..multiscale.local_problems import LocalLoad
from ..multiscale.system import System
from .estimate import estimate, revealing_reduction
from .multiscale import Multiscale
from .refinement import ROUNDING, SETTLED
from .solver import Solver
from .species import SpeciesBlocks

_ROUGH = 0.1  # the reduction of the residual that gives the size of an error roughly


class BubbleLoad(NamedTuple):
    """The load of the bubble problems, where they do not take the global one as it is.

    Attributes:
        vector: The owned vector, if the local problems have a matrix of their own.
        form: The linear form, which the submesh engine assembles.
    """

    vector: Block | None = None
    form: Compiled | None = None


def exact_method(
    solver: Solver, load: Block, bubbles: BubbleLoad
) -> tuple[Multiscale, LiftedLoad, LocalLoad]:
    """Return the multiscale method for all species, with its global and its local load."""
    preconditioner = solver.choice.exact()
    if isinstance(preconditioner, SpeciesBlocks):
        load = preconditioner.decoupled(load)
    (method,) = preconditioner.blocks
    method.contrast = preconditioner.contrast
    layout = method.layout
    lifted = layout.load(load)
    vector = lifted.free
    if bubbles.vector is not None:
        vector = layout.load(bubbles.vector, method.local_matrix).free
    if bubbles.form is None:
        return method, lifted, LocalLoad(vector)
    return method, lifted, LocalLoad(vector, bubbles.form, layout.dirichlet_part(lifted.free))


def solve_in_fixed_space(
    solver: Solver, load: Block, bubbles: BubbleLoad, norms: Callable[[], Norms], peclet: float
) -> tuple[Result, str]:
    """Return the solutions, and if one is far off, words that say how far. Collective.

    Args:
        solver: Has the matrix and the space.
        load: The owned loads.
        bubbles: The load of the bubble problems.
        norms: Is called only if an error must be measured, since it may have to compile a form.
        peclet: The largest Peclet number of the fine cells.
    """
    method, lifted, local = exact_method(solver, load, bubbles)
    run = method.set_up().approximate(lifted.free, local)
    with stage("error check"):
        u, finding = _checked(method, lifted, run, norms, peclet)
    owned = method.layout.to_owners(u, lifted.dirichlet)
    return Result(owned, converged=not finding, engines=(method.name,)), finding


def _checked(
    method: Multiscale,
    load: LiftedLoad,
    run: Approximation,
    norms: Callable[[], Norms],
    peclet: float,
) -> tuple[Block, str]:
    """Return the solutions of a run on the overlap, and the finding for the first poor one."""
    algorithm = method.set_up()
    system = algorithm.system
    matrix = system.matrix
    improves = method.settings.variant == "default"
    x = run.smoothed
    if improves and method.matrix.has_stiff_rows:
        x = _with_exact_offset(algorithm, x)
    residual = matrix.residual(run.condensed.load, x)
    step = algorithm.apply(residual)
    before = matrix.load_norms(residual)
    after = matrix.load_norms(matrix.residual(residual, step))
    if improves:
        x = x + step * (after < before)
    u = algorithm.expand(run._replace(smoothed=x))
    noise = 100 * ROUNDING * system.halo.norms(x)
    left = np.divide(after, before, np.zeros(len(after)), where=after > noise)
    cleared = np.where(_sizes(system, step, x) <= 1, left, 1.0)  # the error is small down to this
    # The second run can miss the level of a conductive lens or of a closed eddy, and a resonance.
    revealing = revealing_reduction(method)
    may_hide = (revealing == DEEPEST) | ((peclet > 1) & (left > 0.01))
    findings = []
    for j in np.flatnonzero(~(np.minimum(before, after if improves else before) <= 2 * noise)):
        own = LiftedLoad(load.free[:, [j]], load.dirichlet[:, [j]]) if u.shape[1] > 1 else load
        start = step[:, [j]] if not improves and after[j] < before[j] else None
        for reduction in (_ROUGH, revealing) if may_hide[j] else (_ROUGH,):
            if reduction >= cleared[j]:
                continue
            found = estimate(method, norms(), own, u[:, [j]], reduction, start)
            is_partial = not found.trusted or (may_hide[j] and reduction == _ROUGH)
            is_small = _sizes(system, system.select(found.error), x[:, [j]])[0] <= 1
            if not (is_small and found.trusted) and (finding := _finding(found.errors, is_partial)):
                findings.append(finding)
                break
            if not found.trusted and (reduction != _ROUGH or not may_hide[j]):
                findings.append("may be far off: the space is too poor to estimate its error")
            if improves and reduction == _ROUGH:
                u[:, [j]] += found.error
    return u, next(iter(findings), "")


def _with_exact_offset(algorithm: Algorithm, x: Block) -> Block:
    """Return solutions without the error that the method makes for their constant parts.

    Beside stiff rows, a basis holds the constants to a few digits only.
    """
    offsets = np.clip(0.0, *_ends(algorithm.system, x))
    if not offsets.any():
        return x
    matrix = algorithm.system.matrix
    ones = (matrix.row_sizes > 0).astype(np.float64)[:, None]
    missed = ones + algorithm.apply(matrix.residual(np.zeros(ones.shape), ones))
    return x + offsets * missed


def _finding(found: Comparison, partial: bool) -> str:
    """Return words for an error that is worth a warning. It is `partial` if there may be more."""
    far = _is_far(found.without_offset)
    if not far and not (partial and found.h1 > 0.03):
        return ""
    finding = f"{'is' if far else 'may be'} far off: by an estimated {found.errors}"
    if partial:
        finding += " or more"
    if far and not _is_far(found):
        finding += f", and in L2 by {100 * found.centered:.3g} % of its variation"
    return finding


def _is_far(found: Comparison) -> bool:
    # With a gradient that is right to about 1 %, only an L2 error near 10 % is worth a warning.
    return found.h1 > 0.1 or found.l2 > (0.05 if found.h1 > 0.015 else 0.09)


def _ends(system: System, x: Block) -> tuple[Reals, Reals]:
    """Return the smallest and the largest value of each column; zeros if there are no dofs."""
    values = take(x, system.halo.primary)
    ends = system.comm.max([v.max(axis=0, initial=-np.inf) for v in (-values, values)])
    ends[np.isneginf(ends)] = 0.0
    return -ends[0], ends[1]


def _sizes(system: System, error: Block, x: Block) -> Reals:
    """Return the size of each error, on a scale on which those up to 1 are small.

    Small means 1 % in the mean and 3 % at the peak. An offset of `x` beyond its range does not
    count.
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
        by_mean = means[0] / (0.01 * means[1] + SETTLED)
        by_peak = peaks[0] / (0.03 * peaks[1] + SETTLED)
    return np.nan_to_num(np.maximum(by_mean, by_peak), nan=np.inf)
