"""The basis Phi of the multiscale space, stored as one dense block for each neighborhood."""

from __future__ import annotations

import numpy as np

from ..linalg.arrays import Block, Ints, Longs, Reals, Table, address, offsets, scale_rows
from ..linalg.dense import RANK_CUT, leading_vectors, orthonormalizer, outside_span
from ..linalg.jit import inline, kernel
from ..linalg.numba_internals import Pointer, at, doubles_at, gemm
from ..linalg.short_rows import CHUNK, add_rows_times, gather, scatter_add
from ..linalg.versions import Cache, new_version
from .neighborhoods import Neighborhood
from .system import System

_ADDRESS, _HEIGHT, _WIDTH, _SUPPORT = range(4)  # the columns of the table of the blocks


class Basis:
    """The basis functions of the neighborhoods that this rank owns.

    Each block is orthonormal in the inner product that weights a dof by its row size. That leaves
    the span alone, and makes the coarse matrix free of units and of contrast.

    Attributes:
        blocks: For each neighborhood, its basis functions on its support.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.partition = system.partition
        self.blocks: dict[Neighborhood, Block] = {
            each: np.empty((len(self.partition.support(each)), 0)) for each in self.partition.places
        }
        self._version = new_version()
        self._table = Cache[Table]()

    def starts(self) -> Longs:
        """Return where each neighborhood's coefficients start in this rank's coarse vector."""
        return offsets([block.shape[1] for block in self.blocks.values()])

    def row_scales(self, neighborhood: Neighborhood) -> Reals:
        """Return the factors on a support that turn the inner product into the Euclidean one."""
        return np.sqrt(self.system.row_sizes(neighborhood))

    def assign(self, neighborhood: Neighborhood, local: Block) -> None:
        """Make the partition of unity times local functions (support, k) a neighborhood's basis."""
        scales = self.row_scales(neighborhood)
        scaled = scale_rows(local, self.partition.weights(neighborhood) * scales)
        self.assign_orthonormal(neighborhood, scaled @ orthonormalizer(scaled))

    def assign_orthonormal(self, neighborhood: Neighborhood, scaled: Block) -> None:
        """Take over a neighborhood's basis functions, given times `row_scales` and orthonormal."""
        scales = self.row_scales(neighborhood)
        self.set(neighborhood, scale_rows(np.ascontiguousarray(scaled), 1.0 / scales))

    def share(self, neighborhood: Neighborhood, other: Neighborhood) -> None:
        """Give a neighborhood the present functions of another, moved to its own support."""
        self.set(neighborhood, self.blocks[other])

    def set(self, neighborhood: Neighborhood, block: Block) -> None:
        """Give a neighborhood these functions on its support, as they are."""
        self.blocks[neighborhood] = block
        self._version = new_version()

    def append(self, neighborhood: Neighborhood, local: Block) -> bool:
        """Add the weighted local functions, as far as the basis lacks them. Return if it grew.

        The caller scales the functions so that a part with a mean size below 1 is not worth adding.
        """
        scales = self.row_scales(neighborhood)[:, None]
        old = scales * self.blocks[neighborhood]
        weights = scales * self.partition.weights(neighborhood)[:, None]
        new = weights / np.linalg.norm(weights) * local
        least = max(1.0, RANK_CUT * float(np.linalg.norm(new)))
        added = leading_vectors(outside_span(new, old), least)
        if added.size:
            self.assign_orthonormal(neighborhood, np.hstack([old, added]))
        return bool(added.size)

    def restrict(self, load: Block) -> Block:
        """Return this rank's rows of Phi^T load."""
        table = self._layout()
        k = load.shape[1]
        result = np.zeros((table[:, _WIDTH].sum(), k))
        _restrict(table, self.partition.dofs, load, result, np.empty((CHUNK, k)))
        return result

    def extend(self, coefficients: Block) -> Block:
        """Return the vector `Phi coefficients` of the system. Collective."""
        k = coefficients.shape[1]
        result = np.zeros((self.system.halo.dof_count, k))
        _extend(self._layout(), self.partition.dofs, coefficients, result, np.empty((CHUNK, k)))
        return self.system.halo.accumulate(result)

    def _layout(self) -> Table:
        """Return a table of the blocks' addresses, since a Python loop would take too long."""
        return self._table.get(self._version, self._tabulate)

    def _tabulate(self) -> Table:
        starts = self.partition.starts
        places = self.partition.places
        rows = [(address(b), *b.shape, starts[places[each]]) for each, b in self.blocks.items()]
        return np.array(rows, dtype=np.int64).reshape(-1, 4)


@inline
def _block(layout: Table, b: int, supports: Ints) -> tuple[Pointer, int, int, Pointer]:
    """Return a block's values, its rows and columns, and the dofs of its rows."""
    n = layout[b, _HEIGHT]
    m = layout[b, _WIDTH]
    return doubles_at(layout[b, _ADDRESS], n * m), n, m, at(supports, layout[b, _SUPPORT])


@kernel
def _restrict(layout: Table, supports: Ints, loads: Block, result: Block, spare: Block) -> None:
    k = result.shape[1]
    target = at(result, 0)
    gathered = (at(spare, 0), result.shape[1])
    for b in range(len(layout)):
        values, n, m, dofs = _block(layout, b, supports)
        for first in range(0, n if m else 0, CHUNK):
            count = min(CHUNK, n - first)
            rows = at(values, first * m)
            gather(at(loads, 0), at(dofs, first), count, k, gathered)
            if k == 1:
                add_rows_times(gathered[0], rows, count, m, target)
            else:
                gemm(True, (m, k, count), 1.0, (rows, m), gathered, 1.0, (target, k))
        target = at(target, m * k)


@kernel
def _extend(layout: Table, supports: Ints, weights: Block, result: Block, spare: Block) -> None:
    k = result.shape[1]
    source = at(weights, 0)
    for b in range(len(layout)):
        values, n, m, dofs = _block(layout, b, supports)
        for first in range(0, n if m else 0, CHUNK):
            count = min(CHUNK, n - first)
            rows = at(values, first * m)
            gemm(False, (count, k, m), 1.0, (rows, m), (source, k), 0.0, (at(spare, 0), k))
            scatter_add(1.0, (at(spare, 0), k), at(dofs, first), count, k, at(result, 0))
        source = at(source, m * k)
