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
from wems_dolfinx.multiscale.basis import Basis
from wems_dolfinx.paper import unit_box
from wems_dolfinx.solver.preconditioner import Preconditioner

import numpy as np
import ufl
from dolfinx import fem

import adjoints
import reuse
from cases import forms, maps_of
from jobs import job, table
from support import gallery, loops, runs

Task = Callable[[], Any]
_ROUNDS = 5  # of a quick task, after the first


def first(name: str, fine: int, **options: Any) -> Task:
    """Return a solve with its build."""
    a, L, bcs = forms(name, fine)
    return lambda: wems.MultiscaleProblem(a, L, bcs=bcs, **options).solve()


def on_new_meshes(name: str, fine: int) -> Task:
    """Return a solve with its build, on a mesh for which DOLFINx has not yet kept anything."""
    unused = [forms(name, fine) for _ in range(2 * (1 + _ROUNDS))]

    def task() -> None:
        a, L, bcs = unused.pop()
        wems.MultiscaleProblem(a, L, bcs=bcs, entity_maps=maps_of(a)).solve()

    return task


def again(name: str, fine: int) -> Task:
    """Return a solve with kept factors, and with no earlier solution to start from."""
    a, L, bcs = forms(name, fine)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    problem.solve()
    return lambda: problem.solve_many([L])


def changed() -> Task:
    """Return a solve after a local change of the diffusion."""
    make, changes = reuse.changeable("auto")
    problem = make()
    problem.solve()
    return lambda: (changes[reuse.CHANGES[1]](), problem.solve())


def edited(fine: int, count: int) -> Task:
    """Return a solve of an easy problem, and more after local changes of its diffusion."""
    V, bcs = unit_box(2, fine)
    K = gallery.field(V.mesh, ("DG", 0), lambda x: 1e-2 + 0 * x[0])
    patch = (np.abs(K.function_space.tabulate_dof_coordinates()[:, :2] - 0.4) < 0.05).all(axis=1)
    a, L, _, _ = gallery.case_of(V, bcs, K, gallery.random_eddies(V.mesh, 0), 1.0)

    def task() -> None:
        problem = wems.MultiscaleProblem(a, L, bcs=bcs)
        for K.x.array[patch] in np.linspace(1e-2, 1e-1, count + 1):
            problem.solve()

    return task


def swept(fine: int) -> Task:
    """Return a solve in random eddies, after the diffusion has grown by 1 %."""
    V, bcs = unit_box(2, fine)
    diffusion = fem.Constant(V.mesh, 1e-5)
    velocity = gallery.random_eddies(V.mesh, 0)
    a, L = wems.convection_diffusion(V, diffusion=diffusion, velocity=velocity, source=1.0)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    problem.solve()

    def task() -> None:
        diffusion.value *= 1.01
        problem.solve()

    return task


def stepped(name: str, cells: int, steps: int, pulsing: bool = False) -> Task:
    """Return a run in time. If `pulsing`, its load is multiplied by a sine of the time."""
    run = getattr(runs, name)(cells)
    if pulsing:
        run.time = fem.Constant(run.space.mesh, 0.0)
        run.L = ufl.sin(run.time) * ufl.TestFunction(run.space) * ufl.dx
    return lambda: run.problem().advance(steps)


def looped(steps: int, dimension: int, cells: int, **options: Any) -> Task:
    """Return a user's own loop, with its set-up."""
    loop = loops.stirred(dimension, cells, **options)
    start = loop.old.x.array.copy()

    def task() -> None:
        loop.old.x.array[:] = start
        list(loop.states(wems.MultiscaleProblem(loop.a, loop.L, bcs=loop.bcs).solve, steps))

    return task


def sensed(cells: int, steps: int) -> Task:
    """Return a run with a point output, whose accuracy takes many vectors."""
    case = adjoints.pulse(1e-4, cells)
    options = {"u0": case.u0, "dt": 2e-3, "scheme": "bdf2", "outputs": [(0.4, 0.6), (0.7, 0.3)]}
    return lambda: wems.TransientProblem(*case[:3], bcs=case.bcs, **options).advance(steps)


def differentiated(cells: int, steps: int) -> Task:
    """Return the gradient of a run that has been taken."""
    case = adjoints.pulse(1e-4, cells)
    run = wems.TransientProblem(*case[:3], bcs=case.bcs, u0=case.u0, dt=2e-3, outputs=[(0.4, 0.6)])
    return partial(run.gradient, run.advance(steps), [case.K])


class _EachPair:
    """Takes the place of `PairSum`, and assembles each pair by itself."""

    def __init__(self, pattern: Any) -> None:
        self._local = pattern.local
        self._pairs: list[tuple[Any, Any]] = []

    def add(self, tests: Any, trials: Any) -> None:
        self._pairs += zip(self._local(tests).T, self._local(trials).T, strict=True)

    def add_to(self, sums: Any, derivative: Any, test: Any, trial: Any) -> None:
        for test[0].x.array[:], trial[0].x.array[:] in self._pairs:
            derivative.add_to(sums)


def _never(*_: Any) -> None:
    return None


def _restrict(basis: Basis, load: Any) -> Any:
    return np.vstack([b.T @ load[basis.partition.support(n)] for n, b in basis.blocks.items()])


def _extend(basis: Basis, coefficients: Any) -> Any:
    result = np.zeros((basis.system.halo.dof_count, coefficients.shape[1]))
    parts = np.split(coefficients, basis.starts()[1:-1])
    for (each, block), part in zip(basis.blocks.items(), parts, strict=True):
        result[basis.partition.support(each)] += block @ part
    return result


class Shortcut(NamedTuple):
    """A case in words, what makes its task, and the replacements that switch the shortcut off."""

    case: str
    task: Callable[[], Task]
    off: dict[str, Any]


_FIRST = "Example 1 (8, 48), 1024^2", partial(first, "1b", 1024)
_TINY = "A new problem in mild eddies, 24^2", partial(first, "mild eddies", 24)
_SMALLER = "Example 1 (8, 48), 512^2", partial(first, "1b", 512)
_AGAIN = "A later solve of it", partial(again, "1b", 512)
_SPECIES = "Three species, 204^2", partial(first, "stiff chain", 204)
_CHANGED = "A change on 1 % of 1024^2, with the default stabilization", changed
_GRADIENT = "The gradient of 500 steps, 96^2", partial(differentiated, 96, 500)
_LOOP = "An own loop, 361^2, 200 steps", partial(looped, 200, 2, 361)
SHORTCUTS = {
    "Own element loop and pattern": Shortcut(
        *_FIRST, {"fem.system.is_simple": _never, "fem.system.has_simple_integrals": _never}
    ),
    "LU for a small problem": Shortcut(*_TINY, {"solver.direct_first._MOST_DOFS": 0}),
    "LAPACK in place of MUMPS for it": Shortcut(*_TINY, {"solver.lu._WIDEST": -1}),
    "Its coefficients checked on demand": Shortcut(
        *_TINY, {"problems.steady_operator.SteadyOperator.checks_on_demand": False}
    ),
    "ILU in its place for short steps": Shortcut(
        "A changing velocity, 70^2, 100 steps",
        partial(looped, 100, 2, 70, is_changing=True),
        {"solver.direct_first._SHORT_STEPS": 10**9},
    ),
    "An interface assembled on its own strip": Shortcut(
        "Two materials, 40^3",
        partial(on_new_meshes, "two solid materials", 40),
        {"fem.local_matrices._FEW": 0},
    ),
    "Remembered modules": Shortcut(
        *_TINY,
        {"fem.compiler.remembered_modules": contextlib.nullcontext},
    ),
    "Kernels for several cells at once": Shortcut(
        "A changing velocity, 35^3, 15 steps",
        partial(looped, 15, 3, 35, is_changing=True),
        {"fem.vectorized._LEAST_WORK": 10**18},
    ),
    "A sample of the coefficients": Shortcut(
        "Duct, P1, 32 across", partial(first, "duct", 32), {"fem.coefficients._SAMPLE": 10**18}
    ),
    "Assembly of the changed rows alone": Shortcut(
        *_CHANGED,
        {"fem.system.FineSystem.matrix_at": lambda fine, form, _: fine.matrices([form])[0]},
    ),
    "Congruent cells": Shortcut(
        *_SMALLER, {"multiscale.condensed.congruence._ENTRY_TOLERANCE": -1.0}
    ),
    "Shared bases": Shortcut(*_FIRST, {"multiscale.modes._ALIKE": -1.0}),
    "Kernels for the products with the basis": Shortcut(
        *_AGAIN,
        {"multiscale.basis.Basis.restrict": _restrict, "multiscale.basis.Basis.extend": _extend},
    ),
    "Aggregation for an easy problem": Shortcut(
        "A cylinder on graded cells",
        partial(first, "cylinder", 264),
        {"solver.choice._LEAST_EASY": 10**18},
    ),
    "Leaving aggregation after local changes": Shortcut(
        "Mild eddies, 512^2, with 20 changes on 1 %",
        partial(edited, 512, 20),
        {"solver.choice.Choice._follow_local_changes": _never},
    ),
    "ILU(1) as the smoother": Shortcut(
        "Hemker, a million unknowns",
        partial(first, "hemker", 672),
        {"solver.aggregation.needs_fill": _never},
    ),
    "Exact factors of the skeleton": Shortcut(
        "A pulsed source, 256^2, 500 steps",
        partial(stepped, "pulsed_source", 256, 500),
        {"solver.choice.direct_fits": _never},
    ),
    "Several vectors between two replays": Shortcut(
        "The sensors of a pulse with BDF2, 128^2, 1000 steps",
        partial(sensed, 128, 1000),
        {"stepping.window._BATCH": 10**9},
    ),
    "Decoupling of a stiff reaction": Shortcut(
        "Three species, 204^2, on the condensed engine",
        partial(first, "stiff chain", 204, engine="condensed"),
        {"solver.decoupling._STIFF": float("inf")},
    ),
    "Groups of species in turn": Shortcut(
        *_SPECIES, {"solver.species.groups_in_order": lambda fed: np.zeros(len(fed), np.int32)}
    ),
    "The factors of an earlier matrix": Shortcut(
        "A diffusion that grows by 1 %, in random eddies, 512^2",
        partial(swept, 512),
        {"solver.multiscale.Multiscale.renewal_share": lambda _: 0.0},
    ),
    "Constants factored out of a load": Shortcut(
        "A pulsing source, 256^2, 200 steps",
        partial(stepped, "from_rest", 256, 200, pulsing=True),
        {"fem.loads._MOST_TERMS": 0},
    ),
    "The load as a matrix product": Shortcut(*_LOOP, {"fem.loads._REPEATS": 0}),
    "A guess from the earlier solutions": Shortcut(*_LOOP, {"solver.guess.History.guess": _never}),
    "Polynomials for a gradient": Shortcut(
        *_GRADIENT, {"stepping.adjoint_polynomials.AdjointPolynomials.suit": _never}
    ),
    "Its assembly by colors": Shortcut(*_GRADIENT, {"problems.run_sources.PairSum": _EachPair}),
    "Richardson steps before GMRES": Shortcut(
        "An own loop at a Courant number of 5, 100 steps",
        partial(looped, 100, 2, 361, courant=5.0),
        {"solver.ilu.Ilu.iterate": Preconditioner.iterate},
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
    return np.minimum(once, reuse.least(*tasks, rounds=2 if min(once) > 2 else _ROUNDS)).tolist()


def shortcuts(output: Path) -> str:
    """Each shortcut beside the plain way."""
    rows = []
    for name, shortcut in SHORTCUTS.items():
        with_it, without = job(seconds, name)
        rows.append([name, shortcut.case, without / with_it])
    return table(["shortcut", "case", "time without it / with it"], rows)
