"""The submesh engine: each local problem is a UFL form on a DOLFINx submesh, with its own LU."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ..fem.dolfinx_internals import Compiled
from ..fem.submeshes import Submeshes
from ..linalg.arrays import Block, Longs, Reals, take
from ..linalg.dissection import dissect
from ..linalg.layout import Route
from ..linalg.multifrontal import SparseLu
from ..linalg.sparse import row_sizes
from ..linalg.symbolic import SymbolicFactors, symbolic_factors
from ..monitoring import progress
from .condensed.congruence import are_congruent
from .local_problems import Congruent, LocalLoad, StackEngine, Storage, breakdown
from .neighborhoods import Cover, Neighborhood
from .skeleton import find_interiors

_SUBMESH_BYTES = 100  # about what is kept of a submesh, for each unknown


@dataclass(frozen=True)
class _LocalProblem:
    """One factorized local problem, as arrays only: meshes hold communicators, which are scarce.

    Attributes:
        values: The entries of its rows.
        to_interface: The columns that belong to the interface, in the order of its positions.
        factors: The factors of the others.
    """

    values: Reals
    to_interface: csr_array
    factors: SparseLu


class SubmeshEngine(StackEngine):
    """Assembles the local forms on one submesh for each neighborhood.

    Args:
        cover: The neighborhoods.
        storage: Says whether the factors are kept.
        form: The bilinear form of the local problems.
    """

    def __init__(self, cover: Cover, storage: Storage, form: Compiled) -> None:
        super().__init__(cover, storage)
        self._form = form
        self._problems: dict[Neighborhood, _LocalProblem] = {}
        self._submeshes = self._submeshes_of(form)
        self._lowest = find_interiors(cover.overlap).lowest
        self._symbolic: dict[bytes, SymbolicFactors] = {}  # by the pattern
        self._known = weakref.WeakValueDictionary[Hashable, _LocalProblem]()  # by a checksum

    def _submeshes_of(self, form: Compiled, like: Submeshes | None = None) -> Submeshes:
        """Bring the cells of this rank's neighborhoods here, with the form's present values."""
        overlap = self.cover.overlap

        def route(points: Block) -> Route:
            every = np.arange(len(points), dtype=np.int32)
            return overlap.holders(overlap.grid.positions(points), every)

        return Submeshes(form, overlap, route, like)

    def memory(self) -> tuple[int, int]:
        """Return the bytes that are still to be taken if the factors are kept, and if not."""
        if self._problems:
            return 0, 0
        # The entries of L and U under nested dissection.
        n = np.array([len(each.unknowns) for each in self.cover.neighborhoods], dtype=np.float64)
        entries = (4 * n, 6 * n * np.log2(n + 1), 22 * n ** (4 / 3))[
            self.cover.overlap.grid.dimension - 1
        ]
        return int(12 * entries.sum() + _SUBMESH_BYTES * n.sum()), int(36 * entries.max(initial=0))

    def forget(self, neighborhoods: list[Neighborhood]) -> None:
        """Take note that these neighborhoods' operator has changed. Collective."""
        self._submeshes = self._submeshes_of(self._form)
        for neighborhood in neighborhoods:
            self._problems.pop(neighborhood, None)

    def visit(self, neighborhoods: list[Neighborhood], task: Callable[[Congruent], int]) -> int:
        """Call the task for each neighborhood in turn, and return the sum of its results."""
        ready = self._factorized(neighborhoods)
        comm = self.cover.overlap.comm
        return sum(task([each]) for each in progress(comm, ready, len(neighborhoods), "basis"))

    def _factorized(self, neighborhoods: list[Neighborhood]) -> Iterator[Neighborhood]:
        """Yield the neighborhoods in turn, each ready to be solved on until the next."""
        for neighborhood in neighborhoods:
            if neighborhood not in self._problems:
                self._problems[neighborhood] = self._factorize(neighborhood)
            yield neighborhood
            if not self.storage.keep:
                del self._problems[neighborhood]

    def _interface_order(self, neighborhood: Neighborhood) -> Longs:
        """Return an order of the interface that does not depend on where the Dirichlet dofs are."""
        return self.cover.overlap.position_order(neighborhood.interface)

    def _factorize(self, neighborhood: Neighborhood) -> _LocalProblem:
        interface = neighborhood.interface[self._interface_order(neighborhood)]
        rows = self._submeshes.matrix(neighborhood.unknowns, interface, bool(self.storage.keep))
        if rows is None:
            raise breakdown(self.cover, neighborhood.center)
        return self._problem_of(neighborhood, rows.tocsc().tocsr())  # the fastest way to sort

    def _problem_of(self, neighborhood: Neighborhood, rows: csr_array) -> _LocalProblem:
        """Factorize the rows of a neighborhood, unless an earlier one is congruent."""
        unknowns = neighborhood.unknowns
        count = len(unknowns)
        pattern = rows.indptr.tobytes() + rows.indices.tobytes()
        if pattern not in self._symbolic:
            positions = (
                take(each, unknowns) for each in (self.cover.overlap.positions, self._lowest)
            )
            square = rows[:, :count]
            self._symbolic[pattern] = symbolic_factors(
                *dissect(*positions), square.indptr, square.indices
            )
        symbolic = self._symbolic[pattern]
        sizes = row_sizes(rows.indptr, rows.data, np.arange(count, dtype=np.int32))
        key = id(symbolic), f"{np.abs(rows @ np.cos(np.arange(rows.shape[1]))).sum():.9e}"
        known = self._known.get(key)
        if known is not None and are_congruent(rows.indptr, rows.data, known.values, sizes):
            return known
        factors = SparseLu(symbolic, rows[:, :count].data, sizes)
        if not factors.is_regular:
            raise breakdown(self.cover, neighborhood.center)
        self._known[key] = problem = _LocalProblem(rows.data, rows[:, count:], factors)
        return problem

    def extend(self, neighborhood: Neighborhood, traces: Block) -> Block:
        """Return the local solutions (unknowns, k) with no load and the traces (interface, k)."""
        return self._problems[neighborhood].factors.solve(self._lifted(neighborhood, traces))

    def _lifted(self, neighborhood: Neighborhood, traces: Block) -> Block:
        """Return the loads (unknowns, k) that Dirichlet data (interface, k) give."""
        ordered = take(traces, self._interface_order(neighborhood))
        return self._problems[neighborhood].to_interface @ -ordered

    def solve_stacked(self, loads: Block, transposed: bool = False) -> Block:
        """Solve with zero trace on all neighborhoods, in place on their rows of the `stack`."""
        for each in self._factorized(self.cover.neighborhoods):
            rows = self.stack[each]
            loads[rows] = self._problems[each].factors.solve(loads[rows], transposed)
        return loads

    def bubbles(self, load: LocalLoad) -> Iterator[tuple[Neighborhood, Block]]:
        """Yield the local solutions for the linear form on each submesh. The call is collective."""
        ready = self._factorized(self.cover.neighborhoods)
        if load.form is None or load.dirichlet is None:
            return ((n, self._problems[n].factors.solve(load.vector[n.unknowns])) for n in ready)
        submeshes = self._submeshes_of(load.form, self._submeshes)
        dirichlet = load.dirichlet
        return ((each, self._bubble(each, submeshes, dirichlet)) for each in ready)

    def _bubble(self, neighborhood: Neighborhood, submeshes: Submeshes, dirichlet: Block) -> Block:
        load = self._lifted(neighborhood, dirichlet[neighborhood.interface])
        load[:, 0] += submeshes.vector(neighborhood.unknowns)
        return self._problems[neighborhood].factors.solve(load)
