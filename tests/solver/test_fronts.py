"""Loops that amplify what a solve leaves ahead of a front, or need its sign, against LU."""

import wems_dolfinx as wems
from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from ufl import dot, dx, grad

from helpers import COMM, box, field
from plate import largest
from spaces import DIRECT, by_lu

pytestmark = [
    pytest.mark.usefixtures("both_solvers"),
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore:The forms are not stabilized"),
]
LUMPED = dx(scheme="vertex", degree=1)
SOLVERS = {
    "default": wems.MultiscaleProblem,
    "condensed": lambda a, L: wems.MultiscaleProblem(a, L, engine="condensed"),
    "incomplete": lambda a, L: wems.MultiscaleProblem(a, L, engine="incomplete"),
    "precondition": lambda a, L: wems.precondition(by_lu(a, L)),
}
every_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)


def split(V, solver, diffusion, react, steps, speed=0.0, sign=1.0):
    """Yield the states of a monotone scheme, with kinetics at the nodes between its steps."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    old = field(V, lambda x: sign * (x[:2] < 0.1).all(axis=0))
    diffusion, speed = fem.Constant(V.mesh, diffusion), fem.Constant(V.mesh, speed)
    a = u * v * LUMPED + (diffusion * dot(grad(u), grad(v)) + speed * u.dx(0) * v) * dx
    problem = solver(a, old * v * LUMPED)
    for _ in range(steps):
        old.x.array[:] = sign * react(sign * problem.solve().x.array)
        yield sign * old.x.array


def logistic(c):
    gain = np.exp(2.0)
    return c * gain / (1 + c * (gain - 1))


def assert_follows_lu(V, solver, diffusion, steps, bound, **more):
    *_, ours = split(V, solver, diffusion, logistic, steps, **more)
    *_, right = split(V, by_lu, diffusion, logistic, steps, **more)
    assert 0.1 < COMM.allreduce(right.sum()) / COMM.allreduce(len(right)) < 0.95
    assert largest(ours - right) < bound


@every_solver
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_front_that_amplifies_by_1e17_is_that_of_lu(solver, sign):
    assert_follows_lu(box("triangle", 64), solver, 1.5e-4, 20, 1e-4, sign=sign)


@every_solver
def test_noise_far_ahead_of_a_slow_front_does_not_ignite(solver):
    """Over these steps the kinetics amplify by 1e34."""
    assert_follows_lu(box("triangle", 96), solver, 4e-5, 40, 1e-3)


@pytest.mark.slow
def test_noise_upstream_of_a_front_does_not_ignite_in_long_steps():
    domain = mesh.create_rectangle(COMM, [[0, 0], [8, 0.125]], [2048, 32])
    V = fem.functionspace(domain, ("P", 1))
    assert_follows_lu(V, wems.MultiscaleProblem, 2e-3, 40, 1e-3, speed=-0.05)


@every_solver
@pytest.mark.parametrize(("cell", "n"), [("triangle", 48), ("interval", 400)])
@pytest.mark.parametrize("diffusion", [1e-5, 4e-4])
def test_a_monotone_scheme_stays_non_negative(solver, cell, n, diffusion):
    runs = [
        list(split(box(cell, n), each, diffusion, lambda c: c / (1 + 0.1 * np.sqrt(c)), 12))
        for each in (solver, by_lu)
    ]
    assert COMM.allreduce(np.min(runs[0], initial=0.0), MPI.MIN) == 0
    assert largest(runs[0][-1] - runs[1][-1]) < 1e-12


def test_the_negative_values_of_a_scheme_that_is_not_monotone_stay():
    V = box("triangle", 32)
    u, v, old = ufl.TrialFunction(V), ufl.TestFunction(V), field(V, lambda x: 1.0 * (x[0] < 0.3))
    a, L = (u * v + 1e-5 * dot(grad(u), grad(v))) * dx, old * v * LUMPED
    right = by_lu(a, L).solve().x.array
    assert COMM.allreduce(right.min(initial=0.0), MPI.MIN) < -0.01
    assert largest(wems.MultiscaleProblem(a, L).solve().x.array - right) < 1e-14


@pytest.mark.parametrize("is_implicit", [False, True])
def test_fisher_s_front_keeps_its_speed(is_implicit):
    domain = mesh.create_rectangle(COMM, [(0, 0), (100, 5)], [160, 8])
    V = fem.functionspace(domain, ("P", 1))
    w, v, dt = ufl.TrialFunction(V), ufl.TestFunction(V), 0.5 if is_implicit else 1.0
    found = []
    for is_ours in (False, True):
        old = field(V, lambda x: 1.0 * (x[0] < 5))
        if is_implicit:
            u = old.copy()
            F = ((u - old - dt * u * (1 - u)) * v + dt * dot(grad(u), grad(v))) * dx
            options = DIRECT | {"snes_rtol": 1e-12, "snes_error_if_not_converged": True}
            problem = NonlinearProblem(F, u, petsc_options_prefix="fisher_", petsc_options=options)
            problem = wems.precondition(problem) if is_ours else problem
        else:
            forms = (w * v + dt * dot(grad(w), grad(v))) * dx, (old + dt * old * (1 - old)) * v * dx
            problem = (wems.MultiscaleProblem if is_ours else by_lu)(*forms)
        for _ in range(40):
            old.x.array[:] = problem.solve().x.array
        found.append(old.x.array)
    assert largest(found[1] - found[0]) < 1e-6
