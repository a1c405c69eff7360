"""Many sources and a changed coefficient, beside direct solvers with their factors kept."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx.forms import Stabilization
from wems_dolfinx.paper import EXAMPLES, unit_box

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, assemble_vector, set_bc
from petsc4py import PETSc
from scipy.ndimage import gaussian_filter

import peers
from cases import clock, warm_up
from jobs import job, table
from support import gallery

FINE = 1024
CHANGES = "a new source", "the diffusion on 1 % of the domain", "the diffusion by 1 % everywhere"
PEERS: dict[str, dict] = {
    "MUMPS": peers.MUMPS | peers.BEST_MUMPS,
    "PETSc LU": peers.PETSC_LU,
}
_PREFIXES = (f"peer{j}_" for j in itertools.count())  # DOLFINx leaves some options behind
_BATCH = 32


def least(*tasks: Callable[[], Any], rounds: int = 5) -> list[float]:
    """Return the least seconds of each task, as they take turns."""
    return np.min([[clock(task)[1] for task in tasks] for _ in range(rounds)], axis=0).tolist()


def solved(options: peers.Options, a: Any, L: Any, bcs: list) -> LinearProblem:
    """Return a solved `LinearProblem`."""
    peers.flush_subnormals()
    options = options | {"ksp_error_if_not_converged": True}
    problem = LinearProblem(
        a,
        L,
        bcs=bcs,
        petsc_options_prefix=next(_PREFIXES),
        petsc_options=options,
        jit_options=peers.TUNED_C,
    )
    problem.solve()
    return problem


def sources() -> list[list]:
    """Time a new source with its assembly, singly and in a batch, after 32 earlier ones."""
    V, bcs = unit_box(2, FINE)
    source = fem.Function(V)
    source.x.array[:] = np.random.default_rng(0).random(len(source.x.array))
    data = {"diffusion": 1e-5, "velocity": gallery.random_eddies(V.mesh, 0), "source": source}
    a, L = wems.convection_diffusion(V, **data)
    ours = wems.MultiscaleProblem(a, L, bcs=bcs)
    theirs = [solved(options, a, L, bcs) for options in PEERS.values()]

    def renewed() -> Any:
        source.x.array[:] = np.roll(source.x.array, 12345)  # no earlier solution helps with it
        return L

    def load(peer: LinearProblem) -> PETSc.Vec:
        renewed()
        peer.b.zeroEntries()
        set_bc(assemble_vector(peer.b, peer.L), bcs)
        return peer.b

    def batch(peer: LinearProblem) -> None:
        loads = PETSc.Mat().createDense((len(source.x.array), _BATCH))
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

    def our_batch() -> None:
        list(ours.solve_many(renewed() for _ in range(_BATCH)))

    our_batch()
    many = least(our_batch, *(partial(batch, each) for each in theirs), rounds=1)
    singly = least(
        lambda: (renewed(), ours.solve()), *(partial(single, p) for p in theirs), rounds=8
    )
    return [
        _row("A later source, 1024^2", ours, singly, PEERS),
        _row("The same in a batch, for each source", ours, [s / _BATCH for s in many], PEERS),
    ]


def _row(label: str, problem: wems.MultiscaleProblem, seconds: list[float], names: Any) -> list:
    best, name = min(zip(seconds[1:], names, strict=True))
    return [label, problem.report.engine, seconds[0], name, best, seconds[0] / best]


def rocks() -> list[list]:
    """Time the pressure in a new lognormal rock, whose logarithm has a variance of 4."""
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 256, 256), ("Lagrange", 1))
    K = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    cells = (256 * K.function_space.tabulate_dof_coordinates()[:, :2].T).astype(int)
    bcs = [
        gallery.fixed(V, 1.0, lambda x: x[0] < 1e-9),
        gallery.fixed(V, 0.0, lambda x: x[0] > 1 - 1e-9),
    ]
    a, L = wems.convection_diffusion(V, diffusion=K, velocity=(0.0, 0.0), source=0.0)
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(8, 256, 256)), (0, 8, 8))
    fields = [np.exp(2 * each / each.std())[*cells] for each in noise]

    def solve_all(problem: Any) -> None:
        for K.x.array[:] in fields:
            problem.solve()

    K.x.array[:] = fields[-1]
    rivals = dict(PEERS)
    if PETSc.Sys.hasExternalPackage("hypre"):
        rivals |= {n: o | {"ksp_rtol": 1e-10} for n, o in peers.KRYLOV.items() if "Boomer" in n}
    problems = [
        wems.MultiscaleProblem(a, L, bcs=bcs),
        *(solved(o, a, L, bcs) for o in rivals.values()),
    ]
    seconds = least(*(partial(solve_all, each) for each in problems), rounds=2)
    label = "A new random rock for each solve, 256^2"
    return [_row(label, problems[0], [s / len(fields) for s in seconds], rivals)]


def changeable(
    stabilization: Stabilization = None,
) -> tuple[Callable[[], wems.MultiscaleProblem], dict[str, Callable[[], None]]]:
    """Return what makes a problem, and a function for each of the `CHANGES` of its data."""
    V, bcs = unit_box(2, FINE)
    diffusion = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    diffusion.x.array[:] = 1e-2
    midpoints = diffusion.function_space.tabulate_dof_coordinates()[:, :2]
    patch = (np.abs(midpoints - 0.4) < 0.05).all(axis=1)
    wave = fem.Constant(V.mesh, 3.0)
    source = ufl.sin(wave * ufl.SpatialCoordinate(V.mesh)[0])
    data = EXAMPLES["1a"].coefficients(V) | {"diffusion": diffusion, "source": source}
    a, L = wems.convection_diffusion(V, **data, stabilization=stabilization)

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
    """Later solves of one problem: for a new source, a new rock, or a changed diffusion."""
    header = ["task", "our engine", "ours, s", "fastest peer", "its s", "ours / peer"]
    first = table(header, job(measure, "sources") + job(measure, "rocks"))
    header = ["what has changed", "s", "a fresh build, s", "ratio"]
    return f"{first}\n\n{table(header, job(measure, 'coefficient'))}"
