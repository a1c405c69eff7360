"""What other people's scripts pass to `LinearProblem`, ask of it, and do to PETSc's objects."""

import inspect

import wems_dolfinx as wems

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from petsc4py import PETSc

from helpers import COMM, box, dirichlet, field, gap, space, standard
from spaces import LU, by_lu, periodic, three

pytestmark = pytest.mark.usefixtures("both_solvers")
NEWTON = {"snes_error_if_not_converged": True, "snes_rtol": 1e-12}


def assert_alike(first, second, share=1e-12):
    assert (first - second).norm() <= share * second.norm()


def test_all_arguments_and_members_of_the_installed_linear_problem_exist():
    theirs, ours = (
        inspect.signature(c).parameters for c in (LinearProblem, wems.MultiscaleProblem)
    )
    for name, parameter in theirs.items():
        assert ours[name].kind == parameter.kind
        assert parameter.default is parameter.empty or ours[name].default == parameter.default
    a, L, bcs = standard()
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    public = [name for name in dir(by_lu(a, L, bcs)) if not name.startswith("_")]
    assert [name for name in public if not hasattr(problem, name)] == []
    assert problem.P_mat is None and problem.preconditioner is None


def test_x_and_the_matrix_of_p_follow_each_solve():
    a, L, bcs = standard()
    scale = fem.Constant(space(a).mesh, 2.0)
    arguments = {"bcs": bcs, "P": scale * a, "petsc_options_prefix": "p_"}
    problem = wems.MultiscaleProblem(a, scale * L, **arguments)
    expected = LinearProblem(a, scale * L, **arguments, petsc_options={"ksp_rtol": 1e-14})
    x, matrix = problem.x, problem.P_mat
    for scale.value in 2.0, 3.0:
        expected.solve()
        u = problem.solve()
        assert_alike(x, expected.x, 1e-9)
        assert_alike(matrix, expected.P_mat)
        with x.localForm() as local:
            assert np.array_equal(local.array, u.x.array)
    assert problem.preconditioner.rank == 2


@pytest.mark.parametrize("which", ["a", "L", "a L"])
def test_compiled_forms_see_their_constants_and_functions(which):
    V = box("triangle", 16)
    k, old = fem.Constant(V.mesh, 0.1), field(V, lambda x: x[1])
    a, L = wems.convection_diffusion(V, diffusion=k, velocity=(1, 0.5), source=k * old, reaction=1)
    given = [
        fem.form(form) if name in which else form for name, form in zip("aL", (a, L), strict=True)
    ]
    problem = wems.MultiscaleProblem(*given, bcs=[dirichlet(V)], u=fem.Function(V))
    expected = by_lu(a, L, [dirichlet(V)])
    for step in range(6):
        k.value = 0.1 * (1 + step // 3)
        assert gap(problem.solve(), expected.solve()) < 1e-10
        old.x.array[:] += problem.u.x.array
    assert (
        gap(problem.solve_many([fem.form(L + L)])[0], by_lu(a, L + L, [dirichlet(V)]).solve())
        < 1e-10
    )
    with pytest.raises(TypeError, match="needs UFL forms"):
        problem.gradient(problem.u * ufl.dx, [k])


def test_compiled_lists_are_solved_and_need_u():
    _, a, L, bcs = three("lists", n=12)
    expected = by_lu(a, L, bcs).solve()
    with pytest.raises(TypeError, match="pass the function for the solution as `u`"):
        wems.MultiscaleProblem(fem.form(a), fem.form(L), bcs=bcs)
    u = [fem.Function(each.function_space) for each in expected]
    wems.MultiscaleProblem(fem.form(a), fem.form(L), bcs=bcs, u=u).solve()
    assert max(map(gap, u, expected)) < 1e-10
    with pytest.raises(ValueError, match="must be a linear form"):
        wems.MultiscaleProblem(fem.form(a[0][0]), fem.form(a[0][0]), u=u[0])


def test_the_solver_answers_or_points_to_precondition(capfd):
    a, L, bcs = standard()
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    problem.solve()
    assert problem.solver.is_converged and not problem.solver.is_diverged
    problem.solver.view()
    assert "fine dimension" in COMM.bcast(capfd.readouterr().out)
    for name in "getPC", "setFromOptions", "setMonitor", "solve":
        with pytest.raises(AttributeError, match="precondition"):
            getattr(problem.solver, name)
    with pytest.raises(AttributeError, match="precondition"):
        problem.solver.rtol = 1e-8


def test_with_a_constraint_the_system_is_that_of_dolfinx_mpc():
    V = box("triangle", 12)
    bcs = [dirichlet(V, 0.0, lambda x: x[0] < 1e-9)]
    a, L = wems.convection_diffusion(V, diffusion=0.1, velocity=(1, 0.5), source=1.0)
    mpc = periodic(V, [1], bcs)
    expected, problem = by_lu(a, L, bcs, mpc), wems.MultiscaleProblem(a, L, bcs=bcs, mpc=mpc)
    assert gap(problem.solve(), expected.solve()) < 1e-10
    assert_alike(problem.A, expected.A)
    assert_alike(problem.b, expected.b)


def insulated(cell="triangle"):
    """Return forms whose solution is cos(pi x) / pi^2, up to a constant."""
    V = box(cell, 24, 2)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    return ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.cos(ufl.pi * x[0]) * v * ufl.dx


@pytest.mark.parametrize("call", ["precondition", "swap"])
@pytest.mark.parametrize("as_vector", [False, True])
def test_an_attached_null_space_is_used(call, as_vector):
    a, L = insulated()
    problem = wems.MultiscaleProblem(a, L) if call == "swap" else wems.precondition(by_lu(a, L))
    ones = problem.b.duplicate()
    ones.set(1.0)
    ones.normalize()
    given = {"vectors": [ones]} if as_vector else {"constant": True}
    problem.A.setNullSpace(PETSc.NullSpace().create(**given, comm=COMM))
    u = problem.solve_many([L])[0] if call == "swap" and as_vector else problem.solve()
    assert gap(u, field(space(a), lambda x: np.cos(np.pi * x[0]) / np.pi**2)) < 1e-4
    assert abs(u.x.petsc_vec.sum()) < 1e-10 and problem.solver.getConvergedReason() > 0


def test_a_null_space_serves_newtons_method():
    a, L = insulated("interval")
    u, v = field(space(a), lambda x: 1 + 0 * x[0]), a.arguments()[0]
    F = (1 + u.dx(0) ** 2) * u.dx(0) * v.dx(0) * ufl.dx - L
    problem = wems.precondition(
        NonlinearProblem(F, u, petsc_options_prefix="n_", petsc_options=NEWTON)
    )
    problem.A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=COMM))
    problem.solve()
    assert problem.b.norm() < 1e-11 and problem.x.sum() == pytest.approx(problem.x.size)


def test_monitors_and_the_history_get_the_true_residuals():
    problem, seen = wems.precondition(by_lu(*standard())), []
    problem.solver.setMonitor(lambda _, *step: seen.append(step))
    problem.solver.setConvergenceHistory(reset=True)
    for _ in range(2):
        seen.clear()
        problem.solve()
    counts, norms = zip(*seen, strict=True)
    assert counts == (0, problem.solver.getIterationNumber())
    assert list(problem.solver.getConvergenceHistory()) == list(norms)
    assert norms[0] == problem.b.norm() and norms[1] < 1e-12 * norms[0]


def test_newtons_method_with_bounds_and_a_whole_matrix_works():
    found = []
    for wrap in wems.precondition, lambda same: same:
        V = box("triangle", 12)
        u, v = fem.Function(V), ufl.TestFunction(V)
        F = (ufl.dot(ufl.grad(u), ufl.grad(v)) - 10 * v) * ufl.dx
        options = LU | NEWTON | {"snes_type": "vinewtonssls"}
        problem = NonlinearProblem(
            F, u, bcs=[dirichlet(V)], petsc_options_prefix="b_", petsc_options=options
        )
        low, high = problem.x.duplicate(), problem.x.duplicate()
        low.set(-1.0)
        high.set(0.5)
        problem.solver.setVariableBounds(low, high)
        found.append(wrap(problem).solve())
    assert gap(*found) < 1e-8 and found[0].x.petsc_vec.max()[1] == pytest.approx(0.5)


def with_idle_species(cell, equation, source):
    domain = box(cell, 12).mesh
    W = fem.functionspace(domain, basix.ufl.mixed_element([basix.ufl.element("P", cell, 1)] * 2))
    (u, w), (p, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (ufl.dot(ufl.grad(u), ufl.grad(p)) + w * p) * ufl.dx
    if equation != "empty":
        k = ufl.conditional(ufl.SpatialCoordinate(domain)[0] < 0.5, 1.0, 0.0)
        a += (k * w * q if equation == "partial" else ufl.dot(ufl.grad(w), ufl.grad(q))) * ufl.dx
    L = (p + fem.Constant(domain, source) * q) * ufl.dx
    return a, L, [dirichlet(W.sub(0), 1.0, lambda x: x[0] < 1e-9)]


@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron"])
@pytest.mark.parametrize("equation", ["diffusion", "empty", "partial"])
def test_a_species_with_no_data_and_no_load_stays_zero(cell, equation):
    a, L, bcs = with_idle_species(cell, equation, 0.0)
    for problem in wems.MultiscaleProblem(a, L, bcs=bcs), wems.precondition(by_lu(a, L, bcs)):
        first, second = (each.collapse() for each in problem.solve().split())
        assert gap(first, field(first.function_space, lambda x: 1 + x[0] - x[0] ** 2 / 2)) < 2e-3
        assert not second.x.array.any()
    a, L, bcs = with_idle_species(cell, equation, 1.0)
    with pytest.raises(ValueError, match="singular"):
        wems.MultiscaleProblem(a, L, bcs=bcs).solve()


def test_a_multiplier_for_the_mean_is_sent_to_mean():
    a, L = insulated()
    V = space(a)
    R = fem.functionspace(V.mesh, basix.ufl.real_element(V.mesh.basix_cell(), ()))
    r, s, (v, u) = ufl.TrialFunction(R), ufl.TestFunction(R), a.arguments()
    rows = [[a, r * v * ufl.dx], [u * s * ufl.dx, None]]
    loads = [L, fem.Constant(V.mesh, 0.0) * s * ufl.dx]
    with pytest.raises(ValueError, match="pass `mean`"):
        wems.MultiscaleProblem(rows, loads)
    with pytest.raises(ValueError, match="pass `mean`"):
        wems.precondition(by_lu(rows, loads))


@pytest.mark.parametrize("is_compiled", [False, True])
def test_stokes_is_refused_with_a_preconditioner_too(is_compiled):
    domain = box("triangle", 4).mesh
    spaces = fem.functionspace(domain, ("P", 2, (2,))), fem.functionspace(domain, ("P", 1))
    (u, p), (v, q) = map(ufl.TrialFunction, spaces), map(ufl.TestFunction, spaces)
    a = [[ufl.inner(u, v) * ufl.dx, p * ufl.div(v) * ufl.dx], [q * ufl.div(u) * ufl.dx, None]]
    P = [[a[0][0], None], [None, p * q * ufl.dx]]
    with pytest.raises(ValueError, match="saddle point"):
        wems.MultiscaleProblem(fem.form(a) if is_compiled else a, [v[0] * ufl.dx, q * ufl.dx], P=P)
