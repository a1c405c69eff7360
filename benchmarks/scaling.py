"""How time, memory and messages grow with the problem and fall with the ranks."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI
from wems_dolfinx.parallel.communicator import Communicator

import psutil

from cases import forms, solve_once, timed_solve, warm_up
from jobs import fastest, job, table

CASES: dict[str, tuple[str, int, dict]] = {
    "2-D": ("1b", 1024, {}),
    "3-D": ("5d", 64, {}),
}


def speedup(output: Path) -> str:
    """Two ranks against one, on the square and the cube."""
    rows = []
    for label, case in CASES.items():
        best = fastest({str(n): partial(job, solve_once, *case, ranks=n) for n in (1, 2)}, 4, 30)
        rows.append(
            [
                label,
                best["1"]["seconds"],
                best["2"]["seconds"],
                best["1"]["seconds"] / best["2"]["seconds"],
            ]
        )
    return table(["case", "1 rank, s", "2 ranks, s", "speed-up"], rows)


def footprint(name: str, fine: int, options: dict[str, Any]) -> dict[str, Any]:
    """Return a job's figures, with this rank's share of the work, as the largest over the ranks."""
    warm_up(name)
    problem, comm = forms(name, fine), Communicator.of(MPI.COMM_WORLD)
    before, sent = psutil.Process().memory_info().rss / 2**30, comm.bytes_sent
    solved, result = timed_solve(*problem, options)
    built = comm.bytes_sent
    solved.solve()
    shares = {
        "neighborhoods": len(solved._operator.current().cover.neighborhoods),
        "memory": result["peak"] - before,
        "build": (built - sent) / 2**20,
        "again": (comm.bytes_sent - built) / 2**20,
    }
    return result | {key: comm.max(value) for key, value in shares.items()}


def growth(output: Path) -> str:
    """Example 1 (8, 48) on ever finer meshes."""
    calls = {str(n): partial(job, footprint, "1b", n, {}) for n in (512, 1024, 2048)}
    rows = [
        [
            f"{n}^2",
            r["seconds"],
            1e6 * r["seconds"] / r["unknowns"],
            2**30 * r["memory"] / r["unknowns"],
        ]
        for n, r in fastest(dict(calls), patience=60).items()
    ]
    return table(
        ["fine cells", "s", "microseconds for each unknown", "bytes for each unknown"], rows
    )


def ranks(output: Path) -> str:
    """The busiest rank's share, on the square and the cube. These are counts, not times."""
    keys = ("neighborhoods", "memory", "build", "again")
    results = {(c, n): job(footprint, *CASES[c], ranks=n) for c in CASES for n in (1, 2, 4, 8, 16)}
    header = [
        "case",
        "ranks",
        "neighborhoods",
        "GiB added",
        "MiB sent, first solve",
        "MiB sent, next solve",
    ]
    return table(
        header, ([*case, *(result[key] for key in keys)] for case, result in results.items())
    )


def largest(name: str, fine: int) -> list:
    """Solve with the defaults, and return a row."""
    warm_up(name)
    problem, result = timed_solve(*forms(name, fine), {})
    kept = "yes" if problem._operator.current().system.local.keep else "no"
    sizes, bound = (result["unknowns"], result["dimension"]), problem.report.estimated_error
    return [*sizes, kept, result["seconds"], result["peak"], f"{bound:.0e}"]


def large(output: Path) -> str:
    """Ten million cells in 2-D, and two million in 3-D."""
    cases = {"Example 1 (8, 48), 3200^2": ("1b", 3200), "Example 5 (4, 8 pi), 128^3": ("5d", 128)}
    header = ["case", "unknowns", "coarse", "factors kept", "s", "peak GiB", "estimated error"]
    return table(header, ([label, *job(largest, *case)] for label, case in cases.items()))
