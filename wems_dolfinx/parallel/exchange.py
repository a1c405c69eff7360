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
    """Links the owned dofs with their copies: by an index on one rank, by PETSc between ranks.

    Args:
        comm: The ranks.
        starts: The first global dof of each rank, then the number of dofs.
        wanted: The global dofs of which this rank has copies.
    """

    def __init__(self, comm: Communicator, starts: Longs, wanted: Ints) -> None:
        self._comm = comm
        first = int(starts[comm.rank])
        self._owned_count = count = int(starts[comm.rank + 1]) - first
        self._sources = self._targets = wanted
        if comm.size == 1:
            return
        self._sources = wanted - first
        borrowed = np.flatnonzero(self._sources.view(np.uint32) >= count).astype(PETSc.IntType)
        self._targets = self._sources.copy()
        # A borrowed dof reads any own one until its value arrives, and adds to a spare row.
        self._sources[borrowed] = 0
        self._targets[borrowed] = count
        roots = np.empty((len(borrowed), 2), dtype=PETSc.IntType)  # the rank, and the dof there
        roots[:, 0] = np.searchsorted(starts, wanted[borrowed], side="right") - 1
        roots[:, 1] = wanted[borrowed] - starts[roots[:, 0]]
        lent = comm.incoming_counts(np.bincount(roots[:, 0], minlength=comm.size))
        self._borrowed_count = len(borrowed)
        self._lent_count = int(lent.sum())
        self._forest = PETSc.SF().create(comm.mpi)
        self._forest.setGraph(count, borrowed, roots)

    def from_owners(self, owned: Block) -> Block:
        """Return the copies' values, given the values of the dofs that this rank owns."""
        owned = np.ascontiguousarray(owned)
        width = owned.shape[1]
        copies = take(owned if len(owned) else np.zeros((1, width)), self._sources)
        if self._comm.size > 1 and width:
            arguments = _row_type(width), owned, copies, MPI.REPLACE
            self._forest.bcastBegin(*arguments)
            self._forest.bcastEnd(*arguments)
            self._comm.count_sent(8 * width * self._lent_count)
        return copies

    def add_up(self, copies: Block) -> Block:
        """Return for each owned dof the sum of its copies on all ranks."""
        copies = np.ascontiguousarray(copies)
        width = copies.shape[1]
        owned = add_at(self._owned_count + 1, self._targets, copies)[:-1]
        if self._comm.size > 1 and width:
            arguments = _row_type(width), copies, owned, MPI.SUM
            self._forest.reduceBegin(*arguments)
            self._forest.reduceEnd(*arguments)
            self._comm.count_sent(8 * width * self._borrowed_count)
        return owned
