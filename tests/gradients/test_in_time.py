"""The gradient of a run is that of the fine scheme, by steps and by polynomials."""

import tracemalloc

import wems_dolfinx as wems
from wems_dolfinx.stepping import adjoint_polynomials, adjoint_steps
from wems_dolfinx.stepping.adjoint_polynomials import AdjointPolynomials

import numpy as np
import pytest
import ufl
from dolfinx import fem

from differences import assert_differences, direction_for, distance, moved, wavy
from helpers import box, dirichlet, field, swirl
from plain_scheme import PlainScheme
from spaces import periodic, ways
from support import gallery
from support.mixtures import Kind, mixture

schemes = pytest.mark.parametrize("scheme", ["euler", "bdf2", "crank-nicolson"])


def river(cell="triangle", n=10, **changes):
    """Return the forms and the options of a run that has a control of each kind, and those."""
    V = box(cell, n)
    domain = V.mesh
    K, capacity, source = wavy(domain, scale=0.01), wavy(domain), wavy(domain)
    t, omega, wall, pulse = (fem.Constant(domain, value) for value in (0.0, 3.0, 0.4, 0.0))
    u0 = field(V, lambda x: np.exp(-9 * (x[0] - 0.4) ** 2) + x[1])
    data = {"diffusion": K, "velocity": swirl(V)}
    a, L = wems.convection_diffusion(V, **data, source=ufl.sin(omega * t) * source)
    options = {
        "bcs": [
            dirichlet(V, wall, lambda x: x[0] > 0.99),
            dirichlet(V, pulse, lambda x: x[0] < 0.01),
        ],
        "u0": u0,
        "dt": 0.01,
        "time": t,
        "update": lambda time: setattr(pulse, "value", np.cos(4 * time)),
        "outputs": [(0.43, 0.57, 0.3)[: domain.geometry.dim], K * ufl.TestFunction(V) * ufl.ds],
    }
    forms = wems.mass_form(V, **data, capacity=capacity), a, L
    return forms, options | changes, [K, capacity, source, omega, wall, u0]


def play(run, plan):
    """Take stretches of (steps, dt, change before them), and return all outputs."""
    found = []
    for steps, run.dt, change in plan:
        change()
        found.append(run.advance(steps))
    return np.array(run.values[1:]) if isinstance(run, PlainScheme) else np.vstack(found)


def drawn(shape):
    return np.random.default_rng(0).normal(1.0, 1.0, shape)


def assert_gradient(forms, options, controls, plan, **tolerances):
    run = wems.TransientProblem(*forms, **options)
    weights = drawn(play(run, plan).shape)
    gradients = run.gradient(weights, controls)

    def misfit():
        if "time" in options:
            options["time"].value = 0.0
        return (weights * play(PlainScheme(*forms, **options), plan)).sum()

    assert_differences(misfit, controls, gradients, **tolerances)


def nothing():
    pass


@pytest.mark.checked
@schemes
@pytest.mark.parametrize(("cell", "n"), [("triangle", 10), ("hexahedron", 5), ("interval", 2)])
def test_the_steps_give_the_gradient_of_the_fine_scheme(cell, n, scheme, monkeypatch):
    monkeypatch.setattr(adjoint_steps, "SLOTS", 2)
    forms, options, controls = river(cell, n, scheme=scheme)
    assert_gradient(forms, options, controls, [(4, 0.02, nothing), (3, 0.03, nothing)])


def both_ways(run, weights, controls, monkeypatch, log_text):
    """Return the largest distance of the polynomials' gradients from those of the steps."""
    found = run.gradient(weights, controls)
    assert "has taken polynomials" in log_text()
    monkeypatch.setattr(AdjointPolynomials, "suit", lambda _: False)
    return max(map(distance, found, run.gradient(weights, controls)))


@pytest.mark.long
@schemes
@pytest.mark.parametrize("tol", [1e-2, 1e-7])
def test_polynomials_are_within_tol_of_the_steps(scheme, tol, monkeypatch, log_text):
    forms, options, controls = river(n=16, scheme=scheme, tol=tol)
    run = wems.TransientProblem(*forms, **options)
    values = play(run, [(400, 0.002, nothing), (400, 0.003, nothing)])
    assert both_ways(run, drawn(values.shape), controls, monkeypatch, log_text) < tol


@pytest.mark.parametrize("chosen", [[0], [2, 3], [4], [5]], ids=["K", "source", "wall", "u0"])
def test_polynomials_serve_each_kind_of_control_alone(chosen, monkeypatch, log_text):
    forms, options, controls = river()
    run = wems.TransientProblem(*forms, **options)
    weights = run.advance(400) - 0.5
    controls = [controls[j] for j in chosen]
    assert both_ways(run, weights, controls, monkeypatch, log_text) < 1e-3


@pytest.mark.parametrize(("cell", "n"), [("interval", 2), ("interval", 30), ("tetrahedron", 5)])
def test_polynomials_serve_any_dimension_and_empty_ranks(cell, n, monkeypatch, log_text):
    forms, options, controls = river(cell, n, scheme="bdf2", tol=1e-6)
    run = wems.TransientProblem(*forms, **options)
    assert both_ways(run, run.advance(400), controls, monkeypatch, log_text) < 1e-6


def test_a_poor_first_degree_is_found_out(monkeypatch, log_text):
    extend = AdjointPolynomials.extend
    monkeypatch.setattr(
        AdjointPolynomials, "extend", lambda self, x: extend(self, x if self.degree else 10.0)
    )
    forms, options, controls = river(tol=1e-6)
    run = wems.TransientProblem(*forms, **options)
    assert both_ways(run, run.advance(600), controls[:1], monkeypatch, log_text) < 1e-6


@pytest.mark.parametrize("decay", [2.0, 100.0], ids=["slow", "to below rounding"])
def test_the_gradient_of_a_decay_is_the_exact_one(decay):
    V = box("interval", 20)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    rate, u0 = fem.Constant(V.mesh, decay), fem.Constant(V.mesh, 3.0)
    a = (u.dx(0) * v.dx(0) + rate * u * v) * ufl.dx
    L = ufl.ZeroBaseForm((v,))
    run = wems.TransientProblem(u * v * ufl.dx, a, L, u0=u0, dt=1e-3, outputs=[0.5], tol=1e-8)
    weights = np.zeros_like(run.advance(1000))
    weights[-1] = 1.0
    factor = 1 + decay * 1e-3
    exact = [-3 / factor**1001, 1 / factor**1000]
    assert run.gradient(weights, [rate, u0]) == pytest.approx(exact, rel=1e-8, abs=0)


@schemes
def test_sources_and_boundary_values_may_change_in_any_way(scheme):
    V = box("triangle", 8)
    x = ufl.SpatialCoordinate(V.mesh)
    K, moving, edge, switched = wavy(V.mesh, scale=0.01), *(fem.Function(V) for _ in range(3))
    t, width = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 5.0)
    data = {"diffusion": K, "velocity": swirl(V)}
    source = moving + switched**2 + ufl.exp(-width * (x[0] - t) ** 2)
    forms = wems.mass_form(V, **data), *wems.convection_diffusion(V, **data, source=source)

    def update(time):
        moving.interpolate(lambda x: np.sin(9 * time * x[1]))
        edge.interpolate(lambda x: np.cos(40 * time * (x[0] + 2 * x[1])))

    options = {"bcs": [dirichlet(V, edge)], "time": t, "update": update, "scheme": scheme}
    options |= {"u0": ufl.sin(width * x[1]), "dt": 0.05, "outputs": [(0.4, 0.6)]}
    plan = [(8, 0.05, lambda v=value: switched.x.array.fill(v)) for value in (1.0, 2.0)]
    assert_gradient(forms, options, [K, width], plan)


def test_a_growing_solution_has_a_gradient():
    V = box("triangle", 8)
    rate = fem.Constant(V.mesh, -8.0)
    data = {"diffusion": 0.05, "velocity": (0.3, 0.1)}
    forms = (
        wems.mass_form(V, **data),
        *wems.convection_diffusion(V, **data, source=1, reaction=rate),
    )
    options = {"bcs": [dirichlet(V)], "u0": 0.0, "dt": 0.01, "outputs": [(0.5, 0.5)]}
    assert_gradient(forms, options, [rate], [(60, 0.01, nothing)])


def test_periodic_sides_have_gradients_in_time():
    V = box("triangle", 8)
    K, u0 = wavy(V.mesh, scale=0.02), field(V, lambda x: np.sin(2 * np.pi * x[0]) + x[1])
    data = {"diffusion": K, "velocity": (1.0, 0.2)}
    forms = wems.mass_form(V, **data), *wems.convection_diffusion(V, **data, source=K)
    options = {"mpc": periodic(V, [0]), "u0": u0, "dt": 0.02, "outputs": [(0.98, 0.3)]}
    assert_gradient(forms, options, [K, u0], [(8, 0.02, nothing)])


@pytest.mark.long
@ways
@pytest.mark.parametrize("family", ["P", "DG"])
def test_species_and_discontinuous_elements_have_gradients_in_time(way, family):
    domain = box("triangle", 6).mesh
    k, rate = fem.Constant(domain, 0.02), fem.Constant(domain, 2.0)
    velocity = gallery.random_eddies(domain, 1)
    kinds = [Kind(family, 1, k, wall=1.0), Kind(family, 1, k, source=1.0)]
    m, a, L, bcs = mixture(domain, way, kinds, velocity, {(0, 0): rate, (1, 0): -rate})
    level = fem.Constant(domain, 0.3)
    options = {"bcs": bcs, "u0": [level, 2 * level], "dt": 0.005, "outputs": [(0.3, 0.55)]}
    run = wems.TransientProblem(m, a, L, **options, scheme="bdf2", tol=1e-7)
    weights = drawn(run.advance(120).shape)
    controls = [k, rate, velocity, level]
    gradients = run.gradient(weights, controls)

    def misfit():
        run.reset(options["u0"])
        return (weights * run.advance(120)).sum()

    assert_differences(misfit, controls, gradients, rel=1e-4, step=1e-3, floor=1e-5)


def test_a_restarted_run_has_gradients_by_both_of_its_states():
    forms, options, (K, *_) = river(scheme="bdf2", tol=1e-9)
    run = wems.TransientProblem(*forms, **options)
    run.advance(5)
    saved = run.checkpoint()
    run.reset(saved)
    weights = drawn(run.advance(6).shape)
    controls = [K, saved["u"], saved["previous"]]
    gradients = run.gradient(weights, controls)

    def misfit():
        run.reset(saved)
        return (weights * run.advance(6)).sum()

    assert_differences(misfit, controls, gradients, rel=1e-5, step=1e-4, floor=1e-6)


@pytest.mark.parametrize("steps", [6, 300])
def test_a_run_goes_on_after_its_gradient(steps):
    forms, options, controls = river(scheme="crank-nicolson")
    run, plain = wems.TransientProblem(*forms, **options), PlainScheme(*forms, **options)
    run.gradient(run.advance(steps), controls)
    outputs = run.advance(20)
    plain.advance(steps + 20)
    plain.assert_matches(run, outputs)


@pytest.mark.slow
@pytest.mark.parametrize("by_steps", [False, True])
def test_the_memory_of_a_gradient_does_not_grow_with_the_steps(by_steps, monkeypatch):
    monkeypatch.setattr(adjoint_polynomials, "MOST_DEGREE", 0 if by_steps else 100)
    forms, options, (K, *_) = river(n=60, update=None)
    run = wems.TransientProblem(*forms, **options)
    peaks = []
    for steps in 10, 500, 2000:
        run.dt = 0.25 / steps
        run.reset(options["u0"])
        weights = run.advance(steps)
        tracemalloc.start()
        run.gradient(weights, [K])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.1 * 1500 * options["u0"].x.array.nbytes


def test_bad_input_gets_a_clear_error_and_leaves_the_run_usable():
    forms, options, controls = river()
    K, _, source, _, wall, u0 = controls
    run = wems.TransientProblem(*forms, **options)
    with pytest.raises(RuntimeError, match="no outputs yet"):
        run.gradient(np.empty((0, 2)), [K])
    weights = np.vstack([run.advance(3), run.advance(2)])
    expected = run.gradient(weights, controls)
    for error, text, arguments in [
        (ValueError, r"shape \(5, 2\)", (weights[3:], [K])),
        (ValueError, r"shape \(5, 2\)", (weights.T, [K])),
        (ValueError, "real numbers", (1j * weights, [K])),
        (ValueError, "NaN", (np.nan * weights, [K])),
        (ValueError, r"`controls\[0\]` does not appear", (weights, [u0.copy()])),
        (TypeError, "must be a list", (weights, K)),
        (RuntimeError, r"`controls\[1\]` has changed", (weights, [K, options["time"]])),
    ]:
        with pytest.raises(error, match=text):
            run.gradient(*arguments)
    for datum in K, source, wall, u0:
        with moved(datum, direction_for(datum), 0.1), pytest.raises(RuntimeError, match="stale"):
            run.gradient(weights, controls)
    assert max(map(distance, run.gradient(weights, controls), expected)) < 1e-10


@pytest.mark.parametrize(
    ("changed", "text"), [(0, "`m`, `a` or `outputs`"), (2, "has changed"), (4, "has changed")]
)
def test_a_run_whose_operator_or_control_has_changed_is_refused_until_a_reset(changed, text):
    forms, options, controls = river()
    run = wems.TransientProblem(*forms, **options)
    run.advance(2)
    with moved(controls[changed], direction_for(controls[changed]), 0.1):
        run.advance(2)
    run.advance(2)
    with pytest.raises(RuntimeError, match=text):
        run.gradient(np.ones((6, 2)), controls)
    run.reset(options["u0"])
    found = run.gradient(run.advance(3), controls)
    options["time"].value = 0.0
    fresh = wems.TransientProblem(*forms, **options)
    assert max(map(distance, found, fresh.gradient(fresh.advance(3), controls))) < 2e-3


def test_a_control_whose_condition_was_replaced_is_refused():
    forms, options, (K, *_, wall, u0) = river()
    run = wems.TransientProblem(*forms, **options)
    run.advance(2)
    options["bcs"][0] = dirichlet(u0.function_space, 0.4, lambda x: x[0] > 0.99)
    run.advance(2)
    with pytest.raises(RuntimeError, match="has changed"):
        run.gradient(np.ones((4, 2)), [wall])
    assert np.isfinite(run.gradient(np.ones((4, 2)), [K])[0].x.array).all()


def test_a_record_that_would_take_too_much_memory_is_dropped(monkeypatch):
    monkeypatch.setattr("wems_dolfinx.problems.journal.MOST_BYTES", 2000)
    forms, options, controls = river()
    run = wems.TransientProblem(*forms, **options)
    weights = run.advance(30)
    with pytest.raises(RuntimeError, match="MiB to record"):
        run.gradient(weights, controls)


def test_a_function_within_an_expression_for_u0_is_refused():
    forms, options, (*_, u0) = river()
    run = wems.TransientProblem(*forms, **options | {"u0": 2 * u0})
    with pytest.raises(ValueError, match="Interpolate that expression"):
        run.gradient(run.advance(2), [u0])
