"""Exact factors of a small or narrow matrix whose values may change: LAPACK's, or MUMPS's."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..linalg.arrays import Block, Flags, Longs, Reals
from ..linalg.communicator import Communicator
from ..linalg.redistribution import Rows
from ..multiscale.coarse_solver import DIRECT, options_set, petsc_matrix

PREFIX = "wems_direct_"
_WIDEST = 64  # diagonals on each side; a wider band takes LAPACK longer than MUMPS needs


class BandLu:
    """LAPACK's factors of a band matrix on one rank, in which Dirichlet dofs are coupled to none.

    They are those of the transpose, so the units of the equations have no say in the pivots.

    Args:
        rows: The pattern.
        row_of: The row of each entry.
        is_dirichlet: Flags the Dirichlet dofs.

    Attributes:
        width: The number of diagonals on each side, in the reverse Cuthill-McKee order.
    """

    def __init__(self, rows: Rows, row_of: Longs, is_dirichlet: Flags) -> None:
        count = len(is_dirichlet)
        arrays = rows.values, rows.columns, rows.starts.astype(np.int32)
        self._matrix = csr_array(arrays, (count, count))
        self._order = reverse_cuthill_mckee(self._matrix, symmetric_mode=True)
        self._numbers = np.empty(count, np.int64)
        self._numbers[self._order] = np.arange(count)
        is_free = ~(is_dirichlet[row_of] | is_dirichlet[rows.columns])
        self._entries = np.flatnonzero(is_free | (row_of == rows.columns))
        i, j = (self._numbers[each[self._entries]] for each in (row_of, rows.columns))
        self.width = int(np.abs(j - i).max(initial=0))
        self._places = i * (3 * self.width + 1) + (2 * self.width + j - i)
        self._band = np.empty((0, 0))  # it is overwritten by the factors
        self._pivots = np.empty(0, np.int32)

    def factorize(self, values: Reals) -> bool:
        """Take new values. Return False if a pivot is zero."""
        self._matrix.data = values
        if not self._band.size:
            self._band = np.empty((len(self._order), 3 * self.width + 1))
        self._band[:] = 0.0
        self._band.ravel()[self._places] = values[self._entries]
        _, self._pivots, status = dgbtrf(self._band.T, self.width, self.width, overwrite_ab=True)
        return not status

    def solve(self, load: Block, transposed: bool) -> Block:
        """Solve at the free dofs, for loads that are zero at the others."""
        factors = self._band.T, self.width, self.width
        u, _ = dgbtrs(*factors, load.take(self._order, axis=0), self._pivots, int(not transposed))
        return u.take(self._numbers, axis=0)

    def product(self, u: Block, transposed: bool) -> Block:
        """Return the whole matrix, or its transpose, times some vectors."""
        return (self._matrix.T if transposed else self._matrix) @ u


class MumpsLu:
    """MUMPS's factors, which keep their analysis. Its methods are `BandLu`'s, and collective."""

    def __init__(self, comm: Communicator, rows: Rows) -> None:
        self._comm = comm
        self._pattern = rows.starts.astype(PETSc.IntType), rows.columns.astype(PETSc.IntType)
        self._matrix = petsc_matrix(comm, rows)
        self._given, self._result = self._matrix.createVecs()
        self._ksp = PETSc.KSP().create(comm.mpi)
        self._ksp.setOptionsPrefix(PREFIX)
        self._ksp.setOperators(self._matrix)

    def factorize(self, values: Reals) -> bool:
        """Take new values. Return False if MUMPS fails."""
        self._matrix.setValuesCSR(*self._pattern, values)
        self._matrix.assemble()
        if self._ksp.getType() is not None:
            self._ksp.getPC().setUp()
        else:
            # Several ranks order in parallel, or MUMPS would gather the pattern.
            ordering = {"mat_mumps_icntl_28": 2} if self._comm.size > 1 else {}
            with options_set(PREFIX, DIRECT | ordering, {}):
                self._ksp.setFromOptions()
                self._ksp.setUp()
        return not self._comm.any(self._ksp.getPC().getFailedReason() != 0)

    def solve(self, load: Block, transposed: bool) -> Block:
        """Solve at the free dofs, for loads that are zero at the others."""
        return self._by_columns(self._ksp.solveTranspose if transposed else self._ksp.solve, load)

    def product(self, u: Block, transposed: bool) -> Block:
        """Return the whole matrix, or its transpose, times some vectors."""
        return self._by_columns(self._matrix.multTranspose if transposed else self._matrix.mult, u)

    def _by_columns(self, apply: Callable[[PETSc.Vec, PETSc.Vec], None], block: Block) -> Block:
        result = np.empty(block.shape)
        for j, column in enumerate(block.T):
            self._given.array_w[:] = column
            apply(self._given, self._result)
            result[:, j] = self._result.array_r
        return result


def new_lu(comm: Communicator, rows: Rows, row_of: Longs, is_dirichlet: Flags) -> BandLu | MumpsLu:
    """Return the cheaper kind of factors for a pattern. Collective."""
    if comm.size == 1 and (band := BandLu(rows, row_of, is_dirichlet)).width <= _WIDEST:
        return band
    return MumpsLu(comm, rows)
