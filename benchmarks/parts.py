"""What parts of a steady solve cost: the check of a fixed space, the coarse solver, the engine."""

from __future__ import annotations

from pathlib import Path
from typing import Any
from unittest import mock

import wems_dolfinx as wems

import peers
from cases import clock, forms, solve_once, warm_up
from jobs import job, table
from support.inside import algorithm_of

_GMRES = {"ksp_type": "fgmres", "ksp_rtol": 1e-2, "ksp_gmres_restart": 200, "ksp_max_it": 200}
COARSE_SOLVERS = {
    "our choice": None,
    "MUMPS in double": peers.MUMPS,
    "FGMRES + ILU": _GMRES | {"pc_type": "ilu"},
    "FGMRES + GAMG, a third level": peers.KRYLOV["GMRES + GAMG, ILU, plain aggregates"]
    | {"pc_gamg_coarse_eq_limit": 5000}
    | _GMRES,
}


def check_shares(name: str, fine: int, options: dict[str, Any]) -> list:
    """Return the error, and what the check adds to one run: with the build, and without it."""
    warm_up(name)
    a, L, bcs = forms(name, fine)
    problem, created = clock(lambda: wems.MultiscaleProblem(a, L, bcs=bcs, **options))
    build = created + clock(lambda: algorithm_of(problem).coarse())[1]

    def unchecked(method: Any, _: Any, run: Any, *__: Any) -> Any:
        return method.set_up().expand(run), ""

    # The first run sets up the sweeps, with or without the check.
    with mock.patch("wems_dolfinx.solver.fixed_space._checked", unchecked):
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
        "Example 5 (4, 8 pi), 64^3, coarse 16": ("5d", 64, {"coarse": 16, "tol": 1e-3}),
    }
    rows = ([label, *job(coarse_seconds, *case)] for label, case in cases.items())
    return table(["case", "coarse unknowns", *COARSE_SOLVERS], rows)


def engines(output: Path) -> str:
    """Algorithm 1 for Example 5 (1, 4 pi) on 64^3, with coarse 8 and level 0, on both engines."""
    options = {"coarse": 8, "level": 0, "variant": "paper"}
    names = "condensed", "submesh"
    results = [job(solve_once, "5a", 64, options | {"engine": name}) for name in names]
    rows = (
        [name, each["seconds"], each["peak"], each["seconds"] / results[0]["seconds"]]
        for name, each in zip(names, results, strict=True)
    )
    return table(["engine", "s", "peak GiB", "over the condensed one"], rows)
