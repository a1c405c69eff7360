"""True errors beside the estimate, and iterations as the diffusion vanishes."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import wems_dolfinx as wems
from wems_dolfinx.multiscale.coarse_solver import DIRECT
from wems_dolfinx.paper import EXAMPLES

import numpy as np
from dolfinx.fem.petsc import LinearProblem

from cases import forms
from jobs import job, peak_gib, table
from support import gallery

CASES: dict[str, tuple[Any, ...]] = {
    "Example 1 (8, 48)": ("example", "1b", 512),
    "Example 2": ("example", "2", 512),
    "Example 3": ("example", "3", 512),
    "Example 4, period 1/64": ("example", "4b", 512),
    "Example 5 (4, 8 pi)": ("example", "5d", 40),
    "Hemker, eps 1e-4": ("hemker", 200),
    "Smith-Hutton, eps 1e-6": ("smith_hutton", 1e-6, 200),
    "Flat cells": ("flat_cells", 128),
    "Hot cylinder": ("cylinder", 0.005),
    "Darcy, contrast 1e7": ("darcy", 1e7, 256),
    "Spiral channel": ("spiral", 16),
}


def true_errors(case: gallery.Case) -> tuple[int, list[float]]:
    """Return the unknowns, the three differences from MUMPS, and our estimate."""
    options = {"petsc_options": DIRECT, "petsc_options_prefix": "lu_"}
    reference = LinearProblem(case.a, case.L, bcs=case.bcs, **options).solve()
    problem = wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs)
    errors = case.errors(problem.solve(), reference)
    return problem.report.fine_dimension, [*errors, problem.report.estimated_error]


def named_row(label: str) -> list:
    """Return the row of one of `CASES`."""
    name, *arguments = CASES[label]
    unknowns, errors = true_errors(getattr(gallery, name)(*arguments))
    return [label, unknowns, *(f"{error:.0e}" for error in errors)]


def random_row(cell: str) -> list:
    """Return the worst errors of 20 seeded random problems."""
    cases = (gallery.random_case(cell, seed, 1 + (cell != "tetrahedron")) for seed in range(20))
    unknowns, errors = zip(*map(true_errors, cases), strict=True)
    worst = (f"{error:.0e}" for error in np.max(errors, axis=0))
    return [f"20 random problems, {cell} cells", f"up to {max(unknowns):,}", *worst]


def exactness(output: Path) -> str:
    """The difference from MUMPS, with no arguments but `bcs`."""
    rows = [job(named_row, label) for label in CASES]
    rows += [job(random_row, cell) for cell in ("triangle", "quadrilateral", "tetrahedron")]
    return table(["problem", "unknowns", "L2", "H1", "flux", "`estimated_error`"], rows)


def flow_row(flow: str) -> list:
    """Return the iterations and the coarse share for each diffusion from 1e-2 to 1e-8."""
    row = [flow]
    for exponent in range(2, 9):
        a, L, bcs, _ = gallery.flow(flow, 10.0**-exponent, 256)
        problem = wems.MultiscaleProblem(a, L, bcs=bcs, engine="condensed")
        problem.solve()
        share = problem.report.coarse_dimension / problem.report.fine_dimension
        row.append(f"{problem.report.iterations} ({100 * share:.1f} %)")
    return row


def peclet(output: Path) -> str:
    """Iterations to rounding (coarse over fine dimension), with SUPG on 256^2 cells."""
    header = ["flow", *(f"eps 1e-{exponent}" for exponent in range(2, 9))]
    return table(header, (job(flow_row, flow) for flow in gallery.FLOWS))


def example_row(name: str) -> list:
    """Return the true error of a fixed space, and the estimate over it, on the paper's mesh."""
    a, L, bcs = forms(name, EXAMPLES[name].fine)
    coarse = 32 if EXAMPLES[name].dimension == 2 else 8
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=coarse, level=0)
    u, estimate = problem.solve().copy(), problem.estimate_error()
    true = wems.relative_errors(u, problem.solve(rtol=1e-12))
    return [name, f"{true.h1:.0e}", estimate.l2 / true.l2, estimate.h1 / true.h1]


def control(output: Path) -> str:
    """`estimate_error` on the paper's examples, at level 0 on 32^2 or 8^3 coarse cells."""
    header = ["example", "H1 error", "estimated / true L2 error", "estimated / true H1 error"]
    return table(header, (job(example_row, name) for name in EXAMPLES))


def layer_row() -> list:
    """Return the errors of the paper variant against its own iteration, and the memory."""
    a, L, bcs = forms("4b", 4096)
    options: dict[str, Any] = {"coarse": 16, "level": 0, "variant": "paper", "keep_factors": False}
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, **options)
    u, peak = problem.solve().copy(), peak_gib()
    return [*(100 * error for error in wems.relative_errors(u, problem.solve(rtol=1e-6))), peak]


def layers(output: Path) -> str:
    """Example 4 (1/64) on the paper's 4096^2 cells, with 16^2 coarse cells at level 0."""
    return table(["L2 error, %", "H1 error, %", "peak GiB"], [job(layer_row)])
