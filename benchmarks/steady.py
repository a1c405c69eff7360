"""One steady solve, beside every peer."""

from __future__ import annotations

import json
import math
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import wems_dolfinx as wems
from wems_dolfinx.control.fixed_space import FixedSpaceSolver

import peers
from cases import clock, forms, timed_solve, warm_up
from jobs import fastest, job, table

OURS = "wems_dolfinx"
PROMISED = 1e-3  # our default `tol`, and the error to which an iterative peer is timed
CASES = {
    "Example 1 (8, 48), 1024^2": ("1b", 1024),
    "Random eddies, eps 1e-2, 1024^2": ("mild eddies", 1024),
    "Random eddies, eps 1e-5, 1024^2": ("eddies", 1024),
    "Hemker, a million unknowns": ("hemker", 672),
    "Darcy pressure, 446^2": ("pressure", 446),
    "Darcy transport, 446^2": ("age", 446),
    "Example 5 (4, 8 pi), 64^3": ("5d", 64),
    "Random eddies, eps 1e-5, 64^3": ("solid eddies", 64),
}
DIRECT = ("MUMPS, default", "MUMPS, reordered", "MUMPS, single", "MUMPS, single, low rank")
AIR = "BiCGStab + pyamg AIR"
SOLVERS = (OURS, *DIRECT, *peers.KRYLOV, AIR)
_GMRES = {"ksp_type": "fgmres", "ksp_rtol": 1e-2, "ksp_gmres_restart": 200, "ksp_max_it": 200}
COARSE_SOLVERS = {
    "our choice": None,
    "MUMPS in double": peers.MUMPS,
    "FGMRES + ILU": _GMRES | {"pc_type": "ilu"},
    "FGMRES + GAMG, a third level": peers.KRYLOV["GMRES + GAMG, ILU, plain aggregates"]
    | {"pc_gamg_coarse_eq_limit": 5000}
    | _GMRES,
}
_STAGES = {
    "assembly": ["assembly"],
    "set-up": ["compilation", "distribution", "checks", "neighborhoods"],
    "local problems": ["local problems"],
    "coarse matrix": ["projection", "coarse factorization"],
    "iteration": ["sweeps", "coarse solve", "iteration"],
    "error check": ["error check"],
}
_SET_UP = 20  # seconds that a job may take for its imports and its mesh
_CLOSE = 1.4  # a peer within this factor of the best of its kind runs as often as we do


def ours(name: str, fine: int, folder: str) -> dict[str, Any]:
    """Time our solver, and measure its error."""
    warm_up(name)
    problem, result = timed_solve(*forms(name, fine), {})
    error = peers.Referee(folder).error(problem.u.x.array)
    return result | {"history": [(result["seconds"], error)]}


def iterative(*arguments: Any) -> dict[str, Any]:
    """Run an iterative peer, whose last argument is its patience. Time it to `PROMISED`."""
    try:
        result = job(*arguments, timeout=arguments[-1] + _SET_UP)
    except subprocess.TimeoutExpired:
        return {"seconds": math.inf, "verdict": "slower", "history": []}
    errors = [error for _, error in result["history"]]
    hopeful = result["seconds"] > arguments[-1] and (not errors or errors[-1] < 1)
    seconds = next((s for s, error in result["history"] if error <= PROMISED), math.inf)
    return result | {"seconds": seconds, "verdict": "slower" if hopeful else "fails"}


def race(name: str, fine: int) -> dict[str, dict]:
    """Return the best result of each solver on one case."""
    solid = name in ("5d", "solid eddies")
    ordering = "METIS" if solid else "AMF"
    with tempfile.TemporaryDirectory() as folder:
        calls = {DIRECT[0]: partial(job, peers.mumps, name, fine, None, folder)}
        calls[DIRECT[1]] = partial(job, peers.mumps, name, fine, ordering)
        results = {label: call() for label, call in calls.items()}
        faster = results[DIRECT[1]]["seconds"] < results[DIRECT[0]]["seconds"]
        single = peers.SINGLE | ({"mat_mumps_icntl_7": peers.ORDERINGS[ordering]} if faster else {})
        krylov = {DIRECT[2]: single} | ({DIRECT[3]: single | peers.LOW_RANK} if solid else {})
        shared = folder, max(each["seconds"] for each in results.values())
        calls[OURS] = partial(job, ours, name, fine, folder)
        for label, options in (krylov | peers.KRYLOV).items():
            calls[label] = partial(iterative, peers.krylov, name, fine, options, *shared)
        calls[AIR] = partial(iterative, peers.air, name, fine, *shared)
        results |= {label: call() for label, call in calls.items() if label not in results}
        rivals = [OURS]
        for label in SOLVERS[1:]:
            best = _best(results, DIRECT if label in DIRECT else SOLVERS[1:])
            if label in results and results[label]["seconds"] < _CLOSE * best:
                rivals.append(label)
        return results | fastest({label: calls[label] for label in rivals}, 2, 15, results)


def _best(results: dict[str, dict], labels: Iterable[str]) -> float:
    return min(results[label]["seconds"] for label in labels if label in results)


def compare(labels: list[str], output: Path) -> str:
    """Return the tables of some cases, and plot error against time for each."""
    times, details, stages = [], [], []
    for label in labels:
        results = race(*CASES[label])
        print(label, json.dumps(results), file=sys.stderr, flush=True)
        draw(results, output / f"steady_{CASES[label][0].replace(' ', '_')}.png")
        own, mumps = results[OURS], min(results[each]["peak"] for each in DIRECT[:2])
        cells = [
            None if r is None else r["verdict"] if r["seconds"] == math.inf else r["seconds"]
            for r in map(results.get, SOLVERS)
        ]
        ratios = (own["seconds"] / _best(results, kind) for kind in (SOLVERS[1:], DIRECT))
        times.append([label, f"{cells[0]:.3g} ({own['history'][0][1]:.0e})", *ratios, *cells[1:]])
        sizes = own["unknowns"], own["dimension"]
        details.append([label, *sizes, own["peak"], mumps, own["peak"] / mumps])
        shares = (sum(own["stages"].get(each, 0.0) for each in group) for group in _STAGES.values())
        stages.append([label, *(f"{seconds:.2f}" for seconds in shares)])
    memory = ["fine unknowns", "coarse unknowns", "peak GiB", "MUMPS in double, GiB", "ratio"]
    tables = (
        table(["case", OURS, "ours / fastest peer", "ours / best MUMPS", *SOLVERS[1:]], times),
        table(["case", *memory], details),
        table(["case", *_STAGES], stages),
    )
    return "\n\n".join(tables)


def draw(results: dict[str, dict], path: Path) -> None:
    """Plot each solver's error against its time. Direct solvers are vertical lines."""
    from matplotlib.figure import Figure

    figure = Figure((8.5, 5), layout="constrained")
    axes = figure.add_subplot(xlabel="seconds", ylabel="relative H1 error", yscale="log")
    for j, label in enumerate(SOLVERS):
        result = results.get(label, {"history": []})
        if "history" not in result:
            axes.axvline(result["seconds"], color=f"C{j}", linestyle=":", label=label)
        elif result["history"]:
            points, style = zip(*result["history"], strict=True), "*" if label == OURS else "-"
            if not any(error < 10 for _, error in result["history"]):
                label += ": above the plot"
            axes.plot(*points, style, color=f"C{j}", markersize=13, label=label)
    axes.axhline(PROMISED, color="grey", linewidth=0.5)
    axes.set(xlim=(0, None), ylim=(min(peers.TIGHT, results[OURS]["history"][0][1] / 10), 10))
    figure.legend(loc="outside lower center", ncols=2)
    figure.savefig(path, dpi=90)


def overview(output: Path) -> str:
    """One solve: all cases beside all peers."""
    return compare(list(CASES), output)


def square(output: Path) -> str:
    """The row of `overview` for Example 1 (8, 48)."""
    return compare(["Example 1 (8, 48), 1024^2"], output)


def cube(output: Path) -> str:
    """The row of `overview` for Example 5 (4, 8 pi)."""
    return compare(["Example 5 (4, 8 pi), 64^3"], output)


def hemker(output: Path) -> str:
    """The row of `overview` for Hemker at eps = 1e-4."""
    return compare(["Hemker, a million unknowns"], output)


def check_shares(name: str, fine: int, options: dict[str, Any]) -> list:
    """Return the error, and what the check adds to one run: with the build, and without it."""
    warm_up(name)
    a, L, bcs = forms(name, fine)
    problem, created = clock(lambda: wems.MultiscaleProblem(a, L, bcs=bcs, **options))
    build = created + clock(lambda: problem._operator.current().coarse())[1]

    def one_run(solver: FixedSpaceSolver, load: Any, _: Any) -> Any:
        return solver._algorithm.precondition(load)

    # The first run sets up the sweeps, with or without the check.
    with mock.patch.object(FixedSpaceSolver, "solve", one_run):
        whole, plain = build + clock(problem.solve)[1], clock(problem.solve)[1]
    first, again = (clock(problem.solve)[1] for _ in range(2))
    error = problem.estimate_error().h1
    return [f"{error:.0e}", whole, (first - plain) / whole, again / plain - 1]


def warning(output: Path) -> str:
    """What the check for a large error adds to a solve in a fixed space; the median of three."""
    cases = {
        "Example 1 (8, 48), 1024^2": ("1b", 1024, {"coarse": 32, "level": 1}),
        "Example 5 (4, 8 pi), 64^3": ("5d", 64, {"coarse": 8, "level": 0}),
        "Random eddies, eps 1e-5, 1024^2": ("eddies", 1024, {"coarse": 32, "level": 1}),
    }
    rows = []
    for label, (name, fine, options) in cases.items():
        for variant in ("default", "paper"):
            runs = [job(check_shares, name, fine, options | {"variant": variant}) for _ in range(3)]
            rows.append([label, variant, *sorted(runs, key=lambda run: run[2])[1]])
    header = ["case", "variant", "H1 error", "s without", "added share", "of a later solve"]
    return table(header, rows)


def coarse_seconds(name: str, fine: int, options: dict[str, Any]) -> list:
    """Return the coarse unknowns, and each coarse solver's seconds in a whole solve."""
    warm_up(name)
    a, L, bcs = forms(name, fine)
    row: list[Any] = [None]
    for petsc_options in COARSE_SOLVERS.values():
        problem = wems.MultiscaleProblem(a, L, bcs=bcs, petsc_options=petsc_options, **options)
        try:
            problem.solve()
            row.append(sum(problem.report.times[f"coarse {s}"] for s in ("factorization", "solve")))
        except RuntimeError:
            row.append("fails")
        row[0] = row[0] or problem.report.coarse_dimension
    return row


def coarse(output: Path) -> str:
    """Seconds that a whole solve spends on the coarse system, by its solver."""
    cases = {
        "Random eddies, eps 1e-5, 1024^2": ("eddies", 1024, {}),
        "Random eddies, eps 1e-5, 64^3": ("solid eddies", 64, {}),
        "Example 5 (4, 8 pi), 64^3, coarse 16": ("5d", 64, {"coarse": 16, "tol": PROMISED}),
    }
    rows = ([label, *job(coarse_seconds, *case)] for label, case in cases.items())
    return table(["case", "coarse unknowns", *COARSE_SOLVERS], rows)
