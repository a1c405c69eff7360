"""Every step is within `tol` of the same scheme on the fine mesh, whatever the data do."""

import dataclasses

import wems_dolfinx as wems
from wems_dolfinx.stepping import window

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erfc, erfcx

from helpers import COMM, both_engines, box, dirichlet, field, swirl
from support import gallery, runs


def assert_follows(run, tol=1e-3, lengths=None, **options):
    """Step beside the fine loop. Return the problem, and the mass after each step."""
    V, v = run.space, ufl.TestFunction(run.space)
    problem = run.problem(tol=tol, outputs=[v * ufl.dx], **options)
    w = fem.Function(V)
    square = fem.form(w**2 * ufl.dx)

    def norm(values):
        w.x.array[:] = values
        return np.sqrt(COMM.allreduce(fem.assemble_scalar(square)))

    largest, masses = norm(problem.solution().x.array), []
    lengths = lengths or [run.dt] * run.steps
    for problem.dt, u in zip(lengths, runs.fine_steps(run, lengths=lengths), strict=True):
        masses.append(problem.advance()[0, 0])
        largest = max(largest, norm(u.x.array))
        estimate = problem.estimate_error().l2
        assert estimate == problem.report.estimated_error <= tol
        error = norm(problem.solution().x.array - u.x.array)
        assert error <= min(tol, 2 * estimate + 1e-11) * largest, (
            len(masses),
            error,
            estimate,
            largest,
        )
    assert problem.t == pytest.approx(sum(lengths))
    return problem, np.array(masses)


def extremes(problem):
    values = problem.solution().x.array
    return min(COMM.allgather(values.min(initial=1))), max(COMM.allgather(values.max(initial=0)))


def standard_run(cell="triangle", n=24, degree=1, steps=60, source=1.0, reaction=0, **changes):
    V = box(cell, n, degree)
    data = {"diffusion": 0.002, "velocity": swirl(V)} | changes
    m = wems.mass_form(V, **data)
    data.pop("capacity", None)
    a, L = wems.convection_diffusion(V, **data, source=source, reaction=reaction)
    return runs.Run(m, a, L, [dirichlet(V)], 0.01, steps, u0=lambda x: np.sin(7 * x[0] + x[1]))


@pytest.mark.parametrize("batch", [4, 10**9])
def test_the_space_may_grow_by_one_vector_or_by_many_at_a_time(batch, monkeypatch):
    monkeypatch.setattr(window, "_BATCH", batch)
    problem, _ = assert_follows(standard_run(steps=40), tol=1e-6)
    assert problem.report.fine_steps < 40


@pytest.mark.long
def test_a_slug_keeps_its_height_and_undershoots_by_less_than_tol():
    problem, _ = assert_follows(runs.slug(), coarse=(8, 2), level=1)
    assert extremes(problem) == pytest.approx((0, 0.5485), abs=6e-4)
    assert 0 < problem.report.fine_steps < 100
    assert problem.report.coarse_cells == (8, 2)


@pytest.mark.long
def test_a_front_is_as_near_to_ogata_and_banks_as_the_fine_one():
    run = runs.front()
    problem = run.problem(coarse=(8, 2), level=1)
    problem.advance(run.steps)
    width = 2 * np.sqrt(2e-4 * 0.5)

    def exact(x):
        ahead, image = (x[0] - 0.5) / width, (x[0] + 0.5) / width
        return (erfc(ahead) + np.exp(-(ahead**2)) * erfcx(image)) / 2

    error = wems.relative_errors(problem.solution(), field(run.space, exact)).l2
    assert error == pytest.approx(0.011, abs=5e-4)


@pytest.mark.serial
@pytest.mark.slow
def test_a_rotating_hill_keeps_its_peak():
    assert extremes(assert_follows(runs.hill(), coarse=8)[0])[1] == pytest.approx(0.935, abs=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("across", [0.05, 0.0])
def test_a_density_keeps_its_mass(across):
    run = runs.density(128, across)
    mass = COMM.allreduce(fem.assemble_scalar(fem.form(field(run.space, run.u0) * ufl.dx)))
    problem = run.problem(coarse=8, outputs=[ufl.TestFunction(run.space) * ufl.dx])
    assert mass == pytest.approx(1, abs=1e-5)
    assert problem.advance(run.steps) == pytest.approx(mass, abs=1e-10)


@pytest.mark.long
@pytest.mark.parametrize("tol", [1e-2, 1e-6])
@pytest.mark.parametrize(
    ("name", "cells"),
    [("tracer", 48), ("density", 32), ("from_rest", 96), ("reversing", 16), ("moving_source", 24)],
)
def test_every_step_is_within_tol(name, cells, tol):
    assert_follows(dataclasses.replace(getattr(runs, name)(cells), steps=80), tol)


@pytest.mark.long
def test_the_outputs_are_within_tol_where_the_error_is_narrow():
    run = runs.front(128)
    points = np.column_stack([np.arange(1, 8) / 16, np.full(7, 0.125)])
    x = run.space.tabulate_dof_coordinates()[: run.space.dofmap.index_map.size_local, :2]
    picks = (np.abs(x - points[:, None]) < 1e-9).all(axis=2)
    fine = COMM.allreduce(np.array([picks @ u.x.array[: len(x)] for u in runs.fine_steps(run)]))
    errors = np.abs(run.problem(outputs=points).advance(run.steps) - fine).max(axis=0)
    assert (errors <= 1e-3 * np.abs(fine).max(axis=0)).all()


@pytest.mark.parametrize("changing", [False, True])
def test_mass_and_outflow_add_up_to_what_was_released(changing):
    V = box("triangle", 32)
    x, v, t = ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    b = ufl.as_vector([x[1] * (1 - x[1]) * (4 + t if changing else 4), 0])
    data = {"diffusion": 1e-3, "velocity": b}
    spot = field(V, lambda x: np.exp(-99 * ((x[0] - 0.4) ** 2 + (x[1] - 0.4) ** 2)))
    a, L = wems.convection_diffusion(V, **data, source=spot)
    outputs = [(1 + x[0]) * v * ufl.dx, ufl.dot(b, ufl.FacetNormal(V.mesh)) * v * ufl.ds]
    m = wems.mass_form(V, **data, capacity=1 + x[0])
    problem = wems.TransientProblem(m, a, L, u0=0, dt=0.02, time=t, tol=0.05, outputs=outputs)
    mass, outflow = problem.advance(100).T
    released = COMM.allreduce(fem.assemble_scalar(fem.form(spot * ufl.dx))) * np.arange(1, 101)
    assert mass / 0.02 + np.cumsum(outflow) == pytest.approx(released, rel=1e-10)
    assert outflow[-1] > 0.5 * released[0]


@pytest.mark.long
@both_engines
@pytest.mark.parametrize("change", ["factor", "wall", "source", "wave", "diffusion", "velocity"])
def test_every_change_of_the_data_is_followed(engine, change):
    V = box("quadrilateral", 16)
    x, g = ufl.SpatialCoordinate(V.mesh), fem.Function(V)
    factor, place, diffusion, speed = (fem.Constant(V.mesh, c) for c in (1.0, 0.3, 0.01, 1.0))
    source = factor * 5 * ufl.exp(-60 * ((x[0] - place) ** 2 + (x[1] - 0.5) ** 2))
    data = {"diffusion": diffusion, "velocity": speed * swirl(V)}
    forms = wems.mass_form(V, **data), *wems.convection_diffusion(V, **data, source=source)

    def update(t):
        factor.value = np.cos(9 * t) if change == "factor" else 1.0
        place.value = 0.3 + np.clip(t - 0.1, 0, 0.35) * (change == "source")
        diffusion.value = 0.01 + 0.05 * (change == "diffusion" and t > 0.21)
        speed.value = np.cos(9 * min(t, 0.3)) if change == "velocity" else 1.0
        if change in ("wall", "wave"):
            g.interpolate(lambda x: t * np.sin(5 * x[1] * (1 + 9 * t * (change == "wave"))))

    run = runs.Run(*forms, [dirichlet(V, g)], 0.02, 30, update=update, varying="all")
    problem, _ = assert_follows(run, engine=engine, coarse=2)
    assert change == "wave" or problem.report.fine_steps < 30


@pytest.mark.long
@both_engines
@pytest.mark.parametrize("own_tags", [False, True])
def test_forms_with_tags_and_a_switch_in_time_keep_their_windows(engine, own_tags):
    V = box("triangle", 12)
    cells = np.arange(V.mesh.topology.index_map(2).size_local, dtype=np.int32)
    x, y = (mesh.compute_midpoints(V.mesh, 2, cells).T[:2] > 0.5).astype(np.int32)
    dx, dy = (ufl.dx(subdomain_data=mesh.meshtags(V.mesh, 2, cells, each)) for each in (x, y))
    u, v, t = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    pump, flux = ufl.conditional(t > 0.505, 2, 1), ufl.inner(ufl.grad(u), ufl.grad(v))
    a = pump * flux * dx(0) + 0.1 * flux * dx(1)
    m, same = (pump * u * v * (dy(0) + dy(1)), pump * u * v * dx)
    run = runs.Run(same, a, v * dx, [dirichlet(V)], 0.01, 100, time=t, varying="all")
    *_, expected = runs.fine_steps(run)
    run.m = m if own_tags else pump * u * v * ufl.dx
    problem = run.problem(engine=engine, coarse=2)
    problem.advance(100)
    assert wems.relative_errors(problem.solution(), expected).l2 < 1e-3
    assert problem._shifted.solve_count < 70


@pytest.mark.long
@settings(max_examples=12)
@given(
    cell=st.sampled_from(["triangle", "tetrahedron"]),
    scheme=st.sampled_from(["euler", "bdf2"]),
    tol=st.sampled_from([1e-2, 1e-3, 1e-5]),
    seed=st.integers(0, 10**6),
)
@pytest.mark.slow
def test_tol_holds_on_random_problems_with_random_steps(cell, scheme, tol, seed):
    a, L, bcs, _ = gallery.random_case(cell, seed)
    V, random = a.arguments()[0].ufl_function_space(), np.random.default_rng(seed)
    capacity = gallery.rock(V.mesh, 10 ** random.uniform(0, 3), seed + 1)
    m = capacity * ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
    lengths = np.repeat(10 ** (random.uniform(-3, 0) + random.uniform(0, 1, 4)), 10).tolist()
    run = runs.Run(m, a, L, bcs, 1.0, 40, scheme, lambda x: (seed % 2) * np.cos(9 * x[0]))
    assert_follows(run, tol, lengths)


@pytest.mark.long
@pytest.mark.parametrize(
    "arguments",
    [
        {"degree": 2, "n": 12},
        {"cell": "hexahedron", "n": 8},
        {"cell": "interval", "n": 2},  # ranks without a cell
        {"cell": "interval", "n": 1},  # no free dof
        {"reaction": -30.0, "diffusion": 0.02},  # a growth by a factor of a million
        {"capacity": 1e-9},
    ],
    ids=str,
)
def test_tol_holds_on_unusual_problems(arguments):
    assert_follows(standard_run(**arguments))


@pytest.mark.long
def test_a_capacity_slows_the_time():
    slow, fast = (standard_run(capacity=c).problem(dt=0.01 * c, tol=1e-7) for c in (4.0, 1.0))
    for each in (slow, fast):
        each.advance(20)
    assert slow.solution().x.array == pytest.approx(fast.solution().x.array, abs=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(("name", "value"), [("MOST_STEPS", 25), ("_CAPACITY", (32, 32))])
def test_a_run_outlasts_many_windows_in_bounded_memory(monkeypatch, name, value):
    monkeypatch.setattr(window, name, value)
    sizes = {}  # the steps and the vectors of each window
    step = window.Window.step

    def watched(self, *arguments):
        mark = step(self, *arguments)
        if mark is not None:
            sizes[self] = len(mark.records), self._space.vectors.count
        return mark

    monkeypatch.setattr(window.Window, "step", watched)
    assert_follows(runs.hill(32))
    assert len(sizes) > 2
    assert (np.max(list(sizes.values()), axis=0) <= (window.MOST_STEPS, window._CAPACITY[1])).all()


@pytest.mark.long
def test_the_shift_follows_steps_that_grow_a_thousandfold():
    run = standard_run(diffusion=0.01)
    problem, _ = assert_follows(run, 1e-5, (1e-4 * 1.03 ** np.arange(240)).tolist())
    assert problem.report.fine_steps < 100


@pytest.mark.long
@pytest.mark.parametrize(
    ("cell", "n", "engine", "dt"),
    [("triangle", 24, "incomplete", 0.01), ("hexahedron", 10, None, 50.0)],
)
def test_the_incomplete_engine_takes_the_steps_that_are_too_long_for_ilu(cell, n, engine, dt):
    run = dataclasses.replace(standard_run(cell, n, steps=30, diffusion=0.05), dt=dt)
    problem, _ = assert_follows(run, 1e-4, engine=engine)
    assert problem.report.engine == "incomplete"
