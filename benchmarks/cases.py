"""The problems of the benchmarks, and how our solver is timed on them."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from typing import Any

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx.paper.examples import EXAMPLES, unit_box

from jobs import peak_gib

warnings.filterwarnings("ignore", "The forms are not stabilized")  # as in the paper


def forms(name: str, fine: int) -> tuple[Any, Any, list]:
    """Return (a, L, bcs) of one of the paper's examples, or of "hemker"."""
    if name == "hemker":
        from hemker import hemker

        return hemker(fine, 1e-4)
    V, bcs = unit_box(EXAMPLES[name].dimension, fine)
    return *EXAMPLES[name].forms(V), bcs


def clock[T](task: Callable[[], T]) -> tuple[T, float]:
    """Return a task's result, and the seconds until the last rank has finished."""
    MPI.COMM_WORLD.Barrier()
    started = time.perf_counter()
    result = task()
    return result, MPI.COMM_WORLD.allreduce(time.perf_counter() - started, MPI.MAX)


def warm_up(name: str) -> None:
    """Load the compiled forms and kernels, on a tiny mesh."""
    a, L, bcs = forms(name, 8)
    wems.MultiscaleProblem(a, L, bcs=bcs, coarse=2, level=0).solve(rtol=0.1)


def timed_solve(
    a: Any, L: Any, bcs: list, options: dict[str, Any]
) -> tuple[wems.MultiscaleProblem, dict[str, Any]]:
    """Time the whole job, from the forms to the solution. `options` may hold `rtol`."""

    def solve() -> wems.MultiscaleProblem:
        arguments = {key: value for key, value in options.items() if key != "rtol"}
        problem = wems.MultiscaleProblem(a, L, bcs=bcs, **arguments)
        problem.solve(options.get("rtol"))
        return problem

    problem, seconds = clock(solve)
    report = problem.report
    sizes = {"unknowns": report.fine_dimension, "dimension": report.coarse_dimension}
    return problem, {"seconds": seconds, "peak": peak_gib(), "stages": dict(report.times)} | sizes


def solve_once(name: str, fine: int, options: dict[str, Any]) -> dict[str, Any]:
    """Return the time and memory of one job."""
    warm_up(name)
    return timed_solve(*forms(name, fine), options)[1]
