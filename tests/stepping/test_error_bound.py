"""Runs on which an error bound could be wrong without notice, against the plain fine scheme."""

import itertools
import os
import sys

import wems_dolfinx as wems
from wems_dolfinx.stepping import window

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import ds, dx, grad, inner

from helpers import COMM, ROOT, box, dirichlet
from plain_scheme import PlainScheme, follow

pytestmark = pytest.mark.long
every_scheme = pytest.mark.parametrize("scheme", ["euler", "bdf2", "crank-nicolson"])


def square(n, degree=1):
    V = box("triangle", n, degree)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)


def side(V, at, value):
    return dirichlet(V, value, lambda x: np.isclose(x[0], at))


def hill(x0, width):
    return lambda x: np.exp(-((x[0] - x0) ** 2 + (x[1] - 0.5) ** 2) / width)


@every_scheme
@pytest.mark.parametrize("size", [1e6, 1e12, 1e15])
@pytest.mark.parametrize("kind", ["wall", "reaction"])
def test_a_source_counts_beside_rows_of_any_size(scheme, size, kind):
    V, u, v, x = square(24)
    stiff = fem.Constant(V.mesh, size) * v
    stiff = stiff * ds if kind == "wall" else ufl.conditional(x[0] > 0.75, 1, 0) * stiff * dx
    held = ufl.Form([each.reconstruct(u * each.integrand()) for each in stiff.integrals()])
    a = 0.02 * inner(grad(u), grad(v)) * dx + u.dx(0) * v * dx + held
    options = {"u0": 0.0, "dt": 0.01, "scheme": scheme, "outputs": [(0.4, 0.6)]}
    problem, _ = follow(u * v * dx, a, v * dx + stiff, [20, 80], **options)
    assert problem.report.fine_steps < 30


@pytest.mark.parametrize("options", [{}, {"coarse": 3}], ids=str)
@pytest.mark.parametrize(
    ("data", "operator"), [(1e-170, 1), (1e-290, 1), (1e200, 1), (1.0, 1e-170), (1e-100, 1e170)]
)
@pytest.mark.parametrize("changing", [False, True])
def test_data_and_operators_may_have_any_size(options, data, operator, changing):
    V, u, v, _ = square(16)
    t, rate, c, k = (fem.Constant(V.mesh, float(each)) for each in (0, changing, data, operator))
    a = k * (0.05 * inner(grad(u), grad(v)) + (1 + rate * t) * u.dx(0) * v) * dx
    options = options | {"bcs": [side(V, 0, data)], "time": t, "outputs": [v * dx]}
    follow(k * u * v * dx, a, k * c * v * dx, [1, 11], u0=0.0, dt=0.1, **options)


def patch(x, peak):
    return -5 + peak * ufl.exp(-((x[0] - 0.7) ** 2 + (x[1] - 0.5) ** 2) / 0.02)


@pytest.mark.parametrize(("scheme", "degree"), [("euler", 1), ("bdf2", 2)])
@pytest.mark.slow
def test_a_faint_seed_grows_in_a_patch(scheme, degree):
    V, u, v, x = square(40 // degree, degree)
    a = (2e-3 * inner(grad(u), grad(v)) - 0.1 * u.dx(0) * v - patch(x, 20) * u * v) * dx
    L = fem.Constant(V.mesh, 0.0) * v * dx
    options = {"u0": hill(0.15, 0.02), "dt": 0.005, "scheme": scheme, "outputs": [v * dx]}
    _, plain = follow(u * v * dx, a, L, [200, 200], **options)
    assert plain.values[-1] > 100 * plain.values[0]


@pytest.mark.parametrize(("cell", "n"), [("prism", 3), ("interval", 2), ("hexahedron", 3)])
def test_growth_is_found_with_quadratic_elements_on_any_cells(cell, n):
    """Two intervals leave a third rank empty."""
    V = box(cell, n, 2)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a = (0.01 * inner(grad(u), grad(v)) + (20 - 30 * x[0]) * u * v) * dx
    L = fem.Constant(V.mesh, 0.0) * v * dx
    _, plain = follow(u * v * dx, a, L, [100], u0=lambda x: np.exp(-9 * x[0]), dt=0.02)
    assert plain.peak > 10


def test_a_faint_seed_grows_at_a_wall():
    V, u, v, x = square(24)
    gain = ufl.conditional(x[0] > 0.999, 0.25 * (2 + x[1]), 0.0)
    a = 0.005 * inner(grad(u), grad(v)) * dx + 3 * u * v * dx - gain * u * v * ds
    L = fem.Constant(V.mesh, 0.0) * v * dx
    _, plain = follow(u * v * dx, a, L, [150], u0=hill(0.15, 0.02), dt=0.01, outputs=[v * dx])
    assert plain.values[-1] > plain.values[0]


def test_growth_that_no_sum_shows_is_followed():
    """A penalty with the wrong sign makes the finest waves grow."""
    V, u, v, _ = square(12)
    a = inner(grad(u), grad(v)) * dx - 0.05 * inner(ufl.jump(grad(u)), ufl.jump(grad(v))) * ufl.dS
    forms = u * v * dx, 1e-3 * a, fem.Constant(V.mesh, 0.0) * v * dx
    _, plain = follow(*forms, [100], u0=lambda x: x[0] + 1e-6 * np.sin(99 * x[1]), dt=0.01)
    assert plain.peak > 2


@pytest.mark.parametrize("onset", ["sudden", "gradual"])
def test_growth_may_set_in_later(onset):
    V, u, v, x = square(32)
    t = fem.Constant(V.mesh, 0.0)
    peak = ufl.conditional(t > 0.252, 25, 0) if onset == "sudden" else ufl.min_value(50 * t, 25)
    a = (2e-3 * inner(grad(u), grad(v)) - 0.1 * u.dx(0) * v - patch(x, peak) * u * v) * dx
    L = fem.Constant(V.mesh, 0.0) * v * dx
    _, plain = follow(u * v * dx, a, L, [20, 150], u0=hill(0.15, 0.02), dt=0.01, time=t)
    assert plain.norm(plain.u.x.array) == plain.size


def test_errors_that_outgrow_the_field_are_an_error():
    """The field is odd, and only rounding seeds the even mode, which grows."""
    V = box("quadrilateral", 12)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (inner(grad(u), grad(v)) - 9 * u * v) * dx
    forms = u * v * dx, a, fem.Constant(V.mesh, 0.0) * v * dx
    problem = wems.TransientProblem(*forms, u0=lambda x: np.cos(np.pi * x[0]), dt=0.05)
    with pytest.raises(RuntimeError, match="grow much faster than the field"):
        problem.advance(100)
    assert problem.t > 1.5
    assert abs(COMM.allreduce(fem.assemble_scalar(fem.form(problem.solution() * dx)))) < 1e-3


@pytest.mark.parametrize("conservative", [False, True])
def test_a_flow_that_spreads_or_gathers_keeps_its_cheap_steps(conservative):
    V, u, v, x = square(40)
    b = ufl.as_vector([x[0] - 0.5, x[1] - 0.5])
    flow = u * inner(b, grad(v)) if conservative else inner(b, grad(u)) * v
    a = (0.007 * inner(grad(u), grad(v)) + flow) * dx
    L = fem.Constant(V.mesh, 0.0) * v * dx
    problem, _ = follow(u * v * dx, a, L, [100, 100], u0=hill(0.3, 0.005), dt=0.02)
    assert problem.report.fine_steps < 50


@pytest.mark.parametrize(("before", "after"), [(1e4, 1), (1e8, 1), (1, 1e6), (1, 1e-6)])
@pytest.mark.parametrize("reach", [0.4, 2.0])
def test_the_capacity_may_change_by_orders_of_magnitude(before, after, reach):
    V, u, v, x = square(30)
    t, first, then, end = (fem.Constant(V.mesh, float(c)) for c in (0, before, after, reach))
    capacity = ufl.conditional(x[0] < end, ufl.conditional(t < 0.305, first, then), 1)
    a = (0.02 * inner(grad(u), grad(v)) + u.dx(0) * v) * dx
    options = {"bcs": [side(V, 0, 0.0)], "u0": hill(0.3, 0.01), "dt": 0.01, "time": t}
    follow(capacity * u * v * dx, a, x[1] * v * dx, [29, 2, 9, 30], **options)


def test_a_front_in_the_diffusion_does_not_deceive_the_iteration():
    """At two of these steps the incomplete factors have a pivot near zero."""
    V, u, v, x = square(48)
    t = fem.Constant(V.mesh, 0.0)
    a = ufl.conditional(x[0] + 0.3 * x[1] < 0.3 + t, 1.0, 1e-3) * inner(grad(u), grad(v)) * dx
    options = {"bcs": [side(V, 0, 0.0)], "u0": 0.0, "dt": 0.02, "time": t, "tol": 1e-6}
    follow((1 + t) * u * v * dx, a, x[0] * v * dx, [3, 12, 5], **options)


def test_a_liner_that_closes_between_steps_is_seen():
    V = box("quadrilateral", 48)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))

    def update(t):
        value = 1e-2 * (1 + t / 1e9) if t < 3.5e6 else 1e-8
        k.interpolate(
            lambda x: np.where(abs(abs(x[:2] - 0.5).max(axis=0) - 10.5 / 48) < 1e-3, value, 1)
        )

    update(0.0)
    a, L = k * inner(grad(u), grad(v)) * dx, fem.Constant(V.mesh, 1e-5) * v * dx
    options = {"bcs": [side(V, 0, 0.0), side(V, 1, 1.0)], "u0": 0.0, "dt": 1e6, "update": update}
    follow(u * v * dx, a, L, [3, 1, 2], **options)


@every_scheme
@pytest.mark.parametrize("offset", [283.0, -1e5])
@pytest.mark.parametrize("changing", [False, True])
def test_an_offset_does_not_loosen_the_tolerance(scheme, offset, changing):
    V, u, v, x = square(32)
    t, rate = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, float(changing))
    a = (5e-3 * inner(grad(u), grad(v)) + 0.5 / (1 + rate * t) * u.dx(0) * v) * dx
    L = -ufl.exp(-((x[0] - 0.3) ** 2 + (x[1] - 0.5) ** 2) / 0.004) * v * dx
    options = {"bcs": [side(V, 0, offset)], "u0": offset, "dt": 0.01, "scheme": scheme, "time": t}
    _, plain = follow(u * v * dx, a, L, [1, 9, 50], **options)
    assert plain.variation < 1e-3 * plain.size


def test_a_constant_field_stays_constant_without_complaint():
    V, u, v, _ = square(12)
    a, L = (0.1 * inner(grad(u), grad(v)) + u.dx(0) * v) * dx, fem.Constant(V.mesh, 0.0) * v * dx
    options = {"bcs": [side(V, 0, 283.0)], "u0": 283.0, "dt": 0.1, "outputs": [(0.5, 0.3)]}
    values = wems.TransientProblem(u * v * dx, a, L, **options).advance(2000)
    assert values == pytest.approx(283.0, rel=1e-11)


def membrane(decay):
    V, u, v, x = square(40)
    a = inner(grad(u), grad(v)) * dx + fem.Constant(V.mesh, decay) * u * v * dx
    flux = -ufl.conditional(x[0] > 0.999, v.dx(0), 0.0) * ds
    options = {"bcs": [side(V, 0, 1.0), side(V, 1, 0.0)], "u0": 0.0, "dt": 1e-3}
    return (u * v * dx, a, fem.Constant(V.mesh, 0.0) * v * dx), options | {"outputs": [flux]}


@pytest.mark.parametrize("calls", [[100], [7] * 14, [1] * 100], ids=len)
@pytest.mark.parametrize("decay", [60.0, 400.0])
def test_a_faint_output_is_within_tol_of_its_own_range(decay, calls):
    forms, options = membrane(decay)
    problem, plain = wems.TransientProblem(*forms, **options), PlainScheme(*forms, **options)
    ours = np.concatenate([problem.advance(steps) for steps in calls])
    plain.advance(sum(calls))
    assert np.max(plain.values) < (1e-2 if decay == 60 else 1e-7)
    assert np.abs(ours - plain.values[1:]).max() < 1e-3 * np.max(plain.values)
    assert problem.report.fine_steps < 40


def test_faint_outputs_outlast_a_full_window(monkeypatch):
    monkeypatch.setattr(window, "_CAPACITY", (20, 20))
    forms, options = membrane(200.0)
    follow(*forms, [60, 40], **options)


def test_faint_outputs_outlast_a_change_of_the_operator_within_a_call():
    (m, a, L), options = membrane(200.0)

    def update(t):
        a.constants()[0].value = 200.0 if t < 0.0505 else 150.0

    follow(m, a, L, [100], update=update, **options)


def test_an_output_that_is_switched_on_later_is_within_tol():
    (m, a, L), options = membrane(100.0)
    t = fem.Constant(a.ufl_domain(), 0.0)
    options["outputs"] = [ufl.conditional(t > 0.0505, 1.0, 0.0) * options["outputs"][0]]
    follow(m, a, L, [30, 40], time=t, **options)


def test_an_output_that_outgrows_the_past_steps_is_warned_of():
    """The first steps are those of a Krylov space, which has closed when the output grows."""
    V, u, v, _ = square(16)
    t = fem.Constant(V.mesh, 0.0)
    late = ufl.max_value(t - 0.2, 0)
    a = ((1 + late) * 0.01 * inner(grad(u), grad(v)) + 40 * u * v) * dx
    options = {"u0": hill(0.3, 0.01), "dt": 0.01, "time": t}
    forms = u * v * dx, a, fem.Constant(V.mesh, 0.0) * v * dx
    problem = wems.TransientProblem(*forms, outputs=[ufl.exp(33 * late) * v * dx], **options)
    problem.advance(20)
    with pytest.warns(RuntimeWarning, match="An output may be off"):
        problem.advance(60)


def interruptible(scheme="bdf2"):
    V, u, v, x = square(12)
    t, level = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 0.0)
    k = 0.1 + ufl.conditional(t > 1.85, 0.1, 0.0)
    a = (k * inner(grad(u), grad(v)) + u.dx(0) * v) * dx

    def update(t):
        level.value = np.sin(t)

    options = {"bcs": [side(V, 0, level)], "u0": 0.0, "dt": 0.1, "time": t, "update": update}
    options |= {"outputs": [(0.9, 0.5)], "scheme": scheme, "tol": 1e-5}
    return (u * v * dx, a, t * x[1] * v * dx), options


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_after_an_exception_in_update_the_times_agree_and_the_run_goes_on(error):
    forms, options = interruptible()
    plain, pending = PlainScheme(*forms, **options), [error]

    def failing(t):
        options["update"](t)
        if t > 1.35 and pending:
            raise pending.pop()

    problem = wems.TransientProblem(*forms, **options | {"update": failing})
    with pytest.raises(error):
        problem.advance(10)
    assert problem.t == options["time"].value == pytest.approx(1.3)
    plain.advance(3)
    plain.assert_matches(problem)
    outputs = problem.advance(12)
    plain.advance(12)
    plain.assert_matches(problem, outputs)


@pytest.mark.serial
@pytest.mark.parametrize("steering", [{}, {"coarse": 2}], ids=str)
@pytest.mark.slow
def test_ctrl_c_at_any_line_loses_nothing(steering):
    forms, options = interruptible()
    package = str(ROOT / "wems_dolfinx")

    def advance_until(problem, line):
        """Advance, with a KeyboardInterrupt at that line of ours. Return how many have run."""
        lines = itertools.count()

        def trace(frame, event, _):
            if event == "line" and next(lines) == line:
                raise KeyboardInterrupt
            return trace if frame.f_code.co_filename.startswith(package) else None

        sys.settrace(trace)
        try:
            problem.advance(16)
        except KeyboardInterrupt:
            assert line >= 0
        finally:
            sys.settrace(None)
        return next(lines)

    def start():
        options["time"].value = 1.0
        return wems.TransientProblem(*forms, **options, **steering), PlainScheme(*forms, **options)

    advance_until(start()[0], -1)  # compiles
    line_count = advance_until(start()[0], -1)
    for line in np.random.default_rng(0).integers(
        line_count, size=int(os.environ.get("WEMS_EXAMPLES", 25))
    ):
        problem, plain = start()
        advance_until(problem, line)
        assert problem.t == options["time"].value
        plain.advance(round((problem.t - 1) / 0.1))
        plain.assert_matches(problem)
        outputs = problem.advance(5)
        plain.advance(5)
        plain.assert_matches(problem, outputs)
