"""Hands an assembled PETSc matrix to the solver, for the clients that see no forms."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy.sparse import coo_array, csr_array

from ..fem.unknowns import require_finite
from ..linalg.arrays import Block, ConstInts, ConstLongs, Flags, Reals
from ..linalg.communicator import Communicator
from ..linalg.jit import kernel
from ..linalg.redistribution import Rows
from ..solver.choice import MatrixInfo
from ..solver.direct_first import AnySolver

_PLAIN = "seqaij", "mpiaij"
_CONVERTIBLE = "seqbaij", "mpibaij", "seqdense", "mpidense"


class MatrixReader[S: AnySolver]:
    """Keeps one solver for as long as the pattern and the Dirichlet rows stay the same.

    All methods are collective.

    Args:
        comm: The ranks.
        new_solver: Returns a solver for the flagged Dirichlet dofs.
    """

    def __init__(self, comm: Communicator, new_solver: Callable[[Flags], S]) -> None:
        self._comm = comm
        self._new_solver = new_solver
        self._solver: S | None = None
        self._scales = np.empty(0)  # turn the load at a Dirichlet dof into the value there
        self._structure: tuple[np.ndarray, ...] = ()
        self._is_symmetric = True  # the matrix's own pattern

    @property
    def solver(self) -> S:
        """The solver of the last matrix."""
        assert self._solver is not None, "No matrix has been read."
        return self._solver

    def load(self, vector: PETSc.Vec, transposed: bool = False) -> Block:
        """Return a vector as the solver takes it. Its Dirichlet rows have a diagonal of 1."""
        return (vector.array_r.copy() if transposed else self._scales * vector.array_r)[:, None]

    def store(self, u: Block, vector: PETSc.Vec, transposed: bool) -> None:
        """Put one of the solver's solutions into a vector."""
        vector.array_w[:] = self._scales * u[:, 0] if transposed else u[:, 0]

    def read(
        self, matrix: PETSc.Mat, prepare: Callable[[Rows, Flags], MatrixInfo], checks: bool = False
    ) -> None:
        """Give the solver a matrix, as `Solver.update` does.

        `prepare` gets its rows and its Dirichlet dofs. It may change the free rows, and describes
        the matrix.
        """
        comm = self._comm
        require_readable(matrix)
        if matrix.getType() not in _PLAIN:
            matrix = matrix.convert("aij", PETSc.Mat())
        owned = _owned_rows(matrix)
        require_finite(comm, owned.values, "The matrix", "the coefficients of the bilinear form")
        first = matrix.getOwnershipRange()[0]
        diagonal = _clear_dirichlet_rows(*owned, first)
        is_dirichlet = diagonal != 0

        comm.free_dropped()
        structure: tuple[np.ndarray, ...] = owned.starts, owned.columns, is_dirichlet
        if comm.any(not all(map(np.array_equal, structure, self._structure))):
            self._solver = None  # its factors make room for the new ones
        solver = self._solver
        self._solver = None  # half an update is not kept
        if solver is None or not self._is_symmetric:
            count = len(owned.values)
            owned = _with_symmetric_pattern(matrix, owned)
            self._is_symmetric = not comm.any(len(owned.values) != count)
        if solver is None:
            solver = self._new_solver(is_dirichlet)
        self._structure = structure
        self._scales = np.divide(1.0, diagonal, np.ones(len(diagonal)), where=is_dirichlet)
        solver.update(owned, prepare(owned, is_dirichlet), checks=checks)
        self._solver = solver


def blocks_of(matrix: PETSc.Mat) -> list[PETSc.Mat]:
    """Return the blocks of a nest, without the empty ones. Any other matrix has none."""
    places = np.ndindex(matrix.getNestSize()) if matrix.getType() == "nest" else ()
    return [block for place in places if (block := matrix.getNestSubMatrix(*place))]


def require_readable(matrix: PETSc.Mat) -> None:
    """Raise unless PETSc can tell all entries of a matrix."""
    for each in blocks_of(matrix) or [matrix]:
        if (kind := each.getType()) not in _PLAIN + _CONVERTIBLE:
            raise ValueError(
                f'wems_dolfinx cannot read the entries of a matrix of type "{kind}". It needs an '
                'assembled matrix with both triangles: leave out `kind`, or use "aij".'
            )


def require_on_spaces(matrix: PETSc.Mat, spaces: Sequence[fem.FunctionSpace], origin: str) -> None:
    """Raise unless a matrix has the rows and the columns of some spaces. Collective."""
    count = sum(each.dofmap.index_map.size_local * each.dofmap.index_map_bs for each in spaces)
    if spaces[0].mesh.comm.allreduce(matrix.getLocalSize() != (count, count)):
        raise ValueError(f"The matrix is not on the space given to `{origin}`.")


def _owned_rows(matrix: PETSc.Mat) -> Rows:
    """Return a copy of this rank's rows, with global columns."""
    return _as_rows(*matrix.getValuesCSR())


def _as_rows(starts: np.ndarray, columns: np.ndarray, values: Reals) -> Rows:
    return Rows(starts.astype(np.int64), columns.astype(np.int32, copy=False), values)


@kernel
def _clear_dirichlet_rows(
    starts: ConstLongs, columns: ConstInts, values: Reals, first: int
) -> Reals:
    """Clear the Dirichlet rows. Return their diagonal entries, and 0 for the other rows.

    DOLFINx leaves only that entry in such a row. `first` is the global dof of the first row.
    """
    diagonal = np.zeros(len(starts) - 1)
    for row in range(len(diagonal)):
        place = -1
        for e in range(starts[row], starts[row + 1]):
            if columns[e] == first + row:
                place = e
            elif values[e] != 0.0:
                place = -1
                break
        if place >= 0:
            diagonal[row] = values[place]
            values[place] = 0.0
    return diagonal


def _with_symmetric_pattern(matrix: PETSc.Mat, owned: Rows) -> Rows:
    """Return a matrix's owned rows, with zeros that make the pattern symmetric. Collective.

    An empty row gets one on its diagonal.
    """
    transpose = matrix.transpose(PETSc.Mat())
    mirrored = _owned_rows(transpose)
    transpose.destroy()
    empty = np.flatnonzero(np.diff(owned.starts) == 0)
    is_same = np.array_equal(owned.starts, mirrored.starts)
    if is_same and np.array_equal(owned.columns, mirrored.columns) and not len(empty):
        return owned
    # A sum of sparse matrices would drop the zeros.
    shape = len(owned.starts) - 1, matrix.getSize()[1]
    given = (csr_array(each[::-1], shape).tocoo().coords for each in (owned, mirrored))
    places = np.hstack([*given, (empty, matrix.getOwnershipRange()[0] + empty)])
    values = np.append(owned.values, np.zeros(len(mirrored.values) + len(empty)))
    whole = coo_array((values, tuple(places)), shape).tocsr()
    return _as_rows(whole.indptr, whole.indices, whole.data)
