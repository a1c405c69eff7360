"""What the user is told: the report of a solve, progress and warnings."""

from __future__ import annotations

import contextlib
import os
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from tqdm import tqdm

from .parallel import Team


@dataclass
class Report:
    """Figures of a problem, filled in by its solves. `print` shows them as a table.

    Attributes:
        fine_dimension: The dofs of the function space.
        coarse_dimension: The basis functions.
        coarse_cells: The coarse cells along each axis.
        neighborhoods: The neighborhoods that have unknowns.
        rebuilt: The neighborhoods that the last solve had to build.
        coarse_peclet: The largest `|b| H / diffusion`, with H a coarse cell's diameter.
        fine_peclet: The largest `|b| h / (2 diffusion)`, with h the dof spacing along the flow.
        iterations: The Krylov iterations of the last solve; 0 without `rtol`.
        times: This rank's seconds in each stage, summed over all solves.
    """

    fine_dimension: int = 0
    coarse_dimension: int = 0
    coarse_cells: tuple[int, ...] = ()
    neighborhoods: int = 0
    rebuilt: int = 0
    coarse_peclet: float = float("nan")
    fine_peclet: float = float("nan")
    iterations: int = 0
    times: dict[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        rows = {
            "fine dimension": f"{self.fine_dimension:,}",
            "coarse dimension": f"{self.coarse_dimension:,}",
            "coarse cells": " x ".join(map(str, self.coarse_cells)),
            "neighborhoods": f"{self.neighborhoods:,}",
            "rebuilt": f"{self.rebuilt:,}",
            "coarse Peclet number": f"{self.coarse_peclet:.4g}",
            "fine Peclet number": f"{self.fine_peclet:.4g}",
            "iterations": str(self.iterations),
            **{f"time: {stage}": f"{seconds:.3f} s" for stage, seconds in self.times.items()},
        }
        return "\n".join(f"{name:<28}{value:>16}" for name, value in rows.items())


@contextlib.contextmanager
def stage(report: Report, name: str) -> Iterator[None]:
    """Add the block's time to a stage of the report, less the time of stages inside it."""
    started, before = time.perf_counter(), sum(report.times.values())
    try:
        yield
    finally:
        inner = sum(report.times.values()) - before
        report.times[name] = report.times.get(name, 0.0) + time.perf_counter() - started - inner


def progress[T](team: Team, items: Iterable[T], total: int | None, what: str) -> Iterable[T]:
    """Show a bar while a loop takes long, on rank 0 and on a terminal only."""
    if team.rank or sys.stderr is None or not sys.stderr.isatty():
        return items
    return tqdm(items, what, total, leave=False, delay=0.5)


def warn(message: str) -> None:
    """Issue a `RuntimeWarning` that points at the user's line."""
    package = (str(Path(__file__).parent) + os.sep,)
    warnings.warn(message, RuntimeWarning, skip_file_prefixes=package)
