"""What scripts may rely on from PETSc, DOLFINx and FFCx holds with our solver too."""

import itertools

import wems_dolfinx as wems
from wems_dolfinx.baselines import fine_solution

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from petsc4py import PETSc
from ufl import dot, dx, grad

from helpers import COMM, box, dirichlet, gap
from spaces import DIRECT, by_lu, three

PREFIXES = (f"contract{j}_" for j in itertools.count())
Reason = PETSc.KSP.ConvergedReason


def slab(n=32):
    """Return a conductivity k, and a problem whose solution is `5 x (1 - x) / k` at the nodes."""
    V = box("quadrilateral", n)
    k, u, v = fem.Constant(V.mesh, 1.0), ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [dirichlet(V, 0.0, lambda x: np.abs(x[0] - 0.5) > 0.499)]
    return k, k * dot(grad(u), grad(v)) * dx, 10 * v * dx, bcs


def linear(options=None, **more):
    k, a, L, bcs = slab()
    arguments = {"petsc_options_prefix": next(PREFIXES), "petsc_options": options} | more
    return k, LinearProblem(a, L, bcs=bcs, **arguments)


def newton(options, is_held=True):
    k, a, L, bcs = slab()
    v = a.arguments()[0]
    u = fem.Function(v.ufl_function_space())
    F = ((k + u**2) * dot(grad(u), grad(v)) + u.dx(0) * v) * dx - L
    prefix = next(PREFIXES)
    return NonlinearProblem(
        F, u, bcs=bcs if is_held else [], petsc_options_prefix=prefix, petsc_options=options
    )


@pytest.mark.parametrize("norm", ["none", "natural"])
def test_the_norm_type_of_the_replaced_solver_does_not_matter(norm):
    _, problem = linear({"ksp_type": "cg", "pc_type": "jacobi", "ksp_norm_type": norm})
    wems.precondition(problem).solve()
    assert problem.x.max()[1] == pytest.approx(1.25, rel=1e-12)


def test_a_new_matrix_at_the_address_of_an_old_one_is_read():
    k, problem = linear()
    wems.precondition(problem).solve()
    for k.value in np.arange(1.0, 13.0):
        matrix = petsc.assemble_matrix(problem.a, bcs=problem.bcs)
        matrix.assemble()
        problem.solver.setOperators(matrix)
        problem.solver.solve(problem.b, problem.x)
        assert problem.x.max()[1] == pytest.approx(1.25 / k.value, rel=1e-12)
        problem.solver.reset()
        matrix.destroy()


def test_a_change_that_petsc_does_not_count_is_not_called_converged(monkeypatch):
    k, problem = linear()
    wems.precondition(problem).solve()
    monkeypatch.setattr("wems_dolfinx.ksp.LinearSolver._read", lambda *_: None)
    k.value = 2.0
    with pytest.warns(UserWarning, match="not the one that has been read"):
        problem.solve()
    assert problem.solver.getConvergedReason() < 0


@pytest.mark.parametrize("when", ["after", "within"])
def test_a_solve_of_the_user_s_own_beside_newton_s_is_exact(when):
    problem = wems.precondition(newton({}))
    residuals = []

    def sensitivity(*_):
        if problem.solver.getIterationNumber():
            b, x = problem.b.duplicate(), problem.b.duplicate()
            b.set(1.0)
            problem.solver.getKSP().solve(b, x)
            residuals.append((b - problem.A @ x).norm() / b.norm())

    if when == "within":
        problem.solver.setMonitor(sensitivity)
    problem.solve()
    sensitivity()
    assert max(residuals) < 1e-11


def test_options_that_are_read_again_leave_our_solver_in_place():
    problem = wems.precondition(newton(DIRECT))
    database = PETSc.Options(problem.solver.getOptionsPrefix())
    for name, value in DIRECT.items():
        database[name] = value
    problem.solver.setFromOptions()
    ksp = problem.solver.getKSP()
    assert (ksp.getType(), ksp.getPC().getType()) == ("python", "none")
    assert gap(problem.solve(), newton(DIRECT).solve()) < 1e-10


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"ksp_rtol": 1e-14}, Reason.DIVERGED_MAX_IT),
        ({"ksp_rtol": 1e-14, "ksp_converged_maxits": True}, Reason.CONVERGED_ITS),
        ({"ksp_rtol": 0.9}, Reason.CONVERGED_RTOL),
    ],
)
def test_a_capped_iteration_returns_its_iterate_and_petsc_s_verdict(options, reason, monkeypatch):
    monkeypatch.setattr("wems_dolfinx.solver.choice._STIFFEST", 0)
    _, problem = linear({"ksp_max_it": 1} | options)
    wems.precondition(problem).solve()
    assert problem.x.max()[1] == pytest.approx(1.25, rel=0.1)
    assert (problem.solver.getIterationNumber(), problem.solver.getConvergedReason()) == (1, reason)
    rest = problem.b - problem.A @ problem.x
    assert problem.solver.getResidualNorm() == pytest.approx(rest.norm())


def test_newton_goes_on_with_capped_iterations_if_it_is_asked_to():
    options = {"ksp_max_it": 3, "snes_max_linear_solve_fail": 1000, "snes_max_it": 200}
    problem = wems.precondition(newton(options | {"snes_rtol": 1e-10}))
    assert gap(problem.solve(), newton(DIRECT | {"snes_rtol": 1e-10}).solve()) < 1e-7
    assert problem.solver.getConvergedReason() > 0


def test_an_error_from_newton_s_method_has_its_cause():
    problem = wems.precondition(newton({"snes_error_if_not_converged": True}, is_held=False))
    with pytest.raises(PETSc.Error) as caught:
        problem.solve()
    assert "singular" in str(caught.value.__cause__)


@pytest.mark.parametrize("kind", ["sbaij", "is"])
def test_a_matrix_that_cannot_be_read_is_refused_at_the_call(kind):
    with pytest.raises(ValueError, match=f'type ".*{kind}"'):
        wems.precondition(linear(kind=kind)[1])


@pytest.mark.parametrize("kind", ["baij", "dense"])
def test_other_kinds_of_matrix_are_read(kind):
    _, problem = linear()
    wems.precondition(problem).solve()
    problem.solver.setOperators(problem.A.convert(kind, PETSc.Mat()))
    problem.solver.solve(2 * problem.b, problem.x)
    assert problem.x.max()[1] == pytest.approx(2.5, rel=1e-12)


def test_newton_on_a_part_of_the_matrix_is_refused_at_the_call():
    with pytest.raises(ValueError, match="vinewtonrsls"):
        wems.precondition(newton({"snes_type": "vinewtonrsls"}))


@pytest.mark.parametrize("way", ["blocked", "mixed", "lists"])
def test_dolfinx_can_assemble_into_the_vector_b(way):
    _, a, L, bcs = three(way, n=6)
    found = []
    for problem in (by_lu(a, L, bcs), wems.MultiscaleProblem(a, L, bcs=bcs)):
        with problem.b.localForm() as local:
            local.set(0)
        petsc.assemble_vector(problem.b, problem.L)
        problem.b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        found.append(problem.b.array.copy())
    assert found[1] == pytest.approx(found[0], abs=1e-15)


@pytest.mark.parametrize("side", ["+", "-"])
def test_a_facet_rule_without_symmetry_has_the_points_that_dolfinx_gives_it(side):
    V = fem.functionspace(box("triangle", 12).mesh, ("DG", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    points, weights = np.array([[0.0], [2 / 3]]), np.array([0.25, 0.75])
    rule = {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}
    L = ufl.sin(40 * ufl.SpatialCoordinate(V.mesh)[0]) * v(side) * ufl.dS(metadata=rule)
    assert (
        gap(wems.MultiscaleProblem(u * v * dx, L).solve(), fine_solution(u * v * dx, L, [])) < 1e-12
    )


@pytest.mark.parametrize("work", [0, 2**60], ids=["wide kernels", "plain kernels"])
def test_options_for_ffcx_reach_the_user_s_forms_alone(work, monkeypatch):
    def element(degree):
        family, cell = basix.ElementFamily.P, basix.CellType.quadrilateral
        variant = basix.LagrangeVariant.gll_warped
        return basix.ufl.wrap_element(basix.create_tp_element(family, cell, degree, variant))

    monkeypatch.setattr("wems_dolfinx.fem.vectorized._LEAST_WORK", work)
    n = 8
    points = np.indices((n + 1, n + 1)).reshape(2, -1).T / n
    corners = np.arange(n * (n + 1)).reshape(n, -1)[:, :-1].reshape(-1, 1)
    cells = corners + np.array([0, 1, n + 1, n + 2])
    shape = ufl.Mesh(basix.ufl.blocked_element(element(1), shape=(2,)))
    own = slice(0 if COMM.rank else None)
    domain = mesh.create_mesh(COMM, cells[own], shape, points[own])
    V = fem.functionspace(domain, element(2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = (dot(grad(u), grad(v)) + u * v) * dx, ufl.SpatialCoordinate(domain)[0] * v * dx
    problem = wems.MultiscaleProblem(a, L, form_compiler_options={"sum_factorization": True})
    assert gap(problem.solve(), fine_solution(a, L, [])) < 1e-10
    assert max(problem.estimate_error()) < 1e-10
