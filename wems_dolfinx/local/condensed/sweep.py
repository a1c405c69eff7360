"""The sweep of the condensed engine, which reads the factors of each coarse cell only once."""

from __future__ import annotations

import numpy as np
from numba import carray
from scipy.sparse import csr_array

from ...geometry.neighborhoods import Cover
from ...geometry.partition_of_unity import node_weights
from ...kernels.arrays import Block, Ints, Reals, Table, joined, offsets
from ...kernels.indexing import add_rows, take
from ...kernels.jit import kernel
from ...kernels.simd import LANES, at, copy, fma, load, spread, store, total
from .cells import eliminate_cell
from .factors import Factors
from .numeric import backward, forward
from .substructures import Substructures


class SharedSweep:
    """Sums hat times local solution over one rank's neighborhoods.

    The neighborhoods over a cell have the same load in it, so they share its forward elimination.
    Their crosses are solved apart. The cell's back substitution then treats them as 2^d columns.
    """

    def __init__(
        self,
        cover: Cover,
        substructures: Substructures,
        factors: Factors,
    ) -> None:
        overlap, cells, crosses = (
            cover.overlap,
            substructures.cells,
            list(substructures.crosses.values()),
        )
        self._positions, self._corners = overlap.positions, overlap.grid.corners
        self._cells, self._crosses, self._factors = cells, crosses, factors
        self._borders = offsets([len(cell.border) for cell in cells])
        self._starts = offsets([cross.eliminated_count for cross in crosses])
        self._dofs = joined([cross.ordered for cross in crosses], np.int32)
        self._hats = joined(
            [
                node_weights(overlap.positions, n.center, c.ordered, 0.0)
                for n, c in substructures.crosses.items()
            ],
            np.float64,
        )

        # One link for each dof that a cell's border and a cross have in common.
        number = {cell: j for j, cell in enumerate(cells)}
        pairs = [(cross, cell) for cross in crosses for cell in cross.cells]
        counts = joined([np.diff(cross.starts) for cross in crosses], np.int64)
        bits = 2 ** np.arange(overlap.grid.dimension)[::-1]
        steps = np.reshape([cross.origin - cell.origin for cross, cell in pairs], (-1, len(bits)))
        corner = steps.astype(np.int64) @ bits
        which = np.array([number[cell] for _, cell in pairs], dtype=np.int64)
        self._owned = np.bincount(which, 2**corner, len(cells)).astype(int).tolist()
        corner, in_border = np.repeat(corner, counts), np.repeat(self._borders[which], counts)
        in_border += joined([cross.picks for cross in crosses], np.int64)
        in_cross = joined(
            [
                start + np.argsort(cross.symbolic.order)[cross.members]
                for start, cross in zip(self._starts, crosses, strict=False)
            ],
            np.int64,
        )
        shape = self._starts[-1], self._borders[-1]
        self._inward = csr_array((np.ones(len(corner)), (in_cross, in_border)), shape=shape)
        # For each border dof and corner, its row among the crosses; one past them on the rim.
        self._outward = np.full(shape[1] * len(self._corners), shape[0], dtype=np.int32)
        self._outward[in_border * len(self._corners) + corner] = in_cross

    def __call__(self, load: Block) -> Block:
        """Return this rank's contribution to the sweep of an overlap load."""
        k, corners = load.shape[1], len(self._corners)
        spare = np.empty(self._factors.widest * k * corners)
        result, borders = np.zeros(load.shape), np.empty((self._borders[-1], k))
        room = np.empty(max((len(cell.dofs) for cell in self._cells), default=0) * k * corners)
        factors = [(*self._factors[c], c.ordered) for c in self._cells]
        bounds = self._borders.tolist()
        for cell, start, stop in zip(factors, bounds, bounds[1:], strict=False):
            eliminate_cell(*cell, load, result, borders[start:stop], room, spare)

        x = np.zeros((len(self._dofs) + 1, k))
        x[:-1] = take(load, self._dofs) + self._inward @ borders
        for cross, start in zip(self._crosses, self._starts.tolist(), strict=False):
            rows = x[start : start + cross.eliminated_count]
            arguments = (
                *self._factors[cross],
                rows,
                spare,
            )
            forward(*arguments)
            backward(*arguments)
        add_rows(self._hats[:, None] * x[:-1], self._dofs, result)

        # Backwards, since the last cells' factors may still be in the cache.
        for j in reversed(range(len(factors))):
            links = self._outward[bounds[j] * corners : bounds[j + 1] * corners]
            hats = self._positions, self._cells[j].origin, self._owned[j]
            _finish(*factors[j], links, x, *hats, result, room, spare)
        return result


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
    k, corners = result.shape[1], 2 ** len(origin)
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
    backward(panels, index, factors, carray(z, (len(dofs), corners * k)), spare)

    # The hat of a corner is a product over the axes of `base + slope * position`.
    table = np.zeros((2 * len(origin) + 2, LANES))
    for corner in range(corners):
        table[-2, corner] = (owned >> corner) & 1
        for axis in range(len(origin)):
            upper = (corner >> (len(origin) - 1 - axis)) & 1
            table[2 * axis, corner], table[2 * axis + 1, corner] = 1 - upper, 2 * upper - 1
    hats, zero = at(table, (len(table) - 1) * LANES), spread(0.0)
    for j in range(count):
        product = load(at(hats, -LANES), LANES)
        for axis in range(len(origin)):
            base, t = at(table, 2 * axis * LANES), at(positions, dofs[j] * len(origin))[axis]
            factor = fma(spread(t - origin[axis]), load(at(base, LANES), LANES), load(base, LANES))
            product = fma(product, factor, zero)
        target, values = at(result, dofs[j] * k), at(z, j * corners * k)
        if k == 1:
            target[0] = total(fma(product, load(values, corners), zero))
            continue
        store(hats, product, LANES)
        for c in range(0, k, LANES):
            blend = zero
            for corner in range(corners):
                blend = fma(spread(hats[corner]), load(at(values, corner * k + c), k - c), blend)
            store(at(target, c), blend, k - c)
