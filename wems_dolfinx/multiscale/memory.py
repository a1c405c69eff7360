"""Estimates the memory of a build before it starts, and decides whether factors can be kept."""

from __future__ import annotations

import contextlib
import resource
from pathlib import Path

from mpi4py import MPI

import numpy as np
import psutil

from ..kernels.arrays import Reals
from .system import System

_VECTORS = 12  # overlap vectors that a solve has alive at a time
_HEADROOM = 0.8  # factors are kept unasked only within this share of the free memory


def available() -> int:
    """Return the bytes that this machine, its container and this process's limit still allow."""
    free = psutil.virtual_memory().available
    group = Path("/sys/fs/cgroup")
    with contextlib.suppress(OSError, ValueError):
        own = group / Path("/proc/self/cgroup").read_text().split("::/")[-1].strip()
        for folder in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError, KeyError):
                stat = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                free = min(free, int((folder / "memory.max").read_text()) - int(stat["anon"]))
    if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        free = min(free, limit - psutil.Process().memory_info().vms)
    return free


def plan_memory(system: System, traces: Reals, keep: bool | None) -> bool:
    """Return whether to keep the local factors. Raise on all ranks if the build cannot fit.

    Args:
        system: With its partition of unity.
        traces: How many functions each of this rank's neighborhoods is expected to get.
        keep: The user's choice.
    """
    overlap, comm, local = system.overlap, system.comm, system.local
    d, neighborhoods = overlap.grid.dimension, system.cover.neighborhoods
    supports = np.array([len(system.partition.support(n)) for n in neighborhoods], dtype=np.float64)
    unknowns = np.array([len(local.unknowns(n)) for n in neighborhoods], dtype=np.float64)
    widths = np.minimum(traces, supports)
    basis = 8 * (supports @ widths + 4 * (unknowns * traces).max(initial=0))
    # Our blocks, PETSc's copy and MUMPS's, then the factors under nested dissection.
    count = max(comm.sum(len(neighborhoods)), 1)
    fill = (3, 8 * np.log2(count + 1), 20 * count ** (1 / 3))[d - 1]
    coarse = (40 * 3**d + 8 * fill) * (widths @ widths)
    needs = np.array(system.memory()) + basis + coarse + 8 * _VECTORS * overlap.dof_count
    in_use = comm.any(local.has_factors())
    comm.machine.Allreduce(MPI.IN_PLACE, needs)
    free = max(available(), 1)
    kept, streamed = comm.max(needs / free)
    keep = in_use or (bool(kept <= _HEADROOM) if keep is None else keep)
    if (share := kept if keep else streamed) > 1:
        advice = "pass `keep_factors=False`, " if keep and streamed <= 1 else ""
        raise MemoryError(
            f"The estimated memory of this problem is {share * free / 2**30:.3g} GiB, but "
            f"{free / 2**30:.3g} GiB are available. To need less, {advice}lower `level`, or run "
            "on more machines."
        )
    return keep
