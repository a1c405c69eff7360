"""Shares independent tasks among threads, and keeps BLAS from starting threads of its own."""

from __future__ import annotations

import functools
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


def in_threads[T, R](task: Callable[[T], R], items: Iterable[T], size: float) -> list[R]:
    """Return the task's result for each item. No task may use MPI, or depend on another.

    Args:
        task: If it fails for several items, the error of the first is raised.
        items: They are drawn by one thread at a time.
        size: About how many numbers a task passes through. Small tasks stay in this thread.
    """
    if size < _LEAST_TASK or (count := thread_count()) == 1:
        return [task(item) for item in items]
    waiting = enumerate(items)
    lock = threading.Lock()
    stop = threading.Event()
    results: dict[int, R] = {}
    errors: dict[int, Exception] = {}

    def work(number: int) -> None:
        _worker.number = number
        while not stop.is_set():
            with lock:
                if (drawn := next(waiting, None)) is None:
                    return
            try:
                results[drawn[0]] = task(drawn[1])
            except Exception as error:
                errors[drawn[0]] = error
                stop.set()

    with ThreadPoolExecutor(count - 1) as pool:
        helpers = [pool.submit(work, number) for number in range(1, count)]
        try:
            work(0)
        finally:  # after Ctrl-C too, the others end with their current task
            stop.set()
    for helper in helpers:
        helper.result()
    if errors:
        raise errors[min(errors)]
    return [results[j] for j in range(len(results))]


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
