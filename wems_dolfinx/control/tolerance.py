"""Solves to a relative error in L2, in H1 and in the diffusive flux.

Each round solves the error equation for the true fine residual. Its correction is the error of the
solution before it, and so, with a wide margin, a bound for the solution after it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..fine.norms import Comparison
from ..kernels.arrays import Block, Reals
from ..support.log import log
from .iteration import Corrector
from .krylov import finite_norms
from .probe import Probe, beneath_offset

REDUCTION = 1e-2  # of the residual, for a correction to stand for the error
_MARGIN = 0.5
_CONSTANT = 1e-6  # a solution that varies less than this has no gradient to compare with


class Accurate(NamedTuple):
    """Overlap vectors of solutions without their Dirichlet data, and the largest estimate."""

    solution: Block
    estimate: float


def judged(found: Comparison, at_rounding: bool) -> Comparison:
    """Return the errors that must be within a tolerance.

    An offset of the solution does not count in L2, unless rounding is all that is left.
    """
    if not at_rounding:
        return found.without_offset
    return found._replace(h1=0.0, flux=0.0) if found.spread < _CONSTANT else found


def solve_within(
    corrector: Corrector,
    probe: Probe,
    measure: Callable[[Reals, Reals, float], Comparison],
    load: Block,
    dirichlet: Block,
    tol: float,
    start: Block | None = None,
) -> Accurate:
    """Return solutions whose errors are below `tol`. Collective.

    Args:
        corrector: The preconditioner and the budget.
        probe: Tells how far a round must go.
        measure: Compares an error with a solution; those below its third argument only roughly.
        load: Overlap vectors.
        dirichlet: The owned vector of the Dirichlet data.
        tol: The relative error.
        start: A first guess, which is overwritten.

    Raises:
        RuntimeError: If rounding or the budget stands in the way.
    """
    fine, overlap = corrector.algorithm.fine, corrector.algorithm.overlap
    if corrector.algorithm.outdated:  # if it fails the probe, no iteration is spent on it
        corrector.safe_reduction(probe, REDUCTION, tol)
    u = corrector.correct(load, tol).solution if start is None else start
    floor = tol
    stalls = 0
    worst = None
    while not corrector.exhausted:
        residual = fine.residual(load, u)
        before = finite_norms(fine, residual)
        if (reduction := corrector.safe_reduction(probe, REDUCTION, floor)) is None:
            break
        outcome = corrector.correct(residual, reduction)
        del residual
        u += outcome.solution
        if not outcome.converged:
            continue
        pairs = zip(*map(overlap.columns_to_owners, (outcome.solution, u)), strict=True)
        found = [
            measure(error[:, 0], np.add(free, dirichlet, out=free)[:, 0], _MARGIN * tol)
            for error, free in pairs
        ]
        # A first guess that was far larger than the solution acts like an offset.
        spread = min(each.spread / max(each.l2, 1.0) or 1.0 for each in found)
        floor = min(floor, beneath_offset(tol, spread))
        # The round may have begun with a change of the space, which the probe has yet to see.
        safe = corrector.safe_reduction(probe, REDUCTION, floor)
        if not safe or safe < reduction:
            continue
        stalled = np.zeros(len(found), dtype=np.bool_)
        if not all(each.without_offset.worst <= _MARGIN * tol for each in found):
            # Only rounding can keep the residual from falling.
            stalled = fine.load_norms(fine.residual(load, u)) >= 0.3 * before
        found = list(map(judged, found, stalled.tolist()))
        estimates = np.array([each.worst for each in found])
        progress = corrector.iterations, estimates.max()
        log(overlap.comm, "a round has ended at iteration %d; estimated error %.2g", *progress)
        if not (missed := ~(estimates <= _MARGIN * tol)).any():
            return Accurate(u, float(estimates.max()))
        worst = found[estimates.argmax()]
        if stalled[missed].all() and not corrector.sharpen():
            stalls += 1
        if stalls == 3:
            raise RuntimeError(
                f"`tol` is {tol:.2g}, but rounding errors alone change the solution by "
                f"{_described(worst)}. A high contrast does that, or a large constant part of the "
                f"solution. Choose `tol` above {5 * worst.worst:.1g}."
            )
    state = (
        "no estimate holds yet" if worst is None else f"the last estimate was {_described(worst)}"
    )
    raise RuntimeError(
        f"The iteration did not reach `tol` = {tol:.2g} in {corrector.iterations} iterations: "
        f"{state}. Stabilize the forms, or raise `max_iterations`."
    )


def _described(found: Comparison) -> str:
    return f"{found.l2:.1e} in L2, {found.h1:.1e} in H1 and {found.flux:.1e} in the flux"
