"""Solves the local problems on their crosses alone, from the Schur complements of the cells."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import csr_array

from ...geometry.neighborhoods import Cover, Neighborhood
from ...kernels.arrays import Block, Ints
from ...kernels.threads import Scratch, in_threads
from ...kernels.versions import Cache
from ...support.progress import progress
from ..engine import Congruent, LocalLoad, StackEngine, Storage, breakdown
from .cells import Condensation
from .factors import FACTORIZATION, Factors
from .kinds import Kinds, find_kinds
from .lifting import ELSEWHERE, lift_dense, lifted
from .links import Links
from .passes import Group, run_pass, solve, solve_in_place
from .substructures import Substructure, Substructures

_LEAST_SHARED = 40_000  # numbers in factors; with fewer, threads mostly wait for Python's lock


class CrossEngine(StackEngine):
    """Gives the local solutions of the whole neighborhoods, but only on the skeleton.

    Args:
        cover: The neighborhoods.
        storage: How the factors are stored.
        substructures: Their cells and crosses.
        matrix: The overlap rows of the local problems' matrix.
        cells: Its condensation, which the caller keeps up to date.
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
        self._known_kinds = Cache[Kinds]()
        self._groups = Cache[list[Group]]()
        self._place = Scratch(lambda: np.full(cover.overlap.dof_count, ELSEWHERE, dtype=np.int32))

    @property
    def _kinds(self) -> Kinds:
        return self._known_kinds.get(self.cells.version, self._find_kinds)

    def _find_kinds(self) -> Kinds:
        crosses = list(self._crosses.values())
        return find_kinds(self._source, crosses, self._matrix, self.cells.kinds)

    def _find_groups(self) -> list[Group]:
        start = {self._crosses[each]: rows.start for each, rows in self.stack.items()}
        return [
            Group(first, first.ordered, np.array([start[each] for each in members], np.int64))
            for first, members in self._kinds.members.items()
        ]

    def memory(self) -> tuple[int, int]:
        """Return the bytes that are still to be taken if the factors are kept, and if not."""
        factors = self._factors
        kept = factors.size_to_keep(self._kinds.members) + (0 if factors else factors.work_size)
        return 8 * kept, 8 * factors.work_size

    def forget(self, neighborhoods: list[Neighborhood]) -> None:
        """Take note that these neighborhoods' operator has changed."""
        for each in neighborhoods:
            self._factors.forget(self._crosses[each])

    def unknowns(self, neighborhood: Neighborhood) -> Ints:
        """Return the dofs of the cross, in the order of their elimination."""
        return self._crosses[neighborhood].ordered

    def visit(self, neighborhoods: list[Neighborhood], task: Callable[[Congruent], int]) -> int:
        """Call the task for the neighborhoods of each kind, in threads. Return the sum."""
        by_kind: dict[Substructure, list[Neighborhood]] = {}
        for each in neighborhoods:
            by_kind.setdefault(self._kinds.first[self._crosses[each]], []).append(each)
        self._factors.reserve(self._kinds.members)

        def run(first: Substructure) -> int:
            with self._factors.using(first, self._factorize):
                return task(by_kind[first])

        shown = progress(self.cover.overlap.comm, by_kind, len(by_kind), "basis")
        size = self._factors.largest_size
        return sum(in_threads(run, shown, FACTORIZATION * size if size > _LEAST_SHARED else 0))

    def _factorize(self, cross: Substructure) -> None:
        cliques = [self.cells.schur_of(cell) for cell in cross.cells]
        if not self._factors.compute(cross, cliques, np.empty((0, 0)), self._kinds.shifts):
            raise breakdown(self.cover, cross.origin)

    def extend(self, neighborhood: Neighborhood, traces: Block) -> Block:
        """Return the local solutions (cross, k) with no load and the traces (rim, k)."""
        cross = self._crosses[neighborhood]
        place = self._place()
        load = lifted(self._matrix, cross.ordered, neighborhood.rim, place, traces)
        if load.size:
            for cell in cross.cells:
                schur = self.cells.schur_of(cell)
                room = np.empty(len(schur) * (len(schur) // 4 + 1 + traces.shape[1]))
                lift_dense(schur, cell.border, place, traces, load, room)
            solve_in_place(*self._factors[self._kinds.first[cross]], load, np.empty(load.size))
        place[cross.ordered] = place[neighborhood.rim] = ELSEWHERE
        return load

    def solve_stacked(self, loads: Block) -> Block:
        """Solve with zero trace on all crosses, in place on their rows of the `stack`."""
        groups = self._groups.get(self.cells.version, self._find_groups)
        run_pass(solve, self._factors, self._factorize, groups, loads)
        return loads

    @functools.cached_property
    def links(self) -> Links:
        """Those between the cells and the `stack`."""
        return Links(self._source)

    def bubbles(self, load: LocalLoad) -> Iterator[tuple[Neighborhood, Block]]:
        """Yield the local solutions with a load and zero trace."""
        borders = self.cells.eliminate(load.vector)[1] if load.borders is None else load.borders
        stacked = self.solve_stacked(self.links.loads(load.vector, borders))
        for each, rows in self.stack.items():
            yield each, stacked[rows]
