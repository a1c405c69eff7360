"""Solves to a relative error in L2, in H1 and in the diffusive flux.

Each round solves the error equation for the true fine residual. Its correction is the error of the
solution before it, and so, with a wide margin, a bound for the solution after it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..fine.norms import Comparison
from ..kernels.arrays import Block, Reals
from ..support.log import log
from .iteration import Corrector
from .probe import Probe

REDUCTION = 1e-2  # of the residual, for a correction to stand for the error
_MARGIN = 0.5
_CONSTANT = 1e-6  # a solution that varies less than this has no gradient to compare with


class Accurate(NamedTuple):
    """Overlap vectors of solutions without their Dirichlet data, and the largest estimate."""

    solution: Block
    estimate: float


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
    diameter = math.hypot(*(lines[-1] - lines[0] for lines in overlap.grid.lines))
    u = corrector.correct(load, tol).solution if start is None else start
    stalls, worst = 0, None
    while not corrector.exhausted:
        residual = fine.residual(load, u)
        before = fine.load_norms(residual)
        if not np.isfinite(before).all():
            raise ValueError(
                "The solution has NaN or infinite values. Check the sizes of the data."
            )
        if (reduction := corrector.safe_reduction(probe, REDUCTION, tol)) is None:
            break
        outcome = corrector.correct(residual, reduction)
        del residual
        u += outcome.solution
        # The round may have begun with a change of the space, which the probe has yet to see.
        safe = outcome.converged and corrector.safe_reduction(probe, REDUCTION, tol)
        if not safe or safe < reduction:
            continue
        pairs = zip(*map(overlap.columns_to_owners, (outcome.solution, u)), strict=True)
        found = [
            measure(error[:, 0], np.add(free, dirichlet, out=free)[:, 0], _MARGIN * tol)
            for error, free in pairs
        ]
        estimates = np.array([each.worst for each in found])
        if not (estimates <= _MARGIN * tol).all():
            # Only rounding can keep the residual from falling.
            stalled = fine.load_norms(fine.residual(load, u)) >= 0.3 * before
            constant = stalled & [each.slope * diameter < _CONSTANT for each in found]
            estimates = np.where(constant, [each.l2 for each in found], estimates)
        progress = corrector.iterations, estimates.max()
        log(overlap.comm, "a round has ended at iteration %d; estimated error %.2g", *progress)
        if not (missed := ~(estimates <= _MARGIN * tol)).any():
            return Accurate(u, float(estimates.max()))
        worst, stalls = found[estimates.argmax()], stalls + int(stalled[missed].all())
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
