"""Enriches the neighborhoods in which the estimated error is large."""

from __future__ import annotations

import numpy as np

from ..fine.norms import Norms
from ..geometry.neighborhoods import Neighborhood
from ..kernels.arrays import Reals
from ..multiscale.algorithm import Algorithm
from .estimate import Estimate, Solution

_MARGIN = 0.25  # unmarked neighborhoods may keep this fraction of the tolerance
_WORTHWHILE = 1e-6  # of the error's amplitude


def refine(
    algorithm: Algorithm, solution: Solution, found: Estimate, norms: Norms, tol: float
) -> int:
    """Enrich the space once, and return how many neighborhoods grew. Collective.

    Args:
        algorithm: Its space is changed.
        solution: The current solution.
        found: The estimate for it.
        norms: Measures the error.
        tol: The relative H1 error to reach.
    """
    cover, comm = algorithm.cover, algorithm.comm
    density = cover.overlap.from_owners(norms.density(cover.overlap.to_owners(found.error)))
    shares = np.array([cover.hat(each) @ density[each.unknowns, 0] for each in cover.neighborhoods])
    left = (_MARGIN * tol / found.errors.h1) ** 2 if found.errors.h1 > tol else _MARGIN**2
    marked = _largest(algorithm, np.abs(shares), left)
    if found.trusted:
        # Within a neighborhood the error is the local solution for the residual, with the error
        # as its trace. With a zero trace it would miss what the flow brings from afar.
        error = solution.free + found.error - solution.galerkin
        return algorithm.add_function(
            marked, error / (_WORTHWHILE * comm.max(np.abs(error).max(initial=0.0)))
        )

    # The error itself is out of reach, so the space must first become a better preconditioner.
    return algorithm.raise_levels(marked)


def _largest(algorithm: Algorithm, shares: Reals, left: float) -> list[Neighborhood]:
    """Return the fewest neighborhoods of all ranks that leave the fraction `left` of the sum."""
    neighborhoods = algorithm.cover.neighborhoods
    everywhere = np.zeros(len(algorithm.overlap.owner))
    everywhere[[each.node for each in neighborhoods]] = shares
    ordered = np.sort(algorithm.comm.sum(everywhere))
    first = np.searchsorted(np.cumsum(ordered), left * ordered.sum())
    # Mirror images have equal shares but for rounding, and are marked alike.
    least = ordered[min(first, len(ordered) - 1)] * (1 - 1e-6)
    return [each for each, share in zip(neighborhoods, shares, strict=True) if share >= least]
