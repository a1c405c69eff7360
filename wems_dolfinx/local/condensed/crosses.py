"""Solves the local problems on their crosses alone, from the Schur complements of the cells."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import csr_array

from ...geometry.neighborhoods import Cover, Neighborhood
from ...kernels.arrays import Block, Ints, Reals
from ...kernels.jit import kernel
from ...kernels.pointers import at
from ...kernels.rows import axpy, copy
from ...kernels.simd import gemm
from ...kernels.threads import Scratch, in_threads
from ...support.progress import progress
from ..engine import Congruent, Engine, LocalLoad, breakdown
from .cells import Condensation
from .factors import FACTORIZATION, Factors
from .kinds import Kinds, find_kinds
from .links import Links
from .passes import Group, Passes, solve, solve_in_place
from .substructures import Substructure, Substructures, number_dofs

_ELSEWHERE = np.iinfo(np.int32).min  # the place of a dof that is neither in the cross nor the rim
_LEAST_SHARED = 40_000  # numbers in factors; with fewer, threads mostly wait for Python's lock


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
        self._matrix, self._cells, self._source = matrix, cells, substructures
        self._crosses = substructures.crosses
        self._factors = Factors(substructures, list(self._crosses.values()), matrix)
        self._current: set[Substructure] = set()
        self._place = Scratch(lambda: np.full(cover.overlap.dof_count, _ELSEWHERE, dtype=np.int32))

    @functools.cached_property
    def _kinds(self) -> Kinds:
        crosses = list(self._crosses.values())
        return find_kinds(self._source, crosses, self._matrix, self._cells.kinds)

    @functools.cached_property
    def _passes(self) -> Passes:
        start = {self._crosses[each]: rows.start for each, rows in self.stack.items()}
        groups = [
            Group(first, first.ordered, np.array([start[each] for each in members], np.int64))
            for first, members in self._kinds.members.items()
        ]
        return Passes(self._factors, groups)

    def memory(self) -> tuple[int, int]:
        """Return the bytes that are still to be taken if the factors are kept, and if not."""
        factors = self._factors
        kept = factors.size_to_keep(self._kinds.members) + (0 if factors else factors.work_size)
        return 8 * kept, 8 * factors.work_size

    def allow_single(self, single: bool) -> None:
        """Choose whether kept factors may be rounded to single precision."""
        if self._factors.allow_single(single):
            self._current.clear()

    def has_factors(self) -> bool:
        """Return whether factors are being kept already."""
        return bool(self._factors)

    def forget(self, neighborhoods: list[Neighborhood]) -> None:
        """Take note that these neighborhoods' operator has changed."""
        for each in neighborhoods:
            self._current.discard(self._crosses[each])
            for name in ("_kinds", "_passes"):
                vars(self).pop(name, None)

    def unknowns(self, neighborhood: Neighborhood) -> Ints:
        """Return the dofs of the cross, in the order of their elimination."""
        return self._crosses[neighborhood].ordered

    def visit(self, neighborhoods: list[Neighborhood], task: Callable[[Congruent], int]) -> int:
        """Call the task for the neighborhoods of each kind, in threads. Return the sum."""
        by_kind: dict[Substructure, list[Neighborhood]] = {}
        for each in neighborhoods:
            by_kind.setdefault(self._kinds.first[self._crosses[each]], []).append(each)
        if self.keep:
            self._factors.keep(self._kinds.members)

        def run(first: Substructure) -> int:
            self._factorize(first)
            try:
                return task(by_kind[first])
            finally:
                self._factors.release(first)

        shown = progress(self.cover.overlap.comm, by_kind, len(by_kind), "basis")
        size = self._factors.largest_size
        return sum(in_threads(run, shown, FACTORIZATION * size if size > _LEAST_SHARED else 0))

    def _factorize(self, cross: Substructure) -> None:
        if cross not in self._current:
            cliques = [self._cells.schur_of(cell) for cell in cross.cells]
            if not self._factors.compute(cross, cliques, np.empty((0, 0)), self._kinds.shifts):
                raise breakdown(self.cover, cross.origin)
            if self.keep:
                self._current.add(cross)

    def extend(self, neighborhood: Neighborhood, traces: Block) -> Block:
        """Return the local solutions (cross, k) with no load and the traces (rim, k)."""
        cross, matrix, place = self._crosses[neighborhood], self._matrix, self._place()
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
            solve_in_place(*self._factors[self._kinds.first[cross]], load, np.empty(load.size))
        return load

    def solve_stacked(self, loads: Block) -> Block:
        """Solve with zero trace on all crosses, in place on their rows of the `stack`."""
        ready = self._current.issuperset(self._kinds.members)
        self._passes.run(solve, loads, factorize=None if ready else self._factorize)
        return loads

    @functools.cached_property
    def _links(self) -> Links:
        return Links(self._source)

    def bubbles(self, load: LocalLoad) -> Iterator[tuple[Neighborhood, Block]]:
        """Yield the local solutions with a load and zero trace."""
        borders = self._cells.eliminate(load.vector)[1] if load.borders is None else load.borders
        stacked = self.solve_stacked(self._links.loads(load.vector, borders))
        for each, rows in self.stack.items():
            yield each, stacked[rows]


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
