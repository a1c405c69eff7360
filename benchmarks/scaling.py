"""How time, memory and messages grow with the problem and fall with the ranks."""

from __future__ import annotations

import sys
from functools import partial
from pathlib import Path
from typing import Any

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx.parallel.communicator import Communicator

import psutil

from cases import clock, forms, solve_once, timed_solve, warm_up
from jobs import fastest, job, peak_gib, table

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


def largest(name: str, fine: int, options: dict[str, Any], iterate: bool) -> list:
    """Solve, and return a row with the errors against the iterated solution or the estimate."""
    warm_up(name)
    problem, result = timed_solve(*forms(name, fine), options)
    kept = problem._operator.current().system.local.keep
    print(f"solved in {result['seconds']:.0f} s and {result['peak']:.1f} GiB", file=sys.stderr)
    if iterate:
        u = problem.u.copy()
        reference, seconds = clock(lambda: problem.solve(rtol=1e-6))
        errors = f"{wems.relative_errors(u, reference)}"
        errors += f" ({problem.report.iterations} iterations, {seconds:.0f} s)"
    else:
        errors = f"below {problem.report.estimated_error:.0e} (estimated)"
    sizes = result["unknowns"], result["dimension"]
    return [*sizes, "yes" if kept else "no", result["seconds"], result["peak"], errors, peak_gib()]


def large(output: Path) -> str:
    """Problems that MUMPS cannot factorize in 24 GiB, on one core."""
    paper = {"coarse": 16, "level": 0, "variant": "paper", "keep_factors": False}
    cases = {
        "Example 1 (8, 48), 3200^2": ("1b", 3200, {}, False),
        "Example 5 (4, 8 pi), 128^3": ("5d", 128, {}, False),
        "Example 4 (1/64), 4096^2; paper variant, coarse 16, level 0": ("4b", 4096, paper, True),
    }
    header = [
        "case",
        "unknowns",
        "coarse",
        "factors kept",
        "s",
        "peak GiB",
        "error",
        "peak GiB with the error",
    ]
    return table(header, ([label, *job(largest, *case)] for label, case in cases.items()))
