"""Times the stages of a solve."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator

from .log import LOGGER
from .report import Report


@contextlib.contextmanager
def stage(report: Report, name: str) -> Iterator[None]:
    """Add the block's time to a stage of the report, less the time of stages inside it."""
    started, before = time.perf_counter(), sum(report.times.values())
    try:
        yield
    finally:
        inner = sum(report.times.values()) - before
        report.times[name] = report.times.get(name, 0.0) + time.perf_counter() - started - inner
        LOGGER.debug("%s: %.3f s", name, time.perf_counter() - started)
