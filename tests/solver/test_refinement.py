"""The stopping rule: the residual of the user's own matrix ends at the level of rounding."""

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx.baselines import fine_solution
from wems_dolfinx.fem.compiler import load_kernels
from wems_dolfinx.linalg.communicator import Communicator
from wems_dolfinx.solver.backward_error import species_peaks

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse

from helpers import COMM, REPEATABLE, box, dirichlet, field, gap, space, standard
from plate import largest
from spaces import by_lu, errors
from support.gallery import random_eddies
from support.mixtures import Kind, mixture

EPS = np.finfo(np.float64).eps
ENGINES = [
    {},
    {"engine": "incomplete"},
    {"variant": "paper"},
    {"engine": "submesh", "coarse": 2, "tol": 1e-3},
]


def backward_error(reference, u):
    """Return the worst row's residual in DOLFINx's own system, over that row's terms."""
    reference.solve()
    A, b = reference.A, reference.b
    rows = sparse.csr_array(A.getValuesCSR()[::-1], (A.getLocalSize()[0], A.getSize()[1]))
    terms = np.abs(b.array) + abs(rows).sum(axis=1) * largest(u.x.array)
    return largest((b - A @ u.x.petsc_vec).array / terms)


@pytest.mark.parametrize("options", ENGINES, ids=str)
@pytest.mark.parametrize("reaction", [0.0, 1e3])
def test_every_row_of_the_residual_is_at_the_level_of_rounding(options, reaction):
    a, L, bcs = standard(n=32, reaction=reaction)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, **options)
    reference = by_lu(a, L, bcs)
    for u in (problem.solve(), *problem.solve_many([L, L])):
        assert backward_error(reference, u) < 10 * EPS
    assert backward_error(reference, wems.precondition(by_lu(a, L, bcs)).solve()) < 10 * EPS


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_tol_does_not_steer_the_iteration(cell):
    a, L, bcs = standard(cell, 12)
    problems = [
        wems.MultiscaleProblem(a, L, bcs=bcs, tol=tol, petsc_options=REPEATABLE)
        for tol in (0.5, 1e-3, 1e-11)
    ]
    loose, *others = (each.solve().x.array for each in problems)
    assert all(np.array_equal(loose, each) for each in others)
    assert len({(each.report.iterations, each.report.estimated_error) for each in problems}) == 1


def test_a_tol_near_rounding_is_met_and_one_below_it_is_not():
    a, L, bcs = standard()
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, tol=1e-14)
    assert gap(problem.solve(), fine_solution(a, L, bcs)) < 1e-14
    with pytest.raises(RuntimeError, match="rounding errors alone"):
        wems.MultiscaleProblem(a, L, bcs=bcs, tol=1e-18).solve()


def test_an_exact_solution_in_the_space_is_found_to_rounding():
    V = box("quadrilateral", 40, 2)
    x, y = ufl.SpatialCoordinate(V.mesh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (0.05 * ufl.dot(ufl.grad(u), ufl.grad(v)) + u.dx(0) * v) * ufl.dx
    exact = field(V, lambda x: x[0] ** 2 * x[1])
    problem = wems.MultiscaleProblem(
        a, (2 * x * y - 0.1 * y) * v * ufl.dx, bcs=[dirichlet(V, exact)]
    )
    assert gap(problem.solve(), exact) < 1e-13


@pytest.mark.parametrize("n", [16, 8, 10, 24])
def test_a_singular_problem_that_no_check_shows_is_an_error(n):
    """The reaction is an eigenvalue, so the solution is rounding errors."""
    V = box("interval", n)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    eigenvalue = 6 * n**2 * (1 - np.cos(np.pi / n)) / (2 + np.cos(np.pi / n))
    a = (u.dx(0) * v.dx(0) - eigenvalue * u * v) * ufl.dx
    with pytest.raises(RuntimeError, match="rounding errors alone"):
        wems.MultiscaleProblem(a, v * ufl.dx, bcs=[dirichlet(V)]).solve()


@pytest.mark.parametrize("engine", [None, "condensed", "incomplete"])
def test_a_species_of_1e_30_has_all_its_digits(engine):
    domain = box("triangle", 24).mesh
    rates = {(0, 0): 1.0, (1, 0): -1e-30, (1, 1): 0.5, (0, 1): -1.0}
    kinds = [Kind(source=1.0), Kind()]
    _, a, L, bcs = mixture(domain, "blocked", kinds, random_eddies(domain, 1), rates)
    u = wems.MultiscaleProblem(a, L, bcs=bcs, engine=engine).solve()
    assert errors(u, by_lu(a, L, bcs).solve()).max() < 1e-12


def test_a_species_whose_sources_cancel_is_no_error():
    domain = box("triangle", 16).mesh
    rates = {(2, 0): -1.0, (2, 1): 1.0, (0, 2): 0.1}
    kinds = [Kind(source=1.0), Kind(source=1.0), Kind()]
    _, a, L, bcs = mixture(domain, "blocked", kinds, random_eddies(domain, 1), rates)
    u = wems.MultiscaleProblem(a, L, bcs=bcs).solve().x.array
    assert largest(u[2::3]) < 1e-12 * largest(u)


@pytest.mark.parametrize("way", ["problem", "precondition"])
def test_a_load_that_is_only_rounding_is_compatible_with_a_mean(way):
    """The pressure step for a flow that has no divergence."""
    V = box("triangle", 24)
    W = fem.functionspace(V.mesh, ("P", 2, (2,)))
    flow = field(W, lambda x: np.array([x[1] * (1 - x[1]), 0 * x[0]]))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.div(flow) * v * ufl.dx
    problem = wems.MultiscaleProblem(a, L, mean=0.0)
    if way == "precondition":
        problem = wems.precondition(by_lu(a, L), mean=0.0)
        problem.solver.setErrorIfNotConverged(True)
    assert largest(problem.solve().x.array) < 1e-13
    flow.interpolate(lambda x: np.array([x[1] * (1 - x[1]) + 1e-7 * x[0], 0 * x[0]]))
    with pytest.raises(Exception) as caught:
        problem.solve()
    assert "not compatible" in f"{caught.value} {caught.value.__cause__}"


@pytest.mark.parametrize("engine", [None, "condensed", "incomplete"])
@pytest.mark.parametrize("unit", [1.0, 1e-25])
def test_a_field_washes_out_through_the_subnormal_numbers(engine, unit):
    V = box("triangle", 12)
    u, v, old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    scale = fem.Constant(V.mesh, unit)
    a = scale * (20 * u * v + u.dx(0) * v + 0.05 * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    old.x.array[:] = 1e-270
    bcs = [dirichlet(V, 0.0, lambda x: x[0] == 0)]
    problem = wems.MultiscaleProblem(a, scale * old * v * ufl.dx, bcs=bcs, u=old, engine=engine)
    for _ in range(60):
        problem.solve()
    assert largest(old.x.array) == 0


def test_a_load_of_zero_after_another_gives_zero():
    strength = fem.Constant(space(standard()[0]).mesh, 1.0)
    a, L, _ = standard(source=strength)
    problem = wems.MultiscaleProblem(a, L, bcs=[dirichlet(space(a))])
    problem.solve()
    strength.value = 0.0
    assert largest(problem.solve().x.array) == 0


@pytest.mark.checked
@settings(max_examples=40)
@given(arrays(np.float64, st.tuples(st.integers(0, 40), st.integers(1, 3))), st.integers(1, 3))
def test_the_peaks_of_the_species_are_those_of_numpy(u, count):
    load_kernels(Communicator.of(MPI.COMM_WORLD))
    fields = np.arange(len(u), dtype=np.int32) % count
    sizes = np.nan_to_num(np.abs(u), nan=np.inf, posinf=np.inf)
    expected = [sizes[fields == j].max(axis=0, initial=0.0) for j in range(count)]
    assert np.array_equal(species_peaks(u, fields, count), expected)
    COMM.Barrier()
