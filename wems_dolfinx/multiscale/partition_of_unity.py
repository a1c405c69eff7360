"""The partition of unity: the weights that glue local functions into global ones.

Along each axis, a node's weight falls linearly from 1 to 0 over a coarse cell, less a *margin* at
both ends. With no margin the weights are the coarse hats, as in the paper.
"""

from __future__ import annotations

import functools

import numpy as np

from ..linalg.arrays import Block, Ints, Longs, Reals
from ..linalg.jit import inline, kernel
from .neighborhoods import Cover, Neighborhood
from .skeleton import Skeleton

# A margin that keeps the weights well away from the interface, where errors are large.
FLAT_TOP = 3 / 8


class PartitionOfUnity:
    """The weights of a cover's nodes at the overlap dofs, or at those of the skeleton.

    Attributes:
        starts, dofs: As compressed rows, the dofs at which each of `cover.nodes` has weight.
        places: The place in `cover.nodes` of each of this rank's neighborhoods.
    """

    def __init__(self, cover: Cover, skeleton: Skeleton | None = None, margin: float = 0.0) -> None:
        self.cover = cover
        self.margin = margin
        self.positions = cover.overlap.positions
        entity_starts = cover.overlap.entity_starts
        if skeleton is not None:
            self.positions = skeleton.positions
            entity_starts = np.searchsorted(skeleton.dofs, entity_starts)
        indptr, entities = (
            a.astype(np.int64) for a in (cover.supports.indptr, cover.supports.indices)
        )
        self.starts, self.dofs = _supports(
            indptr, entities, entity_starts, self.positions, cover.centers, margin
        )
        places = np.searchsorted(cover.nodes, [each.node for each in cover.neighborhoods])
        self.places = dict(zip(cover.neighborhoods, places.tolist(), strict=True))
        self._supports = {each: self.support_at(place) for each, place in self.places.items()}

    def support_at(self, place: int) -> Ints:
        """Return the dofs at which the node `cover.nodes[place]` has weight, increasing."""
        return self.dofs[self.starts[place] : self.starts[place + 1]]

    def support(self, neighborhood: Neighborhood) -> Ints:
        """Return the dofs at which a neighborhood has weight, increasing."""
        return self._supports[neighborhood]

    def weights(self, neighborhood: Neighborhood) -> Reals:
        """Return a neighborhood's weights on its support."""
        support = self._supports[neighborhood]
        return node_weights(self.positions, neighborhood.center, support, self.margin)

    @functools.cached_property
    def volumes(self) -> Reals:
        """A share of the box for each dof: each of this rank's nodes spreads its own evenly."""
        cover = self.cover
        shares = np.zeros(len(cover.nodes))
        shares[list(self.places.values())] = 1.0
        for lines, index in zip(cover.overlap.grid.lines, cover.centers.T, strict=True):
            shares *= np.gradient(lines)[index.astype(np.int64)] / (lines[-1] - lines[0])
        counts = np.diff(self.starts)
        spread = np.repeat(shares / np.maximum(counts, 1), counts)
        return np.bincount(self.dofs, spread, len(self.positions)).astype(np.float64)


@inline
def _weight(distance: float, margin: float) -> float:
    if margin == 0.0:
        return 1.0 - distance
    weight = (1.0 - margin - distance) / (1.0 - 2.0 * margin)
    return 0.0 if weight < 1e-9 else 1.0 if weight > 1.0 - 1e-9 else weight  # dofs lie at the kinks


@kernel
def node_weights(positions: Block, center: Reals, dofs: Ints, margin: float) -> Reals:
    """Return the weights of the node at `center` at dofs of its neighborhood."""
    weights = np.ones(len(dofs))
    for axis in range(len(center)):
        for j in range(len(dofs)):
            weights[j] *= _weight(abs(positions[dofs[j], axis] - center[axis]), margin)
    return weights


@kernel
def _supports(
    indptr: Longs,
    entities: Longs,
    entity_starts: Longs,
    positions: Block,
    centers: Block,
    margin: float,
) -> tuple[Longs, Ints]:
    bound = 0
    for entity in entities:
        bound += entity_starts[entity + 1] - entity_starts[entity]
    starts = np.zeros(len(indptr), np.int64)
    dofs = np.empty(bound, np.int32)
    count = 0
    for node in range(len(centers)):
        for e in range(indptr[node], indptr[node + 1]):
            for dof in range(entity_starts[entities[e]], entity_starts[entities[e] + 1]):
                distance = 0.0
                for axis in range(centers.shape[1]):
                    distance = max(distance, abs(positions[dof, axis] - centers[node, axis]))
                dofs[count] = dof
                count += _weight(distance, margin) > 0.0
        starts[node + 1] = count
    return starts, dofs[:count]
