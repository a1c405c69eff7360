"""The tuned engine: each coarse cell is eliminated once for all 2^d neighborhoods over it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Block, Ints, Reals, Table, offsets
from ..cover import Cover, Neighborhood
from ..kernels import kernel
from ..rows import row_sizes
from ..simd import at, axpy, clear, copy
from .elimination import backward, factorize, forward
from .engine import Engine, breakdown
from .parts import Part, Parts
from .sweep import SharedSweep


class CondensedEngine(Engine):
    """Solves local problems with shared multifrontal factors of the held matrix.

    Args:
        cover: The neighborhoods.
        matrix: The held rows of the local problems' matrix. Changes to it must be followed by
            `forget`.
    """

    def __init__(self, cover: Cover, matrix: csr_array) -> None:
        super().__init__(cover)
        self._matrix = matrix
        self._parts = Parts(cover)
        self._all = [*self._parts.cells, *self._parts.crosses.values()]
        self._factors: dict[Part, Reals] = {}
        self._stale = set(cover.neighborhoods)
        self._place = np.empty(cover.layout.size, dtype=np.int32)
        self._widest = max((part.plan.widest for part in self._all), default=0)
        self._sweep: SharedSweep | None = None

    def memory(self) -> tuple[int, int]:
        """Return the bytes that the factors take if they are kept, and if they are not."""
        crosses = list(self._parts.crosses.values())
        uses = Counter(cell for cross in crosses for cell in cross.cells)
        live: set[Part] = set()
        schur = factors = most_schur = most = 0
        for cross in crosses:
            for cell in set(cross.cells) - live:
                live.add(cell)
                schur += (len(cell.dofs) - cell.count) ** 2
                factors += cell.plan.factor_size
            most_schur = max(most_schur, schur)
            most = max(most, schur + factors + cross.plan.factor_size)
            for cell in cross.cells:
                uses[cell] -= 1
                if not uses[cell]:
                    schur -= (len(cell.dofs) - cell.count) ** 2
                    factors -= cell.plan.factor_size
        work = max((part.plan.work_size for part in self._all), default=0)
        kept = sum(part.plan.factor_size for part in self._all)
        return 8 * (kept + most_schur + work), 8 * (most + work)

    def has_factors(self) -> bool:
        """Return whether factors are being kept already."""
        return bool(self._factors)

    def forget(self, neighborhoods: list[Neighborhood]) -> None:
        """Take note that these neighborhoods' operator has changed."""
        self._stale.update(neighborhoods)

    def factorized(self, neighborhoods: list[Neighborhood]) -> Iterator[Neighborhood]:
        """Yield the neighborhoods in turn, each ready for `extend` and `solve` until the next.

        A cell's Schur complement lives only until its last cross is factorized.
        """
        if self.keep and not self._factors:
            # One allocation gets large pages, and so a fraction of the page faults.
            starts = offsets([part.plan.factor_size for part in self._all])
            self._factors = dict(
                zip(self._all, np.split(np.empty(starts[-1]), starts[1:-1]), strict=False)
            )
        crosses = self._parts.crosses
        uses = Counter(cell for n in neighborhoods if n in self._stale for cell in crosses[n].cells)
        work = np.empty(max((part.plan.work_size for part in self._all), default=0))
        schur: dict[Part, Block] = {}
        for neighborhood in neighborhoods:
            if neighborhood not in self._stale:
                yield neighborhood
                continue
            cross = crosses[neighborhood]
            for part in (*cross.cells, cross):
                if part not in schur and not self._factorize(part, schur, work):
                    raise breakdown(self.cover, neighborhood)
            if self.keep:
                self._stale.remove(neighborhood)
            yield neighborhood
            uses.subtract(cross.cells)
            for part in (*cross.cells, cross):
                if not uses[part]:
                    del schur[part]
                    if not self.keep:
                        del self._factors[part]

    def _factorize(self, part: Part, schur: dict[Part, Block], work: Reals) -> bool:
        plan, border = part.plan, len(part.dofs) - part.count
        if not self.keep:
            self._factors[part] = np.empty(plan.factor_size)
        schur[part] = np.empty((border, border))
        cliques = [(_address(schur[cell]), len(schur[cell])) for cell in part.cells]
        return factorize(
            plan.fronts,
            plan.panels,
            plan.upward,
            plan.entries,
            self._parts.values(part, self._matrix.data),
            plan.clique_fronts,
            plan.clique_rows,
            part.starts,
            np.array(cliques, dtype=np.int64).reshape(-1, 2),
            part.picks,
            row_sizes(self._matrix.indptr, self._matrix.data, part.ordered[: part.count]),
            work,
            self._factors[part],
            schur[part],
        )

    def extend(self, neighborhood: Neighborhood, traces: Block) -> Block:
        """Return the local solutions (unknowns, k) with no load and the traces (rim, k)."""
        n, matrix = len(neighborhood.unknowns), self._matrix
        _number(neighborhood.unknowns, neighborhood.rim, self._place)
        load = np.zeros((n, traces.shape[1]))
        rows = neighborhood.unknowns, neighborhood.fringe, self._place
        _lift(matrix.indptr, matrix.indices, matrix.data, *rows, traces, load)
        return self._solve_in_place(neighborhood, load)

    def solve(self, neighborhood: Neighborhood, load: Block) -> Block:
        """Return the local solutions with the loads (unknowns, k) and zero trace."""
        _number(neighborhood.unknowns, neighborhood.rim, self._place)
        return self._solve_in_place(neighborhood, load.copy())

    def _solve_in_place(self, neighborhood: Neighborhood, x: Block) -> Block:
        if not x.size:
            return x
        cross = self._parts.crosses[neighborhood]
        spare = np.empty(self._widest * x.shape[1])
        steps = []
        for part in (*cross.cells, cross):
            factors = part.plan.panels, part.plan.index, self._factors[part]
            y = np.empty((len(part.dofs), x.shape[1]))
            steps.append((*factors, part.ordered, part.count, self._place, x, y, spare))
            _condense(*steps[-1])
        for step in reversed(steps):
            _expand(*step)
        return x

    def sweep(self, load: Block) -> Block:
        """Return the sum of hat times local solution over all neighborhoods. Collective."""
        if not self.keep:
            return super().sweep(load)
        if self._sweep is None:
            self._sweep = SharedSweep(self.cover, self._parts, self._factors, self._widest)
        return self.cover.layout.accumulate(self._sweep(load))


@kernel
def _address(matrix: Block) -> int:
    return matrix.ctypes.data


@kernel
def _number(unknowns: Ints, rim: Ints, place: Ints) -> None:
    """Set `place` to j at unknown j, and to -1 - j at rim dof j."""
    for j in range(len(unknowns)):
        place[unknowns[j]] = j
    for j in range(len(rim)):
        place[rim[j]] = -1 - j


@kernel
def _lift(
    indptr: Ints,
    indices: Ints,
    data: Reals,
    unknowns: Ints,
    fringe: Ints,
    place: Ints,
    traces: Block,
    load: Block,
) -> None:
    """Move the traces to the load."""
    k = load.shape[1]
    for j in fringe:
        row = at(load, j * k)
        for e in range(indptr[unknowns[j]], indptr[unknowns[j] + 1]):
            if place[indices[e]] < 0:
                axpy(-data[e], at(traces, (-1 - place[indices[e]]) * k), row, k)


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
    """Eliminate a part from a neighborhood's loads `x`, leaving its own rows in `y`."""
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
    """Finish `_condense`: put the part's solution into `x`, which has that of its border."""
    k = x.shape[1]
    clear(at(y, count * k), (len(dofs) - count) * k)
    for j in range(count, len(dofs)):
        if place[dofs[j]] >= 0:
            copy(at(x, place[dofs[j]] * k), at(y, j * k), k)
    backward(panels, index, factors, y, spare)
    for j in range(count):
        copy(at(y, j * k), at(x, place[dofs[j]] * k), k)
