"""One steady solve, beside the peers: the cases, their tables and their plots."""

from __future__ import annotations

import csv
import math
import sys
from collections.abc import Iterable
from pathlib import Path

from jobs import table
from race import EXACT, OURS, Case, race

_ILU = "BiCGStab + ILU(1)"
CASES = {
    "Example 1 (8, 48), 1024^2": Case("1b", 1024),
    "Random eddies, eps 1e-2, 1024^2": Case("mild eddies", 1024),
    "Random eddies, eps 1e-5, 1024^2": Case("eddies", 1024),
    "Hemker, a million unknowns": Case("hemker", 672),
    "A cylinder on graded cells": Case("cylinder", 264),
    "Darcy pressure, 446^2": Case("pressure", 446),
    "Darcy transport, 446^2": Case("age", 446),
    "Example 5 (4, 8 pi), 64^3": Case("5d", 64, 3, _ILU),
    "Random eddies, eps 1e-5, 64^3": Case("solid eddies", 64, 3, _ILU),
    "Random eddies, eps 1e-5, 96^3": Case("solid eddies", 96, 3, _ILU),
    "Duct, P1 tetrahedra": Case("duct", 44, 3, _ILU),
    "Duct, P2 tetrahedra": Case("quadratic duct", 20, 3, _ILU),
    "Layered rock, 64^3": Case("layers", 64, 3, "GMRES + BoomerAMG, lean, ILU"),
    "Anisotropy of 1e6, 28^3": Case("anisotropy", 28, 3),
    "The same, off the axes": Case("slanted anisotropy", 28, 3),
}
SPACES = {
    "DG1 in eddies, 289^2": Case("broken eddies", 289),
    "Three species, 408^2": Case("stiff chain", 408, groups=("0", "1,2")),
    "DG1 in eddies, 24^3": Case("solid broken eddies", 24, 3, _ILU),
    "Three species, 32^3": Case("solid stiff chain", 32, 3, groups=("0", "1,2")),
}
MATERIALS = {
    "Two materials, 66^3": Case("two solid materials", 66, 3, "MUMPS, single"),
    "Two materials, 700^2": Case("two materials", 700),
}
_PLOTTED = {
    "Example 1 (8, 48), 1024^2": "steady_1b.png",
    "Random eddies, eps 1e-5, 1024^2": "steady_eddies.png",
    "Example 5 (4, 8 pi), 64^3": "steady_5d.png",
}
_RANKING = Path(__file__).resolve().parents[1] / "docs/data/overview.csv"
_FINALISTS = 2
_CLOSE = 1.15  # a peer that is further behind the first than this is no finalist
_KINDS = "MUMPS, single", "BoomerAMG", "GAMG", "+ ILU"  # parts of the peers' names
_STAGES = {
    "assembly": ["assembly"],
    "set-up": ["compilation", "distribution", "checks", "neighborhoods"],
    "local problems": ["local problems"],
    "coarse matrix": ["projection", "coarse factorization"],
    "iteration": ["sweeps", "coarse solve", "iteration", "refinement"],
}
Races = dict[str, dict[str, dict]]  # by case and by solver: ours first, then the fastest peer


def tables(races: Races) -> str:
    """Return the times beside the fastest peer's, the sizes, and our stages."""
    times, sizes, stages = [], [], []
    for label, results in races.items():
        (_, own), (name, peer), *others = results.items()
        rough = min(each["rough"] for each in (peer, *dict(others).values()))
        row = [label, own["seconds"], f"{own['error']:.0e}", name, peer["seconds"]]
        times.append([*row, own["seconds"] / peer["seconds"], own["seconds"] / rough])
        sizes.append([label, own["unknowns"], own["dimension"], own["peak"], peer["peak"]])
        shares = (sum(own["stages"].get(each, 0.0) for each in group) for group in _STAGES.values())
        stages.append([label, *(f"{seconds:.2f}" for seconds in shares)])
    header = ["case", "ours, s", "our error", "fastest peer", "its s"]
    parts = (
        table([*header, "ours / peer", "ours / peer at 1e-3"], times),
        table(["case", "fine unknowns", "coarse unknowns", "our GiB", "that peer's GiB"], sizes),
        table(["case", *_STAGES], stages),
    )
    return "\n\n".join(parts)


def _rows(label: str, results: dict[str, dict]) -> list[list[str]]:
    def cell(result: dict, key: str) -> str:
        seconds = result.get(key, result["seconds"])
        return result["verdict"] if seconds == math.inf else f"{seconds:.3g}"

    return [[label, name, cell(r, "seconds"), cell(r, "rough")] for name, r in results.items()]


def _raced(label: str, peers: list[str] | None = None) -> dict[str, dict]:
    results = race((CASES | SPACES | MATERIALS)[label], peers, repeated=peers is not None)
    print(label, *(row[1:] for row in _rows(label, results)), file=sys.stderr, flush=True)
    return results


def compare(labels: Iterable[str], output: Path, name: str) -> str:
    """Race all peers on some cases. Write every time to a CSV file of that name, and the plots."""
    races = {}
    with (output / f"{name}.csv").open("w", newline="", buffering=1) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["case", "solver", "seconds", "seconds to 1e-3"])
        for label in labels:
            races[label] = _raced(label)
            writer.writerows(_rows(label, races[label]))
            if label in _PLOTTED:
                draw(label, races[label], output / _PLOTTED[label])
    return tables(races)


def _leaders(rows: list[dict[str, str]], column: str) -> list[str]:
    timed = sorted((float(row[column]), row["solver"]) for row in rows if row[column][0].isdigit())
    return [name for seconds, name in timed[:_FINALISTS] if seconds <= _CLOSE * timed[0][0]]


def leaders(output: Path) -> str:
    """One solve: all cases, beside only the peers that lead in the published `overview`."""
    with _RANKING.open(newline="") as file:
        ranking = [row for row in csv.DictReader(file) if row["solver"] != OURS]
    races = {}
    for label in CASES:
        rows = [row for row in ranking if row["case"] == label]
        peers = [name for key in ("seconds", "seconds to 1e-3") for name in _leaders(rows, key)]
        races[label] = _raced(label, list(dict.fromkeys(peers)))
    return tables(races)


def draw(title: str, results: dict[str, dict], path: Path) -> None:
    """Plot the error against the time, for us and for the leading peer of each kind."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    def reach(name: str) -> tuple[float, float]:
        return results[name]["seconds"], min((e for _, e in results[name]["curve"]), default=1.0)

    figure = Figure((6.4, 4.2), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", title=title)
    axes.plot(*results[OURS]["history"][0], "*", color="C3", markersize=15, label=OURS)
    colors = iter(["C0", "C1", "C2", "C4"])
    names = [name for name in results if name != OURS]
    for kind in _KINDS:
        label = min((name for name in names if kind in name), key=reach, default=OURS)
        curve = results[label].get("curve", [])
        if any(error < 0.1 for _, error in curve):
            marker = "o" if len(curve) < 10 else ""
            axes.plot(*zip(*curve, strict=True), marker=marker, color=next(colors), label=label)
    axes.axhline(EXACT, color="grey", linewidth=0.8, linestyle="--", label="where peers stop")
    axes.set(xlabel="seconds, with the assembly", ylabel="relative H1 error")
    axes.set_ylim(top=10)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=110)


def overview(output: Path) -> str:
    """One solve: all cases beside all peers."""
    return compare(CASES, output, "overview")


def square(output: Path) -> str:
    """The row of `overview` for Example 1 (8, 48)."""
    return compare(["Example 1 (8, 48), 1024^2"], output, "square")


def cube(output: Path) -> str:
    """The row of `overview` for Example 5 (4, 8 pi)."""
    return compare(["Example 5 (4, 8 pi), 64^3"], output, "cube")


def hemker(output: Path) -> str:
    """The row of `overview` for Hemker at eps = 1e-4."""
    return compare(["Hemker, a million unknowns"], output, "hemker")
