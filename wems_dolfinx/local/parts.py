"""Splits the local problems into parts that are eliminated once: coarse cells and crosses.

The *interior* of a coarse cell is its dofs that are on no grid line and are not coupled to a dof
below one. Two interiors are never coupled, whether or not the grid follows the mesh. What is left
of a neighborhood without the interiors of its 2^d cells is its *cross*.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Block, Flags, Ints, Longs, Reals, joined, offsets
from ..cover import Cover, Neighborhood, coupled
from ..kernels import kernel
from ..parallel import take
from .dissection import cross_fronts, cross_tree, dissect, lowest_neighbors
from .plan import Plan, extract, make_plan

_NO_STARTS, _NOTHING = np.zeros(1, np.int64), np.empty(0, np.int32)


@dataclass(eq=False, slots=True)
class Part:
    """Dofs that are eliminated together.

    Attributes:
        dofs: The held dofs to eliminate, increasing, then their border.
        ordered: The same, in the order of the plan.
        count: How many are eliminated.
        origin: The position of a cell's first corner, or of a cross's node.
        cells: For a cross, the cells around it.
        starts, picks, members: For a cross and each of its cells, as compressed lists: which of
            the cell's border dofs are in the cross, and their places in `dofs`.
    """

    dofs: Ints
    ordered: Ints
    count: int
    origin: Reals
    plan: Plan
    cells: list[Part] = field(default_factory=list)
    starts: Longs = field(default_factory=lambda: _NO_STARTS)
    picks: Ints = field(default_factory=lambda: _NOTHING)
    members: Ints = field(default_factory=lambda: _NOTHING)


class Parts:
    """The cells and crosses of one rank's neighborhoods."""

    def __init__(self, cover: Cover) -> None:
        layout = cover.layout
        self._matrix, self._positions = layout.matrix, layout.positions
        self._local = np.full(layout.size, -1, dtype=np.int32)
        self._plans: dict[bytes, Plan] = {}
        pattern = layout.matrix.indptr, layout.matrix.indices
        self._lowest = lowest_neighbors(*pattern, layout.positions, layout.rows)
        interior = _interior(layout.positions, self._lowest)

        seen = np.zeros(layout.size, dtype=np.bool_)
        cells: dict[int, Part] = {}
        skeleton: list[Ints] = []
        for piece, (start, stop) in enumerate(zip(layout.pieces, layout.pieces[1:], strict=False)):
            dofs, inside = np.arange(start, stop, dtype=np.int32), interior[start:stop]
            if inside.any():
                border = coupled(*pattern, dofs[inside], seen)[0]
                cells[piece] = self._cell(dofs[inside], np.sort(border))
                dofs = dofs[~inside]
            skeleton.append(dofs)
        self.cells = list(cells.values())

        self.crosses: dict[Neighborhood, Part] = {}
        supports = cover.supports
        for neighborhood in cover.neighborhoods:
            place = np.searchsorted(cover.nodes, neighborhood.node)
            pieces = supports.indices[supports.indptr[place] : supports.indptr[place + 1]].tolist()
            dofs = np.concatenate([skeleton[piece] for piece in pieces])
            around = [cells[piece] for piece in pieces if piece in cells]
            self.crosses[neighborhood] = self._cross(dofs, around, neighborhood.center)
        del self._lowest, self._plans

    def values(self, part: Part, data: Reals) -> Reals:
        """Return a part's sparse entries, given the data of a matrix with the held pattern."""
        matrix = self._matrix
        return extract(matrix.indptr, matrix.indices, data, part.dofs, part.count, self._local)[2]

    def _cell(self, interior: Ints, border: Ints) -> Part:
        dofs = np.concatenate([interior, border])
        plan = self._plan(
            dofs,
            len(interior),
            lambda: dissect(take(self._positions, interior), take(self._lowest, interior)),
        )
        ordered = np.concatenate([interior[plan.order], border])
        return Part(dofs, ordered, len(interior), np.floor(self._positions[interior[0]]), plan)

    def _cross(self, dofs: Ints, cells: list[Part], center: Reals) -> Part:
        borders = [cell.dofs[cell.count :] for cell in cells]
        starts, picks, members = _overlaps(
            dofs, offsets([len(b) for b in borders]), joined(borders, np.int32), self._local
        )
        fronts = cross_fronts(self._positions, self._lowest, dofs, center)
        tree = fronts, cross_tree(len(center))
        plan = self._plan(dofs, len(dofs), lambda: tree, starts, members, fronts)
        return Part(dofs, dofs[plan.order], len(dofs), center, plan, cells, starts, picks, members)

    def _plan(
        self,
        dofs: Ints,
        count: int,
        tree: Callable[[], tuple[Ints, Ints]],
        clique_starts: Longs = _NO_STARTS,
        members: Ints = _NOTHING,
        fronts: Ints = _NOTHING,
    ) -> Plan:
        """Return the plan of an earlier part with this pattern, or else make one."""
        matrix = self._matrix
        starts, columns, _ = extract(
            matrix.indptr, matrix.indices, matrix.data, dofs, count, self._local
        )
        sizes = np.array([count, len(starts), len(columns), len(members), *clique_starts])
        key = b"".join(part.data for part in (sizes, starts, columns, members, fronts))
        if (plan := self._plans.get(key)) is None:
            plan = self._plans[key] = make_plan(*tree(), starts, columns, clique_starts, members)
        return plan


@kernel
def _interior(positions: Block, lowest: Block) -> Flags:
    interior = np.ones(len(lowest), np.bool_)
    for p in range(len(lowest)):
        for axis in range(lowest.shape[1]):
            line = np.floor(positions[p, axis])
            interior[p] &= positions[p, axis] > line and lowest[p, axis] >= line
    return interior


@kernel
def _overlaps(dofs: Ints, bounds: Longs, borders: Ints, local: Ints) -> tuple[Longs, Ints, Ints]:
    """Return `starts`, `picks` and `members` of a cross. `local` is all -1 before and after."""
    for j in range(len(dofs)):
        local[dofs[j]] = j
    starts = np.zeros(len(bounds), np.int64)
    picks, members = np.empty(len(borders), np.int32), np.empty(len(borders), np.int32)
    count = 0
    for cell in range(len(bounds) - 1):
        for j in range(bounds[cell], bounds[cell + 1]):
            if local[borders[j]] >= 0:
                picks[count], members[count] = j - bounds[cell], local[borders[j]]
                count += 1
        starts[cell + 1] = count
    for dof in dofs:
        local[dof] = -1
    return starts, picks[:count].copy(), members[:count].copy()
