"""What each shortcut gains: the same job with it, and with the plain way in its place."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import wems_dolfinx as wems
from wems_dolfinx.linalg.versions import Cache
from wems_dolfinx.multiscale.basis import Basis

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import IntegralType
from petsc4py import PETSc
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

import reuse
from cases import forms, solve_once
from jobs import job, table
from support import loops, runs

Task = Callable[[], Any]
_PAPER = {"coarse": 16, "level": 1, "variant": "paper"}


def first(name: str, fine: int, **options: Any) -> Task:
    """Return a solve with its build."""
    a, L, bcs = forms(name, fine)
    return lambda: wems.MultiscaleProblem(a, L, bcs=bcs, **options).solve()


def again(name: str, fine: int, **options: Any) -> Task:
    """Return a solve with kept factors, and with no earlier solution to start from."""
    a, L, bcs = forms(name, fine)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, **options)

    def task() -> None:
        problem._history = Cache()
        problem.solve()

    return task


def changed() -> Task:
    """Return a solve after a local change of the diffusion."""
    make, changes = reuse.changeable()
    problem = make()
    return lambda: (changes[reuse.CHANGES[1]](), problem.solve())


def stepped(name: str, cells: int, steps: int, pulsing: bool = False) -> Task:
    """Return a run in time. If `pulsing`, its load is multiplied by a sine of the time."""
    run = getattr(runs, name)(cells)
    if pulsing:
        run.time = fem.Constant(run.space.mesh, 0.0)
        run.L = ufl.sin(run.time) * ufl.TestFunction(run.space) * ufl.dx
    return lambda: run.problem().advance(steps)


def looped(steps: int) -> Task:
    """Return a user's own loop, with its set-up."""
    loop = loops.stirred(2, 361)
    start = loop.old.x.array.copy()

    def task() -> None:
        loop.old.x.array[:] = start
        list(loop.states(wems.MultiscaleProblem(loop.a, loop.L, bcs=loop.bcs).solve, steps))

    return task


def _never(*_: Any) -> None:
    return None


def _scipy_parts(indptr: Any, indices: Any, _: int, free_count: int) -> tuple[Any, Any]:
    size = len(indptr) - 1
    graph = csr_array((np.ones(len(indices), np.bool_), indices, indptr), (size, size))
    return connected_components(graph, directed=False)[1], graph @ (np.arange(size) >= free_count)


def _restrict(basis: Basis, load: Any) -> Any:
    return np.vstack([b.T @ load[basis.partition.support(n)] for n, b in basis.blocks.items()])


def _extend(basis: Basis, coefficients: Any) -> Any:
    result = np.zeros((basis.system.halo.dof_count, coefficients.shape[1]))
    parts = np.split(coefficients, basis.starts()[1:-1])
    for (each, block), part in zip(basis.blocks.items(), parts, strict=True):
        result[basis.partition.support(each)] += block @ part
    return result


def _by_fgmres(ilu: Any, residual: Any, targets: Any, effort: Any) -> Any:
    return ilu._by_fgmres(residual, targets[0], effort.left)


def _unguessed(history: Any, load: Any, goal: Any) -> Any:
    return history.solver.solve(load, None, goal)


def petsc_factors(starts: Any, columns: Any, values: Any, *_: Any) -> tuple[PETSc.PC]:
    """Stand in for `incomplete_factors`, with PETSc's ILU(0)."""
    count = len(starts) - 1
    square = csr_array((values, columns, starts))[:, :count]
    factors = PETSc.PC().create(PETSc.COMM_SELF)
    factors.setType("ilu")
    rows = square.indptr.astype(PETSc.IntType), square.indices.astype(PETSc.IntType), square.data
    factors.setOperators(PETSc.Mat().createAIJ(square.shape, csr=rows, comm=PETSc.COMM_SELF))
    factors.setUp()
    return (factors,)


def petsc_solve(factors: PETSc.PC, x: Any) -> None:
    """Stand in for `solve_incomplete`, for one column."""
    part = x.ravel()[: factors.getOperators()[0].getSize()[0]]
    pair = (PETSc.Vec().createWithArray(each, comm=PETSc.COMM_SELF) for each in (part.copy(), part))
    factors.apply(*pair)


class Shortcut(NamedTuple):
    """A case in words, what makes its task, and the replacements that switch the shortcut off."""

    case: str
    task: Callable[[], Task]
    off: dict[str, Any]


_FIRST = "Example 1 (8, 48), 1024^2", partial(first, "1b", 1024)
_SMALLER = "Example 1 (8, 48), 512^2", partial(first, "1b", 512)
_AGAIN = "A later solve of it", partial(again, "1b", 512)
_AGAIN_PAPER = "A later solve in the paper variant", partial(again, "1b", 512, **_PAPER)
_SPECIES = "Three species, 204^2", partial(first, "stiff chain", 204)
_DUCT = "Duct, P1, 32 cells across", partial(first, "duct", 32)
_EXACT = {"engine": "condensed"}
_CHANGED = "A change on 1 % of 1024^2", changed
_LOOP = "An own loop, 361^2, 200 steps", partial(looped, 200)
SHORTCUTS = {
    "Own element loop and pattern": Shortcut(
        *_FIRST, {"fem.system.is_simple": _never, "fem.system.has_simple_integrals": _never}
    ),
    "Own loop over interior facets": Shortcut(
        "DG1 in eddies, 289^2",
        partial(first, "broken eddies", 289),
        {"fem.element_loop._WIDTHS": {IntegralType.cell: 1, IntegralType.exterior_facet: 2}},
    ),
    "Decoupling of a stiff reaction": Shortcut(
        *_SPECIES, {"solver.decoupling._STIFF": float("inf")}
    ),
    "Groups of species in turn": Shortcut(
        *_SPECIES, {"solver.ladder.turns": lambda fed: np.zeros(len(fed), np.int32)}
    ),
    "Kernels for eight cells at once": Shortcut(*_DUCT, {"fem.vectorized._LEAST_WORK": 10**18}),
    "Coefficients checked on a sample": Shortcut(*_DUCT, {"fem.coefficients._SAMPLE": 10**9}),
    "Own search for connected parts": Shortcut(
        *_CHANGED, {"solver.singularity._connected_parts": _scipy_parts}
    ),
    "Congruent cells": Shortcut(
        *_SMALLER, {"multiscale.condensed.congruence._ENTRY_TOLERANCE": -1.0}
    ),
    "Shared bases": Shortcut(*_SMALLER, {"multiscale.modes._ALIKE": -1.0}),
    "The basis's table of addresses": Shortcut(
        *_AGAIN,
        {"multiscale.basis.Basis.restrict": _restrict, "multiscale.basis.Basis.extend": _extend},
    ),
    "The check's second run as its first iteration": Shortcut(
        *_AGAIN_PAPER, {"solver.fixed_space.best_multiple": _never}
    ),
    "Assembly of the changed rows alone": Shortcut(
        *_CHANGED,
        {"fem.system.FineSystem.matrix_at": lambda fine, form, _: fine.matrices([form])[0]},
    ),
    "Own GMRES, with one basis in single precision": Shortcut(
        "Random eddies, 64^3",
        partial(first, "solid eddies", 64),
        {"solver.krylov.Iteration.is_long": False},
    ),
    "One sweep for each iteration in 3-D": Shortcut(
        "A later solve on the duct, 44 across, condensed",
        partial(again, "duct", 44, **_EXACT),
        {"solver.multiscale.Multiscale._saves_sweeps": False},
    ),
    "Separation of loads": Shortcut(
        "A pulsing source, 256^2, 200 steps",
        partial(stepped, "from_rest", 256, 200, pulsing=True),
        {"fem.separation._MOST_TERMS": 0},
    ),
    "The load as a matrix product": Shortcut(*_LOOP, {"problems.steady_load._PATIENCE": 0}),
    "A guess from the earlier solutions": Shortcut(
        *_LOOP, {"solver.guess.History.solve": _unguessed}
    ),
    "Plain sweeps before FGMRES": Shortcut(*_LOOP, {"solver.ilu.Ilu.correct": _by_fgmres}),
    "Own incomplete factors": Shortcut(
        "A pulse in 3-D, 48^3, 1000 steps",
        partial(stepped, "pulse_3d", 48, 1000),
        {
            "parallel.own_rows.incomplete_factors": petsc_factors,
            "solver.ilu.solve_incomplete": petsc_solve,
            "solver.ilu.Ilu.correct": _by_fgmres,
        },
    ),
}


def _without(replacements: dict[str, Any], task: Task) -> Any:
    with contextlib.ExitStack() as stack:
        for target, replacement in replacements.items():
            stack.enter_context(mock.patch(f"wems_dolfinx.{target}", replacement))
        return task()


def seconds(label: str) -> list[float]:
    """Return the least seconds of a shortcut's task with it and without it, as they take turns."""
    warnings.simplefilter("ignore")
    shortcut = SHORTCUTS[label]
    task = shortcut.task()
    tasks = task, partial(_without, shortcut.off, task)
    once = reuse.least(*tasks, rounds=1)
    return np.minimum(
        once, reuse.least(*tasks, rounds=2 if min(once) > 5 else 4 if min(once) > 2 else 9)
    ).tolist()


def peak(single: bool) -> float:
    """Return the GiB of a solve with random eddies on 40^3 cells, by the condensed engine."""
    off = {} if single else {"multiscale.condensed.factors._LEAST_PACKED": 10**18}
    return _without(off, partial(solve_once, "solid eddies", 40, _EXACT))["peak"]


def shortcuts(output: Path) -> str:
    """Each shortcut beside the plain way."""
    rows: list[list[Any]] = [[name, s.case, *job(seconds, name)] for name, s in SHORTCUTS.items()]
    peaks = job(peak, True), job(peak, False)
    rows.append(["Factors in single precision", "Random eddies, 40^3, condensed: peak GiB", *peaks])
    header = ["shortcut", "case", "with it", "without", "ratio"]
    return table(header, ([*row, row[3] / row[2]] for row in rows))
