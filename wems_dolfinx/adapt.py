"""Enriches the neighborhoods in which the estimated error is large."""

from __future__ import annotations

import numpy as np

from .arrays import Block, Reals
from .cover import Neighborhood
from .estimate import Estimate, Solution
from .method import Method
from .traces import trace_count

_MARGIN = 0.25  # unmarked neighborhoods may keep this fraction of the tolerance
_WORTHWHILE = 1e-6  # of the error's amplitude


def enrich(method: Method, solution: Solution, found: Estimate, density: Block, tol: float) -> int:
    """Enrich the space once, and return how many neighborhoods grew. Collective.

    Args:
        method: Its space is changed.
        solution: The current solution.
        found: The estimate for it.
        density: The held vector of the squared H1 error, spread over the dofs.
        tol: The relative H1 error to reach.
    """
    cover, team = method.cover, method.team
    shares = np.array([cover.hat(each) @ density[each.unknowns, 0] for each in cover.neighborhoods])
    left = (_MARGIN * tol / found.errors.h1) ** 2 if found.errors.h1 > tol else _MARGIN**2
    marked = _largest(method, np.abs(shares), left)
    if found.trusted:
        # Within a neighborhood the error is the local solution for the residual, with the error
        # as its trace. With a zero trace it would miss what the flow brings from afar.
        error = solution.free + found.error - solution.galerkin
        return method.add(marked, error / (_WORTHWHILE * team.max(np.abs(error).max(initial=0.0))))

    # The error itself is out of reach, so the space must first become a better preconditioner.
    dimension = method.layout.grid.dimension
    marked = [
        n for n in marked if trace_count(dimension, method.levels[n], len(n.rim)) < len(n.rim)
    ]
    for each in marked:
        method.levels[each] += 1
    method.rebuild(marked)
    return method.report.rebuilt


def _largest(method: Method, shares: Reals, left: float) -> list[Neighborhood]:
    """Return the fewest neighborhoods of all ranks that leave the fraction `left` of the sum."""
    neighborhoods = method.cover.neighborhoods
    everywhere = np.zeros(len(method.layout.owner))
    everywhere[[each.node for each in neighborhoods]] = shares
    ordered = np.sort(method.team.sum(everywhere))
    first = np.searchsorted(np.cumsum(ordered), left * ordered.sum())
    # Mirror images have equal shares but for rounding, and are marked alike.
    least = ordered[min(first, len(ordered) - 1)] * (1 - 1e-6)
    return [each for each, share in zip(neighborhoods, shares, strict=True) if share >= least]
