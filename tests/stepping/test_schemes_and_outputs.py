"""Time stepping: the schemes against exact solutions, the outputs, restarts and mistakes."""

import wems_dolfinx as wems
from wems_dolfinx.baselines import fine_solution

import numpy as np
import pytest
import ufl
from dolfinx import fem

from helpers import COMM, box, dirichlet, field, gap, swirl
from plain_scheme import follow

pytestmark = pytest.mark.checked


def forms(V, source=1.0, **changes):
    transport = {"diffusion": 0.01, "velocity": swirl(V)} | changes
    return wems.mass_form(V, **transport), *wems.convection_diffusion(V, **transport, source=source)


@pytest.mark.long
@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("bdf2", 2), ("crank-nicolson", 2)])
@pytest.mark.parametrize("pattern", [(1,), (0.5, 1.5), (0.4, 0.8, 1.8)])
def test_the_schemes_have_their_orders(scheme, order, pattern):
    """The exact solution is linear in space, so that all of the error is that of the steps."""
    V = box("quadrilateral", 16)
    x, t, g = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 0.0), fem.Function(V)
    b, shape = ufl.as_vector([1.0, 0.5]), 1 + x[0] + 2 * x[1]
    m, a, L = forms(V, -3 * ufl.sin(3 * t) * shape + 2 * ufl.cos(3 * t), velocity=b)

    def exact(t):
        g.interpolate(lambda x: np.cos(3 * t) * (1 + x[0] + 2 * x[1]))

    errors = []
    for steps in (60, 120):
        t.value = 0.0
        options = {"dt": 1 / steps, "scheme": scheme, "tol": 1e-7, "time": t}
        problem = wems.TransientProblem(
            m, a, L, bcs=[dirichlet(V, g)], u0=shape, update=exact, **options
        )
        for share in pattern * (steps // len(pattern)):
            problem.dt = share / steps
            problem.advance()
        assert problem.t == pytest.approx(1.0)
        errors.append(wems.relative_errors(problem.solution(), g).l2)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


@pytest.mark.long
def test_separable_data_and_outputs_need_no_fine_work(monkeypatch):
    V = box("triangle", 24)
    x, v = ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)
    t, g = fem.Constant(V.mesh, 0.0), field(V, lambda x: x[1])
    m, a, L = forms(
        V, ufl.sin(t) * x[0] + field(V, lambda x: x[1]) * ufl.conditional(t > 1, 2, t) / (1 + t)
    )
    shape, outputs = g.x.array.copy(), [v * ufl.dx, x[0] * v * ufl.ds, (0.5, 0.25), (0.31, 1.0)]

    def update(t):
        g.x.array[:] = np.cos(t) * shape

    options = {"dt": 0.1, "coarse": 4, "time": t, "update": update, "outputs": outputs}
    problem = wems.TransientProblem(m, a, L, bcs=[dirichlet(V, g)], u0=lambda x: x[1], **options)
    problem.advance(200)
    before = problem.report.fine_steps
    with monkeypatch.context() as patch:
        for name in (
            "stepping.shifted_solver.ShiftedSolver.solve",
            "stepping.krylov_space.KrylovSpace.field",
            "fem.system.FineSystem.vector",
        ):
            patch.delattr(f"wems_dolfinx.{name}")
        values = problem.advance(20)
    assert values.shape == (20, 4)
    assert problem.report.fine_steps == before < 40

    u = problem.solution()
    integrals = [
        COMM.allreduce(fem.assemble_scalar(fem.form(ufl.action(o, u)))) for o in outputs[:2]
    ]
    at_dof = np.isclose(V.tabulate_dof_coordinates()[:, :2], (0.5, 0.25)).all(axis=1)
    point = max(COMM.allgather(u.x.array[at_dof].max(initial=-np.inf)))
    assert values[-1] == pytest.approx([*integrals, point, np.cos(22)], abs=1e-10)


def test_a_function_changed_between_calls_is_seen():
    V = box("quadrilateral", 32)
    source, bcs = fem.Function(V), [dirichlet(V)]
    m, a, L = forms(V, source, diffusion=0.05)
    problem = wems.TransientProblem(m, a, L, bcs=bcs, u0=0.0, dt=1e6, coarse=4, level=2)
    problem.advance()
    assert not problem.solution().x.array.any()
    source.interpolate(lambda x: np.sin(20 * x[0] * x[1]))
    problem.advance(2)
    assert gap(problem.solution(), fine_solution(a, L, bcs)) < 1e-3


@pytest.mark.long
@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
@pytest.mark.slow
def test_10000_steps_end_in_the_steady_state(scheme):
    V = box("quadrilateral", 24)
    m, a, L = forms(V, velocity=(1.0, 0.0))
    bcs = [dirichlet(V, where=lambda x: np.isclose(x[0], 0))]
    options = {"dt": 1e-3, "scheme": scheme, "coarse": 4, "outputs": [(0.8, 0.4)]}
    problem = wems.TransientProblem(m, a, L, bcs=bcs, u0=0.0, **options)
    assert np.abs(problem.advance(10_000)).max() < 1
    assert gap(problem.solution(), fine_solution(a, L, bcs)) < 1e-3


def test_a_closed_box_conserves_mass():
    """The state has no symmetry, and `tol` is so loose that it alone would not keep the mass."""
    V = box("hexahedron", 8)
    m, a, L = forms(V, 0.0, velocity=(0, 0, 0))
    u0 = field(V, lambda x: np.exp(3 * x[0] * x[1] - 5 * x[2]))
    mass = COMM.allreduce(fem.assemble_scalar(fem.form(u0 * ufl.dx)))
    options = {"dt": 0.5, "tol": 0.1, "coarse": 2, "level": 0}
    problem = wems.TransientProblem(m, a, L, u0=u0, **options)
    total = fem.form(problem.solution() * ufl.dx)
    for _ in range(20):
        problem.advance()
        problem.solution()
        assert COMM.allreduce(fem.assemble_scalar(total)) == pytest.approx(mass, rel=1e-10)


def test_a_run_starts_from_a_rough_state_itself():
    """No coarse space holds this state, so a projection would show at once and after a step."""
    V = box("quadrilateral", 32)
    rough = field(V, lambda x: np.sin(60 * x[0]) * np.sin(50 * x[1] ** 2))
    rough.x.scatter_forward()  # each rank has rounded its ghosts in its own way
    options = {"u0": rough, "dt": 0.01, "coarse": 4}
    problem = wems.TransientProblem(*forms(V, 0.0), **options)
    assert gap(problem.solution(), rough) == 0
    assert str(problem.estimate_error()).count("%") == 1
    _, plain = follow(*forms(V, 0.0), [1, 4], **options)
    assert gap(plain.u, rough) > 0.5


def test_a_run_restarts_from_its_solution_and_its_time():
    V = box("triangle", 24)
    t = fem.Constant(V.mesh, 0.0)
    m, a, L = forms(V, ufl.sin(9 * t))
    options = {"bcs": [dirichlet(V)], "dt": 0.01, "time": t, "tol": 1e-6}
    first = wems.TransientProblem(m, a, L, u0=0.0, **options)
    first.advance(30)
    second = wems.TransientProblem(m, a, L, u0=first.solution(), **options)
    for each in (first, second):
        each.advance(30)
    assert second.t == pytest.approx(0.6)
    assert gap(second.solution(), first.solution()) < 1e-5


def test_dt_may_be_set_in_update_and_is_checked():
    V, times = box("interval", 8), []

    def update(t):
        times.append(t)
        problem.dt *= 2

    problem = wems.TransientProblem(*forms(V), u0=0.0, dt=1.0, update=update)
    problem.advance(3)
    assert (times, problem.t, problem.dt) == ([1, 3, 7], 7, 8)
    with pytest.raises(ValueError, match="`dt`"):
        problem.dt = -1.0


@pytest.mark.long
@pytest.mark.parametrize("where", ["shifted_solver.ShiftedSolver._solve", "window.Window._replay"])
def test_an_interrupt_within_a_step_keeps_the_state(monkeypatch, where):
    V = box("quadrilateral", 24)
    options = {"bcs": [dirichlet(V)], "u0": 1.0, "dt": 0.01, "tol": 1e-6, "scheme": "bdf2"}
    problem, undisturbed = (wems.TransientProblem(*forms(V), **options) for _ in range(2))
    undisturbed.advance(80)
    problem.advance(5)

    def interrupt(*_, **options):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(f"wems_dolfinx.stepping.{where}", interrupt)
        problem.advance(75)
    problem.advance(80 - round(problem.t / 0.01))
    assert gap(problem.solution(), undisturbed.solution()) < 1e-5


def test_a_mass_form_without_capacity_and_a_tolerance_below_rounding_are_errors():
    V = box("triangle", 8)
    m, a, L = forms(V)
    with pytest.raises(ValueError, match="`capacity`"):
        wems.mass_form(V, diffusion=1.0, velocity=(0, 0), capacity=-1)
    with pytest.raises(ValueError, match="`m` is zero"):
        wems.TransientProblem(fem.Constant(V.mesh, 0.0) * m, a, L, u0=0.0, dt=0.1)
    with pytest.raises(ValueError, match="`m` is negative"):
        wems.TransientProblem(-m, a, L, u0=0.0, dt=0.1)
    with pytest.raises(RuntimeError, match="rounding"):
        wems.TransientProblem(m, a, L, u0=0.0, dt=0.1, tol=1e-17).advance()


def test_a_failed_step_keeps_the_state():
    V = box("quadrilateral", 16)
    source = field(V, lambda x: 1 + x[0])
    options = {"bcs": [dirichlet(V)], "u0": 0.0, "dt": 0.1, "tol": 1e-8, "scheme": "bdf2"}
    problem, undisturbed = (wems.TransientProblem(*forms(V, source), **options) for _ in range(2))
    undisturbed.advance(4)
    problem.advance(2)
    source.x.array[:] = np.inf
    with pytest.raises(ValueError, match="infinite"):
        problem.advance()
    source.interpolate(lambda x: 1 + x[0])
    problem.advance(2)
    assert problem.t == pytest.approx(0.4)
    assert gap(problem.solution(), undisturbed.solution()) < 1e-7


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"dt": 0.0}, ValueError, "`dt`"),
        ({"tol": 1.5}, ValueError, "`tol`"),
        ({"scheme": "rk4"}, ValueError, "bdf2"),
        ({"u0": "hot"}, TypeError, "`u0`"),
        ({"u0": np.nan}, ValueError, "initial state"),
        ({"time": 0.0}, TypeError, "Constant"),
        ({"outputs": [(2.0, 0.5)]}, ValueError, "outside the mesh"),
        ({"outputs": [(0.5,)]}, ValueError, "2 axes"),
    ],
)
def test_bad_arguments_are_named(change, error, words):
    V = box("quadrilateral", 8)
    with pytest.raises(error, match=words):
        wems.TransientProblem(*forms(V), **{"u0": 0.0, "dt": 0.1, "coarse": 2} | change)
