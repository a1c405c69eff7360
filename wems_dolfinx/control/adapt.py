"""Enriches the neighborhoods in which the estimated error is large."""

from __future__ import annotations

import numpy as np

from ..fine.norms import Norms
from ..geometry.neighborhoods import Neighborhood
from ..geometry.partition_of_unity import node_weights
from ..kernels.arrays import Reals
from ..multiscale.algorithm import Algorithm
from .estimate import Estimate, Solution

_MARGIN = 0.25  # unmarked neighborhoods may keep this fraction of the tolerance
_WORTHWHILE = 1e-6  # of the error's amplitude


def refine(
    algorithm: Algorithm, solution: Solution, found: Estimate, norms: Norms, tol: float
) -> bool:
    """Enrich the space once, and return whether it grew. Collective.

    Args:
        algorithm: Its space is changed.
        solution: The current solution, of a single run of the method.
        found: The estimate for it.
        norms: Measures the error.
        tol: The relative error to reach.
    """
    overlap, neighborhoods, h1 = algorithm.overlap, algorithm.cover.neighborhoods, found.errors.h1
    marked = neighborhoods  # unless H1 is what is too large, its density says little
    if h1 > max(tol, _MARGIN * found.errors.worst):
        density = overlap.from_owners(norms.density(overlap.to_owners(found.error)))[:, 0]
        shares = [
            node_weights(overlap.positions, n.center, n.unknowns, 0.0) @ density[n.unknowns]
            for n in neighborhoods
        ]
        marked = _largest(algorithm, np.abs(shares), (_MARGIN * tol / h1) ** 2)
    if found.trusted:
        # Within a neighborhood the error is the local solution for the residual, with the error
        # as its trace. With a zero trace it would miss what the flow brings from afar.
        assert solution.galerkin is not None
        error = algorithm.system.select(solution.free + found.error) - solution.galerkin
        size = algorithm.comm.max(np.abs(error).max(initial=0.0))
        if size and algorithm.space.add_function(marked, error / (_WORTHWHILE * size)):
            return True
    # The error itself is out of reach, so the space must first become a better preconditioner.
    return algorithm.space.strengthen(marked)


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
