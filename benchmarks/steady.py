"""One steady solve, beside every peer."""

from __future__ import annotations

import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import peers
from cases import forms, solve_once, timed_solve, warm_up
from jobs import fastest, job, table

OURS = "wems_dolfinx"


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
    our_error = base["history"][0][1]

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
            until(result, our_error),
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
    axes.set_ylim(1e-10, 10)
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=90)


def square(output: Path) -> str:
    """Example 1 (8, 48) on 1024^2 cells, with 32 x 32 coarse cells at level 1."""
    base = {"coarse": 32, "level": 1}
    settings = {OURS: base, f"{OURS}, level 2, rtol 1e-8": base | {"level": 2, "rtol": 1e-8}}
    return compare("1b", 1024, settings, ["AMF", "AMD"], output)


def cube(output: Path) -> str:
    """Example 5 (4, 8 pi) on 64^3 cells, with 8^3 coarse cells at level 0."""
    base = {"coarse": 8, "level": 0}
    settings = {
        OURS: base,
        f"{OURS}, factors not kept": base | {"keep_factors": False},
        f"{OURS}, rtol 1e-8": base | {"rtol": 1e-8},
    }
    return compare("5d", 64, settings, ["METIS"], output)


def hemker(output: Path) -> str:
    """Hemker at eps = 1e-4 on a million unknowns, with 48 x 24 coarse cells at level 2."""
    base = {"coarse": (48, 24), "level": 2}
    return compare(
        "hemker", 672, {OURS: base, f"{OURS}, rtol 1e-8": base | {"rtol": 1e-8}}, ["AMF"], output, 2
    )


def coarse(output: Path) -> str:
    """The coarse solve of Example 5 (4, 8 pi) on 64^3 cells, with 16^3 coarse cells."""
    fine, rows = job(peers.mumps, "5d", 64, None)["seconds"], []
    for variant in ("paper", "default"):
        result = job(solve_once, "5d", 64, {"coarse": 16, "level": 0, "variant": variant})
        seconds = result["stages"]["coarse factorization"] + result["stages"]["coarse solve"]
        rows.append([variant, result["dimension"], seconds, fine, seconds / fine])
    return table(["variant", "coarse unknowns", "coarse solve, s", "fine MUMPS, s", "ratio"], rows)
