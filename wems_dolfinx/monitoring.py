"""Tells the user about the work: the log, warnings, progress bars and the times of the stages.

The logger is silent until the user lowers its level.
"""

from __future__ import annotations

import contextlib
import contextvars
import logging
import os
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from tqdm import tqdm

LOGGER = logging.getLogger("wems_dolfinx")
_times: contextvars.ContextVar[dict[str, float]] = contextvars.ContextVar("times")


def log(comm: Any, message: str, *values: object) -> None:
    """Log a message at the level INFO, on rank 0 of a communicator only."""
    if comm.rank == 0:
        LOGGER.info(message, *values, stacklevel=2)


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Issue a warning that points at the user's line."""
    package = (str(Path(__file__).parent) + os.sep,)
    warnings.warn(message, category, skip_file_prefixes=package)


def progress[T](comm: Any, items: Iterable[T], total: int | None, what: str) -> Iterable[T]:
    """Show a progress bar while a loop takes long, on rank 0 and only on a terminal."""
    if comm.rank or sys.stderr is None or not sys.stderr.isatty():
        return items
    return tqdm(items, what, total, leave=False, delay=0.5)


@contextlib.contextmanager
def recording(times: dict[str, float]) -> Iterator[None]:
    """Add the seconds of the stages within the block to `times`."""
    token = _times.set(times)
    try:
        yield
    finally:
        _times.reset(token)


class stage:
    """Adds the time of a block to a stage, without the time of the stages inside it."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._times = _times.get({})
        self._inner = sum(self._times.values())
        self._started = time.perf_counter()

    def __enter__(self) -> None:
        """Begin the block."""

    def __exit__(self, *_: object) -> None:
        """Record its time."""
        times = self._times
        elapsed = time.perf_counter() - self._started
        inner = sum(times.values()) - self._inner
        times[self._name] = times.get(self._name, 0.0) + elapsed - inner
        LOGGER.debug("%s: %.3f s", self._name, elapsed)
