"""Steady gradients are the derivatives of what DOLFINx and LU compute."""

import wems_dolfinx as wems
from wems_dolfinx.baselines import fine_solution

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh

from differences import assert_differences, direction_for, distance, dot, moved, wavy
from helpers import COMM, box, dirichlet, field, gap, swirl
from spaces import by_lu, listed, periodic, total, ways
from support import gallery
from support.mixtures import Kind, mixture


def transport(cell="triangle", n=12, degree=1, diffusion=0.01):
    """Return SUPG's forms with a control of each kind, the conditions, and the controls."""
    V = box(cell, n, degree)
    domain = V.mesh
    K, source = wavy(domain, scale=diffusion), wavy(domain, ("Lagrange", 1))
    drift = fem.Constant(domain, np.array([0.7, 0.2, 0.1][: domain.geometry.dim]))
    inflow, wall = field(V, lambda x: 1 + x[1]), fem.Constant(domain, 0.5)
    a, L = wems.convection_diffusion(V, diffusion=K, velocity=drift + swirl(V), source=source)
    bcs = [dirichlet(V, wall), dirichlet(V, inflow, lambda x: x[0] < 1e-9)]
    return a, L, bcs, [K, source, drift, inflow, wall]


def assert_gradient(a, L, bcs, controls, functional, mpc=None, rel=1e-6, **options):
    """Compare with differences of LU, and return the problem."""
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, mpc=mpc, **options)
    gradients = problem.gradient(functional(problem.solve()), controls)
    direct = by_lu(a, L, bcs, mpc)
    form = fem.form(functional(direct.solve()))

    def value():
        direct.solve()
        return COMM.allreduce(fem.assemble_scalar(form))

    assert_differences(value, controls, gradients, rel)
    return problem


def energy(u):
    return sum(ufl.inner(each, each) for each in listed(u)) * ufl.dx


@pytest.mark.checked
@pytest.mark.parametrize(
    ("cell", "n", "degree"),
    [("triangle", 12, 1), ("quadrilateral", 8, 2), ("tetrahedron", 7, 1), ("interval", 3, 1)],
)
def test_the_gradient_by_each_kind_of_control_is_that_of_lu(cell, n, degree):
    a, L, bcs, controls = transport(cell, n, degree)
    target = fem.Constant(controls[0].function_space.mesh, 0.3)

    def misfit(u):
        return (u - target) ** 2 * ufl.dx + 1e2 * controls[0] ** 2 * ufl.dx + u**3 * ufl.ds

    problem = assert_gradient(a, L, bcs, [*controls, target], misfit)
    assert problem.report.rebuilt == 0 < problem.report.iterations


@pytest.mark.parametrize("vectorized", [False, True])
def test_the_derivative_of_the_supg_parameter_is_finite_at_any_peclet_number(
    vectorized, monkeypatch
):
    if vectorized:
        monkeypatch.setattr("wems_dolfinx.fem.vectorized._LEAST_WORK", 0)
    a, L, bcs, controls = transport(diffusion=1e-7)
    assert_gradient(a, L, bcs, controls, energy, rel=1e-5)


def test_what_the_gradient_leaves_of_a_change_is_of_second_order():
    a, L, bcs, (K, *_) = transport()
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    J = energy(problem.solve())
    first, direction = total(J), direction_for(K)
    slope = dot(problem.gradient(J, [K])[0], direction)
    rests = []
    for step in 1e-2 / 2 ** np.arange(4):
        with moved(K, direction, step):
            problem.solve()
            rests.append(total(J) - first - step * slope)
    assert np.log2(np.divide(rests[:-1], rests[1:])) == pytest.approx(2, abs=0.05)


def test_the_gradient_in_one_dimension_is_the_exact_one():
    V = box("interval", 8, 2)
    k, f, g = (fem.Constant(V.mesh, value) for value in (2.0, 3.0, 5.0))
    a, L = wems.convection_diffusion(V, diffusion=k, velocity=0.0, source=f)
    problem = wems.MultiscaleProblem(a, L, bcs=[dirichlet(V, g)])
    found = problem.gradient(problem.solve() * ufl.dx, [k, f, g])  # J = g + f / (12 k)
    assert found == pytest.approx([-3 / 48, 1 / 24, 1.0], rel=1e-11)


@pytest.mark.filterwarnings("ignore:The solution .* far off")
@pytest.mark.parametrize(
    "options",
    [
        {"engine": "incomplete"},
        {"coarse": 3},
        {"coarse": 3, "variant": "paper", "engine": "submesh"},
        {"coarse": 3, "variant": "paper", "tol": 1e-3},
    ],
    ids=str,
)
def test_every_engine_and_a_fixed_space_give_the_fine_gradient(options):
    a, L, bcs, controls = transport()
    problem = assert_gradient(a, L, bcs, controls, energy, **options)
    assert gap(problem.u, wems.MultiscaleProblem(a, L, bcs=bcs, **options).solve()) < 1e-10


@ways
def test_species_with_a_stiff_exchange_have_gradients(way):
    domain = box("triangle", 10).mesh
    K, rate = wavy(domain, scale=0.01), fem.Constant(domain, 1e3)
    velocity = gallery.random_eddies(domain, 1)
    kinds = [Kind(diffusion=K, wall=1.0), Kind(diffusion=fem.Constant(domain, 0.02), source=1.0)]
    rates = {(0, 0): rate, (1, 0): -rate, (0, 1): -2 * rate, (1, 1): 2 * rate + 1}
    _, a, L, bcs = mixture(domain, way, kinds, velocity, rates)

    def second(u):
        return (u[1] if way == "lists" else u.sub(1)) ** 2 * ufl.dx + energy(u)

    assert_gradient(a, L, bcs, [K, rate, velocity], second)


def test_discontinuous_elements_have_gradients_by_what_is_on_their_facets():
    domain = box("triangle", 8).mesh
    k, speed = fem.Constant(domain, 0.02), fem.Constant(domain, 1.3)
    stream = gallery.random_eddies(domain, 2)
    kinds = [Kind("DG", 1, k, wall=1.0, source=1.0)]
    _, a, L, bcs = mixture(domain, None, kinds, speed * stream, {})
    assert_gradient(a, L, bcs, [k, speed, stream], lambda u: energy(u) + ufl.jump(u) ** 2 * ufl.dS)


def test_controls_may_be_on_any_space_and_appear_through_their_parts():
    V = box("triangle", 8)
    domain = V.mesh
    flux = fem.Function(fem.functionspace(domain, ("RT", 2)))
    flux.interpolate(lambda x: np.array([1 + x[1], x[0] ** 2]))
    pair = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,))))
    pair.interpolate(lambda x: np.array([0.1 + x[0], 1 + x[1]]))
    points = fem.Function(
        fem.functionspace(domain, basix.ufl.quadrature_element("triangle", degree=2))
    )
    points.x.array[:] = 2.0
    tensor = fem.Constant(domain, np.array([[0.3, 0.1], [0.0, 0.2]]))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.dot(pair.sub(0) * tensor * ufl.grad(u) + flux * u, ufl.grad(v)) * ufl.dx
    a += points * u * v * ufl.dx(degree=2)
    L = pair[1] * pair.sub(1) * v * ufl.dx
    assert_gradient(a, L, [dirichlet(V)], [flux, pair, points, tensor, pair], energy)


def test_dirichlet_data_on_a_subspace_are_a_control():
    W = fem.functionspace(box("triangle", 6).mesh, ("Lagrange", 2, (2,)))
    V = W.sub(1).collapse()[0]
    g, both = field(V, lambda x: 1 + x[1]), fem.Constant(W.mesh, (1.0, 2.0))
    left = fem.locate_dofs_geometrical((W.sub(1), V), lambda x: x[0] < 1e-9)
    bcs = [dirichlet(W, both, lambda x: x[0] > 1 - 1e-9), fem.dirichletbc(g, left, W.sub(1))]
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + u[1] * v[0]) * ufl.dx
    assert_gradient(a, v[0] * ufl.dx, bcs, [g, both], energy)


def test_tags_and_a_submesh_keep_their_meaning():
    V = box("triangle", 8)
    domain = V.mesh
    cells = mesh.locate_entities(domain, 2, lambda x: x[0] < 0.51)
    part, cell_map, *_ = mesh.create_submesh(domain, 2, cells)
    dx = ufl.dx(domain, subdomain_data=mesh.meshtags(domain, 2, cells, 1))
    source, rate = wavy(part, ("Lagrange", 1)), fem.Constant(domain, 3.0)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.dot(ufl.grad(u), ufl.grad(v)) * dx + rate * u * v * dx(1)
    L = source**2 * v * dx(1)
    others = mesh.meshtags(domain, 2, mesh.locate_entities(domain, 2, lambda x: x[1] < 0.3), 1)
    problem = wems.MultiscaleProblem(a, L, bcs=[dirichlet(V)], entity_maps=[cell_map])
    J = rate * problem.solve() ** 2 * ufl.dx(domain, subdomain_data=others)(1)
    gradients = problem.gradient(J, [source, rate])
    assert_differences(lambda: (problem.solve(), total(J))[1], [source, rate], gradients)


def test_periodic_sides_have_gradients():
    V = box("triangle", 10)
    K, g = wavy(V.mesh, scale=0.05), field(V, lambda x: 1 + np.cos(2 * np.pi * x[0]))
    bcs = [dirichlet(V, g, lambda x: x[1] < 1e-9)]
    a, L = wems.convection_diffusion(V, diffusion=K, velocity=(1.0, 0.3), source=K)
    assert_gradient(a, L, bcs, [K, g], energy, periodic(V, [0], bcs))


def test_a_prescribed_mean_has_gradients():
    V = box("triangle", 10)
    x = ufl.SpatialCoordinate(V.mesh)
    K, amount = wavy(V.mesh), fem.Constant(V.mesh, 2.0)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.dot(K * ufl.grad(u) - swirl(V) * u, ufl.grad(v)) * ufl.dx
    problem = wems.MultiscaleProblem(a, amount * (x[0] - 0.5) * v * ufl.dx, mean=2.0)
    J = x[1] * problem.solve() ** 2 * ufl.dx
    gradients = problem.gradient(J, [K, amount])
    assert_differences(lambda: (problem.solve(), total(J))[1], [K, amount], gradients)


def test_a_vector_takes_the_place_of_a_functional():
    a, L, bcs, controls = transport()
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    u = problem.solve()
    slopes = fem.assemble_vector(fem.form(ufl.derivative(energy(u), u)))
    slopes.scatter_reverse(la.InsertMode.add)
    pairs = zip(*(problem.gradient(J, controls) for J in (slopes, energy(u))), strict=True)
    assert max(distance(*pair) for pair in pairs) < 1e-11


def test_bad_input_gets_a_clear_error_and_leaves_the_problem_usable():
    a, L, bcs, controls = transport()
    K, source, drift, inflow, _ = controls
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    u = problem.u
    J = energy(u)
    with pytest.raises(RuntimeError, match="no solution yet"):
        problem.gradient(J, [K])
    problem.solve()
    (expected,) = problem.gradient(J, [K])
    blocked = fem.Function(fem.functionspace(u.function_space.mesh, ("DG", 0, (2,))))
    for error, text, arguments in [
        (ValueError, r"`controls\[1\]` does not appear", (J, [K, K.copy()])),
        (ValueError, "solution itself", (J, [u])),
        (ValueError, "part of another", (J, [blocked.sub(0)])),
        (ValueError, "neither a control", (energy(u.copy()), [K])),
        (ValueError, "different meshes", (energy(fem.Function(box("triangle", 3))), [K])),
        (ValueError, "entries on a rank", (blocked.x, [K])),
        (TypeError, "must be a list", (J, K)),
        (TypeError, "not a float", (J, [1.0])),
        (TypeError, "test function", (L, [K])),
        (TypeError, "must be a functional", (u**2, [K])),
        (TypeError, "uncompiled", (fem.form(J), [K])),
        (ValueError, "NaN or infinite", (ufl.sqrt(u - 100) * ufl.dx, [K])),
    ]:
        with pytest.raises(error, match=text):
            problem.gradient(*arguments)
    assert distance(problem.gradient(J, [K])[0], expected) < 1e-11
    for datum in K, source, drift, inflow, u:
        with moved(datum, direction_for(datum), 0.1), pytest.raises(RuntimeError, match="stale"):
            problem.gradient(J, [K])
        assert gap(problem.solve(), fine_solution(a, L, bcs)) < 1e-10
        assert distance(problem.gradient(J, [K])[0], expected) < 1e-10


@pytest.mark.parametrize("name", ["a", "L"])
def test_the_error_for_a_form_with_its_own_solution_names_a_way_out(name):
    V = box("triangle", 8)
    K, u = wavy(V.mesh), field(V, lambda x: 1 + x[1])

    def problem_with(earlier):
        data = {"a": (K + earlier**2, 1.0), "L": (K, earlier)}[name]
        a, L = wems.convection_diffusion(V, diffusion=data[0], velocity=(0, 0), source=data[1])
        return wems.MultiscaleProblem(a, L, bcs=[dirichlet(V, 0.0)], u=u)

    problem, separate = problem_with(u), problem_with(u.copy())
    J = energy(problem.solve())
    with pytest.raises(RuntimeError, match=f"`{name}` has the function `u`.*another `Function`"):
        problem.gradient(J, [K])
    separate.solve()
    assert_differences(lambda: (separate.solve(), total(J))[1], [K], separate.gradient(J, [K]))
