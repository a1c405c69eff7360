"""The communicator of the package: reductions, all-to-all messages and collective errors."""

from __future__ import annotations

import contextlib
import os
import pickle
import sys
import time
from collections.abc import Callable
from types import TracebackType
from typing import Any, ClassVar

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .arrays import Longs, offsets


class Communicator:
    """A private communicator for one group of ranks, with a count of the bytes sent over it.

    All problems on the same ranks share one, for the life of the process. MPI libraries have few
    communicators, and PETSc frees dropped objects only on a communicator that is still alive.
    """

    _known: ClassVar[list[Communicator]] = []

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.mpi = comm.Dup()
        self.machine = self.mpi.Split_type(MPI.COMM_TYPE_SHARED)
        self.rank: int = comm.rank
        self.size: int = comm.size
        self.bytes_sent = 0
        own = (
            os.sched_getaffinity(0)
            if hasattr(os, "sched_getaffinity")
            else range(os.cpu_count() or 1)
        )
        cores = set().union(*self.machine.allgather(own))
        self._shares_cores = self.any(self.machine.size > len(cores))

    @classmethod
    def of(cls, comm: MPI.Intracomm) -> Communicator:
        """Return the communicator with the ranks of `comm`. Collective."""
        for known in cls._known:
            if known.mpi.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
                return known
        cls._known.append(cls(comm))
        return cls._known[-1]

    def count_sent(self, size: int) -> None:
        """Count bytes that a library has sent for us."""
        self.bytes_sent += size

    def sum(self, value: Any) -> Any:
        """Return the sum of a number or an array over the ranks."""
        return self._reduce(value, MPI.SUM)

    def max(self, value: Any) -> Any:
        """Return the maximum of a number or an array over the ranks."""
        return self._reduce(value, MPI.MAX)

    def min(self, value: Any) -> Any:
        """Return the minimum of a number or an array over the ranks."""
        return self._reduce(value, MPI.MIN)

    def any(self, flag: bool | np.bool_) -> bool:
        """Return whether the flag is set on some rank."""
        return bool(self.max(int(flag)) if self.size > 1 else flag)

    def _reduce(self, value: Any, operation: MPI.Op) -> Any:
        result = np.array(value)
        if self.size > 1:
            self.bytes_sent += result.nbytes
            self.mpi.Allreduce(MPI.IN_PLACE, result, operation)
        return result if result.ndim else result.item()

    def starts(self, count: int) -> Longs:
        """Return the first global number of each rank's `count` items, and then their total."""
        return offsets(self.mpi.allgather(count))

    def free_dropped(self) -> None:
        """Free the PETSc objects that all ranks have dropped. One rank does so at once."""
        if self.size > 1:
            PETSc.garbage_cleanup(self.mpi)

    def wait_asleep(self) -> None:
        """If ranks share a core, wait for all of them: MPI's own waits spin, and starve others."""
        if self._shares_cores:
            request = self.mpi.Ibarrier()
            started = time.perf_counter()
            while not request.Test():
                if time.perf_counter() - started > 2e-4:
                    time.sleep(2e-4)

    def collective_errors(self) -> contextlib.ExitStack:
        """Return a context that raises on every rank an error that its block raises on any.

        The block must not communicate.
        """
        stack = contextlib.ExitStack()
        if self.size > 1:
            stack.push(self._share_error)
        return stack

    def _share_error(self, _: Any, error: BaseException | None, __: Any) -> None:
        if error is not None and not isinstance(error, Exception):
            return  # Ctrl-C does not wait for the other ranks
        self.wait_asleep()
        if self.any(error is not None):
            first = next(each for each in self.mpi.allgather(_portable(error)) if each is not None)
            if error is None:
                raise first

    def root_first[T](self, task: Callable[[], T]) -> T:
        """Run a task that fills a cache on disk, and return its result on each rank.

        Machines may or may not share the cache. So rank 0 goes first, then one rank of each other
        machine, then the rest.
        """
        own = 0 if self.rank == 0 else 1 if self.machine.rank == 0 else 2
        for turn in range(3):
            with self.collective_errors():
                if turn == own:
                    result = task()
        return result

    def incoming_counts(self, counts: NDArray[np.integer]) -> Longs:
        """Given how many items go to each rank, return how many come from each."""
        incoming = np.empty(self.size, dtype=np.int64)
        self.mpi.Alltoall(np.ascontiguousarray(counts, dtype=np.int64), incoming)
        return incoming

    def alltoallv(self, items: NDArray, outgoing: Longs, incoming: Longs) -> NDArray:
        """Send the rows of `items`, sorted by destination, and return those received."""
        if self.size == 1:
            return items
        width = int(np.prod(items.shape[1:]))
        received = np.empty((incoming.sum(), *items.shape[1:]), dtype=items.dtype)
        self.bytes_sent += int(outgoing.sum() - outgoing[self.rank]) * width * items.itemsize
        self.mpi.Alltoallv(
            [np.ascontiguousarray(items), outgoing * width], [received, incoming * width]
        )
        return received

    def deliver(self, ranks: NDArray[np.integer], *arrays: NDArray) -> list[NDArray]:
        """Send row i of each array to `ranks[i]`, and return the rows that have come here."""
        order = np.argsort(ranks, kind="stable")
        outgoing = np.bincount(ranks, minlength=self.size)
        counts = outgoing, self.incoming_counts(outgoing)
        return [self.alltoallv(each[order], *counts) for each in arrays]

    def alltoall(self, parcels: list[Any]) -> list[Any]:
        """Send `parcels[r]` to rank r, and return what each rank sent here."""
        packed = [b"" if r == self.rank else pickle.dumps(p) for r, p in enumerate(parcels)]
        outgoing = np.array([len(p) for p in packed], dtype=np.int64)
        incoming = self.incoming_counts(outgoing)
        data = self.alltoallv(np.frombuffer(b"".join(packed), dtype=np.uint8), outgoing, incoming)
        chunks = np.split(data, offsets(incoming)[1:-1])
        return [
            parcels[r] if r == self.rank else pickle.loads(p.data) for r, p in enumerate(chunks)
        ]


def _portable(error: Exception | None) -> Exception | None:
    """Return the error, or a stand-in with its text if it cannot travel between ranks."""
    try:
        return pickle.loads(pickle.dumps(error))
    except (pickle.PickleError, TypeError, AttributeError):
        return RuntimeError(f"{type(error).__name__}: {error}")


def abort_on_uncaught_error() -> None:
    """Make an uncaught exception on one rank end the run, instead of leaving the rest waiting."""
    previous = sys.excepthook

    def abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        previous(kind, error, trace)
        sys.stdout.flush()
        sys.stderr.flush()
        if not MPI.Is_finalized():
            time.sleep(0.5)  # lets the launcher forward the traceback
            MPI.COMM_WORLD.Abort(130 if issubclass(kind, KeyboardInterrupt) else 1)

    if MPI.Is_initialized() and MPI.COMM_WORLD.size > 1:
        sys.excepthook = abort
