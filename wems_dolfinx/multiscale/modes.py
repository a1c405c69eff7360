"""The modes of a neighborhood: the local solutions that matter most, found by random sampling.

Take the map from a trace to weight times its local solution, less what the hats give. Scale it so
that a singular value is the mean size of a function over the mean size of its trace, with the dofs
weighted by their row sizes. The modes are its left singular vectors above a *truncation* tolerance.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Block, Ints, Reals, scale_rows
from ..linalg.dense import leading_vectors, orthonormalizer, outside_span
from .basis import Basis
from .neighborhoods import Neighborhood
from .system import System

_FIRST_SAMPLES = (4, 20, 16)  # in one, two and three dimensions
_OVERSAMPLING = 6  # the samples beyond the modes that show that none is missing
_ALIKE = 1e-10  # the relative difference up to which two neighborhoods share a basis
_CANDIDATES = 27  # the bases of a class that are compared; they differ near the boundary


@functools.lru_cache(maxsize=64)
def _gaussian(rows: int, first: int, stop: int) -> Block:
    """Return columns of a random matrix. All neighborhoods, on any rank, draw the same ones."""
    return np.random.default_rng(first).standard_normal((rows, stop - first))


class _LocalData(NamedTuple):
    """What a neighborhood's basis depends on, beside the matrix of its local problem.

    Attributes:
        scales: The basis's `row_scales` on the support.
        weights: The partition of unity there.
        rows: The places of the free dofs in the interface, ordered by position.
        sizes: Their row sizes.
    """

    scales: Reals
    weights: Reals
    rows: Ints
    sizes: Reals


class ModeFinder:
    """Gives congruent neighborhoods their hats and modes. A truncation of 0 keeps every function.

    Neighborhoods share one basis if their supports and interfaces are alike too. In a periodic
    medium that saves most of the sampling.
    """

    def __init__(self, basis: Basis, truncation: float) -> None:
        self._basis = basis
        self._truncation = truncation
        self._known: list[tuple[Reals, Neighborhood]] = []

    def assign(self, neighborhood: Neighborhood, hats: Callable[[], Block]) -> None:
        """Set the basis of a neighborhood, which must be factorized."""
        basis = self._basis
        system = self._basis.system
        interface = neighborhood.interface
        # The Dirichlet data are in the load, so the rest of the solution vanishes at their dofs.
        order = system.overlap.position_order(interface)
        free = np.flatnonzero(interface[order] < system.overlap.free_count)
        rows = order[free].astype(np.int32)
        data = _LocalData(
            basis.row_scales(neighborhood),
            basis.partition.weights(neighborhood),
            rows,
            system.fine.row_sizes[interface[rows]],
        )
        key = np.concatenate([data.scales, data.weights, data.sizes, free], dtype=float)
        for other_key, other in self._known[-_CANDIDATES:]:
            if len(key) == len(other_key) and (abs(key - other_key) <= _ALIKE * key).all():
                basis.share(neighborhood, other)
                return
        scaled = _hats_and_modes(system, neighborhood, data, hats(), self._truncation)
        basis.assign_orthonormal(neighborhood, scaled)
        self._known.append((key, neighborhood))


def _hats_and_modes(
    system: System, neighborhood: Neighborhood, data: _LocalData, hats: Block, truncation: float
) -> Block:
    """Return the functions of the traces `hats` and the modes, for `Basis.assign_orthonormal`."""
    (scales, weights, free, sizes) = data
    interface = neighborhood.interface
    if truncation == 0 or not len(scales):
        return np.eye(len(scales))
    weights = weights * scales
    weights /= np.linalg.norm(weights)

    def images(traces: Block) -> Block:
        local = system.local.extend(neighborhood, traces)
        return scale_rows(system.on_support(neighborhood, local), weights)

    amplitudes = np.sqrt(sizes.sum() / sizes)

    def samples(first: int, stop: int) -> Block:
        exact = stop >= len(free)
        values = np.eye(len(free)) if exact else _gaussian(1 << len(free).bit_length(), first, stop)
        traces = np.zeros((len(interface), values.shape[1]))
        traces[free] = amplitudes[:, None] * values[: len(free)]
        return traces

    count = _FIRST_SAMPLES[len(neighborhood.center) - 1]
    both = images(np.hstack([hats, samples(0, count)]))
    kept = np.ascontiguousarray(both[:, : hats.shape[1]])
    kept = kept @ orthonormalizer(kept)
    rest = outside_span(np.ascontiguousarray(both[:, hats.shape[1] :]), kept)
    while count < len(free):
        # Gaussian samples magnify the singular values by the root of their number.
        modes = leading_vectors(rest, truncation * math.sqrt(count))
        if modes.shape[1] + _OVERSAMPLING <= count or kept.shape[1] + modes.shape[1] >= len(scales):
            return np.hstack([kept, modes])
        more = outside_span(images(samples(count, 2 * count)), kept)
        count *= 2
        rest = np.hstack([rest, more]) if count < len(free) else more
    return np.hstack([kept, leading_vectors(rest, truncation)])
