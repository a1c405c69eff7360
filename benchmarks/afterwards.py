"""The calls that follow a solve: the mesh's error, a flux, and bounds."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import wems_dolfinx as wems
from wems_dolfinx.paper import unit_box

import numpy as np
from dolfinx import mesh

from cases import as_if_large, clock, forms
from jobs import job, table
from support import loops
from support.layers import Layer, true_errors

CASES = {
    "Random eddies, eps 1e-2, 32^2": ("mild eddies", 32),
    "The same, 512^2": ("mild eddies", 512),
    "Random eddies, eps 1e-5, 512^2": ("eddies", 512),
    "Hemker, 90,000 unknowns": ("hemker", 200),
    "Duct, P1, 24 across": ("duct", 24),
    "DG1 in eddies, 128^2": ("broken eddies", 128),
}


def _seconds(name: str, fine: int) -> list[float]:
    a, L, bcs = forms(name, fine)
    domain = L.arguments()[0].ufl_function_space().mesh
    domain.topology.create_connectivity(domain.topology.dim - 1, domain.topology.dim)
    walls = mesh.exterior_facet_indices(domain.topology)
    problem, built = clock(lambda: wems.MultiscaleProblem(a, L, bcs=bcs))
    solved = built + clock(problem.solve)[1]
    return [solved, clock(lambda: problem.flux(walls))[1], clock(problem.mesh_error)[1]]


def steady_row(label: str) -> list:
    """Return the seconds of a solve, of the flux through the boundary, and of the mesh's error."""
    name, fine = CASES[label]
    with as_if_large():
        _seconds(name, 8)
    _seconds(name, 8)
    return [label, *_seconds(name, fine)]


def loop_row(cells: int) -> list:
    """Return the milliseconds of a step in an own loop, and of `limit` after it."""
    loop = loops.stirred(2, cells)
    loop.old.x.array[:] = loop.old.x.array > 0.5
    problem = wems.MultiscaleProblem(loop.a, loop.L, bcs=loop.bcs)

    def steps(is_limited: bool) -> None:
        for _ in loop.states(problem.solve, 40):
            if is_limited:
                wems.limit(loop.old, 0.0, 1.0)

    steps(True)
    limited, plain = (clock(partial(steps, each))[1] for each in (True, False))
    return [f"{cells}^2", 25 * plain, 25 * limited]


def afterwards(output: Path) -> str:
    """Seconds of `flux` and `mesh_error` beside the solve, and of `limit` beside a time step."""
    steady = table(
        ["case", "solve, s", "`flux`, s", "`mesh_error`, s"],
        (job(steady_row, each) for each in CASES),
    )
    header = ["cells", "a step, ms", "a step with `limit`, ms"]
    return f"{steady}\n\n{table(header, (job(loop_row, cells) for cells in (32, 361)))}"


def layer_row(eps: float) -> list:
    """Return the true errors of SUPG for a layer on 64^2 cells, and the estimates over those."""
    V, bcs = unit_box(2, 64)
    layer = Layer(V.mesh, eps)
    data = {"diffusion": layer.eps, "velocity": layer.b, "source": layer.f}
    problem = wems.MultiscaleProblem(*wems.convection_diffusion(V, **data), bcs=bcs)
    true = true_errors(problem.solve(), layer.u, degree=30)
    found = problem.mesh_error()
    return [str(eps), 1 / 64 / eps, *(100 * true), *(np.array([found.l2, found.h1]) / true)]


def resolution(output: Path) -> str:
    """`mesh_error` beside the true error of a boundary layer."""
    header = ["eps", "cell over layer", "L2 error, %", "H1 error, %"]
    header += ["estimated / true L2 error", "estimated / true H1 error"]
    return table(header, (job(layer_row, eps) for eps in (0.1, 0.03, 0.01, 0.005, 0.002)))
