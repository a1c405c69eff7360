"""Many sources and a changed coefficient, beside MUMPS with its factors kept."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import wems_dolfinx as wems
from wems_dolfinx.paper.examples import EXAMPLES, unit_box

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import assemble_vector, set_bc
from petsc4py import PETSc

import peers
from cases import clock, warm_up
from jobs import job, table

FINE = 1024


def least(*tasks: Callable[[], Any], rounds: int = 5) -> list[float]:
    """Return the least seconds of each task, as they take turns."""
    return np.min([[clock(task)[1] for task in tasks] for _ in range(rounds)], axis=0).tolist()


def sources(label: str, options: dict[str, Any]) -> list[list]:
    """Time a new source, singly and in batches of 64, with its assembly."""
    V, bcs = unit_box(2, FINE)
    source = fem.Function(V)
    source.x.array[:] = np.random.default_rng(0).random(len(source.x.array))
    data = EXAMPLES["1a"].coefficients(V) | {"source": source}
    a, L = wems.convection_diffusion(V, **data, stabilization=None)
    ours, theirs = (
        wems.MultiscaleProblem(a, L, bcs=bcs, **options),
        peers.direct(peers.BEST_MUMPS, a, L, bcs),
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
    return [[f"a new source, {label}", *single], [f"a source in a batch of 64, {label}", *many]]


def coefficient() -> list[list]:
    """Time the solve after a local and after a small change of the diffusion, and a fresh one."""
    V, bcs = unit_box(2, FINE)
    diffusion = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    diffusion.x.array[:] = 1e-2
    patch = (np.abs(diffusion.function_space.tabulate_dof_coordinates()[:, :2] - 0.4) < 0.05).all(
        axis=1
    )
    data = EXAMPLES["1a"].coefficients(V) | {"diffusion": diffusion}
    a, L = wems.convection_diffusion(V, **data, stabilization=None)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    problem.solve()

    def changed() -> None:
        diffusion.x.array[patch] *= 1.5
        problem.solve()

    def swept() -> None:
        diffusion.x.array[:] *= 1.01
        problem.solve()

    *seconds, fresh = least(
        changed, swept, lambda: wems.MultiscaleProblem(a, L, bcs=bcs).solve(), rounds=3
    )
    labels = "the diffusion changed on 1 % of the domain", "the diffusion changed by 1 % everywhere"
    return [
        [f"{label} (against our own fresh build)", each, fresh]
        for label, each in zip(labels, seconds, strict=True)
    ]


def measure(what: str, *arguments: Any) -> list[list]:
    """Run one of the measurements above."""
    warm_up("1a")
    return globals()[what](*arguments)


def reuse(output: Path) -> str:
    """Example 1 (2, 24) on 1024^2 cells."""
    tasks = [
        ("sources", "default `tol`", {}),
        ("sources", "coarse 32, level 1", {"coarse": 32, "level": 1}),
        ("coefficient",),
    ]
    rows = [row for task in tasks for row in job(measure, *task)]
    return table(
        ["task", "ours, s", "MUMPS, s", "ratio"], ([*row, row[1] / row[2]] for row in rows)
    )
