"""Times the stages of a solve, for whichever problem is at work."""

from __future__ import annotations

import contextlib
import contextvars
import time
from collections.abc import Iterator

from .log import LOGGER

_times: contextvars.ContextVar[dict[str, float]] = contextvars.ContextVar("times")


@contextlib.contextmanager
def recording(times: dict[str, float]) -> Iterator[None]:
    """Add the seconds of the stages within the block to `times`."""
    token = _times.set(times)
    try:
        yield
    finally:
        _times.reset(token)


@contextlib.contextmanager
def stage(name: str) -> Iterator[None]:
    """Count the block's time for a stage, less the time of the stages inside it."""
    times = _times.get({})
    started = time.perf_counter()
    before = sum(times.values())
    try:
        yield
    finally:
        elapsed = time.perf_counter() - started
        inner = sum(times.values()) - before
        times[name] = times.get(name, 0.0) + elapsed - inner
        LOGGER.debug("%s: %.3f s", name, elapsed)
