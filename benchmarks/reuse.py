"""Many sources, a changed coefficient and time steps, beside MUMPS with its factors kept."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import wems_dolfinx as wems
from wems_dolfinx.paper.examples import EXAMPLES, unit_box

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, assemble_vector, set_bc
from petsc4py import PETSc

import peers
from cases import clock, forms, warm_up
from jobs import job, table

FINE = 1024
OPTIONS: dict[str, Any] = {"coarse": 16, "level": 1}
BEST_MUMPS = {"mat_mumps_icntl_7": peers.ORDERINGS["AMF"]}


def least(*tasks: Callable[[], Any], rounds: int = 5) -> list[float]:
    """Return the least seconds of each task, as they take turns."""
    return np.min([[clock(task)[1] for task in tasks] for _ in range(rounds)], axis=0).tolist()


def sources(coarse: int) -> list[list]:
    """Time a new source, singly and in batches of 64, with its assembly."""
    V, bcs = unit_box(2, FINE)
    source = fem.Function(V)
    source.x.array[:] = np.random.default_rng(0).random(len(source.x.array))
    data = EXAMPLES["1a"].coefficients(V) | {"source": source}
    a, L = wems.convection_diffusion(V, **data, stabilization=None)
    ours, theirs = (
        wems.MultiscaleProblem(a, L, bcs=bcs, coarse=coarse),
        peers.direct(BEST_MUMPS, a, L, bcs),
    )
    ours.solve()

    def load() -> PETSc.Vec:
        theirs.b.zeroEntries()
        set_bc(assemble_vector(theirs.b, theirs.L), bcs)
        return theirs.b

    def batch() -> None:
        loads = PETSc.Mat().createDense((len(source.x.array), 64))
        loads.setUp()
        for column in loads.getDenseArray().T:
            column[:] = load().array
        loads.assemble()
        theirs.solver.matSolve(loads, loads.duplicate())

    single = least(ours.solve, lambda: theirs.solver.solve(load(), theirs.x))
    many = [s / 64 for s in least(lambda: ours.solve_many([L] * 64), batch, rounds=2)]
    grid = f"{coarse} x {coarse}"
    return [[f"a new source, {grid}", *single], [f"a source in a batch of 64, {grid}", *many]]


def coefficient() -> list[list]:
    """Time the solve after the diffusion has changed on 1 % of the domain, and a fresh one."""
    V, bcs = unit_box(2, FINE)
    diffusion = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    diffusion.x.array[:] = 1e-2
    patch = (np.abs(diffusion.function_space.tabulate_dof_coordinates()[:, :2] - 0.4) < 0.05).all(
        axis=1
    )
    data = EXAMPLES["1a"].coefficients(V) | {"diffusion": diffusion}
    a, L = wems.convection_diffusion(V, **data, stabilization=None)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, **OPTIONS)
    problem.solve()

    def changed() -> None:
        diffusion.x.array[patch] *= 1.5
        problem.solve()

    seconds = least(
        changed, lambda: wems.MultiscaleProblem(a, L, bcs=bcs, **OPTIONS).solve(), rounds=3
    )
    return [["1 % of the diffusion changed (against our own fresh build)", *seconds]]


def stepping() -> list[list]:
    """Time 1000 implicit Euler steps of 0.01 from rest, and measure the error after 100."""
    dt, steps = 0.01, 1000
    for fine in (8, FINE):  # the first round compiles the forms
        a, L, bcs = forms("1a", fine)
        m = a.arguments()[1] * a.arguments()[0] * ufl.dx
        options = OPTIONS if fine == FINE else {"coarse": 2}
        ours, build = clock(
            partial(wems.TransientProblem, m, a, L, bcs=bcs, u0=0, dt=dt, **options)
        )
        theirs, factor = clock(partial(peers.direct, BEST_MUMPS, m + dt * a, dt * L, bcs))
    mass = assemble_matrix(fem.form(m), bcs)
    mass.assemble()
    load, u = theirs.b.duplicate(), theirs.u.x.petsc_vec
    u.zeroEntries()

    def fine_steps(count: int) -> None:
        for _ in range(count):
            mass.multAdd(u, theirs.b, load)
            theirs.solver.solve(load, u)

    early = [clock(lambda: ours.advance(100))[1], clock(lambda: fine_steps(100))[1]]
    error = wems.relative_errors(ours.solution(), theirs.u).l2
    late = [clock(lambda: ours.advance(steps - 100))[1], clock(lambda: fine_steps(steps - 100))[1]]
    return [
        [
            f"a time step (L2 error {100 * error:.2g} % after 100)",
            *(s / (steps - 100) for s in late),
        ],
        ["1000 steps with the build", build + early[0] + late[0], factor + early[1] + late[1]],
    ]


def measure(what: str, *arguments: Any) -> list[list]:
    """Run one of the measurements above."""
    warm_up("1a")
    return globals()[what](*arguments)


def reuse(output: Path) -> str:
    """Example 1 (2, 24) on 1024^2 cells, at level 1; with 16 x 16 coarse cells unless stated."""
    tasks = [("sources", 16), ("sources", 32), ("coefficient",), ("stepping",)]
    rows = [row for task in tasks for row in job(measure, *task)]
    return table(
        ["task", "ours, s", "MUMPS, s", "ratio"], ([*row, row[1] / row[2]] for row in rows)
    )
