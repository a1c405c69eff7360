"""Crank-Nicolson damps no fast mode, and `tol` holds all the same."""

import wems_dolfinx as wems
from wems_dolfinx.stepping.reduced_model import Frequencies
from wems_dolfinx.stepping.scheme import crank_nicolson

import numpy as np
import pytest
import ufl
from dolfinx import fem

from helpers import box, dirichlet, field, gap, swirl
from plain_scheme import follow

pytestmark = pytest.mark.long
CENTERED = {"scheme": "crank-nicolson"}


def heat(V, diffusion=1.0):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    slopes = fem.Constant(V.mesh, diffusion) * ufl.dot(ufl.grad(u), ufl.grad(v))
    return u * v * ufl.dx, slopes * ufl.dx, fem.Constant(V.mesh, 0.0) * v * ufl.dx


@pytest.mark.parametrize("wave", [1, 39])
def test_a_mode_gets_the_factor_of_the_textbook(wave):
    n, dt, steps = 40, 0.01, 25
    V = box("interval", n)
    angle = np.pi * wave / n
    rate = 6 * n**2 * (1 - np.cos(angle)) / (2 + np.cos(angle))
    factor = ((2 - dt * rate) / (2 + dt * rate)) ** steps
    options = {"u0": lambda x: np.sin(np.pi * wave * x[0]), "dt": dt, "tol": 1e-8}
    problem = wems.TransientProblem(*heat(V), bcs=[dirichlet(V)], **options, **CENTERED)
    problem.advance(steps)
    assert gap(problem.solution(), field(V, lambda x: factor * options["u0"](x))) < 1e-6


@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_a_rough_state_that_rings_for_ever(tol):
    V = box("quadrilateral", 24)
    options = {"u0": lambda x: np.sign(np.sin(31 * x[0] * x[1] + 0.1)), "dt": 0.5, "tol": tol}
    follow(*heat(V), [1, 2, 50, 97], bcs=[dirichlet(V, 1.0)], **options, **CENTERED)


@pytest.mark.filterwarnings("ignore:The forms are not stabilized")
@pytest.mark.slow
def test_a_hill_that_turns_with_next_to_no_diffusion_in_long_steps():
    V = box("triangle", 20)
    x, y = ufl.SpatialCoordinate(V.mesh)
    m, a, L = heat(V, 1e-8)
    b = ufl.as_vector([x * (1 - x) * (1 - 2 * y), -y * (1 - y) * (1 - 2 * x)])
    a += ufl.dot(b, ufl.grad(ufl.TrialFunction(V))) * ufl.TestFunction(V) * ufl.dx
    options = {"u0": lambda x: np.exp(-60 * ((x[0] - 0.3) ** 2 + (x[1] - 0.5) ** 2)), "dt": 1.0}
    follow(m, a, L, [100, 300], bcs=[dirichlet(V)], **options, **CENTERED)


def test_most_steps_are_cheap_under_changing_data_and_a_changing_dt():
    V = box("triangle", 24)
    t, level = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 0.0)
    transport = {"diffusion": 0.02, "velocity": swirl(V)}
    a, L = wems.convection_diffusion(V, **transport, source=ufl.cos(3 * t))

    def update(time):
        level.value = np.sin(2 * time)

    options = {"bcs": [dirichlet(V, level)], "u0": 0.0, "dt": 0.005, "time": t, "update": update}
    m = wems.mass_form(V, **transport)
    problem, plain = follow(m, a, L, [200], outputs=[(0.4, 0.6)], **options, **CENTERED)
    for dt in (0.013, 0.002):
        problem.dt = plain.dt = dt
        outputs = problem.advance(100)
        plain.advance(100)
        plain.assert_matches(problem, outputs)
    assert problem.report.fine_steps < 80


def test_the_mass_balance_takes_the_mean_of_the_outflows():
    V = box("triangle", 16)
    u, v, t = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    m, a, _ = heat(V, 0.05)
    options = {"u0": 0.0, "dt": 0.02, "tol": 0.05, "time": t, "outputs": [v * ufl.dx, v * ufl.ds]}
    L = ufl.cos(t) * v * ufl.dx
    problem = wems.TransientProblem(m, a + u * v * ufl.ds, L, **options, **CENTERED)
    mass, outflow = np.vstack([[0, 0], *(problem.advance(k) for k in (1, 5, 30, 1, 60))]).T
    gain = np.cos(0.02 * np.arange(len(mass))) - outflow
    assert np.diff(mass) == pytest.approx(0.01 * (gain[1:] + gain[:-1]), abs=1e-11)


def test_the_frequencies_miss_no_peak_of_a_long_run():
    """A load that swings with one mode drives it to the sum of all its steps."""
    frequencies, lengths = Frequencies(), np.repeat([0.01, 0.07], [700, 150])
    for number, dt in enumerate(lengths):
        frequencies.include(number, crank_nicolson(dt, 0.0))

    def phases(omegas):
        return np.cumsum(2 * np.arctan(np.outer(omegas, lengths) / 2), axis=1)

    driven = phases(10 ** np.random.default_rng(0).uniform(-1, 7, 60))
    sampled = np.abs(np.exp(1j * driven) @ np.exp(-1j * phases(frequencies.at(10.0))).T)
    assert frequencies.overshoot * sampled.max(axis=1).min() >= len(lengths)
