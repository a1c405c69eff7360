"""The MPI patterns of the package: shared errors, all-to-all messages and value exchanges."""

from __future__ import annotations

import contextlib
import pickle
import sys
import time
from collections.abc import Callable, Iterator
from types import TracebackType
from typing import Any, ClassVar

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from .arrays import Block, Ints, Longs, offsets
from .kernels import kernel


class Team:
    """A private communicator for one group of ranks, with a count of the bytes sent over it.

    All problems on the same ranks share one, for the life of the process. MPI libraries have few
    communicators, and PETSc frees dropped objects only on a communicator that is still alive.
    """

    _known: ClassVar[list[Team]] = []

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = comm.Dup()
        self.machine = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.rank: int = comm.rank
        self.size: int = comm.size
        self.bytes_sent = 0

    @classmethod
    def of(cls, comm: MPI.Intracomm) -> Team:
        """Return the team with the ranks of `comm`. Collective."""
        for team in cls._known:
            if team.comm.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
                return team
        cls._known.append(cls(comm))
        return cls._known[-1]

    def sum(self, value: Any) -> Any:
        """Return the sum of a number or an array over the ranks."""
        return self._reduce(value, MPI.SUM)

    def max(self, value: Any) -> Any:
        """Return the maximum of a number or an array over the ranks."""
        return self._reduce(value, MPI.MAX)

    def any(self, flag: bool | np.bool_) -> bool:
        """Return whether the flag is set on some rank."""
        return bool(self.max(int(flag)))

    def _reduce(self, value: Any, operation: MPI.Op) -> Any:
        result = np.array(value)
        if self.size > 1:
            self.bytes_sent += result.nbytes
            self.comm.Allreduce(MPI.IN_PLACE, result, operation)
        return result if result.ndim else result.item()

    def wait(self) -> None:
        """Wait for all ranks, asleep: MPI's own waits spin, and starve ranks that share a core."""
        if self.size > 1:
            request, started = self.comm.Ibarrier(), time.perf_counter()
            while not request.Test():
                if time.perf_counter() - started > 2e-4:
                    time.sleep(2e-4)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank an error that the block raises on any. The block must not talk."""
        failure = None
        try:
            yield
        except Exception as error:
            if self.size == 1:
                raise
            failure = error
        self.wait()
        if self.any(failure is not None):
            first = next(e for e in self.comm.allgather(_portable(failure)) if e is not None)
            raise failure or first

    def root_first(self, task: Callable[[], Any]) -> None:
        """Run a task that fills a cache on disk: on rank 0, and then on the others."""
        for mine in (self.rank == 0, self.rank != 0):
            with self.together():
                if mine:
                    task()

    def transpose(self, counts: NDArray[np.integer]) -> Longs:
        """Given how many items go to each rank, return how many come from each."""
        incoming = np.empty(self.size, dtype=np.int64)
        self.comm.Alltoall(np.ascontiguousarray(counts, dtype=np.int64), incoming)
        return incoming

    def send(self, items: NDArray, outgoing: Longs, incoming: Longs) -> NDArray:
        """Send the rows of `items`, sorted by destination, and return those received."""
        if self.size == 1:
            return items
        width = int(np.prod(items.shape[1:]))
        received = np.empty((incoming.sum(), *items.shape[1:]), dtype=items.dtype)
        self.bytes_sent += int(outgoing.sum() - outgoing[self.rank]) * width * items.itemsize
        self.comm.Alltoallv(
            [np.ascontiguousarray(items), outgoing * width], [received, incoming * width]
        )
        return received

    def post(self, parcels: list[Any]) -> list[Any]:
        """Send `parcels[r]` to rank r, and return what each rank sent here."""
        packed = [b"" if r == self.rank else pickle.dumps(p) for r, p in enumerate(parcels)]
        outgoing = np.array([len(p) for p in packed], dtype=np.int64)
        incoming = self.transpose(outgoing)
        data = self.send(np.frombuffer(b"".join(packed), dtype=np.uint8), outgoing, incoming)
        pieces = np.split(data, offsets(incoming)[1:-1])
        return [
            parcels[r] if r == self.rank else pickle.loads(p.data) for r, p in enumerate(pieces)
        ]


def _portable(error: Exception | None) -> Exception | None:
    """Return the error, or a stand-in with its text if it cannot travel between ranks."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


class Exchange:
    """Moves values between the ranks that own some dofs and a rank that holds copies of them.

    Args:
        team: The ranks.
        starts: The first global dof of each rank, then the number of dofs.
        wanted: The global dofs of which this rank holds copies.
    """

    def __init__(self, team: Team, starts: Longs, wanted: Ints) -> None:
        self._team = team
        self._owned = int(starts[team.rank + 1] - starts[team.rank])
        self._order: Ints | None = None  # the copies in the order of their owners
        self._held = np.array([len(wanted)], dtype=np.int64)
        if team.size > 1:
            owners = (np.searchsorted(starts, wanted, side="right") - 1).astype(np.uint16)
            self._order = np.argsort(owners, kind="stable").astype(np.int32)
            self._held = np.bincount(owners, minlength=team.size)
            wanted = wanted[self._order]
        self._lent = team.transpose(self._held)
        self._sources = team.send(wanted, self._held, self._lent) - np.int32(starts[team.rank])

    def fetch(self, owned: Block) -> Block:
        """Return the copies' values, given the values of the dofs that this rank owns."""
        values = self._team.send(take(owned, self._sources), self._lent, self._held)
        return values if self._order is None else add_at(len(values), self._order, values)

    def add_up(self, copies: Block) -> Block:
        """Return for each owned dof the sum of its copies on all ranks."""
        values = copies if self._order is None else take(copies, self._order)
        return add_at(self._owned, self._sources, self._team.send(values, self._held, self._lent))


def take(values: Block, rows: Ints) -> Block:
    """Return `values[rows]`, several times faster than NumPy does for short rows."""
    result = np.empty((len(rows), values.shape[1]))
    _take(values, rows, result)
    return result


def add_at(size: int, rows: Ints, values: Block) -> Block:
    """Return `size` rows of zeros, with `values[j]` added to row `rows[j]`."""
    result = np.zeros((size, values.shape[1]))
    add_rows(values, rows, result)
    return result


@kernel
def _take(values: Block, rows: Ints, result: Block) -> None:
    if values.shape[1] == 1:
        for j in range(len(rows)):
            result[j, 0] = values[rows[j], 0]
        return
    for j in range(len(rows)):
        for c in range(values.shape[1]):
            result[j, c] = values[rows[j], c]


@kernel
def add_rows(values: Block, rows: Ints, result: Block) -> None:
    """Add `values[j]` to `result[rows[j]]`."""
    if values.shape[1] == 1:
        for j in range(len(rows)):
            result[rows[j], 0] += values[j, 0]
        return
    for j in range(len(rows)):
        for c in range(values.shape[1]):
            result[rows[j], c] += values[j, c]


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
