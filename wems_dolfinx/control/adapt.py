"""Enriches the neighborhoods in which the estimated error is large."""

from __future__ import annotations

import itertools

import numpy as np

from ..fine.norms import Norms
from ..geometry.neighborhoods import Neighborhood
from ..geometry.partition_of_unity import node_weights
from ..kernels.arrays import Block, Reals
from ..local.engine import LocalLoad
from ..multiscale.algorithm import Algorithm
from ..support.log import log
from .estimate import Estimate, Solution, estimate
from .probe import Probe
from .tolerance import judged

SAFETY = 0.9  # an estimate must be below this fraction of the tolerance
_ROUNDS = 30
_MARGIN = 0.25  # unmarked neighborhoods may keep this fraction of the tolerance
_WORTHWHILE = 1e-6  # of the error's amplitude


def adapt(
    algorithm: Algorithm,
    probe: Probe,
    norms: Norms,
    load: Block,
    dirichlet: Block,
    local: LocalLoad,
    tol: float,
) -> tuple[Solution, Estimate]:
    """Enrich the space until one run of the method is within `tol` in L2 and H1. Collective.

    Returns:
        The last solution and its estimate. If `tol` is out of reach, `is_reached` shows it.
    """
    earlier = np.inf
    earlier_centered = np.inf
    for attempt in itertools.count():
        result = algorithm.approximate(load, local)
        solution = Solution(load, algorithm.expand(result), dirichlet)
        found = estimate(algorithm, probe, norms, solution, tol)
        state = attempt + 1, algorithm.report.coarse_dimension, found.errors.errors
        log(algorithm.comm, "adapt, round %d: %d basis functions, estimated error %s", *state)
        centered = max(found.errors.without_offset.errors)
        # Beneath a large offset, the rounding errors of one run may be all that is left.
        settled = centered < SAFETY * tol or not centered < earlier_centered / 2
        earlier_centered = centered
        if attempt == _ROUNDS or (settled and is_reached(found, tol)):
            break
        error = algorithm.system.select(solution.free + found.error) - result.galerkin
        # An error that survives a round has its cause elsewhere, such as upstream.
        stubborn, earlier = found.errors.h1 > earlier / 2, found.errors.h1
        if not _refine(algorithm, error, found, norms, tol, stubborn):
            break
    return solution, found


def is_reached(found: Estimate, tol: float) -> bool:
    """Return whether one run is within `tol` in L2 and H1, with an offset counted in its favor."""
    return found.trusted and max(judged(found.errors, at_rounding=True).errors) < SAFETY * tol


def _refine(
    algorithm: Algorithm, error: Block, found: Estimate, norms: Norms, tol: float, everywhere: bool
) -> bool:
    """Enrich the space once, and return whether it grew. Collective.

    Args:
        algorithm: Its space is changed.
        error: The error of the system's solution before the last sweep.
        found: The estimate for the solution after it.
        norms: Measures the error.
        tol: The relative error to reach.
        everywhere: Whether to enrich the neighborhoods with a small error too.
    """
    overlap, neighborhoods, h1 = algorithm.overlap, algorithm.cover.neighborhoods, found.errors.h1
    marked = neighborhoods  # unless H1 is what is too large, its density says little
    if not everywhere and h1 > max(SAFETY * tol, _MARGIN * found.errors.centered):
        density = overlap.from_owners(norms.density(overlap.to_owners(found.error)))[:, 0]
        shares = [
            node_weights(overlap.positions, n.center, n.unknowns, 0.0) @ density[n.unknowns]
            for n in neighborhoods
        ]
        marked = _largest(algorithm, np.abs(shares), (_MARGIN * tol / h1) ** 2)
    if found.trusted:
        # Within a neighborhood the error is the local solution for the residual, with the error
        # as its trace. With a zero trace it would miss what the flow brings from afar.
        size = algorithm.comm.max(np.abs(error).max(initial=0.0))
        if size and algorithm.space.add_function(marked, error / size / _WORTHWHILE):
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
