"""The neighborhoods that one rank owns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ..kernels.arrays import Flags, Ints, Longs, Reals
from ..kernels.jit import kernel
from .overlap import Overlap


@dataclass(eq=False, slots=True)
class Neighborhood:
    """The fine dofs around one coarse node, in overlap numbering.

    Attributes:
        node: The node's number in the coarse grid.
        center: The node's position.
        unknowns: The free dofs where the node's hat is positive, increasing.
        rim: The other dofs that those are coupled to, increasing.
        fringe: The places in `unknowns` of those that are coupled to the rim.
    """

    node: int
    center: Reals
    unknowns: Ints
    rim: Ints
    fringe: Ints


class Cover:
    """The neighborhoods of the coarse nodes that this rank owns, if they have any unknowns.

    Attributes:
        neighborhoods: In the order of their nodes.
        nodes: All nodes whose hats are positive at some free overlap dof, increasing.
        centers: Their positions.
        supports: Pattern (nodes, entities) of where those hats are positive.
    """

    def __init__(self, overlap: Overlap) -> None:
        self.overlap = overlap
        grid, entity_starts = overlap.grid, overlap.entity_starts
        over = grid.nodes_over(overlap.positions[entity_starts[:-1]])
        self.nodes, places = np.unique(over.ravel(), return_inverse=True)
        columns = np.repeat(np.arange(len(over)), len(grid.corners))
        self.supports = csr_array(
            (np.ones(len(places)), (places, columns)), shape=(len(self.nodes), len(over))
        )
        self.centers = centers = np.column_stack(np.unravel_index(self.nodes, grid.nodes)).astype(
            np.float64
        )
        seen = np.zeros(overlap.dof_count, dtype=np.bool_)
        self.neighborhoods: list[Neighborhood] = []
        for place in np.flatnonzero(overlap.owner[self.nodes] == overlap.comm.rank).tolist():
            unknowns = self._support(place)
            rim, fringe = coupled(overlap.matrix.indptr, overlap.matrix.indices, unknowns, seen)
            rim.sort()
            self.neighborhoods.append(
                Neighborhood(int(self.nodes[place]), centers[place], unknowns, rim, fringe)
            )

    def _support(self, place: int) -> Ints:
        """Return the free overlap dofs where the hat of `nodes[place]` is positive."""
        start, stop = self.supports.indptr[place : place + 2]
        return _dofs_of(
            self.supports.indices[start:stop].astype(np.int64), self.overlap.entity_starts
        )

    def touching(self, rows: Flags) -> list[Neighborhood]:
        """Return the neighborhoods that have one of the flagged overlap dofs as an unknown."""
        entities = (
            np.searchsorted(self.overlap.entity_starts, np.flatnonzero(rows), side="right") - 1
        )
        hit = self.supports @ np.bincount(entities, minlength=self.supports.shape[1])
        nodes = set(self.nodes[hit > 0].tolist())
        return [neighborhood for neighborhood in self.neighborhoods if neighborhood.node in nodes]


@kernel
def _dofs_of(entities: Longs, starts: Longs) -> Ints:
    count = 0
    for entity in entities:
        count += starts[entity + 1] - starts[entity]
    dofs = np.empty(count, np.int32)
    count = 0
    for entity in entities:
        for j in range(starts[entity + 1] - starts[entity]):
            dofs[count + j] = starts[entity] + j
        count += starts[entity + 1] - starts[entity]
    return dofs


@kernel
def coupled(indptr: Ints, indices: Ints, dofs: Ints, inside: Flags) -> tuple[Ints, Ints]:
    """Return the other dofs that `dofs` are coupled to, and the places of those coupled to them.

    `inside` is scratch space, all false before and after.
    """
    bound = 0
    for dof in dofs:
        inside[dof] = True
        bound += indptr[dof + 1] - indptr[dof]
    outer, fringe = np.empty(bound, np.int32), np.empty(len(dofs), np.int32)
    found = rows = 0
    for j in range(len(dofs)):
        enclosed = True
        for e in range(np.uint32(indptr[dofs[j]]), np.uint32(indptr[dofs[j] + 1])):
            enclosed &= inside[np.uint32(indices[e])]
        if not enclosed:
            fringe[rows] = j
            rows += 1
    for j in range(rows):
        for e in range(indptr[dofs[fringe[j]]], indptr[dofs[fringe[j]] + 1]):
            if not inside[indices[e]]:
                inside[indices[e]] = True
                outer[found] = indices[e]
                found += 1
    for dof in dofs:
        inside[dof] = False
    for j in range(found):
        inside[outer[j]] = False
    return outer[:found].copy(), fringe[:rows].copy()
