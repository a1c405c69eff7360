"""Solves on whole neighborhoods. Each coarse cell is eliminated once for all 2^d over it."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from ...geometry.neighborhoods import Cover, Neighborhood
from ...kernels.arrays import Block, Ints, Reals, Table
from ...kernels.jit import kernel
from ...kernels.pointers import at
from ...kernels.rows import axpy, clear, copy
from ..engine import Storage, WholeEngine, breakdown
from .factors import Factors
from .lifting import lifted, number_dofs
from .numeric import backward, forward
from .substructures import Substructure, Substructures
from .sweep import SharedSweep


class CondensedEngine(WholeEngine):
    """Solves local problems with shared multifrontal factors of the overlap matrix.

    Args:
        cover: The neighborhoods.
        storage: How the factors are stored.
        substructures: Their cells and crosses.
        matrix: The overlap rows of the local problems' matrix. Changes to it must be followed by
            `forget`.
    """

    def __init__(
        self, cover: Cover, storage: Storage, substructures: Substructures, matrix: csr_array
    ) -> None:
        super().__init__(cover, storage)
        self._matrix = matrix
        self._substructures = substructures
        self._members = [*substructures.cells, *substructures.crosses.values()]
        self._factors = Factors(substructures, self._members, matrix, storage)
        self._place = np.empty(cover.overlap.dof_count, dtype=np.int32)

    def memory(self) -> tuple[int, int]:
        """Return the bytes that are still to be taken if the factors are kept, and if not."""
        if self._factors:
            return 0, 0
        crosses = list(self._substructures.crosses.values())
        uses = Counter(cell for cross in crosses for cell in cross.cells)
        live: set[Substructure] = set()
        schur = factors = most_schur = most = 0
        for cross in crosses:
            for cell in set(cross.cells) - live:
                live.add(cell)
                schur += (len(cell.dofs) - cell.eliminated_count) ** 2
                factors += cell.symbolic.factor_size
            most_schur = max(most_schur, schur)
            most = max(most, schur + factors + cross.symbolic.factor_size)
            for cell in cross.cells:
                uses[cell] -= 1
                if not uses[cell]:
                    schur -= (len(cell.dofs) - cell.eliminated_count) ** 2
                    factors -= cell.symbolic.factor_size
        work = self._factors.work_size
        kept = self._factors.size_to_keep(self._members)
        return 8 * (kept + most_schur + work), 8 * (most + work)

    def forget(self, neighborhoods: list[Neighborhood]) -> None:
        """Take note that these neighborhoods' operator has changed."""
        for each in neighborhoods:
            self._factors.forget(self._substructures.crosses[each])

    def factorized(self, neighborhoods: list[Neighborhood]) -> Iterator[Neighborhood]:
        """Yield the neighborhoods in turn, each ready for `extend` and `solve` until the next.

        A cell's Schur complement lives only until its last cross is factorized.
        """
        self._factors.reserve(self._members)
        crosses = self._substructures.crosses
        ready = {n for n in neighborhoods if self.storage.keep and crosses[n] in self._factors}
        uses = Counter(cell for n in neighborhoods if n not in ready for cell in crosses[n].cells)
        schur: dict[Substructure, Block] = {}
        for neighborhood in neighborhoods:
            cross = crosses[neighborhood]
            if neighborhood in ready:
                yield neighborhood
                continue
            for sub in (*cross.cells, cross):
                if sub in schur:
                    continue
                schur[sub] = np.empty((len(sub.border),) * 2)
                cliques = [schur[cell] for cell in sub.cells]
                if not self._factors.compute(sub, cliques, schur[sub]):
                    raise breakdown(self.cover, neighborhood.center)
            yield neighborhood
            uses.subtract(cross.cells)
            for sub in (*cross.cells, cross):
                if not uses[sub]:
                    del schur[sub]
                    self._factors.release(sub)

    def extend(self, neighborhood: Neighborhood, traces: Block) -> Block:
        """Return the local solutions (unknowns, k) with no load and the traces (rim, k)."""
        load = lifted(self._matrix, neighborhood.unknowns, neighborhood.rim, self._place, traces)
        return self._solve_in_place(neighborhood, load)

    def solve(self, neighborhood: Neighborhood, load: Block) -> Block:
        """Return the local solutions with the loads (unknowns, k) and zero trace."""
        number_dofs(neighborhood.unknowns, neighborhood.rim, self._place)
        return self._solve_in_place(neighborhood, load.copy())

    def _solve_in_place(self, neighborhood: Neighborhood, x: Block) -> Block:
        if not x.size:
            return x
        cross = self._substructures.crosses[neighborhood]
        spare = np.empty(self._factors.longest * x.shape[1])
        steps = []
        for sub in (*cross.cells, cross):
            factors = self._factors[sub]
            y = np.empty((len(sub.dofs), x.shape[1]))
            steps.append((*factors, sub.ordered, sub.eliminated_count, self._place, x, y, spare))
            _condense(*steps[-1])
        for step in reversed(steps):
            _expand(*step)
        return x

    def sweep(self, load: Block) -> Block | None:
        """Return this rank's sum of hat times local solution, if the factors are kept."""
        return self._sweep(load) if self.storage.keep else None

    @functools.cached_property
    def _sweep(self) -> SharedSweep:
        return SharedSweep(self.cover, self._substructures, self._factors)


@kernel
def _condense(
    panels: Table,
    index: Ints,
    factors: Reals,
    dofs: Ints,
    count: int,
    place: Ints,
    x: Block,
    y: Block,
    spare: Reals,
) -> None:
    """Eliminate a substructure from a neighborhood's loads `x`, leaving its own rows in `y`."""
    k = x.shape[1]
    for j in range(count):
        copy(at(x, place[dofs[j]] * k), at(y, j * k), k)
    clear(at(y, count * k), (len(dofs) - count) * k)
    forward(panels, index, factors, y, spare)
    for j in range(count, len(dofs)):
        if place[dofs[j]] >= 0:
            axpy(1.0, at(y, j * k), at(x, place[dofs[j]] * k), k)


@kernel
def _expand(
    panels: Table,
    index: Ints,
    factors: Reals,
    dofs: Ints,
    count: int,
    place: Ints,
    x: Block,
    y: Block,
    spare: Reals,
) -> None:
    """Finish `_condense`: put its solution into `x`, which has that of the border."""
    k = x.shape[1]
    clear(at(y, count * k), (len(dofs) - count) * k)
    for j in range(count, len(dofs)):
        if place[dofs[j]] >= 0:
            copy(at(x, place[dofs[j]] * k), at(y, j * k), k)
    backward(panels, index, factors, y, spare)
    for j in range(count):
        copy(at(y, j * k), at(x, place[dofs[j]] * k), k)
