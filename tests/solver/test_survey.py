"""Easy problems in 2-D start with aggregation; periodic media and fast flows that turn do not."""

import wems_dolfinx as wems
from wems_dolfinx.baselines import fine_solution
from wems_dolfinx.paper import EXAMPLES, unit_box
from wems_dolfinx.solver.survey import has_period, turning_share

import numpy as np
import pytest

from helpers import gap
from support import gallery, mixtures
from support.inside import preconditioner_of

X, Y = np.meshgrid(*[np.linspace(0, 1, 60)] * 2, indexing="ij")


@pytest.mark.serial
def test_only_a_fast_flow_that_leaves_its_course_turns():
    x, y = X.ravel(), Y.ravel()
    vortex = np.array([0.5 - y, x - 0.5]) / np.hypot(x - 0.5, y - 0.5)
    assert turning_share(vortex) > 0.8
    assert turning_share(0.1 * vortex) == 0
    assert turning_share(np.array([1 + y, 0.2 * np.sin(9 * x)])) == 0
    assert turning_share(np.array([np.sign(y - 0.25), 0 * x])) == 0.25  # a backflow


@pytest.mark.serial
@pytest.mark.parametrize(
    ("field", "expected"),
    [
        (np.sin(17 * X) * np.cos(23 * Y), True),
        (np.exp(X), True),
        (0 * X + 3, True),
        (np.where(X < 0.1, np.nan, np.sin(17 * X) * np.cos(23 * Y)), True),
        (np.sin(30 * X * Y), False),
        (np.random.default_rng(0).random(X.shape), False),
    ],
)
def test_a_field_that_repeats_has_a_period(field, expected):
    assert has_period(field[None]) == expected


@pytest.mark.filterwarnings("ignore:The forms are not stabilized")
@pytest.mark.parametrize("cells", [160, 203])
@pytest.mark.parametrize("name", [name for name in EXAMPLES if name < "5"])
def test_the_examples_of_the_paper_stay_with_the_multiscale_method(name, cells):
    case = gallery.example(name, cells)
    problem = wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs)
    assert preconditioner_of(problem).name == "condensed"


@pytest.mark.parametrize(
    ("case", "engine"),
    [
        (lambda: gallery.flow("random", 2e-2, 160), "incomplete"),
        (lambda: gallery.cylinder(0.008), "incomplete"),
        (lambda: gallery.flow("random", 1e-5, 160), "condensed"),
        (lambda: gallery.flow("rotating", 1e-5, 160), "condensed"),
        (lambda: gallery.smith_hutton(1e-6, 110), "condensed"),
        (lambda: gallery.darcy(1e3, 160), "condensed"),
    ],
    ids=["mild eddies", "cylinder", "fast eddies", "vortex", "a bend", "rock"],
)
def test_an_easy_problem_gets_aggregation_and_the_solution_of_lu(case, engine):
    a, L, bcs, _ = case()
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    assert gap(problem.solve(), fine_solution(a, L, bcs)) < 1e-10
    assert problem.report.engine == engine


def test_an_easy_start_that_is_wrong_costs_only_time(monkeypatch):
    monkeypatch.setattr("wems_dolfinx.solver.survey._TURNING", 1.0)
    a, L, bcs, _ = gallery.flow("random", 1e-7, 160)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    assert gap(problem.solve(), fine_solution(a, L, bcs)) < 1e-10
    assert problem.report.engine == "incomplete + condensed"


def test_local_changes_bring_in_the_method_that_can_follow_them():
    V, bcs = unit_box(2, 160)
    K = gallery.field(V.mesh, ("DG", 0), lambda x: 2e-2 + 0 * x[0])
    a, L, _, _ = gallery.case_of(V, bcs, K, gallery.random_eddies(V.mesh, 0), 1.0)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    corner = (K.function_space.tabulate_dof_coordinates()[:, :2] > 0.95).all(axis=1)
    engines = []
    for where in [..., ..., ..., corner, corner, corner]:
        K.x.array[where] *= 1.1
        problem.solve()
        engines.append(problem.report.engine)
    assert engines == ["incomplete"] * 4 + ["condensed"] * 2
    assert 0 < problem.report.rebuilt <= 9
    assert gap(problem.u, fine_solution(a, L, bcs)) < 1e-10


@pytest.mark.parametrize(
    "forms", [lambda: gallery.cylinder(0.008)[:3], lambda: mixtures.broken_eddies(3, 8)[1:]]
)
def test_fill_saves_iterations_and_keeps_the_solution(forms, monkeypatch):
    a, L, bcs = forms()
    filled, plain = (wems.MultiscaleProblem(a, L, bcs=bcs) for _ in range(2))
    filled.solve()
    monkeypatch.setattr("wems_dolfinx.solver.aggregation.needs_fill", lambda *_: False)
    assert gap(filled.u, plain.solve()) < 1e-11
    assert filled.report.iterations < plain.report.iterations
