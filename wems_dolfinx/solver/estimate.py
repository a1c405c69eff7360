"""Estimates the error of a solution in L2 and H1, by an iteration on the error equation."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..fem.norms import Comparison, Norms
from ..linalg.arrays import Block
from ..linalg.krylov import DEEPEST, Stop
from ..linalg.layout import LiftedLoad
from .preconditioner import Preconditioner
from .refinement import ROUNDING


class Estimate(NamedTuple):
    """The relative errors, the error in the layout's numbering, and whether both can be trusted."""

    errors: Comparison
    error: Block
    trusted: bool


def revealing_reduction(preconditioner: Preconditioner) -> float:
    """Return how far the residual must fall for an iteration to have found the error. Collective.

    With mild coefficients, three digits leave little of the error. But a wrong level within a
    highly conductive lens leaves next to no residual, and so does a resonant mode.
    """
    is_plain = preconditioner.is_mild and not preconditioner.matrix.has_negative_sums
    return 1e-3 if is_plain else DEEPEST


def estimate(
    preconditioner: Preconditioner,
    norms: Norms,
    load: LiftedLoad,
    u: Block,
    reduction: float | None = None,
    start: Block | None = None,
) -> Estimate:
    """Estimate the error of one solution, which is in the preconditioner's layout. Collective.

    Args:
        preconditioner: Solves the error equation.
        norms: Measures the error.
        load: The load of the solution.
        u: The solution.
        reduction: How far the residual must fall; by default the `revealing_reduction`.
        start: A first approximation of the error.
    """
    layout = preconditioner.layout
    matrix = preconditioner.matrix
    residual = matrix.residual(load.free, u)
    size = matrix.load_norms(residual)[0]
    rounding = ROUNDING * layout.halo.norms(u)[0]
    reduction = reduction or revealing_reduction(preconditioner)
    reduction = max(reduction, min(rounding / (size or 1.0), 0.1))
    # A space that needs more iterations for a digit is too poor for an estimate.
    per_digit = 150 if preconditioner.name in ("ilu", "incomplete") else 10
    left = math.ceil(per_digit * (1 - math.log10(reduction)))
    targets = np.array([reduction * size])
    error = np.zeros(u.shape) if start is None else start
    rest = residual if start is None else matrix.residual(residual, start)
    while left > 0 and not matrix.load_norms(rest)[0] <= 2 * targets[0]:
        correction = preconditioner.iterate(rest, Stop(targets, left))
        left -= max(correction.iterations, 1)
        error = error + correction.u
        rest = matrix.residual(residual, error)
        targets = np.maximum(targets, ROUNDING * layout.halo.norms(error))
    owned = layout.to_owners(error)
    found = norms.compare(owned, layout.to_owners(u, load.dirichlet) + owned)
    return Estimate(found, error, bool(matrix.load_norms(rest)[0] <= max(2 * targets[0], rounding)))
