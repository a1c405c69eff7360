"""Iterations and adapted dimensions as the diffusion vanishes."""

from __future__ import annotations

import warnings
from pathlib import Path

import wems_dolfinx as wems
from wems_dolfinx.paper.examples import EXAMPLES, unit_box

import ufl

import peers
from cases import forms
from jobs import job, table


def flow_rows(flow: str) -> list[list]:
    """Return a row for each diffusion from 1e-2 to 1e-8."""
    V, bcs = unit_box(2, 256)
    x, y = ufl.SpatialCoordinate(V.mesh)
    s, t = 4 * ufl.pi * x, 4 * ufl.pi * y
    velocity = {
        "diagonal": (1.0, 1.0),
        "cellular": (ufl.sin(s) * ufl.cos(t), -ufl.cos(s) * ufl.sin(t)),
        "rotating": (0.5 - y, x - 0.5),
    }[flow]
    rows = []
    for exponent in range(2, 9):
        a, L = wems.convection_diffusion(V, diffusion=10.0**-exponent, velocity=velocity, source=1)
        reference = peers.direct({}, a, L, bcs).u
        problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=16, level=2)
        error, dimension = (
            wems.relative_errors(problem.solve(), reference).h1,
            problem.report.coarse_dimension,
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            estimate = f"{100 * problem.estimate_error().h1:.3g}" + " (warns)" * bool(caught)
        problem.solve(rtol=1e-8)
        row = [flow, f"1e-{exponent}", dimension, 100 * error, estimate, problem.report.iterations]
        adapted = wems.relative_errors(problem.adapt(0.01), reference).h1
        rows.append([*row, problem.report.coarse_dimension, 100 * adapted])
    return rows


def peclet(output: Path) -> str:
    """SUPG on 256^2 cells (66,049 unknowns), with 16 x 16 coarse cells at level 2."""
    header = ["flow", "eps", "dimension", "H1 error, %", "estimate, %", "iterations to 1e-8"]
    header += ["dimension after `adapt(0.01)`", "H1 error then, %"]
    return table(
        header, (r for flow in ("diagonal", "cellular", "rotating") for r in job(flow_rows, flow))
    )


def example_row(name: str) -> list:
    """Return the estimate over the true error, and the iterations, on the paper's mesh."""
    flat = EXAMPLES[name].dimension == 2
    a, L, bcs = forms(name, EXAMPLES[name].fine)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=32 if flat else 8, level=0)
    u, estimate = problem.solve().copy(), problem.estimate_error()
    problem.level = 2 if flat else 0
    true = wems.relative_errors(u, problem.solve(rtol=1e-8))
    return [name, estimate.l2 / true.l2, estimate.h1 / true.h1, problem.report.iterations]


def control(output: Path) -> str:
    """The paper's examples: the estimate at level 0, and iterations at level 2 (3-D: level 0)."""
    header = [
        "example",
        "estimated / true L2 error",
        "estimated / true H1 error",
        "iterations to 1e-8",
    ]
    return table(header, (job(example_row, name) for name in EXAMPLES))
