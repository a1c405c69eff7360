"""The sweep of the condensed engine, which reads the factors of each coarse cell only once."""

from __future__ import annotations

import numpy as np

from ...geometry.neighborhoods import Cover
from ...geometry.partition_of_unity import node_weights
from ...kernels.arrays import Block, Ints, Longs, Reals, Table, joined
from ...kernels.indexing import add_rows
from ...kernels.jit import kernel
from ...kernels.pointers import at
from ...kernels.rows import copy
from ...kernels.simd import LANES, fma, load, spread, store, total
from .factors import Factors
from .links import Links
from .numeric import backward
from .passes import Group, as_block, eliminate, run_pass, scratch, solve
from .substructures import Substructure, Substructures


class SharedSweep:
    """Sums hat times local solution over one rank's neighborhoods.

    The neighborhoods over a cell have the same load in it, so they share its forward elimination.
    Their crosses are solved apart. The cell's back substitution then treats them as 2^d columns.
    """

    def __init__(self, cover: Cover, substructures: Substructures, factors: Factors) -> None:
        overlap = cover.overlap
        cells = substructures.cells
        self._positions = overlap.positions
        self._corners = overlap.grid.corners
        self._cells = cells
        self._crosses = list(substructures.crosses.values())
        self._factors = factors
        self._links = Links(substructures)
        self._starts = substructures.border_starts
        self._hats = joined(
            [
                node_weights(overlap.positions, n.center, c.ordered, 0.0)
                for n, c in substructures.crosses.items()
            ],
            np.float64,
        )

        links = self._links
        bits = 2 ** np.arange(overlap.grid.dimension)[::-1]
        steps = [cross.origin - cell.origin for cross in self._crosses for cell in cross.cells]
        corner = np.reshape(steps, (-1, len(bits))).astype(np.int64) @ bits
        self._owned = np.bincount(links.cells, 2**corner, len(cells)).astype(int).tolist()
        # For each border dof and corner, its row among the crosses; one past them on the rim.
        shape = self._starts[-1], len(self._corners)
        self._outward = np.full(shape, len(links.dofs), dtype=np.int32)
        self._outward[links.in_borders, np.repeat(corner, links.counts)] = links.in_crosses
        self._down = _singly(cells, self._starts)
        self._across = _singly(self._crosses, links.cross_starts)

    def __call__(self, load: Block) -> Block:
        """Return this rank's contribution to the sweep of an overlap load."""
        k = load.shape[1]
        links = self._links
        starts = self._starts
        room = scratch(self._factors.longest, k * len(self._corners))
        result = np.zeros(load.shape)
        borders = np.empty((starts[-1], k))
        run_pass(eliminate, self._factors, self._down, load, result, borders)
        x = np.vstack([links.loads(load, borders), np.zeros((1, k))])
        run_pass(solve, self._factors, self._across, x)
        add_rows(self._hats[:, None] * x[:-1], links.dofs, result)

        # Backwards, since the last cells' factors may still be in the cache.
        for j, cell in reversed(list(enumerate(self._cells))):
            outward = self._outward[starts[j] : starts[j + 1]].ravel()
            hats = self._positions, cell.origin, self._owned[j]
            _finish(*self._factors[cell], cell.ordered, outward, x, *hats, result, *room)
        return result


def _singly(subs: list[Substructure], starts: Longs) -> list[Group]:
    return [Group(each, each.ordered, starts[j : j + 1]) for j, each in enumerate(subs)]


@kernel
def _finish(
    panels: Table,
    index: Ints,
    factors: Reals,
    dofs: Ints,
    links: Ints,
    crosses: Block,
    positions: Block,
    origin: Reals,
    owned: int,
    result: Block,
    room: Reals,
    spare: Reals,
) -> None:
    """Finish a cell for the corners whose bits are set in `owned`, and blend with their hats."""
    k = result.shape[1]
    corners = 2 ** len(origin)
    count = len(dofs) - len(links) // corners
    z = at(room, 0)  # shape (dofs, corners, k)
    for j in range(count):
        if k == 1:
            store(at(z, j * corners), spread(at(result, dofs[j])[0]), corners)
            continue
        for corner in range(corners):
            copy(at(result, dofs[j] * k), at(z, (j * corners + corner) * k), k)
    for j in range(len(links)):
        copy(at(crosses, links[j] * k), at(z, (count * corners + j) * k), k)
    backward(panels, index, factors, as_block(room, len(dofs), corners * k), spare)

    # The hat of a corner is a product over the axes of `base + slope * position`.
    table = np.zeros((2 * len(origin) + 2, LANES))
    for corner in range(corners):
        table[-2, corner] = (owned >> corner) & 1
        for axis in range(len(origin)):
            upper = (corner >> (len(origin) - 1 - axis)) & 1
            table[2 * axis, corner] = 1 - upper
            table[2 * axis + 1, corner] = 2 * upper - 1
    hats = at(table, (len(table) - 1) * LANES)
    zero = spread(0.0)
    for j in range(count):
        product = load(at(hats, -LANES), LANES)
        for axis in range(len(origin)):
            base = at(table, 2 * axis * LANES)
            t = at(positions, dofs[j] * len(origin))[axis]
            factor = fma(spread(t - origin[axis]), load(at(base, LANES), LANES), load(base, LANES))
            product = fma(product, factor, zero)
        target = at(result, dofs[j] * k)
        values = at(z, j * corners * k)
        if k == 1:
            target[0] = total(fma(product, load(values, corners), zero))
            continue
        store(hats, product, LANES)
        for c in range(0, k, LANES):
            blend = zero
            for corner in range(corners):
                blend = fma(spread(hats[corner]), load(at(values, corner * k + c), k - c), blend)
            store(at(target, c), blend, k - c)
