"""Sets this checkout's time and memory beside an earlier commit's, on the headline cases."""

from __future__ import annotations

import argparse
import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import wems_dolfinx as wems

import own_loops

import reuse
import steady
import transient
from cases import clock, forms, timed_solve
from jobs import fastest, job, peak_gib, table
from support import loops, runs

ROOT = Path(__file__).resolve().parents[1]
_PROBED = "pulse", "tracer", "pulse_3d"  # the runs that are timed with a point output too
_POINT = 0.6, 0.45, 0.5


def _result(problem: Any, seconds: float) -> dict[str, Any]:
    return {"seconds": seconds, "peak": peak_gib(), "error": problem.report.estimated_error}


def solve(name: str, fine: int) -> dict[str, Any]:
    """Time one steady solve. Only public calls warm it up, since any commit must have them."""
    for options in {}, {"engine": "condensed"}, {"engine": "incomplete"}:  # 8 cells get an LU
        timed_solve(*forms(name, 8), options)
    problem, result = timed_solve(*forms(name, fine), {})
    return _result(problem, result["seconds"])


def solve_again(change: str) -> dict[str, Any]:
    """Time the best of some later solves, each after a change of the data."""
    make, changes = reuse.changeable()
    problem = make()
    problem.solve()
    (seconds,) = reuse.least(lambda: (changes[change](), problem.solve()), rounds=3)
    return _result(problem, seconds)


def step(name: str, cells: int, probed: bool) -> dict[str, Any]:
    """Time a whole run, with one point output if `probed`."""

    def advanced(run: runs.Run, steps: int, **options: Any) -> wems.TransientProblem:
        problem = run.problem(outputs=[_POINT[: run.space.mesh.geometry.dim]] * probed, **options)
        problem.advance(steps)
        return problem

    with warnings.catch_warnings(action="ignore"):
        advanced(getattr(runs, name)(8), 6)
        advanced(getattr(runs, name)(8), 6, engine="condensed")
    run = getattr(runs, name)(cells)
    problem, seconds = clock(partial(advanced, run, run.steps))
    return _result(problem, seconds)


def own_loop(label: str) -> dict[str, Any]:
    """Time a user's own loop, with its set-up."""
    arguments, steps = own_loops.CASES[label]
    problems = []

    def solver(loop: loops.Loop) -> own_loops.Solve:
        problems.append(wems.MultiscaleProblem(loop.a, loop.L, bcs=loop.bcs))
        return problems[-1].solve

    seconds = own_loops.timed(arguments, steps, solver)[0]
    return _result(problems[-1], seconds)


def tasks() -> dict[str, tuple[Callable[..., Any], tuple]]:
    """Return the function and the arguments of each row."""
    rows: dict[str, tuple[Callable[..., Any], tuple]] = {}
    for label, case in (steady.CASES | steady.SPACES).items():
        rows[label] = solve, case[:2]
    for change in reuse.CHANGES:
        rows[f"Example 1 again, 1024^2: {change}"] = solve_again, (change,)
    for label, (name, cells) in transient.BRIEF.items():
        rows[label] = step, (name, cells, False)
        if name in _PROBED:
            rows[f"{label}, with a point output"] = step, (name, cells, True)
    for label in own_loops.CASES:
        rows[f"Own loop: {label}"] = own_loop, (label,)
    return rows


def compare(commit: str, pattern: str, rounds: int) -> str:
    """Return the table for the rows whose labels match a regular expression."""
    command = ["git", "-C", str(ROOT), "archive", commit, "wems_dolfinx"]
    archive = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    rows = []
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        trees = {"then": folder, "now": str(ROOT)}
        variables = {
            name: {"PYTHONPATH": os.pathsep.join([tree, str(ROOT / "demos")])}
            for name, tree in trees.items()
        }
        for label, (function, arguments) in tasks().items():
            if not re.search(pattern, label):
                continue
            calls = {
                name: partial(job, function, *arguments, variables=variables[name])
                for name in trees
            }
            best = fastest(calls, rounds, patience=8)
            row: list[Any] = [label]
            for key in ("seconds", "peak"):
                row += [best["then"][key], best["now"][key], best["now"][key] / best["then"][key]]
            rows.append([*row, f"{best['now']['error']:.0e}"])
            print(rows[-1], file=sys.stderr, flush=True)
    header = ["s then", "s now", "ratio", "GiB then", "GiB now", "ratio"]
    return table(["case", *header, "estimated error now"], rows)


def main() -> None:
    """Print the table."""
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("commit", help="of this repository")
    flags.add_argument("--only", default="", metavar="REGEX", help="the rows that match this")
    flags.add_argument("--rounds", type=int, default=3, help="of each job that takes under 8 s")
    args = flags.parse_args()
    print(compare(args.commit, args.only, args.rounds))


if __name__ == "__main__":
    import against  # so that the jobs can find its functions by name

    against.main()
