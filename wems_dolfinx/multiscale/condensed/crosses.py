"""Solves the local problems on their crosses alone, from the Schur complements of the cells."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import csr_array

from ...linalg.arrays import Block, Ints, Reals, joined, offsets, take
from ...linalg.jit import kernel
from ...linalg.numba_internals import at, gemm
from ...linalg.short_rows import axpy, copy
from ...linalg.versions import Cache
from ...monitoring import progress
from ..local_problems import Congruent, LocalLoad, StackEngine, Storage, breakdown
from ..neighborhoods import Cover, Neighborhood
from .cells import Condensation
from .congruence import Congruence, find_congruence
from .factors import Batch, Factors, run_pass, solve_batch, solve_in_place
from .substructures import Substructure, Substructures

# The place of a dof that is neither an unknown nor in the interface.
ELSEWHERE = np.iinfo(np.int32).min


class CrossEngine(StackEngine):
    """Gives the local solutions of the whole neighborhoods, but only on the skeleton.

    Args:
        cover: The neighborhoods.
        storage: Says whether the factors are kept.
        substructures: The cells and crosses of the neighborhoods.
        matrix: The overlap's rows of the local problems' matrix.
        cells: The condensation of that matrix, which the caller keeps up to date.
    """

    def __init__(
        self,
        cover: Cover,
        storage: Storage,
        substructures: Substructures,
        matrix: csr_array,
        cells: Condensation,
    ) -> None:
        super().__init__(cover, storage)
        self._matrix = matrix
        self.cells = cells
        self._source = substructures
        self._crosses = substructures.crosses
        self._factors = Factors(substructures, list(self._crosses.values()), matrix, storage)
        self._known_congruence = Cache[Congruence]()
        self._batches = Cache[list[Batch]]()
        self._place = np.full(cover.overlap.dof_count, ELSEWHERE, dtype=np.int32)

    @property
    def _congruence(self) -> Congruence:
        return self._known_congruence.get(self.cells.version, self._find_congruence)

    def _find_congruence(self) -> Congruence:
        crosses = list(self._crosses.values())
        return find_congruence(self._source, crosses, self._matrix, self.cells.congruence)

    def _find_batches(self) -> list[Batch]:
        start = {self._crosses[each]: rows.start for each, rows in self.stack.items()}
        return [
            Batch(
                representative,
                representative.ordered,
                np.array([start[each] for each in members], np.int64),
            )
            for representative, members in self._congruence.members.items()
        ]

    def memory(self) -> tuple[int, int]:
        """Return the bytes that are still to be taken if the factors are kept, and if not."""
        factors = self._factors
        kept = factors.size_to_keep(self._congruence.members) + (
            0 if factors else factors.work_size
        )
        return 8 * kept, 8 * factors.work_size

    def forget(self, neighborhoods: list[Neighborhood]) -> None:
        """Take note that these neighborhoods' operator has changed."""
        for each in neighborhoods:
            self._factors.forget(self._crosses[each])

    def unknowns(self, neighborhood: Neighborhood) -> Ints:
        """Return the dofs of the cross, in the order of their elimination."""
        return self._crosses[neighborhood].ordered

    def visit(self, neighborhoods: list[Neighborhood], task: Callable[[Congruent], int]) -> int:
        """Call the task for each congruence class. Return the sum of the results."""
        by_class: dict[Substructure, list[Neighborhood]] = {}
        for each in neighborhoods:
            representative = self._congruence.representative[self._crosses[each]]
            by_class.setdefault(representative, []).append(each)
        self._factors.reserve(self._congruence.members)
        total = 0
        for representative in progress(self.cover.overlap.comm, by_class, len(by_class), "basis"):
            with self._factors.using(representative, self._factorize):
                total += task(by_class[representative])
        return total

    def _factorize(self, cross: Substructure) -> None:
        cliques = [self.cells.schur_of(cell) for cell in cross.cells]
        if not self._factors.compute(cross, cliques, np.empty((0, 0)), self._congruence.shifts):
            raise breakdown(self.cover, cross.origin)

    def extend(self, neighborhood: Neighborhood, traces: Block) -> Block:
        """Return the local solutions (cross, k) with no load and the traces (interface, k)."""
        cross = self._crosses[neighborhood]
        place = self._place
        load = lifted(self._matrix, cross.ordered, neighborhood.interface, place, traces)
        if load.size:
            for cell in cross.cells:
                schur = self.cells.schur_of(cell)
                workspace = np.empty(len(schur) * (len(schur) // 4 + 1 + traces.shape[1]))
                lift_dense(schur, cell.border, place, traces, load, workspace)
            solve_in_place(
                *self._factors[self._congruence.representative[cross]], 0, load, np.empty(load.size)
            )
        place[cross.ordered] = place[neighborhood.interface] = ELSEWHERE
        return load

    def solve_stacked(self, loads: Block, transposed: bool = False) -> Block:
        """Solve with zero trace on all crosses, in place on their rows of the `stack`."""
        groups = self._batches.get(self.cells.version, self._find_batches)
        run_pass(solve_batch, self._factors, self._factorize, groups, transposed, loads)
        return loads

    @functools.cached_property
    def links(self) -> Links:
        """The dofs that the cells' borders and the `stack` have in common."""
        return Links(self._source)

    def bubbles(self, load: LocalLoad) -> Iterator[tuple[Neighborhood, Block]]:
        """Yield the local solutions with a load and zero trace."""
        borders = self.cells.eliminate(load.vector)[1] if load.borders is None else load.borders
        stacked = self.solve_stacked(self.links.loads(load.vector, borders))
        for each, rows in self.stack.items():
            yield each, stacked[rows]


class Links:
    """Ties two lists of rows: the borders of all cells, and the ordered dofs of all crosses.

    Attributes:
        cross_starts: Where each cross starts in its list.
        dofs: The overlap dof of each row of the crosses.
        in_borders, in_crosses: The two rows of each link.
    """

    def __init__(self, substructures: Substructures) -> None:
        cells = substructures.cells
        crosses = list(substructures.crosses.values())
        self.cross_starts = offsets([len(cross.dofs) for cross in crosses])
        self.dofs = joined([cross.ordered for cross in crosses], np.int32)
        number = {cell: j for j, cell in enumerate(cells)}
        around = [number[cell] for cross in crosses for cell in cross.cells]
        counts = joined([np.diff(cross.starts) for cross in crosses], np.int64)
        self.in_borders = np.repeat(substructures.border_starts[around], counts)
        self.in_borders += joined([cross.picks for cross in crosses], np.int64)
        places = zip(self.cross_starts, crosses, strict=False)
        self.in_crosses = joined(
            [start + np.argsort(c.symbolic.order)[c.members] for start, c in places], np.int32
        )
        entries = np.ones(len(self.in_borders)), (self.in_crosses, self.in_borders)
        self._inward = csr_array(entries, shape=(len(self.dofs), substructures.border_starts[-1]))

    def loads(self, load: Block, borders: Block) -> Block:
        """Return the loads of the crosses, given what the cells have passed to their borders."""
        return take(load, self.dofs) + self._inward @ borders

    def on_borders(self, stacked: Block) -> Block:
        """Return at the cells' borders the sum of some functions on the crosses."""
        return self._inward.T @ stacked


def lifted(matrix: csr_array, unknowns: Ints, interface: Ints, place: Ints, traces: Block) -> Block:
    """Return the load (unknowns, k) that the sparse entries give.

    `place` is left with j at unknown j, and with -1 - j at interface dof j.
    """
    place[unknowns] = np.arange(len(unknowns))
    place[interface] = -1 - np.arange(len(interface))
    load = np.zeros((len(unknowns), traces.shape[1]))
    _lift_sparse(matrix.indptr, matrix.indices, matrix.data, unknowns, place, traces, load)
    return load


@kernel
def _lift_sparse(
    indptr: Ints, indices: Ints, data: Reals, dofs: Ints, place: Ints, traces: Block, load: Block
) -> None:
    k = load.shape[1]
    for j in range(len(dofs)):
        for e in range(indptr[dofs[j]], indptr[dofs[j] + 1]):
            if ELSEWHERE < place[indices[e]] < 0:
                axpy(-data[e], at(traces, (-1 - place[indices[e]]) * k), at(load, j * k), k)


@kernel
def lift_dense(
    schur: Block, border: Ints, place: Ints, traces: Block, load: Block, workspace: Reals
) -> None:
    """Move the traces to the load, through the Schur complement of a cell."""
    k = load.shape[1]
    size = len(border)
    rows = np.empty(size, np.uint32)
    columns = np.empty(size, np.uint32)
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
    block = at(workspace, 0)
    given = at(workspace, m * n)
    lifted = at(workspace, m * n + n * k)
    for i in range(m):
        for j in range(n):
            block[i * n + j] = schur[rows[i], columns[j]]
    for j in range(n):
        copy(at(traces, (-1 - place[border[columns[j]]]) * k), at(given, j * k), k)
    gemm(False, (m, k, n), 1.0, (block, n), (given, k), 0.0, (lifted, k))
    for i in range(m):
        axpy(-1.0, at(lifted, i * k), at(load, place[border[rows[i]]] * k), k)
