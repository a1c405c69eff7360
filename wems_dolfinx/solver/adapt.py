"""Enriches the neighborhoods in which the estimated error is large."""

from __future__ import annotations

import itertools

import numpy as np

from ..fem.norms import Comparison, Norms
from ..linalg.arrays import Block, Reals
from ..linalg.krylov import Result
from ..monitoring import log
from ..multiscale.neighborhoods import Cover, Neighborhood
from ..multiscale.partition_of_unity import node_weights
from .estimate import Estimate, estimate
from .fixed_space import BubbleLoad, exact_method
from .multiscale import Multiscale
from .solver import Solver

SAFETY = 0.9  # an estimate must be below this fraction of the tolerance
_ROUNDS = 30
_MARGIN = 0.25  # unmarked neighborhoods may keep this fraction of the tolerance
_WORTHWHILE = 1e-6  # of the error's amplitude


def adapt(
    solver: Solver, owned_load: Block, bubbles: BubbleLoad, norms: Norms, tol: float
) -> tuple[Result, Comparison]:
    """Enrich the space until one run of the method is within `tol` in L2 and H1. Collective.

    Returns:
        The result of the last run, and its estimated errors.
    """
    if solver.settings.iterates:  # no iteration follows that would remove an inexact coarse solve
        solver.configure(iterates=False)
    method, load, local = exact_method(solver, owned_load, bubbles)
    earlier_h1 = np.inf
    earlier_centered = np.inf
    for attempt in itertools.count():
        algorithm = method.set_up()
        result = algorithm.approximate(load.free, local)
        u = algorithm.expand(result)
        found = estimate(method, norms, load, u)
        errors = found.errors
        state = attempt + 1, algorithm.space.summary.coarse_dimension, errors.errors
        log(method.layout.comm, "adapt, round %d: %d basis functions, estimated error %s", *state)
        reached = found.trusted and max(errors.l2, errors.sloped_h1) < SAFETY * tol
        centered = max(errors.without_offset.errors)
        # Beneath a large offset, the rounding errors of one run may be all that is left.
        settled = centered < SAFETY * tol or not centered < earlier_centered / 2
        if attempt == _ROUNDS or (settled and reached):
            break
        error = algorithm.system.select(u + found.error) - result.galerkin
        # An error that survives a round has its cause elsewhere, such as upstream.
        if not _enrich(method, error, found, norms, tol, everywhere=errors.h1 > earlier_h1 / 2):
            break
        earlier_h1 = errors.h1
        earlier_centered = centered
    owned = method.layout.to_owners(u, load.dirichlet)
    return Result(owned, 0, reached, max(errors.errors), (method.name,)), errors


def _enrich(
    method: Multiscale, error: Block, found: Estimate, norms: Norms, tol: float, everywhere: bool
) -> bool:
    """Enrich the space once, and return whether it grew. Collective.

    Args:
        method: The method whose space is changed.
        error: The error of the system's solution before the last sweep.
        found: The estimate for the solution after that sweep.
        norms: Measures the error.
        tol: The relative error to reach.
        everywhere: Whether to enrich the neighborhoods with a small error too.
    """
    overlap = method.layout
    cover = method.set_up().system.cover
    h1 = found.errors.h1
    marked = cover.neighborhoods  # unless H1 is what is too large, its density says little
    if not everywhere and h1 > max(SAFETY * tol, _MARGIN * found.errors.centered):
        density = overlap.from_owners(norms.density(overlap.to_owners(found.error)))[:, 0]
        shares = [
            node_weights(overlap.positions, n.center, n.unknowns, 0.0) @ density[n.unknowns]
            for n in cover.neighborhoods
        ]
        marked = _largest(cover, np.abs(shares), (_MARGIN * tol / h1) ** 2)
    size = overlap.comm.max(np.abs(error).max(initial=0.0))
    with method.changing_space() as space:
        # Within a neighborhood the error is the local solution for the residual, with the error
        # as its trace. With a zero trace it would miss what the flow brings from afar.
        if found.trusted and size and space.add_function(marked, error / size / _WORTHWHILE):
            return True
        # The error itself is out of reach, so the space must first become a better preconditioner.
        return space.enrich(marked)


def _largest(cover: Cover, shares: Reals, left: float) -> list[Neighborhood]:
    """Return the fewest neighborhoods of all ranks that leave the fraction `left` of the sum."""
    neighborhoods = cover.neighborhoods
    everywhere = np.zeros(len(cover.overlap.owner))
    everywhere[[each.node for each in neighborhoods]] = shares
    ordered = np.sort(cover.overlap.comm.sum(everywhere))
    first = np.searchsorted(np.cumsum(ordered), left * ordered.sum())
    # Mirror images have equal shares but for rounding, and are marked alike.
    least = ordered[min(first, len(ordered) - 1)] * (1 - 1e-6)
    return [each for each, share in zip(neighborhoods, shares, strict=True) if share >= least]
