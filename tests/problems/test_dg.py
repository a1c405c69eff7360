"""Discontinuous spaces, against exact solutions and LU."""

import wems_dolfinx as wems
from wems_dolfinx.fem.dofs import describe_dofs

import numpy as np
import pytest
import ufl
from dolfinx import fem

from helpers import COMM, box, first_engines, gap, swirl
from plain_scheme import follow
from spaces import Euler, by_lu, errors, total
from support.gallery import random_eddies
from support.inside import algorithm_of
from support.mixtures import Kind, mixture, upwind


def stirred(cell, n, degree, diffusion=1e-4):
    V = box(cell, n)
    domain = V.mesh
    b = swirl(V) if diffusion is None or cell == "interval" else random_eddies(domain, 1)
    diffusion = diffusion and fem.Constant(domain, diffusion)
    return mixture(domain, None, [Kind("DG", degree, diffusion, 0.5, 1.0)], b, {(0, 0): 0.1})


@pytest.mark.long
@first_engines
@pytest.mark.parametrize(
    ("cell", "n", "degree", "diffusion"),
    [
        ("triangle", 48, 0, 1e-4),
        ("triangle", 32, 1, 1e-6),
        ("triangle", 32, 1, None),
        ("triangle", 16, 3, 1e-2),
        ("quadrilateral", 20, 2, 1e-4),
        ("interval", 200, 2, 1e-3),
        ("tetrahedron", 7, 1, 1e-3),
        ("hexahedron", 12, 0, None),
    ],
)
def test_upwind_dg_gives_the_answer_of_lu(cell, n, degree, diffusion, engine):
    _, a, L, _ = stirred(cell, n, degree, diffusion)
    expected = by_lu(a, L).solve()
    for tol in 1e-3, 1e-7:
        problem = wems.MultiscaleProblem(a, L, tol=tol, engine=engine)
        assert errors(problem.solve(), expected).max() < 1e-10
        assert "direct" not in problem.report.engine


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_cross_holds_only_the_cells_that_stand_on_its_own_lines(cell):
    _, a, L, _ = stirred(cell, 32, 0)
    problem = wems.MultiscaleProblem(a, L, coarse=4)
    problem.solve()
    local = algorithm_of(problem).system.local
    widest = max((len(local.unknowns(each)) for each in local.stack), default=0)
    assert 28 <= max(COMM.allgather(widest)) <= 34  # four arms of 8


@pytest.mark.long
@pytest.mark.parametrize(
    ("degree", "diffusion"), [(0, None), (1, None), (1, 1.0), (2, 1.0), (3, 1.0)]
)
def test_dg_has_its_order_of_convergence(degree, diffusion):
    found = []
    for n in 12, 24:
        V = fem.functionspace(box("triangle", n).mesh, ("DG", degree))
        x, y = ufl.SpatialCoordinate(V.mesh)
        exact, b = ufl.sin(2 * x + 1) * ufl.cos(3 * y), ufl.as_vector([1.0, 0.4])
        source = ufl.dot(b, ufl.grad(exact)) + 13 * (diffusion or 0) * exact
        v, dx = ufl.TestFunction(V), ufl.dx(degree=2 * degree + 3)
        a, L = upwind(ufl.TrialFunction(V), v, Kind("DG", degree, diffusion), b, exact)
        u = wems.MultiscaleProblem(a, L + source * v * dx, tol=1e-9).solve()
        found.append(np.sqrt(total((u - exact) ** 2 * dx)))
    assert np.log2(found[0] / found[1]) == pytest.approx(degree + 1, abs=0.15)


def test_the_h1_error_is_the_broken_one_and_degree_0_has_none():
    domain = box("triangle", 8).mesh
    steps = fem.Function(fem.functionspace(domain, ("DG", 0)))
    steps.interpolate(lambda x: 1 + np.sin(9 * x[0]))
    u, reference = (fem.Function(fem.functionspace(domain, ("DG", 1))) for _ in range(2))
    reference.interpolate(lambda x: x[0])
    u.interpolate(steps)
    u.x.array[:] += 1.5 * reference.x.array
    assert wems.relative_errors(u, reference).h1 == pytest.approx(0.5)
    half = steps.copy()
    half.x.array[:] /= 2
    assert wems.relative_errors(half, steps) == pytest.approx((0.5, 0.0))


@pytest.mark.long
@pytest.mark.parametrize(
    ("cell", "n", "degree", "scheme"),
    [
        ("triangle", 24, 0, "euler"),
        ("triangle", 16, 2, "bdf2"),
        ("tetrahedron", 5, 1, "crank-nicolson"),
    ],
)
def test_dg_steps_in_time_within_tol(cell, n, degree, scheme):
    m, a, L, _ = stirred(cell, n, degree, 1e-3)
    point = (0.43, 0.52, 0.61)[: 2 + (cell == "tetrahedron")]
    hill = lambda x: np.exp(-20 * (x[0] - 0.4) ** 2)  # noqa: E731
    problem, _ = follow(m, a, L, [40], u0=hill, dt=0.01, scheme=scheme, outputs=[point])
    assert problem.report.fine_steps < 40


def test_dg_takes_both_preconditioners():
    _, a, L, _ = stirred("triangle", 24, 1)
    expected = by_lu(a, L).solve()
    assert gap(wems.precondition(by_lu(a, L)).solve(), expected) < 1e-10
    options = wems.preconditioner_options(expected.function_space) | {"ksp_rtol": 1e-10}
    problem = fem.petsc.LinearProblem(a, L, petsc_options=options, petsc_options_prefix="dg_")
    assert gap(problem.solve(), expected) < 1e-7
    assert problem.solver.getIterationNumber() < 10


@pytest.mark.long
@pytest.mark.parametrize(("n", "degree"), [(11, 1), (7, 2)])
def test_dg_in_a_fast_flow_stays_on_the_incomplete_engine(n, degree):
    domain = box("tetrahedron", n).mesh
    kind = Kind("DG", degree, fem.Constant(domain, 1e-8), source=1.0)
    _, a, L, _ = mixture(domain, None, [kind], random_eddies(domain, 3), {(0, 0): 1.0})
    problem = wems.MultiscaleProblem(a, L, engine="incomplete")
    assert errors(problem.solve(), by_lu(a, L).solve()).max() < 1e-10
    assert problem.report.engine == "incomplete"
    assert problem.report.iterations < 90


def test_plain_pivots_save_iterations_in_a_loop_with_dg(monkeypatch):
    loop = Euler(stirred("triangle", 24, 2, 1e-6), 1 / 24)
    counts = []
    for broken in (0,), ():
        monkeypatch.setattr(
            "wems_dolfinx.problems.client.describe_dofs",
            lambda fine, broken=broken: describe_dofs(fine)._replace(discontinuous=broken),
        )
        problem = wems.MultiscaleProblem(loop.a, loop.L)
        counts.append(0)

        def solve(problem=problem):
            u = problem.solve()
            counts[-1] += problem.report.iterations
            return u

        loop.assert_near_lu(loop.run(solve, 20)[0], 20)
        assert problem.report.engine == "ilu"
    assert counts[0] < 0.8 * counts[1]
