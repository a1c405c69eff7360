"""Gathers a stream of loads into batches, for blocked local and coarse solves."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ..kernels.arrays import Block
from ..kernels.simd import LANES
from .steady_forms import Version

# In the loads of one batch, on one rank. The C library does not reuse blocks beyond 32 MiB.
_MOST_VALUES = 4 * 10**6
_WIDEST = 64


def batch_width(row_count: int) -> int:
    """Return how many loads to solve at a time, if a rank has at most that many rows of each."""
    width = int(np.clip(_MOST_VALUES // (row_count + 1), 1, _WIDEST))
    return width // LANES * LANES or width


def in_batches[R](
    loads: Iterable[tuple[Block, Version]],
    width: int,
    prepare: Callable[[Version], object],
    solve: Callable[[Block, Version], list[R]],
) -> Iterator[R]:
    """Yield the result for each load, solved with the matrix of the version that comes with it.

    Args:
        loads: Owned vectors. The user's data may change whenever one is drawn or a result yielded.
        width: The most loads in a batch.
        prepare: Assembles the matrix of a version, while the data are still those of that version.
        solve: Solves a block of loads with that matrix.
    """
    waiting: list[Block] = []
    known = Version(0, 0)
    for load, version in loads:
        finished = []
        if waiting and version != known:
            finished = solve(np.hstack(waiting), known)
            waiting = []
        if not waiting:
            prepare(version)
            known = version
        waiting.append(load)
        if len(waiting) == width:
            finished += solve(np.hstack(waiting), known)
            waiting = []
        yield from finished
    if waiting:
        yield from solve(np.hstack(waiting), known)
