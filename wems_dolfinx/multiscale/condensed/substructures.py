"""Splits the local problems into substructures that are eliminated once: coarse cells and crosses.

What is left of a neighborhood without the interiors of its 2^d cells is its *cross*.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...linalg.arrays import Block, Ints, Longs, Reals, joined, offsets, take
from ...linalg.dissection import cross_fronts, cross_tree, dissect
from ...linalg.jit import kernel
from ...linalg.sparse import coupled, extract, shift_diagonal, sort_rows
from ...linalg.symbolic import NO_STARTS, NOTHING, SymbolicFactors, symbolic_factors
from ..neighborhoods import Cover, Neighborhood
from ..skeleton import Interiors


@dataclass(eq=False, slots=True)
class Substructure:
    """Dofs that are eliminated together: the interior of a coarse cell, or a cross.

    Attributes:
        dofs: The overlap dofs to eliminate, increasing, followed by their border, by position.
        ordered: The same dofs in the order of elimination.
        eliminated_count: How many are eliminated.
        origin: The position of a cell's first corner, or of a cross's node.
        shape: A number that is equal where the eliminated rows have one pattern, and so one order.
        ranks: The place of each dof by position, for a cell with border dofs that have no rows, as
            at a Dirichlet boundary. Its entries are listed in that order, as they are in the other
            cells.
        cells: For a cross, the cells around it.
        starts, picks, members: For a cross and each of its cells, as compressed lists: which of the
            cell's border dofs are in the cross, and their places in `dofs`.
    """

    dofs: Ints
    ordered: Ints
    eliminated_count: int
    origin: Reals
    shape: int
    symbolic: SymbolicFactors
    ranks: Longs | None = None
    cells: list[Substructure] = field(default_factory=list)
    starts: Longs = field(default_factory=lambda: NO_STARTS)
    picks: Ints = field(default_factory=lambda: NOTHING)
    members: Ints = field(default_factory=lambda: NOTHING)

    @property
    def border(self) -> Ints:
        """The dofs that receive the Schur complement."""
        return self.dofs[self.eliminated_count :]


class _Shape(NamedTuple):
    """The elimination tree of one pattern, and its symbolic factors for each border."""

    number: int
    tree: tuple[Ints, Ints]
    symbolic: dict[bytes, SymbolicFactors]


class Substructures:
    """The cells and crosses of one rank's neighborhoods.

    Attributes:
        border_starts: Where each cell starts in a list of the borders of all.
    """

    def __init__(self, cover: Cover, interiors: Interiors) -> None:
        self._overlap = overlap = cover.overlap
        self._matrix = overlap.matrix
        self._positions = overlap.positions
        self._local = np.full(overlap.dof_count, -1, np.int32)
        self._shapes: dict[bytes, _Shape] = {}
        pattern = overlap.matrix.indptr, overlap.matrix.indices
        interior, lowest = interiors

        seen = np.zeros(overlap.dof_count, dtype=np.bool_)
        cells: dict[int, Substructure] = {}
        skeleton: list[Ints] = []
        for entity, (start, stop) in enumerate(
            zip(overlap.entity_starts, overlap.entity_starts[1:], strict=False)
        ):
            dofs = np.arange(start, stop, dtype=np.int32)
            inside = interior[start:stop]
            if inside.any():
                border = coupled(*pattern, dofs[inside], seen)
                cells[entity] = self._cell(dofs[inside], np.sort(border), lowest)
                dofs = dofs[~inside]
            skeleton.append(dofs)
        self.cells = list(cells.values())
        self.border_starts = offsets([len(cell.border) for cell in self.cells])

        self.crosses: dict[Neighborhood, Substructure] = {}
        supports = cover.supports
        for neighborhood in cover.neighborhoods:
            place = np.searchsorted(cover.nodes, neighborhood.node)
            entities = supports.indices[
                supports.indptr[place] : supports.indptr[place + 1]
            ].tolist()
            dofs = np.concatenate([skeleton[entity] for entity in entities])
            around = [cells[entity] for entity in entities if entity in cells]
            self.crosses[neighborhood] = self._cross(dofs, around, neighborhood.center, lowest)
        self._shapes.clear()

    def rows(
        self, sub: Substructure, data: Reals, shifts: Reals | None = None
    ) -> tuple[Ints, Ints, Reals]:
        """Return the sparse entries as compressed rows.

        Args:
            sub: Whose entries are wanted.
            data: The values of a matrix with the overlap's pattern.
            shifts: What to add to the diagonal entry of each overlap dof.
        """
        rows = self._extract(data, sub.dofs, sub.eliminated_count, sub.ranks)
        if shifts is not None:
            shift_diagonal(*rows, shifts[sub.dofs])
        return rows

    def _extract(
        self, data: Reals, dofs: Ints, count: int, ranks: Longs | None = None
    ) -> tuple[Ints, Ints, Reals]:
        rows = extract(self._matrix.indptr, self._matrix.indices, data, dofs, count, self._local)
        if ranks is not None:
            sort_rows(*rows, ranks)
        return rows

    def _cell(self, interior: Ints, border: Ints, lowest: Block) -> Substructure:
        dofs = np.concatenate([interior, border])
        count = len(interior)
        ranks = None
        if len(border) and border[-1] >= self._overlap.row_count:  # those are numbered last
            dofs[count:] = border[self._overlap.position_order(border)]
            ranks = np.argsort(self._overlap.position_order(dofs))
        shape, symbolic = self._analyse(
            self._extract(self._matrix.data, dofs, count, ranks),
            count,
            lambda: dissect(take(self._positions, interior), take(lowest, interior)),
        )
        ordered = np.concatenate([interior[symbolic.order], dofs[count:]])
        origin = np.floor(self._positions[interior[0]])
        return Substructure(dofs, ordered, count, origin, shape, symbolic, ranks)

    def _cross(
        self, dofs: Ints, cells: list[Substructure], center: Reals, lowest: Block
    ) -> Substructure:
        borders = [cell.border for cell in cells]
        starts, picks, members = _overlaps(
            dofs, offsets([len(b) for b in borders]), joined(borders, np.int32), self._local
        )
        fronts = cross_fronts(self._positions, lowest, dofs, center)
        tree = (fronts, cross_tree(len(center)))
        count = len(dofs)
        rows = self._extract(self._matrix.data, dofs, count)
        shape, symbolic = self._analyse(rows, count, lambda: tree, starts, members, fronts)
        ordered = dofs[symbolic.order]
        links = (cells, starts, picks, members)
        return Substructure(dofs, ordered, count, center, shape, symbolic, None, *links)

    def _analyse(
        self,
        rows: tuple[Ints, Ints, Reals],
        count: int,
        tree: Callable[[], tuple[Ints, Ints]],
        clique_starts: Longs = NO_STARTS,
        members: Ints = NOTHING,
        fronts: Ints = NOTHING,
    ) -> tuple[int, SymbolicFactors]:
        """Return the shape and the symbolic factors: those of an earlier pattern, or new ones."""
        starts, columns, _ = rows
        inner = starts[count]
        sizes = np.array([count, len(starts), inner, len(members), *clique_starts])
        key = b"".join(a.data for a in (sizes, starts[:count], columns[:inner], members, fronts))
        if (shape := self._shapes.get(key)) is None:
            shape = self._shapes[key] = _Shape(len(self._shapes), tree(), {})
        key = starts[count:].tobytes() + columns[inner:].tobytes()
        if (symbolic := shape.symbolic.get(key)) is None:
            symbolic = shape.symbolic[key] = symbolic_factors(
                *shape.tree, starts, columns, clique_starts, members
            )
        return shape.number, symbolic


@kernel
def _overlaps(dofs: Ints, bounds: Longs, borders: Ints, local: Ints) -> tuple[Longs, Ints, Ints]:
    """Return `starts`, `picks` and `members` of a cross. `local` is all -1 before and after."""
    for j in range(len(dofs)):
        local[dofs[j]] = j
    starts = np.zeros(len(bounds), np.int64)
    picks = np.empty(len(borders), np.int32)
    members = np.empty(len(borders), np.int32)
    count = 0
    for cell in range(len(bounds) - 1):
        for j in range(bounds[cell], bounds[cell + 1]):
            if local[borders[j]] >= 0:
                picks[count] = j - bounds[cell]
                members[count] = local[borders[j]]
                count += 1
        starts[cell + 1] = count
    for dof in dofs:
        local[dof] = -1
    return starts, picks[:count].copy(), members[:count].copy()
