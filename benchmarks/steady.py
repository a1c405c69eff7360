"""One steady solve, beside every peer."""

from __future__ import annotations

import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import wems_dolfinx as wems
from wems_dolfinx.control.fixed_space import FixedSpaceSolver

import peers
from cases import clock, forms, solve_once, timed_solve, warm_up
from jobs import fastest, job, table

OURS = "wems_dolfinx"
PROMISED = 1e-3  # our default `tol`, and the error to which an iterative peer is timed


def ours(name: str, fine: int, options: dict[str, Any], folder: str) -> dict[str, Any]:
    """Time our solver, and measure its error."""
    warm_up(name)
    problem, result = timed_solve(*forms(name, fine), options)
    return result | {
        "history": [(result["seconds"], peers.Referee(folder).error(problem.u.x.array))]
    }


def iterative(*arguments: Any) -> dict[str, Any]:
    """Run an iterative peer's job, and give it up if even its set-up outlasts our patience."""
    try:
        return job(*arguments, timeout=peers.PATIENCE + 20)
    except subprocess.TimeoutExpired:
        return {"seconds": peers.PATIENCE + 20, "peak": None, "history": []}


def compare(
    name: str,
    fine: int,
    settings: dict[str, Any],
    orderings: list[str],
    output: Path,
    rounds: int = 3,
) -> str:
    """Return the table of one case, and plot error against time. The first setting is the base."""
    with tempfile.TemporaryDirectory() as folder:
        calls = {"MUMPS, default": partial(job, peers.mumps, name, fine, None, folder)}
        calls |= {f"MUMPS, {o}": partial(job, peers.mumps, name, fine, o) for o in orderings}
        calls |= {k: partial(job, ours, name, fine, o, folder) for k, o in settings.items()}
        calls |= {
            k: partial(iterative, peers.krylov, name, fine, o, folder)
            for k, o in peers.KRYLOV.items()
        }
        calls["BiCGStab + pyamg AIR"] = partial(iterative, peers.air, name, fine, folder)
        results = fastest(dict(calls), rounds)
    base = results[next(iter(settings))]

    def until(result: dict[str, Any], error: float) -> Any:
        history = result.get("history", [(result["seconds"], 0.0)])
        return next((seconds for seconds, e in history if e <= error), None)

    rows = []
    for label in [*settings, *(label for label in results if label not in settings)]:
        result = results[label]
        if label in settings:
            seconds, error = result["history"][0]
            rows.append(
                [label, seconds, until(result, peers.TIGHT), None, result["peak"], f"{error:.2g}"]
            )
            continue
        seconds, least = (
            until(result, PROMISED),
            min((e for _, e in result.get("history", [])), default=None),
        )
        ratio = seconds and base["seconds"] / seconds
        verdict = f"> {peers.PATIENCE}" if result["seconds"] > peers.PATIENCE else "fails"
        tight = until(result, peers.TIGHT) or verdict
        rows.append(
            [label, seconds or verdict, tight, ratio, result["peak"], least and f"{least:.2g}"]
        )
    draw(results, output / f"steady_{name}.png")
    header = ["solver", "s", "s to 1e-8", "our time / theirs", "peak GiB", "least H1 error"]
    stages = ", ".join(f"{stage} {s:.2f}" for stage, s in base["stages"].items() if s >= 0.01)
    sizes = f"{base['unknowns']:,} fine and {base['dimension']:,} coarse unknowns"
    return f"{table(header, rows)}\n\nFirst row: {sizes}. Seconds by stage: {stages}."


def draw(results: dict[str, dict], path: Path) -> None:
    """Plot each solver's error against its time. Direct solvers are vertical lines."""
    from matplotlib.figure import Figure

    figure = Figure((9, 4.2), layout="constrained")
    axes = figure.add_subplot(
        xlabel="seconds", ylabel="relative H1 error", xscale="log", yscale="log"
    )
    for j, (label, result) in enumerate(results.items()):
        if "history" not in result:
            axes.axvline(result["seconds"], color=f"C{j}", linestyle=":", label=label)
        elif result["history"]:
            style = "*" if label.startswith(OURS) else "-"
            axes.plot(
                *zip(*result["history"], strict=True),
                style,
                color=f"C{j}",
                markersize=13,
                label=label,
            )
    axes.set_ylim(1e-14, 10)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    axes.set_xticks([2, 5, 10, 20, 50])
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=90)


def square(output: Path) -> str:
    """Example 1 (8, 48) on 1024^2 cells."""
    settings = {OURS: {}, f"{OURS}, coarse 32, level 1": {"coarse": 32, "level": 1}}
    return compare("1b", 1024, settings, ["AMF", "AMD"], output)


def cube(output: Path) -> str:
    """Example 5 (4, 8 pi) on 64^3 cells."""
    settings = {
        OURS: {},
        f"{OURS}, factors not kept": {"keep_factors": False},
        f"{OURS}, coarse 8, level 0": {"coarse": 8, "level": 0},
    }
    return compare("5d", 64, settings, ["METIS"], output)


def hemker(output: Path) -> str:
    """Hemker at eps = 1e-4 on a million unknowns."""
    return compare("hemker", 672, {OURS: {}}, ["AMF"], output, 2)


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


def coarse(output: Path) -> str:
    """The coarse solve of Example 5 (4, 8 pi) on 64^3 cells, with 16^3 coarse cells."""
    fine, rows = job(peers.mumps, "5d", 64, None)["seconds"], []
    for variant in ("paper", "default"):
        result = job(solve_once, "5d", 64, {"coarse": 16, "level": 0, "variant": variant})
        seconds = result["stages"]["coarse factorization"] + result["stages"]["coarse solve"]
        rows.append([variant, result["dimension"], seconds, fine, seconds / fine])
    return table(["variant", "coarse unknowns", "coarse solve, s", "fine MUMPS, s", "ratio"], rows)
