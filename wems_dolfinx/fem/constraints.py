"""Eliminates the slave dofs of dolfinx_mpc's constraints, for example on periodic sides.

With `u = K v`, where v has all dofs but the slaves, the system becomes `K^T A K v = K^T f`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from dolfinx import la
from petsc4py import PETSc
from scipy.sparse import coo_array

from ..linalg.arrays import Block, Longs, Reals, ranges
from ..linalg.communicator import Communicator
from ..linalg.redistribution import Rows
from .blocks import UserSpace


class Constraints:
    """The matrix K. All methods are collective.

    Args:
        comm: The ranks.
        count: The number of dofs that this rank owns, with the slaves.
        parts: The user's spaces that have a constraint.

    Attributes:
        kept: The owned dofs that are not slaves.
    """

    def __init__(self, comm: Communicator, count: int, parts: Sequence[UserSpace]) -> None:
        self._comm = comm
        self._count = count
        places = [np.arange(count)[part.dofs] for part in parts]
        slaves = [part.mpc.slaves[: part.mpc.num_local_slaves] for part in parts]
        is_kept = np.ones(count, dtype=np.bool_)
        for dofs, own in zip(places, slaves, strict=True):
            is_kept[dofs[own]] = False
        self.kept: Longs = np.flatnonzero(is_kept)
        starts = comm.starts(len(self.kept))
        numbers = np.where(is_kept, starts[comm.rank] + np.cumsum(is_kept) - 1, -1)

        entries = [(self.kept, numbers[self.kept], np.ones(len(self.kept)))]
        for part, dofs, own in zip(parts, places, slaves, strict=True):
            dofmap = part.mpc.function_space.dofmap  # it has the masters among its ghosts
            known = la.vector(dofmap.index_map, dofmap.index_map_bs)
            known.array[: len(dofs)] = numbers[dofs]
            known.scatter_forward()
            weights, bounds = part.mpc.coefficients()
            lengths = np.diff(bounds)[own].astype(np.int64)
            links = ranges(bounds[own].astype(np.int64), lengths)
            masters = known.array[part.mpc.masters.array[links]].astype(np.int64)
            entries.append((np.repeat(dofs[own], lengths), masters, weights[links]))
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        if comm.any((columns < 0).any()):
            raise ValueError(
                "A master of `mpc` is itself a slave. Tie each slave to its final master: on a "
                "torus, the far corner to the near one."
            )
        matrix = coo_array((values, (rows, columns)), (count, starts[-1])).tocsr()
        self._matrix = self._petsc(Rows(matrix.indptr, matrix.indices, matrix.data), len(self.kept))

    def _petsc(self, rows: Rows, column_count: int) -> PETSc.Mat:
        sizes = (self._count, PETSc.DECIDE), (column_count, PETSc.DECIDE)
        parts = rows.starts.astype(PETSc.IntType), rows.columns.astype(PETSc.IntType), rows.values
        return PETSc.Mat().createAIJ(sizes, csr=parts, comm=self._comm.mpi)

    def expand(self, vector: Reals) -> Reals:
        """Return `K v`: a solution with the values of its slaves."""
        return self._product(vector, transposed=False)

    def restrict(self, load: Block) -> Block:
        """Return `K^T f`: a load whose slaves have given their shares to their masters."""
        return self._product(load[:, 0], transposed=True)[:, None]

    def _product(self, vector: Reals, transposed: bool) -> Reals:
        given, result = self._matrix.createVecs()[:: -1 if transposed else 1]
        given.array_w[:] = vector
        (self._matrix.multTranspose if transposed else self._matrix.mult)(given, result)
        values = result.array_r.copy()
        given.destroy()
        result.destroy()
        return values

    def project(self, rows: Rows) -> Rows:
        """Return the owned rows of `K^T A K`. Their pattern follows from that of A alone."""
        matrix = self._petsc(rows, self._count)
        projected = matrix.ptap(self._matrix)
        starts, columns, values = projected.getValuesCSR()
        matrix.destroy()
        projected.destroy()
        return Rows(starts.astype(np.int64), columns.astype(np.int32, copy=False), values)
