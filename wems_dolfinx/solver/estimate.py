"""Estimates the error of a multiscale solution from its residual, without a fine solve."""

from __future__ import annotations

from typing import NamedTuple

from ..fine.norms import Comparison, Norms
from ..kernels.arrays import Block
from ..parallel.layout import Load
from .goals import REDUCTION, Residual
from .method import Method
from .probe import beneath_offset
from .refinement import Effort, Iterate, refine


class Estimate(NamedTuple):
    """The relative errors, the overlap vector of the error, and whether they can be trusted."""

    errors: Comparison
    error: Block
    trusted: bool


def estimate(method: Method, norms: Norms, load: Load, u: Block, floor: float = 1e-3) -> Estimate:
    """Estimate the error of an overlap solution. Relative errors below `floor` may escape."""
    layout = method.layout
    effort = Effort(method.estimate_limit)
    start = Iterate(method, method.matrix.residual(load.free, u), None, effort)
    noise = layout.halo.norms(u)[0]
    reduction = method.safe_reduction(REDUCTION, floor, effort)
    while True:
        error, verdict = refine(start, Residual(reduction or REDUCTION, noise))
        found = norms.compare(error.owned, layout.to_owners(u, load.walls) + error.owned)
        if verdict.failure or reduction is None:
            return Estimate(found, error.u, trusted=False)
        # An offset of the solution may call for a deeper round.
        safe = method.safe_reduction(REDUCTION, beneath_offset(floor, found.spread or 1), effort)
        if safe is None or safe >= reduction:
            return Estimate(found, error.u, trusted=safe is not None)
        reduction = safe
