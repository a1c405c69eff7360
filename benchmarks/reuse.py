"""Many sources and a changed coefficient, beside direct solvers with their factors kept."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import wems_dolfinx as wems
from wems_dolfinx.paper import EXAMPLES, unit_box

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, assemble_vector, set_bc
from petsc4py import PETSc

import peers
from cases import clock, warm_up
from jobs import job, table

FINE = 1024
CHANGES = "a new source", "the diffusion on 1 % of the domain", "the diffusion by 1 % everywhere"
OURS: dict[str, dict] = {"ours": {}, "ours, coarse 32, level 1": {"coarse": 32, "level": 1}}
PEERS: dict[str, dict] = {
    "MUMPS": peers.MUMPS | peers.BEST_MUMPS,
    "MUMPS, single": peers.MUMPS | peers.BEST_MUMPS | {"pc_precision": "single"},
    "PETSc LU": peers.PETSC_LU,
}


def least(*tasks: Callable[[], Any], rounds: int = 5) -> list[float]:
    """Return the least seconds of each task, as they take turns."""
    return np.min([[clock(task)[1] for task in tasks] for _ in range(rounds)], axis=0).tolist()


def solved(options: peers.Options, a: Any, L: Any, bcs: list) -> LinearProblem:
    """Return a solved `LinearProblem`."""
    peers.flush_subnormals()
    options = options | {"ksp_error_if_not_converged": True}
    problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="peer_", petsc_options=options)
    problem.solve()
    return problem


def sources() -> list[list]:
    """Time a new source, singly and in batches of 64, with its assembly."""
    V, bcs = unit_box(2, FINE)
    source = fem.Function(V)
    source.x.array[:] = np.random.default_rng(0).random(len(source.x.array))
    data = EXAMPLES["1a"].coefficients(V) | {"source": source}
    a, L = wems.convection_diffusion(V, **data, stabilization=None)
    ours = [wems.MultiscaleProblem(a, L, bcs=bcs, **options) for options in OURS.values()]
    theirs = [solved(options, a, L, bcs) for options in PEERS.values()]
    for problem in ours:
        problem.solve()

    def load(peer: LinearProblem) -> PETSc.Vec:
        peer.b.zeroEntries()
        set_bc(assemble_vector(peer.b, peer.L), bcs)
        return peer.b

    def batch(peer: LinearProblem) -> None:
        loads = PETSc.Mat().createDense((len(source.x.array), 64))
        loads.setUp()
        for column in loads.getDenseArray().T:
            column[:] = load(peer).array
        loads.assemble()
        solutions = loads.duplicate()
        peer.solver.matSolve(loads, solutions)
        loads.destroy()
        solutions.destroy()

    def single(peer: LinearProblem) -> None:
        peer.solver.solve(load(peer), peer.x)

    def renewed(solve: Callable[[], Any]) -> None:
        source.x.array[:] = np.roll(source.x.array, 12345)  # no earlier solution helps with it
        solve()

    solves = [each.solve for each in ours] + [partial(single, each) for each in theirs]
    singly = least(*(partial(renewed, each) for each in solves))
    batches = [partial(each.solve_many, [L] * 64) for each in ours]
    many = least(*batches, *(partial(batch, each) for each in theirs), rounds=2)
    return [["a new source", *singly], ["a source in a batch of 64", *(s / 64 for s in many)]]


def changeable() -> tuple[Callable[[], wems.MultiscaleProblem], dict[str, Callable[[], None]]]:
    """Return what makes a problem, and a function for each of the `CHANGES` of its data."""
    V, bcs = unit_box(2, FINE)
    diffusion = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    diffusion.x.array[:] = 1e-2
    midpoints = diffusion.function_space.tabulate_dof_coordinates()[:, :2]
    patch = (np.abs(midpoints - 0.4) < 0.05).all(axis=1)
    wave = fem.Constant(V.mesh, 3.0)
    source = ufl.sin(wave * ufl.SpatialCoordinate(V.mesh)[0])
    data = EXAMPLES["1a"].coefficients(V) | {"diffusion": diffusion, "source": source}
    a, L = wems.convection_diffusion(V, **data, stabilization=None)

    def scale(values: np.ndarray, where: Any, factor: float) -> None:
        values[where] *= factor

    changes: list[Callable[[], None]] = [
        partial(scale, wave.value, ..., 1.5),
        partial(scale, diffusion.x.array, patch, 1.5),
        partial(scale, diffusion.x.array, ..., 1.01),
    ]
    return partial(wems.MultiscaleProblem, a, L, bcs=bcs), dict(zip(CHANGES, changes, strict=True))


def coefficient() -> list[list]:
    """Time the solve after a local and after a small change of the diffusion, and a fresh one."""
    make, changes = changeable()
    problem = make()
    problem.solve()

    def changed(label: str) -> None:
        changes[label]()
        problem.solve()

    def afresh() -> None:
        make().solve()

    labels = CHANGES[1:]
    *seconds, fresh = least(*(partial(changed, label) for label in labels), afresh, rounds=3)
    return [[label, each, fresh, each / fresh] for label, each in zip(labels, seconds, strict=True)]


def measure(what: str) -> list[list]:
    """Run one of the measurements above."""
    warm_up("1a")
    return globals()[what]()


def reuse(output: Path) -> str:
    """Example 1 (2, 24) on 1024^2 cells."""
    rows = ([*row, row[1] / row[3], row[1] / min(row[3:])] for row in job(measure, "sources"))
    loads = table(["task", *OURS, *PEERS, "ours / MUMPS", "ours / fastest peer"], rows)
    header = ["what has changed", "s", "a fresh build, s", "ratio"]
    return f"{loads}\n\n{table(header, job(measure, 'coefficient'))}"
