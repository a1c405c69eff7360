"""Unknowns on several submeshes, beside exact solutions and DOLFINx's own LU."""

import wems_dolfinx as wems

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from helpers import COMM, gap
from spaces import LU
from support.materials import two_materials

pytestmark = pytest.mark.usefixtures("both_solvers")
CASES = {
    "contact": (2, 24),
    "quadratic": (2, 10, 2),
    "film": (2, 24, 1, True),
    "solid": (3, 8),
    "solid film": (3, 6, 1, True),
    "a strip that some ranks lack": (2, 20, 1, False, 0.05),
}
cases = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def plain(found, a=None, L=None):
    options = {"petsc_options": LU, "petsc_options_prefix": "lu_", "entity_maps": found.maps}
    return LinearProblem(a or found.a, L or found.L, bcs=found.bcs, **options)


def ours(found, **options):
    return wems.MultiscaleProblem(
        found.a, found.L, bcs=found.bcs, entity_maps=found.maps, **options
    )


def worst(u, reference):
    return max(gap(*pair) for pair in zip(u, reference, strict=True))


def total(found, form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form, entity_maps=found.maps)))


@cases
def test_both_calls_give_the_solution_of_lu_and_follow_the_data(case, both_solvers):
    found = two_materials(*case)
    problem, wrapped = ours(found), wems.precondition(plain(found))
    for found.contact.value in 2.0, 1.5:
        found.source.x.array[:] *= 2
        expected = plain(found).solve()
        assert worst(problem.solve(), expected) < 1e-10
        assert worst(wrapped.solve(), expected) < 1e-10
    assert (problem.report.engine == "direct") == (both_solvers == "direct")
    assert (problem.A - wrapped.A).norm() < 1e-13 * wrapped.A.norm()
    assert (problem.x - wrapped.x).norm() < 1e-10 * wrapped.x.norm()


@cases
@pytest.mark.parametrize("engine", ["condensed", "incomplete"])
def test_each_engine_solves_with_its_own_coarse_space(case, engine):
    found = two_materials(*case)
    problem = ours(found, engine=engine)
    assert worst(problem.solve(), plain(found).solve()) < 1e-10
    assert problem.report.engine == engine and problem.report.iterations < 60
    assert 0 < problem.report.coarse_dimension < problem.report.fine_dimension
    assert max(problem.estimate_error()) < 1e-9


@pytest.mark.parametrize("case", [(2, 8), (2, 6, 3), (3, 4), (3, 2, 3)])
def test_a_strip_along_the_contact_gives_the_matrix_of_the_whole_mesh(case, monkeypatch):
    found = two_materials(*case)
    monkeypatch.setattr("wems_dolfinx.fem.local_matrices._FEW", np.inf)
    assert worst(ours(found, engine="condensed").solve(), plain(found).solve()) < 1e-10


def test_the_jump_is_the_heat_over_the_conductance():
    found = two_materials(2, 16)
    solid, fluid = ours(found).solve()
    (measured,) = found.a[0][1].integrals()
    dS = ufl.dS(found.dx.ufl_domain(), subdomain_data=measured.subdomain_data())(0)
    heat = total(found, found.source * found.dx(0))
    assert total(found, (solid("+") - fluid("-")) * dS) == pytest.approx(heat / 2, rel=1e-11)


def euler(found, dt, steps):
    """Return the states of implicit Euler by LU, from 1."""
    old = [fem.Function(row.arguments()[0].ufl_function_space()) for row in found.L]
    a, L = [list(row) for row in found.a], list(found.L)
    for j, u in enumerate(old):
        u.x.array[:] = 1.0
        a[j][j] += (1 / dt) * found.m[j][j]
        L[j] += (1 / dt) * ufl.action(found.m[j][j], u)
    problem = plain(found, a, L)
    for _ in range(steps):
        for u, new in zip(old, problem.solve(), strict=True):
            u.x.array[:] = new.x.array
        yield old


def run_of(found, **options):
    arguments = {"bcs": found.bcs, "entity_maps": found.maps, "u0": 1.0, "dt": 0.05}
    return wems.TransientProblem(found.m, found.a, found.L, **arguments | options)


@pytest.mark.parametrize("name", ["contact", "film", "solid"])
def test_a_run_keeps_to_the_fine_scheme(name):
    found = two_materials(*CASES[name])
    heat = found.L[0].arguments()[0] * found.dx(0)
    point = (0.25, 0.5, 0.5)[: CASES[name][0]]
    run = run_of(found, tol=1e-6, outputs=[heat, point])
    outputs = run.advance(30)
    *_, expected = euler(found, 0.05, 30)
    assert worst(run.solution(), expected) < 1e-5
    assert outputs[-1, 0] == pytest.approx(total(found, expected[0] * found.dx(0)), rel=1e-6)
    assert outputs[-1, 1] > 1 and not outputs[:, 2:].any()  # the point is in the solid alone


def central(value, change, step=1e-5):
    """Return the derivative of a value along a change of the data."""
    values = []
    for amount in step, -2 * step:
        change(amount)
        values.append(value())
    change(step)
    return (values[0] - values[1]) / (2 * step)


def assert_gradients(found, value, by_contact, by_source, rel):
    def with_contact(amount):
        found.contact.value += amount

    def with_source(amount):
        found.source.x.array[:] += amount

    assert by_contact == pytest.approx(central(value, with_contact), rel=rel)
    assert by_source.x.petsc_vec.sum() == pytest.approx(central(value, with_source), rel=rel)


def test_a_steady_gradient_is_that_of_central_differences():
    found = two_materials(2, 12)
    problem = ours(found)

    def misfit(u):
        return u[0] ** 2 * found.dx(0) + u[1] ** 3 * found.dx(1)

    gradients = problem.gradient(misfit(problem.solve()), [found.contact, found.source])
    assert_gradients(found, lambda: total(found, misfit(plain(found).solve())), *gradients, 1e-6)


def test_the_gradient_of_a_run_is_that_of_central_differences():
    found = two_materials(2, 12)
    run = run_of(found, tol=1e-5, outputs=[found.L[0].arguments()[0] * found.dx(0)])
    gradients = run.gradient(np.ones_like(run.advance(12)), [found.contact, found.source])

    def value():
        return sum(total(found, u[0] * found.dx(0)) for u in euler(found, 0.05, 12))

    assert_gradients(found, value, *gradients, 1e-4)


def test_a_point_source_must_lie_in_the_material_that_it_heats():
    found = two_materials(2, 16)
    found.source.x.array[:] = 0.0
    solid, _ = ours(found, point_sources=[((0.2, 0.6), [3.0, 0])]).solve()
    assert COMM.allreduce(solid.x.array.min(initial=np.inf), min) > 1.5
    with pytest.raises(ValueError, match="outside the submesh of species 1"):
        ours(found, point_sources=[((0.2, 0.6), [3.0, 1.0])])
    with pytest.raises(ValueError, match="outside the mesh"):
        ours(found, point_sources=[((1.5, 0.6), [3.0, 0])])


def test_missing_maps_and_a_missing_level_are_named():
    found = two_materials(2, 8)
    with pytest.raises(ValueError, match="`entity_maps`"):
        wems.MultiscaleProblem(found.a, found.L, bcs=found.bcs, entity_maps=found.maps[:1])
    with pytest.raises(ValueError, match="singular"):
        wems.MultiscaleProblem(found.a, found.L, entity_maps=found.maps).solve()


@pytest.mark.serial  # FESTIM 2.1 cannot tag its subdomains on a mesh with ghost cells
def test_festim_crosses_a_jump_in_the_solubility():
    pytest.importorskip("festim")
    from support.hydrogen import two_layers

    own, model = two_layers(16, 3), two_layers(16, 3)
    wems.precondition(model.solver)
    for each in own, model:
        each.run()
    assert worst(model.solver.u, own.solver.u) < 1e-9
