"""Moves values between the ranks that own some dofs and those that have copies of them."""

from __future__ import annotations

import functools

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..kernels.arrays import Block, Ints, Longs
from ..kernels.indexing import add_at, take
from .communicator import Communicator


@functools.cache
def _row_type(width: int) -> MPI.Datatype:
    # PETSc cannot add with a derived type of length 1.
    return MPI.DOUBLE if width == 1 else MPI.DOUBLE.Create_contiguous(width).Commit()


class Exchange:
    """A PETSc star forest whose roots are the owned dofs, and whose leaves are their copies.

    Args:
        comm: The ranks.
        starts: The first global dof of each rank, then the number of dofs.
        wanted: The global dofs of which this rank has copies.
    """

    def __init__(self, comm: Communicator, starts: Longs, wanted: Ints) -> None:
        self._comm, self._copy_count = comm, len(wanted)
        self._owned_count = int(starts[comm.rank + 1] - starts[comm.rank])
        self._wanted = wanted
        if comm.size == 1:  # plain indexing is several times faster
            return
        roots = np.empty((len(wanted), 2), dtype=PETSc.IntType)  # the rank, and the dof there
        roots[:, 0] = np.searchsorted(starts, wanted, side="right") - 1
        roots[:, 1] = wanted - starts[roots[:, 0]]
        counts = np.bincount(roots[:, 0], minlength=comm.size)
        counts[comm.rank] = 0
        self._borrowed_count = int(counts.sum())
        self._lent_count = int(comm.incoming_counts(counts).sum())
        self._forest = PETSc.SF().create(comm.mpi)
        self._forest.setGraph(self._owned_count, None, roots)

    def from_owners(self, owned: Block) -> Block:
        """Return the copies' values, given the values of the dofs that this rank owns."""
        if self._comm.size == 1:
            return take(np.ascontiguousarray(owned), self._wanted)
        copies = np.empty((self._copy_count, owned.shape[1]))
        if width := owned.shape[1]:
            arguments = _row_type(width), np.ascontiguousarray(owned), copies, MPI.REPLACE
            self._forest.bcastBegin(*arguments)
            self._forest.bcastEnd(*arguments)
        self._comm.count_sent(8 * width * self._lent_count)
        return copies

    def add_up(self, copies: Block) -> Block:
        """Return for each owned dof the sum of its copies on all ranks."""
        if self._comm.size == 1:
            return add_at(self._owned_count, self._wanted, np.ascontiguousarray(copies))
        owned = np.zeros((self._owned_count, copies.shape[1]))
        if width := copies.shape[1]:
            arguments = _row_type(width), np.ascontiguousarray(copies), owned, MPI.SUM
            self._forest.reduceBegin(*arguments)
            self._forest.reduceEnd(*arguments)
        self._comm.count_sent(8 * width * self._borrowed_count)
        return owned
