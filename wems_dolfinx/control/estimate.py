"""Estimates the error of a multiscale solution from its residual, without a fine solve."""

from __future__ import annotations

from typing import NamedTuple

from ..fine.norms import Comparison, Norms
from ..kernels.arrays import Block
from ..multiscale.algorithm import Algorithm
from .iteration import Corrector, iterate
from .probe import Probe, beneath_offset
from .tolerance import REDUCTION

# One application of the method to the residual misses errors that the space cannot see. A few
# iterations find them, and whether they converge tells whether the estimate can be trusted.
_ITERATIONS = 20
_FLOOR = 1e-3


class Solution(NamedTuple):
    """One solve.

    Attributes:
        load, free: The overlap vectors of the load, and of the solution less the Dirichlet data.
        dirichlet: The owned vector of those data.
    """

    load: Block
    free: Block
    dirichlet: Block


class Estimate(NamedTuple):
    """The relative errors, the overlap vector of the error, and whether they can be trusted."""

    errors: Comparison
    error: Block
    trusted: bool


def estimate(
    algorithm: Algorithm, probe: Probe, norms: Norms, solution: Solution, floor: float = _FLOOR
) -> Estimate:
    """Estimate the error of a solution. Relative errors below `floor` may escape. Collective."""
    overlap, u = algorithm.overlap, solution.free
    residual, size = algorithm.fine.residual(solution.load, u), overlap.halo.norms(u)[0]
    corrector = Corrector(algorithm, _ITERATIONS)
    reduction = corrector.safe_reduction(probe, REDUCTION, floor)
    while True:
        error, missed = iterate(corrector, residual, reduction or REDUCTION, noise=size)
        owned = overlap.to_owners(error)
        found = norms.compare(owned, solution.dirichlet + overlap.to_owners(u) + owned)
        if missed is not None or reduction is None:
            return Estimate(found, error, trusted=False)
        # An offset, or a refresh within the iteration, may call for a deeper round.
        safe = corrector.safe_reduction(probe, REDUCTION, beneath_offset(floor, found.spread or 1))
        if safe is None or safe >= reduction:
            return Estimate(found, error, trusted=safe is not None)
        reduction = safe
        corrector = Corrector(algorithm, _ITERATIONS)
