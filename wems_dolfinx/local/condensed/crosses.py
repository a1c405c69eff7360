"""Solves the local problems on their crosses alone, from the Schur complements of the cells."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from ...geometry.neighborhoods import Cover, Neighborhood
from ...kernels.arrays import Block, Ints, Reals, Table
from ...kernels.indexing import add_rows, take
from ...kernels.jit import kernel
from ...kernels.simd import at, axpy, copy, gemm
from ..engine import Engine, LocalLoad, breakdown
from .cells import Condensation
from .factors import Factors
from .numeric import backward, forward
from .substructures import Substructures, number_dofs

_ELSEWHERE = np.iinfo(np.int32).min  # the place of a dof that is neither in the cross nor the rim


class CrossEngine(Engine):
    """Gives the local solutions of the whole neighborhoods, but only on the skeleton.

    Args:
        cover: The neighborhoods.
        substructures: Their cells and crosses.
        matrix: The overlap rows of the local problems' matrix.
        cells: Its condensation, which the caller keeps up to date.
    """

    def __init__(
        self, cover: Cover, substructures: Substructures, matrix: csr_array, cells: Condensation
    ) -> None:
        super().__init__(cover)
        self._matrix, self._cells, self._crosses = matrix, cells, substructures.crosses
        self._factors = Factors(substructures, list(self._crosses.values()), matrix)
        self._stale = set(cover.neighborhoods)
        self._place = np.full(cover.overlap.dof_count, _ELSEWHERE, dtype=np.int32)

    def memory(self) -> tuple[int, int]:
        """Return the bytes that the factors take if they are kept, and if they are not."""
        return 8 * (
            self._factors.kept_size + self._factors.work_size
        ), 8 * self._factors.largest_size

    def has_factors(self) -> bool:
        """Return whether factors are being kept already."""
        return bool(self._factors)

    def forget(self, neighborhoods: list[Neighborhood]) -> None:
        """Take note that these neighborhoods' operator has changed."""
        self._stale.update(neighborhoods)

    def unknowns(self, neighborhood: Neighborhood) -> Ints:
        """Return the dofs of the cross, in the order of their elimination."""
        return self._crosses[neighborhood].ordered

    def factorized(self, neighborhoods: list[Neighborhood]) -> Iterator[Neighborhood]:
        """Yield the neighborhoods in turn, each ready for `extend` and `solve` until the next."""
        for each in neighborhoods:
            cross = self._crosses[each]
            if each in self._stale:
                cliques = [self._cells.schur_of(cell) for cell in cross.cells]
                if not self._factors.compute(cross, cliques, np.empty((0, 0)), self.keep):
                    raise breakdown(self.cover, each.center)
            yield each
            if self.keep:
                self._stale.discard(each)
            else:
                del self._factors[cross]

    def extend(self, neighborhood: Neighborhood, traces: Block) -> Block:
        """Return the local solutions (cross, k) with no load and the traces (rim, k)."""
        cross, matrix, place = self._crosses[neighborhood], self._matrix, self._place
        load = np.zeros((len(cross.ordered), traces.shape[1]))
        if load.size:
            number_dofs(cross.ordered, neighborhood.rim, place)
            _lift_sparse(
                matrix.indptr, matrix.indices, matrix.data, cross.ordered, place, traces, load
            )
            for cell in cross.cells:
                schur = self._cells.schur_of(cell)
                room = np.empty(len(schur) * (len(schur) // 4 + 1 + traces.shape[1]))
                _lift_dense(schur, cell.border, place, traces, load, room)
            place[cross.ordered] = place[neighborhood.rim] = _ELSEWHERE
        return _solve(*self._factors[cross], load)

    def solve(self, neighborhood: Neighborhood, load: Block) -> Block:
        """Return the local solutions with zero trace and loads (cross, k) on the cross alone."""
        return _solve(*self._factors[self._crosses[neighborhood]], load.copy())

    def bubbles(self, load: LocalLoad) -> Iterator[tuple[Neighborhood, Block]]:
        """Yield the local solutions with a load and zero trace."""
        borders = self._cells.eliminate(load.vector)[1] if load.borders is None else load.borders
        for each in self.factorized(self.cover.neighborhoods):
            cross = self._crosses[each]
            condensed = take(load.vector, cross.dofs)
            for j, cell in enumerate(cross.cells):
                shared = slice(cross.starts[j], cross.starts[j + 1])
                updates = take(borders[self._cells.border_of(cell)], cross.picks[shared])
                add_rows(updates, cross.members[shared], condensed)
            yield each, _solve(*self._factors[cross], take(condensed, cross.symbolic.order))


@kernel
def _solve(panels: Table, index: Ints, factors: Reals, x: Block) -> Block:
    """Solve in place, and return the solution."""
    if x.size:
        spare = np.empty(x.size)
        forward(panels, index, factors, x, spare)
        backward(panels, index, factors, x, spare)
    return x


@kernel
def _lift_sparse(
    indptr: Ints, indices: Ints, data: Reals, cross: Ints, place: Ints, traces: Block, load: Block
) -> None:
    """Move the traces to the load, through the entries that couple the cross to the rim."""
    k = load.shape[1]
    for j in range(len(cross)):
        for e in range(indptr[cross[j]], indptr[cross[j] + 1]):
            if _ELSEWHERE < place[indices[e]] < 0:
                axpy(-data[e], at(traces, (-1 - place[indices[e]]) * k), at(load, j * k), k)


@kernel
def _lift_dense(
    schur: Block, border: Ints, place: Ints, traces: Block, load: Block, room: Reals
) -> None:
    """Move the traces to the load, through the Schur complement of a cell."""
    k, size = load.shape[1], len(border)
    rows, columns = np.empty(size, np.uint32), np.empty(size, np.uint32)
    m = n = 0
    for j in range(size):
        if place[border[j]] >= 0:
            rows[m] = j
            m += 1
        else:
            columns[n] = j
            n += 1
    if m == 0 or n == 0:
        return
    block, given, lifted = at(room, 0), at(room, m * n), at(room, m * n + n * k)
    for i in range(m):
        for j in range(n):
            block[i * n + j] = schur[rows[i], columns[j]]
    for j in range(n):
        copy(at(traces, (-1 - place[border[columns[j]]]) * k), at(given, j * k), k)
    gemm(False, (m, k, n), 1.0, (block, n), (given, k), 0.0, (lifted, k))
    for i in range(m):
        axpy(-1.0, at(lifted, i * k), at(load, place[border[rows[i]]] * k), k)
