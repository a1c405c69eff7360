"""The coarse neighborhoods that one rank owns. Each is the support of one coarse node's hat."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ..linalg.arrays import Flags, Ints, Longs, Reals, Table, ranges
from ..linalg.jit import kernel
from .overlap import Overlap, nodes_over_each


@dataclass(eq=False)
class Neighborhood:
    """The fine dofs around one coarse node, in the numbering of the overlap.

    Attributes:
        node: The node's number in the coarse grid.
        center: The node's position.
        runs: The range of dofs of each grid entity in which the node's hat is positive.
        interface: The dofs outside that these are coupled to, increasing. They carry the Dirichlet
            data of the local problems.
    """

    node: int
    center: Reals
    runs: Table
    interface: Ints

    @functools.cached_property
    def unknowns(self) -> Ints:
        """The free dofs where the node's hat is positive, increasing."""
        firsts, stops = self.runs.T
        return ranges(firsts, stops - firsts).astype(np.int32)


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
        grid = overlap.grid
        entity_starts = overlap.entity_starts
        over = nodes_over_each(overlap.positions[entity_starts[:-1]], np.array(grid.nodes))
        self.nodes, places = np.unique(over.ravel(), return_inverse=True)
        columns = np.repeat(np.arange(len(over)), len(grid.corners))
        self.supports = csr_array(
            (np.ones(len(places)), (places, columns)), shape=(len(self.nodes), len(over))
        )
        self.centers = np.column_stack(np.unravel_index(self.nodes, grid.nodes)).astype(float)
        matrix = overlap.matrix
        seen = np.zeros(overlap.dof_count, dtype=np.bool_)
        outside = _coupled_to_entities(matrix.indptr, matrix.indices, entity_starts, seen)
        runs = np.column_stack([entity_starts[:-1], entity_starts[1:]])
        self.neighborhoods: list[Neighborhood] = []
        for place in np.flatnonzero(overlap.owner[self.nodes] == overlap.comm.rank).tolist():
            start, stop = self.supports.indptr[place : place + 2]
            entities = self.supports.indices[start:stop].astype(np.int64)
            interface = _interface(entities, entity_starts, *outside, seen)
            interface.sort()
            self.neighborhoods.append(
                Neighborhood(int(self.nodes[place]), self.centers[place], runs[entities], interface)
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
def _coupled_to_entities(
    indptr: Ints, indices: Ints, starts: Longs, seen: Flags
) -> tuple[Longs, Ints]:
    """Return, as compressed rows, the other dofs that each entity is coupled to.

    `seen` is scratch space, all false before and after.
    """
    bounds = np.zeros(len(starts), np.int64)
    outer = np.empty(len(indices), np.int32)
    count = 0
    for entity in range(len(starts) - 1):
        first = starts[entity]
        stop = starts[entity + 1]
        for dof in indices[indptr[first] : indptr[stop]]:
            if np.uint64(dof - first) >= np.uint64(stop - first) and not seen[dof]:
                seen[dof] = True
                outer[count] = dof
                count = count + 1
        bounds[entity + 1] = count
        for dof in outer[bounds[entity] : count]:
            seen[dof] = False
    return bounds, outer[:count].copy()


@kernel
def _interface(entities: Longs, starts: Longs, bounds: Longs, outer: Ints, seen: Flags) -> Ints:
    most = count = 0
    for entity in entities:
        seen[starts[entity] : starts[entity + 1]] = True
        most += bounds[entity + 1] - bounds[entity]
    interface = np.empty(most, np.int32)
    for entity in entities:
        for dof in outer[bounds[entity] : bounds[entity + 1]]:
            if not seen[dof]:
                seen[dof] = True
                interface[count] = dof
                count = count + 1
    for entity in entities:
        seen[starts[entity] : starts[entity + 1]] = False
    for dof in interface[:count]:
        seen[dof] = False
    return interface[:count].copy()
