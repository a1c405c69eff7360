"""The submesh engine: each local problem is a UFL form on a DOLFINx submesh, with a sparse LU."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..fem.dolfinx_internals import Compiled
from ..fem.submeshes import Submeshes
from ..linalg.arrays import Block, Ints, Reals, take
from ..linalg.jit import kernel
from ..linalg.layout import Route
from ..linalg.numba_internals import at
from ..linalg.short_rows import axpy
from ..linalg.symbolic import SMALLEST_PIVOT
from ..monitoring import progress
from .local_problems import Congruent, LocalLoad, StackEngine, Storage, breakdown
from .neighborhoods import Cover, Neighborhood


@dataclass(frozen=True)
class _LocalProblem:
    """One factorized local problem, as arrays only.

    Meshes hold communicators, which are scarce, and SuperLU's own objects hold far more memory
    than their factors need.
    """

    to_interface: sparse.csr_array
    lower: sparse.csc_array
    upper: sparse.csc_array
    row_order: Ints
    column_order: Ints

    def solve(self, load: Block) -> Block:
        x = np.empty(load.shape)
        x[self.row_order] = load
        for step, factor in ((1, self.lower), (-1, self.upper)):
            _substitute(factor.indptr, factor.indices, factor.data, step, x)
        return take(x, self.column_order)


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

    def _submeshes_of(self, form: Compiled) -> Submeshes:
        """Bring the cells of this rank's neighborhoods here, with the form's present values."""
        overlap = self.cover.overlap

        def route(points: Block) -> Route:
            every = np.arange(len(points), dtype=np.int32)
            return overlap.holders(overlap.grid.positions(points), every)

        return Submeshes(form, overlap, route)

    def memory(self) -> tuple[int, int]:
        """Return the bytes that are still to be taken if the factors are kept, and if not."""
        if self._problems:
            return 0, 0
        # The entries of L and U under nested dissection, which minimum degree comes close to.
        n = np.array([len(each.unknowns) for each in self.cover.neighborhoods], dtype=np.float64)
        entries = (4 * n, 6 * n * np.log2(n + 1), 22 * n ** (4 / 3))[
            self.cover.overlap.grid.dimension - 1
        ]
        return int(12 * entries.sum()), int(36 * entries.max(initial=0))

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

    def _factorize(self, neighborhood: Neighborhood) -> _LocalProblem:
        if (assembled := self._submeshes.matrix(neighborhood.unknowns)) is None:
            raise breakdown(self.cover, neighborhood.center)
        matrix, submesh_dofs = assembled
        unknowns = _selection(neighborhood.unknowns, submesh_dofs)
        rows = unknowns @ matrix
        try:
            lu = splu(sparse.csc_array(rows @ unknowns.T), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        except RuntimeError as error:
            raise breakdown(self.cover, neighborhood.center) from error
        pivots = np.abs(lu.U.diagonal())[lu.perm_r]
        if not (pivots > SMALLEST_PIVOT * abs(rows).sum(axis=1)).all():
            raise breakdown(self.cover, neighborhood.center)
        to_interface = rows @ _selection(neighborhood.interface, submesh_dofs).T
        return _LocalProblem(to_interface, lu.L, lu.U, lu.perm_r.copy(), lu.perm_c.copy())

    def extend(self, neighborhood: Neighborhood, traces: Block) -> Block:
        """Return the local solutions (unknowns, k) with no load and the traces (interface, k)."""
        problem = self._problems[neighborhood]
        return problem.solve(-(problem.to_interface @ traces))

    def solve_stacked(self, loads: Block) -> Block:
        """Solve with zero trace on all neighborhoods, in place on their rows of the `stack`."""
        for each in self._factorized(self.cover.neighborhoods):
            loads[self.stack[each]] = self._problems[each].solve(loads[self.stack[each]])
        return loads

    def bubbles(self, load: LocalLoad) -> Iterator[tuple[Neighborhood, Block]]:
        """Yield the local solutions for the linear form on each submesh. The call is collective."""
        ready = self._factorized(self.cover.neighborhoods)
        if load.form is None or load.dirichlet is None:
            return ((n, self._problems[n].solve(load.vector[n.unknowns])) for n in ready)
        submeshes = self._submeshes_of(load.form)
        dirichlet = load.dirichlet
        return ((each, self._bubble(each, submeshes, dirichlet)) for each in ready)

    def _bubble(self, neighborhood: Neighborhood, submeshes: Submeshes, dirichlet: Block) -> Block:
        load = -(self._problems[neighborhood].to_interface @ dirichlet[neighborhood.interface])
        if (assembled := submeshes.vector(neighborhood.unknowns)) is not None:
            vector, submesh_dofs = assembled
            load[:, 0] += _selection(neighborhood.unknowns, submesh_dofs) @ vector
        return self._problems[neighborhood].solve(load)


def _selection(dofs: Ints, submesh_dofs: Ints) -> sparse.csr_array:
    """Return the matrix that picks the increasing `dofs` from those of a submesh."""
    columns = np.flatnonzero(np.isin(submesh_dofs, dofs))
    places = np.searchsorted(dofs, submesh_dofs[columns])
    return sparse.csr_array(
        (np.ones(len(columns)), (places, columns)), (len(dofs), len(submesh_dofs))
    )


@kernel
def _substitute(indptr: Ints, indices: Ints, data: Reals, step: int, x: Block) -> None:
    """Solve in place with compressed columns: of a lower triangle if `step` is 1, if -1 an upper.

    At these sizes SciPy's `spsolve_triangular` spends most of its time on preparations.
    """
    n, k = x.shape
    for j in range(n):
        column = j if step > 0 else n - 1 - j
        for e in range(indptr[column], indptr[column + 1]):
            if indices[e] == column:
                for c in range(k):
                    x[column, c] /= data[e]
        for e in range(indptr[column], indptr[column + 1]):
            if indices[e] != column:
                axpy(-data[e], at(x, column * k), at(x, indices[e] * k), k)
