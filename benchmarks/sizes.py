"""Our time over that of the same script with MUMPS, from the smallest problems up."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import wems_dolfinx as wems
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem

from cases import as_if_large, clock
from jobs import job, table
from peers import MUMPS

_SIZES = 100, 300, 1000, 3000, 7000, 10_000, 30_000, 100_000, 300_000, 1_000_000
_LOOP_SIZES = 100, 300, 1000, 7000, 10_000
_STEPS = 40
_CACHE = Path(__file__).resolve().parents[1] / "output" / "cache" / "sizes"
_ENOUGH = 1.0  # seconds; a shorter pair of jobs is repeated
_CREATE = mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube
_prefixes = (f"size{j}_" for j in itertools.count())
Task = Callable[[], Any]


class Script:
    """A new mesh of simplices with about so many unknowns, and a flow through it."""

    def __init__(self, dimension: int, size: int, is_ours: bool) -> None:
        self.is_ours = is_ours
        cells = round(size ** (1 / dimension)) - 1
        self.domain = _CREATE[dimension - 1](MPI.COMM_WORLD, *[cells] * dimension)
        self.V = V = fem.functionspace(self.domain, ("Lagrange", 1))
        self.bcs = [fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
        self.u, self.v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.old = fem.Function(V)

    def transport(self, u: Any, diffusion: Any = 0.1) -> ufl.Form:
        """Return the terms of diffusion and of convection."""
        x = ufl.SpatialCoordinate(self.domain)
        last = x[len(x) - 1]
        b = ufl.as_vector([1 - last**2 / 2, x[0] * last, x[0] / 3][: len(x)])
        return ufl.dot(ufl.grad(u), diffusion * ufl.grad(self.v) + b * self.v) * ufl.dx(degree=2)

    def linear(self, a: ufl.Form, L: ufl.Form) -> Any:
        """Return our problem or that of DOLFINx."""
        kind = wems.MultiscaleProblem if self.is_ours else LinearProblem
        options: Any = {} if self.is_ours else {"petsc_options": MUMPS}
        return kind(a, L, bcs=self.bcs, petsc_options_prefix=next(_prefixes), **options)

    def solve(self) -> Task:
        """Return one steady solve."""
        a, L = self.transport(self.u), self.v * ufl.dx
        return lambda: self.linear(a, L).solve()

    def loop(self, diffusion: Any = 0.1, growth: float = 1.0) -> Task:
        """Return steps of implicit Euler."""
        a = 50 * self.u * self.v * ufl.dx + self.transport(self.u, diffusion)
        L = 50 * self.old * self.v * ufl.dx

        def task() -> None:
            problem = self.linear(a, L)
            for _ in range(_STEPS):
                self.domain.geometry.x[:, 0] *= growth
                self.old.x.array[:] = problem.solve().x.array

        return task

    def newton(self) -> Task:
        """Return one nonlinear solve."""
        F = self.transport(self.old, 0.1 * (1 + self.old**2)) - self.v * ufl.dx
        options = {"petsc_options": MUMPS | {"snes_error_if_not_converged": True}, "bcs": self.bcs}

        def task() -> None:
            problem = NonlinearProblem(F, self.old, petsc_options_prefix=next(_prefixes), **options)
            (wems.precondition(problem) if self.is_ours else problem).solve()

        return task


JOBS: dict[str, Callable[[Script], Task]] = {
    "One solve": Script.solve,
    "A loop with a fixed operator": Script.loop,
    "A loop whose diffusion lags": lambda script: script.loop(0.1 * (1 + script.old**2)),
    "A loop on a moving mesh": lambda script: script.loop(growth=1.01),
    "Newton's method": Script.newton,
}


def ratio(name: str, dimension: int, size: int) -> float:
    """Return our least time over that with MUMPS, as the two take turns."""
    warnings.simplefilter("ignore")

    def seconds(is_ours: bool, size: int) -> float:
        return clock(JOBS[name](Script(dimension, size, is_ours)))[1]

    with as_if_large():
        seconds(True, 100)
    times: list[list[float]] = []
    for is_ours in True, False:
        seconds(is_ours, 100)
    while not times or (np.sum(times) < _ENOUGH and len(times) < 9):
        times.append([seconds(is_ours, size) for is_ours in (True, False)])
    ours, plain = np.min(times, axis=0)
    return float(ours / plain)


def ratios(name: str, dimension: int, sizes: list[int]) -> list[float]:
    """Return the `ratio` for each size."""
    return [ratio(name, dimension, size) for size in sizes]


def _plot(path: Path, found: dict[int, list[float]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure((6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.axhline(1.0, color="gray", linewidth=0.8)
    for (dimension, values), marker in zip(found.items(), "os^", strict=True):
        axes.loglog(_SIZES, values, marker=marker, label=f"{dimension}-D")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="unknowns", ylabel="our time over that with MUMPS")
    axes.grid(which="both", alpha=0.2)
    axes.legend()
    figure.savefig(path, dpi=110)


def sizes(output: Path) -> str:
    """Single solves from 100 to a million unknowns, and small loops, beside MUMPS."""
    first, *others = JOBS
    # FFCx lists its whole cache for each of the peer's forms, so other suites must not fill it.
    timed = partial(job, ratios, variables={"XDG_CACHE_HOME": str(_CACHE)})
    found = {d: timed(first, d, _SIZES) for d in (1, 2, 3)}
    _plot(output / "sizes.png", found)
    rows = [[name, f"{d}-D", *timed(name, d, _LOOP_SIZES)] for name in others for d in (1, 2, 3)]
    rows[:0] = [
        [first, f"{d}-D", *(each[_SIZES.index(size)] for size in _LOOP_SIZES)]
        for d, each in found.items()
    ]
    return table(["job", "mesh", *(f"{size:,}" for size in _LOOP_SIZES)], rows)
