"""Finds the free memory of the machine, the control groups and the process."""

from __future__ import annotations

import contextlib
import math
import resource
from pathlib import Path

from mpi4py import MPI

import psutil

from ..errors import OutOfMemoryError
from .communicator import Communicator


def available(root: Path = Path("/")) -> int:
    """Return the bytes that this machine and the process's control groups still allow."""
    free = psutil.virtual_memory().available
    lines = []
    with contextlib.suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        limit, used = (
            ("memory.limit_in_bytes", "total_rss") if controllers else ("memory.max", "anon")
        )
        # A container sees its own group at the top, whatever the path says.
        for group in (Path(path.lstrip("/")), *Path(path.lstrip("/")).parents):
            folder = root / "sys/fs/cgroup" / controllers / group
            with contextlib.suppress(OSError, ValueError, KeyError):
                stat = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                free = min(free, int((folder / limit).read_text()) - int(stat[used]))
    return max(free, 1)


def available_to_process() -> float:
    """Return the bytes that this process's own limit still allows."""
    if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) == resource.RLIM_INFINITY:
        return math.inf
    return max(limit - psutil.Process().memory_info().vms, 1)


def memory_per_rank(comm: Communicator) -> float:
    """Return the bytes that this rank may take if all ranks on its machine take as many."""
    return min(available() / comm.machine.size, available_to_process())


def tightest(comm: Communicator, need: float) -> tuple[float, float]:
    """Return the need and the free bytes where their ratio is worst, on any rank. Collective."""
    pairs = (comm.machine.allreduce(need), available()), (need, available_to_process())
    return comm.mpi.allreduce(max((a / b, a, b) for a, b in pairs), MPI.MAX)[1:]


def require_memory(need: float, free: float, advice: str) -> None:
    """Raise if `need` exceeds `free`. The advice says how to need less, and ends with "or "."""
    if need > free:
        raise OutOfMemoryError(
            f"The estimated memory of this problem is {need / 2**30:.3g} GiB, but "
            f"{free / 2**30:.3g} GiB are available. To need less, {advice}run on more machines."
        )
