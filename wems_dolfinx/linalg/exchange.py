"""Moves values between the ranks that own some dofs and the ranks that have copies of them."""

from __future__ import annotations

import functools

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .arrays import Block, Flags, Ints, Longs, Reals, add_at, take
from .communicator import Communicator
from .jit import kernel

_LEAST_SQUARE = 1e-250  # a smaller sum of squares may have lost terms to underflow


@functools.cache
def _row_type(width: int) -> MPI.Datatype:
    # PETSc cannot add with a derived type of length 1.
    return MPI.DOUBLE if width == 1 else MPI.DOUBLE.Create_contiguous(width).Commit()


class Exchange:
    """Links the owned dofs with their copies: by an index on one rank, and by PETSc between ranks.

    Args:
        comm: The ranks.
        starts: The first global dof of each rank, followed by the number of dofs.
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


class Halo:
    """A rank's numbering of some dofs, which keeps the copies on different ranks in step.

    Of all copies of a free dof, exactly one is *primary*: it is the one that counts in sums and
    norms.

    Args:
        comm: The ranks.
        starts: The first global dof of each rank in the mesh's partition, then the number of dofs.
        dofs: The global number of each dof.
        is_shared: Which dofs other ranks have too.
        is_primary: Which dofs are primary on this rank.

    Attributes:
        is_primary, primary: The primary dofs, as flags and as an increasing list.
        others: The list of the other dofs.
    """

    def __init__(
        self, comm: Communicator, starts: Longs, dofs: Ints, is_shared: Flags, is_primary: Flags
    ) -> None:
        self.comm = comm
        self.dofs = dofs
        self.dof_count = len(dofs)
        self._starts = starts
        self._is_shared = is_shared
        self.is_primary = is_primary
        self.primary: Ints = np.flatnonzero(is_primary).astype(np.int32)
        self.others = np.flatnonzero(~is_primary)
        self._shared = np.flatnonzero(is_shared).astype(np.int32)
        self._exchange = Exchange(comm, starts, dofs[self._shared]) if comm.size > 1 else None
        self._copies, self._orphans, self._from_primaries = self._links()

    def _links(self) -> tuple[Ints, Ints, Exchange | None]:
        """Return the copies with a primary, those without, and the exchange for the first."""
        comm = self.comm
        shared = self._shared
        if comm.size == 1:
            return shared, shared, None
        starts = comm.starts(len(shared))
        numbers = np.zeros((self.dof_count, 1))  # one more than the place among all shared dofs
        numbers[shared, 0] = (starts[comm.rank] + 1 + np.arange(len(shared))) * self.is_primary[
            shared
        ]
        others = shared[~self.is_primary[shared]]
        sources = self.accumulate(numbers)[others, 0].astype(np.int32) - 1
        has_primary = sources >= 0
        exchange = Exchange(comm, starts, sources[has_primary])
        return others[has_primary], others[~has_primary], exchange

    def subset(self, dofs: Ints) -> Halo:
        """Return the halo of some dofs, which all ranks must choose alike. Collective."""
        flags = self._is_shared[dofs], self.is_primary[dofs]
        return Halo(self.comm, self._starts, self.dofs[dofs], *flags)

    def accumulate(self, vector: Block) -> Block:
        """Sum the ranks' contributions to a vector, in place. Collective."""
        if self._exchange is not None:
            self.comm.wait_asleep()
            sums = self._exchange.add_up(take(vector, self._shared))
            vector[self._shared] = self._exchange.from_owners(sums)
        return vector

    def spread_primary(self, vector: Block) -> Block:
        """Give every copy of a dof its primary's value, or else 0, in place. Collective."""
        if self._from_primaries is not None:
            self.comm.wait_asleep()
            vector[self._copies] = self._from_primaries.from_owners(take(vector, self._shared))
            vector[self._orphans] = 0.0
        return vector

    def norms(self, vector: Block, divisors: Reals | None = None) -> Reals:
        """Return the Euclidean norm of each column, with its rows divided first. Collective."""
        vector = np.ascontiguousarray(vector)
        by_row = np.empty(0) if divisors is None else divisors
        squares = self.comm.sum(_square_sums(vector, self.is_primary, by_row))
        if ((squares > _LEAST_SQUARE) & (squares < np.inf)).all():
            return np.sqrt(squares)
        with np.errstate(all="ignore"):  # the callers look for values that are not finite
            values = np.abs(take(vector, self.primary))
            if divisors is not None:
                values /= divisors[self.primary, None]
            units = column_units(self.comm, values)
            return units * np.sqrt(self.comm.sum(np.square(values / units).sum(axis=0)))


def column_units(comm: Communicator, vector: Block) -> Reals:
    """Return a power of two for each column, near its largest magnitude. Collective.

    Dividing by it changes no digit, and keeps squares within the range of doubles.
    """
    peaks = comm.max(np.fmax.reduce(np.abs(vector), axis=0, initial=0.0))
    return np.ldexp(0.5, np.frexp(peaks)[1])


@kernel
def _square_sums(vector: Block, counted: Flags, divisors: Reals) -> Reals:
    sums = np.zeros(vector.shape[1])
    for first in range(0, len(counted), 1024):  # so that all columns are read from the cache
        for c in range(len(sums)):
            total = 0.0
            for row in range(np.uint64(first), np.uint64(min(first + 1024, len(counted)))):
                value = vector[row, c] / divisors[row] if len(divisors) else vector[row, c]
                total += value * value if counted[row] else 0.0
            sums[c] += total
    return sums
