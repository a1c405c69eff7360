"""How time, memory and messages grow with the problem and fall with the ranks."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

from mpi4py import MPI
from wems_dolfinx.linalg.communicator import Communicator

from cases import forms, solve_once, timed_solve, warm_up
from jobs import fastest, job, table
from support.inside import preconditioner_of

CASES: dict[str, tuple[str, int, dict]] = {
    "Example 1 (8, 48), 1024^2": ("1b", 1024, {}),
    "Example 5 (4, 8 pi), 64^3": ("5d", 64, {}),
    "Random eddies, eps 1e-5, 1024^2": ("eddies", 1024, {}),
    "Random eddies, eps 1e-5, 64^3": ("solid eddies", 64, {}),
    "Duct, P1 tetrahedra": ("duct", 44, {}),
}


def _two_copies(name: str, fine: int, options: dict[str, Any]) -> dict[str, Any]:
    """Return the slower of two separate jobs that run side by side."""
    with ThreadPoolExecutor(2) as pool:
        jobs = [pool.submit(job, solve_once, name, fine, options) for _ in range(2)]
    return max((each.result() for each in jobs), key=lambda result: result["seconds"])


def speedup(output: Path) -> str:
    """The speed-up on two ranks, beside the machine's limit: that of two separate solves."""
    rows = []
    for label, case in CASES.items():
        alone = partial(job, solve_once, *case)
        calls = {"one": alone, "two": partial(alone, ranks=2), "both": partial(_two_copies, *case)}
        one, two, both = (each["seconds"] for each in fastest(calls, 2).values())
        rows.append([label, f"{one / two:.2f}", f"{2 * one / both:.2f}"])
    return table(["case", "two ranks", "the machine's limit"], rows)


def counts(name: str, fine: int) -> list:
    """Return the iterations of a solve, and the work and the messages of its busiest rank."""
    problem, comm = forms(name, fine), Communicator.of(MPI.COMM_WORLD)
    with (
        mock.patch.object(comm, "count_sent", wraps=comm.count_sent) as exchanges,
        mock.patch.object(comm, "_reduce", wraps=comm._reduce) as sums,
    ):
        solved = timed_solve(*problem, {})[0]
    iterations = solved.report.iterations
    layout = preconditioner_of(solved).layout
    share = comm.max(layout.row_count) / comm.sum(len(layout.halo.primary))
    messages = [round(comm.max(each.call_count) / iterations) for each in (exchanges, sums)]
    figures = [*messages, comm.max(comm.bytes_sent) / 2**20] if comm.size > 1 else [None] * 3
    return [comm.size, iterations, share * comm.size, *figures]


def growth(output: Path) -> str:
    """Microseconds for each unknown on ever finer meshes."""
    rows, sizes = [], (512, 1024, 2048)
    for label, name in (("Example 1 (8, 48)", "1b"), ("Random eddies, eps 1e-5", "eddies")):
        best = fastest({str(n): partial(job, solve_once, name, n, {}) for n in sizes}, 2, 30)
        rates = [1e6 * each["seconds"] / each["unknowns"] for each in best.values()]
        rows.append([label, *rates, rates[-1] / rates[0]])
    return table(["case", *(f"{n}^2" for n in sizes), "growth"], rows)


def ranks(output: Path) -> str:
    """Iterations, work and messages on 1 to 16 ranks. These are counts, not times."""
    cases = {
        "Random eddies, eps 1e-5, 64^3": ("solid eddies", 64),
        "Random eddies, eps 1e-5, 512^2": ("eddies", 512),
    }
    sleepy = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"}  # the ranks may have to share cores
    rows = (
        [label, *job(counts, *case, ranks=n, variables=sleepy)]
        for label, case in cases.items()
        for n in (1, 2, 4, 16)
    )
    header = ["case", "ranks", "iterations", "rows over an even share"]
    return table([*header, "exchanges for an iteration", "sums for one", "MiB sent"], rows)


def largest(name: str, fine: int) -> list:
    """Solve with the defaults, and return a row."""
    warm_up(name)
    problem, result = timed_solve(*forms(name, fine), {})
    report = problem.report
    sizes = result["unknowns"], result["dimension"], report.iterations
    each = (
        1e6 * result["seconds"] / result["unknowns"],
        result["peak"] * 2**30 / 1000 / result["unknowns"],
    )
    return [
        report.engine,
        *sizes,
        result["seconds"],
        result["peak"],
        *each,
        f"{report.estimated_error:.0e}",
    ]


def large(output: Path) -> str:
    """Ten million cells in 2-D, and seven million in 3-D."""
    cases = {
        "Example 1 (8, 48), 3200^2": ("1b", 3200),
        "Random eddies, eps 1e-5, 64^3": ("solid eddies", 64),
        "Random eddies, eps 1e-5, 192^3": ("solid eddies", 192),
    }
    header = ["case", "engine", "unknowns", "coarse", "iterations", "s", "peak GiB"]
    header += ["microseconds for each unknown", "KB for each", "estimated error"]
    return table(header, ([label, *job(largest, *case)] for label, case in cases.items()))
