"""Estimates the error of a multiscale solution from its residual, without a fine solve."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..fine.norms import Errors, Norms, ratios
from ..kernels.arrays import Block
from ..multiscale.algorithm import Algorithm
from .iteration import iterate

# One application of the method to the residual misses errors that the space cannot see. A few
# iterations find them, and whether they converge tells whether the estimate can be trusted.
_REDUCTION = 1e-2
_ITERATIONS = 20


class Solution(NamedTuple):
    """One solve, in overlap vectors but for `dirichlet`, the Dirichlet data at the owned dofs.

    `free` is the solution without those data, and `galerkin` the same before the last sweep.
    """

    load: Block
    free: Block
    dirichlet: Block
    galerkin: Block


class Estimate(NamedTuple):
    """The relative errors, the overlap vector of the error, and whether they can be trusted."""

    errors: Errors
    error: Block
    trusted: bool


def estimate(
    algorithm: Algorithm, norms: Norms, solution: Solution, limit: int = _ITERATIONS
) -> Estimate:
    """Estimate the error of a solution, in at most `limit` iterations. Collective."""
    overlap, u = algorithm.overlap, solution.free
    size = np.sqrt(algorithm.comm.sum(np.square(overlap.without_copies(u)).sum()))
    outcome = iterate(algorithm, algorithm.residual(solution.load, u), _REDUCTION, limit, size)
    error = overlap.to_owners(outcome.solution)
    reference = norms(solution.dirichlet + overlap.to_owners(u) + error)
    return Estimate(ratios(norms(error), reference), outcome.solution, outcome.converged)
