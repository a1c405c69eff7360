"""`solve()` in a user's own time loop, against the same loop with LU."""

import warnings

import wems_dolfinx as wems
from wems_dolfinx.baselines import fine_solution
from wems_dolfinx.fem.system import FineSystem

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from own_loop import Theta, assembled
from scipy import sparse

from helpers import box, dirichlet, field, gap, swirl

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore:The forms are not stabilized")]


@pytest.mark.parametrize(
    ("values", "engine"),
    [
        ({"dt": 1e-5}, "ilu"),
        ({"dt": 1e-3, "offset": 300.0}, "ilu"),
        ({"dt": 0.02, "diffusion": 1e-4, "theta": 0.5}, "ilu"),
        ({"dt": 3e-3, "speed": 0.0, "source": 1.0, "diffusion": 1.0}, "ilu"),
        ({"dt": 1e-3, "source": 1.0, "unit": 1e-170}, "ilu"),
        ({"dt": 30.0, "theta": 0.5, "diffusion": 1.0, "inflow": 1.0}, "condensed"),
        ({"dt": 0.3, "theta": 0.5, "diffusion": 1.0}, "condensed"),
    ],
    ids=["small steps", "offset", "many turns", "drift", "tiny unit", "ringing", "stiff"],
)
@pytest.mark.slow
def test_errors_do_not_add_up_over_thousands_of_steps(values, engine):
    loop = Theta("triangle", 16, **values)
    loop.follow(2000, every=250)
    assert loop.problem.report.engine == engine


def test_a_step_is_right_in_what_it_changes():
    loop = Theta("quadrilateral", 20, dt=1e-8, offset=5.0)
    loop.follow(3)
    before = loop.old.x.array.copy()
    loop.follow(40, every=40)
    assert loop.norm(loop.old.x.array - loop.right) < 1e-6 * loop.norm(loop.right - before)


@pytest.mark.parametrize(
    ("name", "value"),
    [("source", 1e4), ("inflow", -50.0), ("dt", 10.0), ("lens", 1e8), ("speed", -3.0)],
)
def test_a_sudden_change_of_the_data(name, value):
    loop = Theta("triangle", 20, dt=5e-3)
    loop.follow(20)
    loop.set(**{name: value})
    loop.follow(15)


@pytest.mark.parametrize(
    ("cell", "n", "degree", "options"),
    [
        ("tetrahedron", 5, 2, {}),
        ("hexahedron", 8, 1, {"engine": "incomplete"}),
        ("triangle", 12, 3, {}),
        ("triangle", 16, 1, {"coarse": 3, "tol": 1e-3, "variant": "paper"}),
        ("interval", 2, 1, {}),  # ranks without a cell
        ("interval", 1, 1, {}),
    ],
)
def test_other_spaces_and_engines(cell, n, degree, options):
    loop = Theta(cell, n, degree, options, dt=0.01, theta=0.5, source=1.0)
    loop.follow(20, change=lambda step: {"inflow": np.sin(step / 5)})
    engines = (
        {"ilu", "incomplete", "direct"} if cell == "tetrahedron" else {"ilu"}
    )  # as the ranks cut it
    if {"engine", "coarse"} & set(options):
        engines = {options.get("engine", "condensed")}
    assert loop.problem.report.engine in engines


def test_a_velocity_that_changes_in_every_step():
    loop = Theta("triangle", 20, dt=0.01, theta=0.5)
    loop.follow(60, every=6, change=lambda step: {"speed": np.cos(step / 20)})
    assert loop.problem.report.iterations <= 4


def test_a_state_that_becomes_constant():
    loop = Theta("triangle", 12, dt=0.05, diffusion=1.0, offset=283.0)
    loop.follow(10)
    for _ in range(600):
        loop.old.x.array[:] = loop.problem.solve().x.array
    assert loop.old.x.array == pytest.approx(283.0, rel=1e-12)


def test_a_mesh_that_moves_and_walls_that_change():
    loop = Theta("triangle", 12, dt=0.01)
    for step in range(12):
        loop.V.mesh.geometry.x[:, 1] *= 1.01 if step > 8 else 1.0
        loop.bcs[1:] = [dirichlet(loop.V, 2.0, lambda x: x[0] == 1)] * (step == 10)
        loop.follow(1)


def test_the_members_of_the_problem_within_a_loop():
    loop = Theta("triangle", 16, dt=0.01, inflow=1.0)
    loop.follow(10)
    problem = loop.problem
    assert (problem.A @ problem.u.x.petsc_vec - problem.b).norm() < 1e-14 * problem.b.norm()
    assert max(problem.estimate_error()) < 1e-12
    loop.follow(3)
    with pytest.raises(RuntimeError, match="did not converge"):
        loop.old.x.array[:] = np.sin(99 * loop.old.x.array)
        problem.solve(max_iterations=0)
    assert problem.solver.getConvergedReason() < 0
    assert gap(problem.solve(), loop.lu.solve()) < 1e-13


def test_the_solution_itself_may_be_the_old_state():
    loop = Theta("triangle", 16, dt=0.01)
    problem = wems.MultiscaleProblem(loop.a, loop.L, bcs=loop.bcs, u=loop.old)
    start = loop.old.x.array.copy()
    for _ in range(30):
        problem.solve()
    end = loop.old.x.array.copy()
    loop.old.x.array[:] = start
    loop.follow(30, every=30)
    assert loop.norm(end - loop.right) < 1e-12 * loop.norm(end)


def test_a_guess_saves_iterations_in_a_sweep_over_sources():
    V = box("hexahedron", 14)
    x, turn = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 0.0)
    source = ufl.cos(turn) + ufl.sin(turn) * x[0]
    a, L = wems.convection_diffusion(V, diffusion=0.01, velocity=swirl(V), source=source)
    problem, counts = wems.MultiscaleProblem(a, L, bcs=[dirichlet(V)]), []
    for turn.value in (0.0, 1.0, 2.0, 3.0, 4.0):
        u = problem.solve()
        counts.append(problem.report.iterations)
    assert gap(u, fine_solution(a, L, [dirichlet(V)])) < 1e-10
    assert counts[-1] < counts[0] / 2


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_a_guess_from_a_matrix_in_another_unit_does_no_harm(unit):
    loop = Theta("triangle", 12, dt=0.01, inflow=1.0)
    factor = fem.Constant(loop.V.mesh, 1.0)
    loop.problem = wems.MultiscaleProblem(factor * loop.a, factor * loop.L, bcs=loop.bcs)
    for factor.value in (1.0, unit, 1.0):
        loop.follow(8)


def test_supg_in_a_short_step_is_not_taken_for_a_faster_flow():
    loop = Theta("triangle", 12, dt=1e-5, diffusion=1e-3)
    with warnings.catch_warnings(action="error"):
        loop.follow(2)


def test_the_warning_about_stabilization_comes_once():
    loop = Theta("triangle", 12, dt=0.01, diffusion=1e-4, supg=0.0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        loop.follow(10, change=lambda step: {"speed": 1 + step / 9})
    assert ["not stabilized" in str(each.message) for each in caught] == [True]


LOADS = {  # of the old state, another function, and a vector field
    "two states": (True, lambda old, other, w: 2 * old - other / 2),
    "a vector": (True, lambda old, other, w: old + ufl.div(w) + w[0]),
    "another space": (True, lambda old, other, w: old + w.dx(0)),
    "a square": (False, lambda old, other, w: old + old**2 / 9),
    "a product": (False, lambda old, other, w: old + old * other / 9),
    "a jump": (False, lambda old, other, w: old + ufl.conditional(old > 1.01, 1, 0)),
    "a kink": (False, lambda old, other, w: ufl.max_value(old, -5) + abs(other)),
}


@pytest.mark.parametrize("name", LOADS)
def test_only_an_affine_load_becomes_a_product(name, monkeypatch):
    is_affine, formula = LOADS[name]
    V = box("triangle", 8)
    old, other = field(V, lambda x: np.sin(x[0])), fem.Function(V)
    shape = () if name == "another space" else (2,)
    w = fem.Function(fem.functionspace(V.mesh, ("P", 2, shape)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    strength = fem.Constant(V.mesh, 1.0)
    a = (1.5 * u * v + 0.01 * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    # The rough term sets the quadrature of the others too.
    L = (
        (formula(old, other, w) * ufl.exp(x[1] / 9) + strength * ufl.sin(9 * x[0]) ** 4)
        * v
        * ufl.dx
    )
    L += 0.1 * old * v * ufl.ds
    problem = wems.MultiscaleProblem(a, L)
    counts = assembled(problem, monkeypatch)
    for step in range(36):
        strength.value = 1.0 if step < 18 else -2.0
        w.interpolate(lambda x, step=step: np.sin(step * (x[:2] if shape else x[0])))
        other.x.array[:], old.x.array[:] = old.x.array.copy(), np.tanh(problem.u.x.array) * 1.2
        before = len(counts)
        assert gap(problem.solve(), fine_solution(a, L, [])) < 1e-12
        if step in (17, 18, 35):
            assert (len(counts) == before) == (is_affine and step != 18)


@pytest.mark.parametrize("kind", ["edges", "quadrature", "real", "mixed"])
def test_unusual_functions_in_a_load(kind):
    V = box("triangle", 6)
    elements = {
        "edges": V.ufl_element(),
        "quadrature": basix.ufl.quadrature_element("triangle", degree=2),
        "real": basix.ufl.real_element("triangle", ()),
        "mixed": basix.ufl.mixed_element([V.ufl_element()] * 2),
    }
    f = fem.Function(fem.functionspace(V.mesh, elements[kind]))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    L = (
        (1 + ufl.SpatialCoordinate(V.mesh)[0])
        * (f[0] - 2 * f[1] if f.ufl_shape else f)
        * v
        * ufl.dx
    )
    if kind == "edges":
        L += 1e-3 * ufl.jump(f.dx(0)) * ufl.jump(v.dx(0)) * ufl.dS
    a = (u * v + 0.01 * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    problem = wems.MultiscaleProblem(a, L)
    for step in range(8):
        f.x.array[:] = np.cos(step + np.arange(len(f.x.array)))
        f.x.scatter_forward()
        assert gap(problem.solve(), fine_solution(a, L, [])) < 1e-12


@pytest.mark.parametrize("element", ["blocked", "mixed"])
def test_the_parts_of_a_function_in_a_load_become_a_product(element, monkeypatch):
    domain = box("triangle", 12).mesh
    pair = basix.ufl.element("P", "triangle", 1, shape=(2,))
    mixed = basix.ufl.mixed_element([pair, basix.ufl.element("P", "triangle", 2)])
    V = fem.functionspace(domain, pair if element == "blocked" else mixed)
    old, u, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    first, second = old.split()
    parts = [first, second] if element == "blocked" else [first[1], old.sub(0).sub(0), second]
    a = (ufl.dot(u, v) + 1e-3 * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    L = (ufl.dot(ufl.as_vector(parts), v) + ufl.SpatialCoordinate(domain)[0] * v[0]) * ufl.dx
    L += second * v[0] * ufl.ds
    problem = wems.MultiscaleProblem(a, L)
    counts = assembled(problem, monkeypatch)
    for _ in range(10):
        assert gap(problem.solve(), fine_solution(a, L, [])) < 1e-12
        old.x.array[:] = problem.u.x.array + 0.5
    assert len(counts) < 8


def test_a_petsc_with_long_indices_keeps_the_product(monkeypatch):
    def with_long_indices(parts, shape):
        return sparse.csr_array((parts[0], *(each.astype(np.int64) for each in parts[1:])), shape)

    monkeypatch.setattr("wems_dolfinx.fem.system.csr_array", with_long_indices)
    V = box("triangle", 8)
    f = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = wems.MultiscaleProblem(u * v * ufl.dx, f * v * ufl.dx)
    counts = assembled(problem, monkeypatch)
    for step in range(1, 11):
        f.x.array[:] = step
        assert problem.solve().x.array == pytest.approx(step, rel=1e-12)
    assert len(counts) < 8


def test_a_product_that_differs_from_the_assembly_is_dropped(monkeypatch):
    monkeypatch.setattr("wems_dolfinx.fem.loads._AffineLoad.vector", lambda *_: 0.0)
    Theta("triangle", 8, dt=0.01).follow(12)


def test_a_state_that_is_not_finite_raises_and_the_loop_goes_on():
    loop = Theta("triangle", 8, dt=0.01)
    loop.follow(12)
    saved = loop.old.x.array.copy()
    loop.old.x.array[:1] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        loop.problem.solve()
    loop.old.x.array[:] = saved
    loop.follow(2)


def test_a_constant_that_changes_in_each_step_is_factored_out(monkeypatch):
    V = box("triangle", 8)
    u, v, old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    t, x = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)
    a = (u * v + 0.01 * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    L = (old + ufl.sin(t) * ufl.exp(x[0])) * v * ufl.dx
    problem = wems.MultiscaleProblem(a, L)
    for step in range(16):
        if step == 12:
            monkeypatch.setattr(FineSystem, "vector", lambda *_: pytest.fail("assembled"))
        t.value = 0.3 * (step + 1)
        assert gap(problem.solve(), fine_solution(a, L, [])) < 1e-12
        old.x.array[:] = problem.u.x.array


def test_the_checks_of_a_rewritten_load_leave_the_users_data_alone(monkeypatch, log_text):
    V = box("triangle", 8)
    u, v, old, t = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        fem.Function(V),
        fem.Constant(V.mesh, 0.0),
    )
    problem = wems.MultiscaleProblem(u * v * ufl.dx, (old + ufl.sin(t)) * v * ufl.dx)
    summed, seen = FineSystem.summed, []

    def watched(fine, vector):
        seen.append((old.x.array == step).all() and t.value == step)
        return summed(fine, vector)

    monkeypatch.setattr(FineSystem, "summed", watched)
    for step in range(12):
        old.x.array[:] = t.value = step
        assert problem.solve().x.array == pytest.approx(step + np.sin(step), rel=1e-12)
    assert "sum of 2 terms" in log_text() and "matrix product" in log_text()
    assert all(seen)
