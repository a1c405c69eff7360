"""How time, memory and messages grow with the problem and fall with the ranks."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI
from wems_dolfinx.linalg.communicator import Communicator

import psutil

from cases import forms, solve_once, timed_solve, warm_up
from jobs import fastest, job, table
from support.inside import algorithm_of

CASES: dict[str, tuple[str, int, dict]] = {
    "Example 1 (8, 48), 1024^2": ("1b", 1024, {}),
    "Example 5 (4, 8 pi), 64^3": ("5d", 64, {}),
    "Random eddies, eps 1e-5, 1024^2": ("eddies", 1024, {}),
    "Random eddies, eps 1e-5, 64^3": ("solid eddies", 64, {}),
    "Duct, P1 tetrahedra": ("duct", 44, {}),
}
WAYS: dict[str, dict[str, Any]] = {
    "one core": {},
    "two ranks": {"ranks": 2},
    "two threads": {"variables": {"OMP_NUM_THREADS": "2"}},
}


def speedup(output: Path) -> str:
    """The speed-up over one core, with two ranks and with two threads."""
    rows = []
    for label, case in CASES.items():
        best = fastest(
            {way: partial(job, solve_once, *case, **how) for way, how in WAYS.items()}, 3, 8
        )
        base, *others = (best[way]["seconds"] for way in WAYS)
        rows.append([label, *(f"{base / each:.2f}" for each in others)])
    return table(["case", *list(WAYS)[1:]], rows)


def footprint(name: str, fine: int, options: dict[str, Any]) -> dict[str, Any]:
    """Return a job's figures, with this rank's share of the work, as the largest over the ranks."""
    warm_up(name)
    problem, comm = forms(name, fine), Communicator.of(MPI.COMM_WORLD)
    before, sent = psutil.Process().memory_info().rss / 2**30, comm.bytes_sent
    solved, result = timed_solve(*problem, options)
    built = comm.bytes_sent
    solved.solve()
    shares = {
        "neighborhoods": len(algorithm_of(solved).system.cover.neighborhoods),
        "memory": result["peak"] - before,
        "build": (built - sent) / 2**20,
        "again": (comm.bytes_sent - built) / 2**20,
    }
    return result | {key: comm.max(value) for key, value in shares.items()}


def growth(output: Path) -> str:
    """Microseconds for each unknown on ever finer meshes."""
    rows, sizes = [], (512, 1024, 2048)
    for label, name in (("Example 1 (8, 48)", "1b"), ("Random eddies, eps 1e-5", "eddies")):
        best = fastest({str(n): partial(job, solve_once, name, n, {}) for n in sizes}, 2, 30)
        rates = [1e6 * each["seconds"] / each["unknowns"] for each in best.values()]
        rows.append([label, *rates, rates[-1] / rates[0]])
    return table(["case", *(f"{n}^2" for n in sizes), "growth"], rows)


def ranks(output: Path) -> str:
    """The busiest rank's share, with random eddies on 1024^2. These are counts, not times."""
    keys = ("neighborhoods", "memory", "build", "again")
    results = {n: job(footprint, "eddies", 1024, {}, ranks=n) for n in (2, 4, 8, 16)}
    header = [
        "ranks",
        "neighborhoods",
        "GiB added",
        "MiB sent, first solve",
        "MiB sent, next solve",
    ]
    return table(header, ([n, *(result[key] for key in keys)] for n, result in results.items()))


def counted(name: str, fine: int) -> str:
    """Return the sweeps of a solve with the incomplete engine, and its coarse unknowns."""
    report = timed_solve(*forms(name, fine), {})[0].report
    assert report.engine == "incomplete"
    return f"{2 * report.iterations} ({report.coarse_dimension:,})"


def sweeps(output: Path) -> str:
    """The incomplete engine's sweeps (coarse unknowns) on 1 to 16 ranks."""
    counts = (1, 2, 4, 8, 16)
    labels = ("Random eddies, eps 1e-5, 64^3", "Duct, P1 tetrahedra")
    sleepy = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"}  # the ranks may have to share cores
    run = partial(job, counted, variables=sleepy)
    rows = ([label, *(run(*CASES[label][:2], ranks=n) for n in counts)] for label in labels)
    return table(["case", *map(str, counts)], rows)


def largest(name: str, fine: int) -> list:
    """Solve with the defaults, and return a row."""
    warm_up(name)
    problem, result = timed_solve(*forms(name, fine), {})
    report = problem.report
    sizes = result["unknowns"], result["dimension"], report.iterations
    each = result["peak"] * 2**30 / 1000 / result["unknowns"]
    return [
        report.engine,
        *sizes,
        result["seconds"],
        result["peak"],
        each,
        f"{report.estimated_error:.0e}",
    ]


def large(output: Path) -> str:
    """Ten million cells in 2-D, and seven million in 3-D."""
    cases = {
        "Example 1 (8, 48), 3200^2": ("1b", 3200),
        "Random eddies, eps 1e-5, 192^3": ("solid eddies", 192),
    }
    header = ["case", "engine", "unknowns", "coarse", "iterations", "s", "peak GiB"]
    header += ["KB for each unknown", "estimated error"]
    return table(header, ([label, *job(largest, *case)] for label, case in cases.items()))
