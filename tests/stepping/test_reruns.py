"""A run starts again with `reset`, and goes on from a `checkpoint`."""

import wems_dolfinx as wems
from wems_dolfinx.paper import unit_box

import numpy as np
import pytest
import ufl
from dolfinx import fem

from helpers import box, dirichlet, swirl
from plain_scheme import PlainScheme
from spaces import listed, three, ways
from support import gallery

schemes = pytest.mark.parametrize("scheme", ["euler", "bdf2", "crank-nicolson"])


def pulsed(cell="triangle", n=16, **changes):
    """Return the forms and the options of a run, its diffusion and its source."""
    V = box(cell, n)
    t, k, source, inflow = (fem.Constant(V.mesh, value) for value in (0.0, 0.01, 1.0, 0.0))
    data = {"diffusion": k, "velocity": swirl(V)}
    a, L = wems.convection_diffusion(V, **data, source=source * ufl.cos(9 * t))
    options = {
        "bcs": [dirichlet(V, inflow, lambda x: x[0] < 1e-9)],
        "u0": lambda x: np.sin(6 * x[0]),
        "dt": 0.02,
        "time": t,
        "update": lambda time: setattr(inflow, "value", np.sin(5 * time)),
        "outputs": [(0.43, 0.57, 0.3)[: V.mesh.geometry.dim]],
    }
    return (wems.mass_form(V, **data), a, L), options | changes, k, source


@schemes
@pytest.mark.parametrize(("cell", "n"), [("triangle", 16), ("hexahedron", 6)])
def test_a_reset_run_is_a_new_one_with_the_present_data(cell, n, scheme):
    forms, options, k, source = pulsed(cell, n, scheme=scheme)
    run = wems.TransientProblem(*forms, **options)
    run.advance(15)
    for datum, start in (source, 0.0), (k, 0.7):
        datum.value *= 3
        run.dt = 0.03
        run.reset(2.0, t=start)
        assert (run.t, float(options["time"]), run.report.fine_steps) == (start, start, 0)
        plain = PlainScheme(*forms, **options | {"u0": 2.0, "dt": 0.03})
        outputs = run.advance(12)
        plain.advance(12)
        plain.assert_matches(run, outputs)


@pytest.mark.parametrize("options", [{}, {"engine": "condensed"}], ids=str)
def test_a_rerun_with_another_source_factorizes_nothing(options, log_text, caplog):
    V, bcs = unit_box(2, 48)
    source = gallery.field(V.mesh, ("DG", 0), lambda x: x[0])
    data = {"diffusion": 1e-3, "velocity": gallery.random_eddies(V.mesh, 0)}
    forms = wems.mass_form(V, **data), *wems.convection_diffusion(V, **data, source=source)
    options = options | {"bcs": bcs, "u0": 0.0, "dt": 0.5, "outputs": [(0.3, 0.4)]}
    run = wems.TransientProblem(*forms, **options)
    run.advance(300)
    run.gradient(np.ones((300, 1)), [source])
    stages = "local problems", "coarse factorization", "projection"
    before = [run.report.times.get(each) for each in stages]
    assert "factorized the skeleton" in log_text() or "built" in log_text()
    caplog.clear()
    source.interpolate(lambda x: np.sin(9 * x[1]))
    run.reset(0.0)
    outputs = run.advance(300)
    assert "factorized" not in log_text() and "built" not in log_text()
    assert [run.report.times.get(each) for each in stages] == before
    expected = wems.TransientProblem(*forms, **options, tol=1e-6).advance(300)
    assert np.abs(outputs - expected).max() < 1e-3 * np.ptp(expected)


@schemes
@pytest.mark.parametrize("is_new", [True, False], ids=["a new problem", "reset"])
def test_a_run_goes_on_from_its_checkpoints_within_tol(is_new, scheme):
    forms, options, *_ = pulsed(scheme=scheme)
    run, plain = wems.TransientProblem(*forms, **options), PlainScheme(*forms, **options)
    for steps, dt in (0, 0.02), (9, 0.02), (1, 0.03), (9, 0.03), (9, 0.01), (9, 0.01):
        run.dt = plain.dt = dt
        outputs = run.advance(steps)
        plain.advance(steps)
        plain.assert_matches(run, outputs)
        saved = run.checkpoint()
        options["time"].value = -1.0
        if is_new:
            run = wems.TransientProblem(*forms, **options | {"u0": saved})
        else:
            run.advance(2)
            run.reset(saved)
        assert run.t == float(options["time"]) == pytest.approx(plain.t)
    assert 0 < saved["error"] < 1e-3


@ways
def test_species_go_on_from_a_checkpoint(way):
    m, a, L, bcs = three(way, n=8)
    options = {"bcs": bcs, "dt": 0.05, "scheme": "bdf2", "outputs": [(0.4, 0.3)], "tol": 1e-7}
    run = wems.TransientProblem(m, a, L, u0=0.0, **options)
    run.advance(7)
    saved = run.checkpoint()
    assert len(listed(saved["previous"])) == (3 if way == "lists" else 1)
    found = wems.TransientProblem(m, a, L, u0=saved, **options).advance(7)
    assert found == pytest.approx(run.advance(7), rel=1e-6)


def test_a_bad_reset_leaves_the_run_as_it_was():
    forms, options, k, _ = pulsed(scheme="bdf2")
    run, plain = wems.TransientProblem(*forms, **options), PlainScheme(*forms, **options)
    run.advance(5)
    saved = run.checkpoint()
    for error, text, arguments in [
        (TypeError, "`u0` is", ("zero",)),
        (ValueError, "`t` is nan", (0.0, np.nan)),
        (ValueError, "its own time", (saved, 7.0)),
        (ValueError, 'without "previous"', ({"u": saved["u"], "t": 0.1},)),
        (ValueError, "not negative", (saved | {"dt": -1.0},)),
        (ValueError, "finite number", (saved | {"t": "late"},)),
        (ValueError, "another function space", (saved | {"u": fem.Function(box("triangle", 2))},)),
    ]:
        with pytest.raises(error, match=text):
            run.reset(*arguments)
    k.value *= -1
    with pytest.raises(ValueError, match="negative"):
        run.reset(0.0, 3.0)
    k.value *= -1
    assert float(options["time"]) == run.t == pytest.approx(0.1)
    outputs = run.advance(5)
    plain.advance(10)
    plain.assert_matches(run, outputs)
