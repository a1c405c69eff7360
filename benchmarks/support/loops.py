"""Time loops and Newton's method as users write them, for the tests and the benchmarks."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from support import gallery


@dataclass
class Loop:
    """The forms of a theta scheme, whose load holds the `old` state.

    Attributes:
        update: Sets the data for the step of a number, which starts at 1.
        is_changing: Whether that changes `a`.
    """

    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]
    old: fem.Function
    update: Callable[[int], Any]
    is_changing: bool

    def states(self, solve: Callable[[], fem.Function], steps: int) -> Iterator[np.ndarray]:
        """Yield the old state's array after each step."""
        for step in range(1, steps + 1):
            self.update(step)
            self.old.x.array[:] = solve().x.array
            yield self.old.x.array


def stirred(
    dimension: int,
    cells: int,
    is_changing: bool = False,
    courant: float = 1.0,
    theta: float = 0.5,
    diffusion: float = 1e-4,
    degree: int = 1,
) -> Loop:
    """Return a hill in a vortex on simplices, with SUPG, between walls at zero.

    The velocity is a function, of speed 1. If it `is_changing`, a second pair of vortices comes and
    goes every 100 steps.
    """
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    domain = create(MPI.COMM_WORLD, *[cells] * dimension)
    V = fem.functionspace(domain, ("Lagrange", degree))

    def vortices(count: int) -> fem.Function:
        def flow(x: np.ndarray) -> np.ndarray:
            s, t = np.pi * count * x[0], np.pi * x[1]
            along = np.sin(s) ** 2 * np.sin(2 * t) / count, -(np.sin(t) ** 2) * np.sin(2 * s)
            return np.array([*along, 0.2 * np.sin(2 * s)][:dimension])

        return gallery.field(domain, ("Lagrange", 1, (dimension,)), flow)

    b, first, second = vortices(1), vortices(1), vortices(2)
    center = np.array([0.5, 0.75, 0.5])[:dimension, None]
    old = fem.Function(V)
    old.interpolate(lambda x: np.exp(-((x[:dimension] - center) ** 2).sum(axis=0) / 0.1**2))
    dt, eps = fem.Constant(domain, courant / cells), fem.Constant(domain, diffusion)
    u, v, h = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.CellDiameter(domain)
    tau = 1 / ufl.sqrt((2 / dt) ** 2 + 4 * ufl.dot(b, b) / h**2 + (12 * eps / h**2) ** 2)
    middle = theta * u + (1 - theta) * old
    rest = (u - old) / dt + ufl.dot(b, ufl.grad(middle))
    F = rest * (v + tau * ufl.dot(b, ufl.grad(v))) + eps * ufl.dot(ufl.grad(middle), ufl.grad(v))
    F *= ufl.dx(degree=2 * degree)

    def update(step: int) -> None:
        if is_changing:
            share = np.sin(np.pi * step / 100) ** 2 / 2
            b.x.array[:] = (1 - share) * first.x.array + share * second.x.array

    walls = gallery.fixed(V, 0.0, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.5 - 1e-9)
    return Loop(ufl.lhs(F), ufl.rhs(F), [walls], old, update, is_changing)


def heated(cells: int) -> tuple[ufl.Form, fem.Function, list[fem.DirichletBC]]:
    """Return the residual, unknown and walls for random eddies whose conductivity grows with u."""
    case = gallery.flow("random", 1e-3, cells)
    V = case.a.arguments()[0].ufl_function_space()
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = ufl.action(case.a, u) - case.L
    return F + 1e-6 * u**2 * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=3), u, case.bcs
