"""Estimates the error of a multiscale solution from its residual, without a fine solve."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .arrays import Block
from .fine.system import FineSystem
from .krylov import iterate
from .method import Method
from .norms import Errors, Norms, ratios

# One application of the method to the residual misses errors that the space cannot see. A few
# iterations find them, and whether they converge tells whether the estimate can be trusted.
_REDUCTION = 1e-2
_ITERATIONS = 20


class Solution(NamedTuple):
    """One solve, in held vectors but for `wall`, the Dirichlet data at the owned dofs.

    `free` is the solution without those data, and `galerkin` the same before the last sweep.
    """

    load: Block
    free: Block
    wall: Block
    galerkin: Block


class Estimate(NamedTuple):
    """The relative errors, the held vector of the error, and whether they can be trusted."""

    errors: Errors
    error: Block
    trusted: bool


def estimate(
    fine: FineSystem, method: Method, norms: Norms, solution: Solution, limit: int = _ITERATIONS
) -> Estimate:
    """Estimate the error, and leave it in `norms.function`. Collective."""
    layout, u = method.layout, solution.free
    size = np.sqrt(method.team.sum(np.square(layout.once(u)).sum()))
    outcome = iterate(method, method.residual(solution.load, u), _REDUCTION, limit, size)
    error = layout.deliver(outcome.solution)
    fine.store(solution.wall + layout.deliver(u) + error, norms.function)
    reference = norms()
    fine.store(error, norms.function)
    return Estimate(ratios(norms(), reference), outcome.solution, outcome.converged)
