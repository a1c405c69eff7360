"""`precondition` gives DOLFINx's own problems the solutions that they have with LU."""

import gc
import itertools
import logging
import weakref

import wems_dolfinx as wems
from wems_dolfinx.baselines import fine_solution

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from petsc4py import PETSc

from helpers import COMM, box, dirichlet, gap, space, standard, swirl

pytestmark = pytest.mark.long
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
PREFIXES = (f"own{j}_" for j in itertools.count())  # DOLFINx leaves a problem's options behind


def heated(V, rate=0.0, growth=1.0, **options):
    """Return a problem with LU whose conductivity grows with u, and its old state."""
    u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    rate, growth = fem.Constant(V.mesh, rate), fem.Constant(V.mesh, growth)
    F = 0.03 * (1 + growth * u**2) * ufl.dot(ufl.grad(u), ufl.grad(v))
    F += (rate * (u - old) + ufl.dot(swirl(V), ufl.grad(u)) - 1) * v
    arguments = {"bcs": [dirichlet(V, 0.5)], "petsc_options": LU | {"snes_rtol": 1e-10} | options}
    problem = NonlinearProblem(
        F * ufl.dx(degree=3), u, petsc_options_prefix=next(PREFIXES), **arguments
    )
    return problem, old


@pytest.mark.parametrize(
    ("cell", "n", "degree"), [("triangle", 24, 2), ("hexahedron", 14, 1), ("interval", 2, 1)]
)
def test_newton_takes_the_steps_that_it_takes_with_lu(cell, n, degree):
    V = box(cell, n, degree)
    (direct, _), (problem, _) = heated(V), heated(V, snes_linesearch_type="bt", snes_max_it=17)
    newton = problem.solver.getTolerances()
    assert wems.precondition(problem) is problem
    assert gap(problem.solve(), direct.solve()) < 1e-10
    assert problem.solver.getConvergedReason() > 0
    assert problem.solver.getIterationNumber() <= direct.solver.getIterationNumber() + 1
    assert problem.solver.getLinearSolveIterations() > 0
    assert problem.solver.getKSP().getPC().getType() == "none"
    assert problem.solver.getTolerances() == newton
    assert problem.solver.getLineSearch().getType() == "bt"


@pytest.mark.parametrize(("rate", "most_builds"), [(100.0, 0), (0.01, 8)])
def test_factors_are_kept_over_the_steps_in_time(rate, most_builds, caplog):
    V = box("quadrilateral", 96)
    pairs = heated(V, rate, 0.1), heated(V, rate, 0.1)
    problem = wems.precondition(pairs[1][0])
    solve_count = 0
    with caplog.at_level(logging.INFO, "wems_dolfinx"):
        for _ in range(6):
            for each, old in pairs:
                old.x.array[:] = each.solve().x.array
            solve_count += problem.solver.getIterationNumber()
    assert gap(problem.u, pairs[0][0].u) < 1e-10
    builds = COMM.bcast(sum("built" in each for each in caplog.messages))
    assert builds <= most_builds < solve_count


@pytest.mark.parametrize(
    "options", [{"snes_type": "ksponly"}, {"snes_max_it": 1}, {}, {"snes_ksp_ew": True}]
)
def test_a_linear_equation_takes_one_step(options):
    V = box("triangle", 32)
    direct, problem = heated(V, growth=0.0)[0], heated(V, growth=0.0, **options)[0]
    assert gap(wems.precondition(problem).solve(), direct.solve()) < 1e-10
    assert problem.solver.getConvergedReason() > 0
    assert problem.solver.getIterationNumber() == 1 or "snes_ksp_ew" in options


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_a_linear_problem_follows_its_matrix_and_its_walls(cell):
    V = box(cell, 10)
    k = fem.Constant(V.mesh, 0.05)
    a, L = wems.convection_diffusion(V, diffusion=k, velocity=swirl(V), source=1.0)
    bcs = [dirichlet(V, 283.0)]
    problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="l_", petsc_options=LU)
    wems.precondition(wems.precondition(problem))
    for k.value, walls in (
        (0.05, bcs),
        (0.051, bcs),
        (5.0, [dirichlet(V, 1.0, lambda x: x[0] == 0)]),
    ):
        problem.bcs = walls
        assert gap(problem.solve(), fine_solution(a, L, walls)) < 1e-12
        assert problem.solver.getConvergedReason() > 0 < problem.solver.getIterationNumber()


@pytest.mark.parametrize(
    ("fault", "raises"),
    [("singular", False), ("singular", True), ("not finite", False)],
)
def test_a_linear_solve_that_fails_is_reported_as_in_petsc(fault, raises):
    a, L, bcs = standard(n=48)
    factor = fem.Constant(space(a).mesh, np.nan if fault == "not finite" else 1.0)
    options = {"ksp_error_if_not_converged": raises}
    bcs = [] if fault == "singular" else bcs
    problem = LinearProblem(
        factor * a, L, bcs=bcs, petsc_options_prefix=next(PREFIXES), petsc_options=options
    )
    wems.precondition(problem)
    cause = "singular" if fault == "singular" else "NaN"
    if raises:
        with pytest.raises(PETSc.Error) as caught:
            problem.solve()
        assert cause in str(caught.value.__cause__)
    else:
        with pytest.warns(UserWarning, match=cause):
            assert not np.isfinite(problem.solve().x.array).any()
    assert problem.solver.getConvergedReason() < 0


def test_newton_stops_after_a_linear_solve_that_fails():
    problem, _ = heated(box("triangle", 48), ksp_type="gmres", ksp_max_it=1)
    wems.precondition(problem).solve()
    assert problem.solver.getConvergedReason() == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE
    assert np.isfinite(problem.u.x.array).all()


def test_what_it_cannot_serve_is_refused_and_left_as_it_was():
    a, L, bcs = standard()
    with pytest.raises(TypeError, match="not a MultiscaleProblem"):
        wems.precondition(wems.MultiscaleProblem(a, L, bcs=bcs))
    W = fem.functionspace(space(a).mesh, ("RT", 1))
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    forms = ufl.dot(u, v) * ufl.dx, v[0] * ufl.dx
    problem = LinearProblem(*forms, petsc_options_prefix="r_", petsc_options=LU)
    with pytest.raises(ValueError, match="Lagrange"):
        wems.precondition(problem)
    assert problem.solver.getPC().getType() == "lu"


def test_a_dropped_problem_is_freed():
    problem = wems.precondition(heated(box("triangle", 8))[0])
    problem.solve()
    alive = weakref.ref(problem)
    del problem
    gc.collect()
    assert alive() is None


def test_the_preconditioner_follows_a_change_of_its_options():
    a, L, bcs = standard()
    options = wems.preconditioner_options(space(a), coarse=4) | {"ksp_type": "preonly"}
    del options["ksp_gmres_restart"]
    results = []
    for first, last in (0, 0), (0, 3), (3, 3):
        given = options | {"pc_wems_level": first}
        problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="level_", petsc_options=given)
        problem.solve()
        PETSc.Options()["level_pc_wems_level"] = last
        problem.solver.setFromOptions()
        del PETSc.Options()["level_pc_wems_level"]
        results.append(problem.solve().x.array.copy())
    low, changed, high = results
    assert np.allclose(changed, high, rtol=0, atol=1e-12)
    assert space(a).mesh.comm.allreduce(not np.allclose(low, high, rtol=0, atol=1e-9))
