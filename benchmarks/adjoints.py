"""Gradients by the diffusion in each cell, beside the solve alone and an adjoint by hand."""

from __future__ import annotations

import functools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import wems_dolfinx as wems
from wems_dolfinx.paper import EXAMPLES, unit_box

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

import peers
from cases import as_if_large, clock
from jobs import job, peak_gib, table
from support import gallery, runs

# The flow, the mean diffusion, the dimension and the cells along an axis.
STEADY = {
    "Example 1 (8, 48), 1024^2": ("1b", 1e-2, 2, 1024),
    "Random eddies, eps 1e-2, 1024^2": ("random", 1e-2, 2, 1024),
    "Random eddies, eps 1e-5, 1024^2": ("random", 1e-5, 2, 1024),
    "The same, 128^2": ("random", 1e-5, 2, 128),
    "Example 5 (4, 8 pi), 64^3": ("5d", 1.0, 3, 64),
    "Random eddies, eps 1e-5, 64^3": ("random", 1e-5, 3, 64),
}
# The diffusion, the cells along an axis, the step, the scheme and the steps.
IN_TIME = {
    "A pulse in random eddies, eps 1e-3, 400^2, 1000 steps": (1e-3, 400, 1e-3, "euler", 1000),
    "The same with eps 1e-4, and steps twice as long": (1e-4, 400, 2e-3, "euler", 1000),
    "The same with BDF2": (1e-4, 400, 2e-3, "bdf2", 1000),
    "The first of them, 128^2, 100 steps": (1e-3, 128, 1e-2, "euler", 100),
}
_SENSORS = 12
_DIRECT: dict[str, dict] = {"PETSc LU": peers.PETSC_LU, "MUMPS": peers.MUMPS | peers.BEST_MUMPS}


def _transport(flow: str, eps: float, dimension: int, cells: int) -> tuple[Any, list, dict]:
    V, bcs = unit_box(dimension, cells)
    K = gallery.field(V.mesh, ("DG", 0), lambda x: eps + 0 * x[0])
    if flow == "random":
        return V, bcs, {"diffusion": K, "velocity": gallery.random_eddies(V.mesh, 0)}
    velocity = EXAMPLES[flow].coefficients(V)["velocity"]
    K.x.array[:] = EXAMPLES[flow].epsilon
    return V, bcs, {"diffusion": K, "velocity": velocity, "stabilization": None}


def steady(flow: str, eps: float, dimension: int, cells: int) -> list[Any]:
    """Return the engine, and the least seconds of a solve with its build and of its gradient."""

    def seconds(count: int) -> Any:
        V, bcs, data = _transport(flow, eps, dimension, count)
        a, L = wems.convection_diffusion(V, **data, source=1.0)

        def solved() -> wems.MultiscaleProblem:
            problem = wems.MultiscaleProblem(a, L, bcs=bcs)
            problem.solve()
            return problem

        problem, solve = clock(solved)
        J = (problem.u - 1) ** 2 * ufl.dx
        return (
            problem.report.engine,
            solve,
            clock(partial(problem.gradient, J, [data["diffusion"]]))[1],
        )

    with as_if_large():
        seconds(8)
    engines, *times = zip(*(seconds(cells) for _ in range(2)), strict=True)
    return [engines[0], *map(min, times)]


class Pulse(NamedTuple):
    """A run whose misfit is half the sum of the squares of its outputs."""

    m: ufl.Form
    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]
    K: fem.Function
    u0: fem.Function
    sensors: np.ndarray  # their dofs


def pulse(eps: float, cells: int) -> Pulse:
    """Return a hill in random eddies, with sensors at some vertices."""
    V, bcs, data = _transport("random", eps, 2, cells)
    u0 = fem.Function(V)
    u0.interpolate(lambda x: np.exp(-30 * ((x[0] - 0.45) ** 2 + (x[1] - 0.55) ** 2)))
    wanted = np.random.default_rng(0).uniform(0.2, 0.8, (_SENSORS, 2))
    points = V.tabulate_dof_coordinates()[:, :2]
    sensors = np.array([np.linalg.norm(points - each, axis=1).argmin() for each in wanted])
    a, L = wems.convection_diffusion(V, **data, source=0.0)
    return Pulse(wems.mass_form(V, **data), a, L, bcs, data["diffusion"], u0, sensors)


def ours(case: Pulse, dt: float, scheme: Any, steps: int) -> np.ndarray:
    """Return the gradient by `TransientProblem`."""
    points = list(case.u0.function_space.tabulate_dof_coordinates()[case.sensors, :2])
    options = {"bcs": case.bcs, "u0": case.u0, "dt": dt, "scheme": scheme, "outputs": points}
    run = wems.TransientProblem(*case[:3], **options)
    return run.gradient(run.advance(steps), [case.K])[0].x.array


def by_hand(options: dict[str, Any], case: Pulse, dt: float, scheme: str, steps: int) -> np.ndarray:
    """Return the gradient by an adjoint that keeps its LU factors and all states, on one rank."""
    V = case.u0.function_space
    compiled = partial(fem.form, jit_options=peers.TUNED_C)
    u, rate, z = (fem.Function(V) for _ in range(3))
    mass, stiffness = (assemble_matrix(compiled(form)) for form in (case.m, case.a))
    mass.assemble(), stiffness.assemble()
    walls = case.bcs[0].dof_indices()[0].astype(PETSc.IntType)
    # Step n has du/dt = weights[n] . (u_n, u_n-1, u_n-2).
    weights = np.zeros((steps + 3, 3))
    weights[1 : steps + 1] = np.array([1.0, -1.0, 0.0]) / dt
    if scheme == "bdf2":
        weights[2 : steps + 1] = np.array([1.5, -2.0, 0.5]) / dt

    @functools.cache
    def solver(shift: float) -> PETSc.KSP:
        matrix = stiffness.copy()
        matrix.axpy(shift, mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        matrix.zeroRowsColumns(walls, matrix.getDiagonal().max()[1])
        ksp = runs.new_ksp(V.mesh.comm, options)
        ksp.setOperators(matrix)
        ksp.setUp()
        return ksp

    load = mass.createVecLeft()
    states = np.zeros((steps + 2, len(u.x.array)))  # the last row stands before the first
    states[0] = case.u0.x.array
    for n in range(1, steps + 1):
        u.x.array[:] = -weights[n, 1] * states[n - 1] - weights[n, 2] * states[n - 2]
        mass.mult(u.x.petsc_vec, load)
        load.array[walls] = 0.0
        solver(weights[n, 0]).solve(load, u.x.petsc_vec)
        states[n] = u.x.array
    residual = ufl.action(ufl.action(case.m, rate) + ufl.action(case.a, u), z)
    slope = compiled(-ufl.derivative(residual, case.K))
    gradient, later = np.zeros(len(case.K.x.array)), z.x.array.copy()
    for n in range(steps, 0, -1):
        u.x.array[:] = -weights[n + 1, 1] * z.x.array - weights[n + 2, 2] * later
        later[:] = z.x.array
        mass.multTranspose(u.x.petsc_vec, load)
        np.add.at(load.array, case.sensors, states[n, case.sensors])
        load.array[walls] = 0.0
        solver(weights[n, 0]).solveTranspose(load, z.x.petsc_vec)
        u.x.array[:], rate.x.array[:] = states[n], weights[n] @ states[[n, n - 1, n - 2]]
        fem.assemble_vector(gradient, slope)
    return gradient


def in_time(
    name: str, path: str, eps: float, cells: int, dt: float, scheme: str, steps: int
) -> list[float]:
    """Save a solver's gradient, and return the seconds and the peak memory of run and gradient."""
    task: Callable[..., np.ndarray] = ours
    if name in _DIRECT:
        peers.flush_subnormals()
        task = partial(by_hand, _DIRECT[name])
    with as_if_large():
        task(pulse(eps, 8), dt, scheme, 2)
    gradient, seconds = clock(partial(task, pulse(eps, cells), dt, scheme, steps))
    np.save(path, gradient)
    return [seconds, peak_gib()]


def _race(label: str, output: Path) -> list[Any]:
    *arguments, steps = IN_TIME[label]
    paths = [str(output / f"gradient_{name}.npy") for name in ("ours", "peer")]
    # A short run tells which direct solver is the faster.
    name = min(_DIRECT, key=lambda each: job(in_time, each, paths[1], *arguments, 50)[0])
    (seconds, peak), (other, other_peak) = (
        job(in_time, *pair, *arguments, steps) for pair in zip(("", name), paths, strict=True)
    )
    found, exact = map(np.load, paths)
    error = f"{np.linalg.norm(found - exact) / np.linalg.norm(exact):.0e}"
    return [label, seconds, error, peak, name, other, other_peak, seconds / other]


def gradients(output: Path) -> str:
    """Steady gradients beside the solve alone, and gradients in time beside an adjoint by hand."""
    rows = []
    for label, arguments in STEADY.items():
        engine, solve, gradient = job(steady, *arguments)
        rows.append([label, engine, solve, gradient, 1 + gradient / solve])
    first = table(["case", "engine", "solve, s", "gradient, s", "both / solve"], rows)
    header = ["run", "ours, s", "our error", "our GiB", "fastest peer", "its s", "its GiB"]
    second = table([*header, "ours / peer"], (_race(label, output) for label in IN_TIME))
    return f"{first}\n\n{second}"
