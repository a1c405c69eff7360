"""Shares independent tasks among threads, and keeps BLAS from starting threads of its own."""

from __future__ import annotations

import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

from mpi4py import MPI

from threadpoolctl import ThreadpoolController

_MOST_THREADS = 4  # Python runs between the kernels, one thread at a time
_LEAST_TASK = 100_000  # numbers; a shorter task takes less time than waking a thread does
_pools = functools.cache(ThreadpoolController)
_worker = threading.local()


def serial_blas[F: Callable[..., Any]](function: F) -> F:
    """Run a function with one BLAS thread, since our products are small."""

    @functools.wraps(function)
    def limited(*args: Any, **kwargs: Any) -> Any:
        with _pools().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return cast(F, limited)


def thread_count() -> int:
    """Return the threads that this process may use. Under `mpirun`, the ranks have the cores."""
    if MPI.COMM_WORLD.size > 1:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return max(min(cores or 1, int(asked) if asked.isdecimal() else _MOST_THREADS), 1)


def in_threads[T, R](
    task: Callable[[T], R],
    items: Iterable[T],
    size: float,
    show: Callable[[Iterable[R]], Iterable[R]] = iter,
) -> list[R]:
    """Return the task's result for each item. No task may use MPI, or depend on another.

    Args:
        task: The work for one item. If it fails for several, the error of the first is raised.
        items: The arguments of the tasks.
        size: About how many numbers a task passes through. Small tasks stay in this thread.
        show: A wrapper of the stream of results, such as a progress bar.
    """
    if size < _LEAST_TASK or (count := thread_count()) == 1:
        return list(show(map(task, items)))
    numbers = itertools.count()

    def start() -> None:
        _worker.number = next(numbers)

    with ThreadPoolExecutor(count, initializer=start) as pool:
        return list(show(pool.map(task, items)))


def in_ranges[R](task: Callable[[range], R], count: int, size: float) -> list[R]:
    """Split `range(count)` among the threads. Each item passes through about `size` numbers."""
    parts = max(min(thread_count(), int(count * size / _LEAST_TASK)), 1) if count else 1
    ranges = [range(j * count // parts, (j + 1) * count // parts) for j in range(parts)]
    return in_threads(task, ranges, count * size / parts if parts > 1 else 0)


class Scratch[T]:
    """Work space, of which each thread of `in_threads` gets its own when it first asks."""

    def __init__(self, create: Callable[[], T]) -> None:
        self._create = create
        self._spaces: dict[int, T] = {}

    def __call__(self) -> T:
        """Return this thread's work space."""
        if (number := getattr(_worker, "number", 0)) not in self._spaces:
            self._spaces[number] = self._create()
        return self._spaces[number]
