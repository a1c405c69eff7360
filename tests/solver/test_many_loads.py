"""Many loads with one matrix in 2-D get exact factors of the skeleton, and take one pass each."""

import wems_dolfinx as wems
from wems_dolfinx.baselines import fine_solution
from wems_dolfinx.paper import unit_box

import numpy as np
import pytest

from helpers import gap, standard
from support import gallery, mixtures


def after_many_loads(a, L, bcs, **options):
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, **options)
    for _ in range(8):
        problem.solve_many([L] * 8)
    return problem


@pytest.mark.checked
@pytest.mark.parametrize(
    "forms",
    [
        lambda: gallery.flow("random", 1e-5, 48)[:3],
        lambda: gallery.cylinder(0.05)[:3],
        lambda: mixtures.broken_eddies(2, 20)[1:],
        lambda: standard("triangle", 14, 3),
    ],
    ids=["eddies", "cylinder", "DG", "cubic"],
)
def test_a_later_load_takes_one_pass_and_has_the_solution_of_lu(forms):
    a, L, bcs = forms()
    problem = after_many_loads(a, L, bcs)
    assert gap(problem.solve(), fine_solution(a, L, bcs)) < 1e-11
    assert (problem.report.engine, problem.report.iterations) == ("skeleton", 1)
    assert 0 < problem.report.estimated_error < 1e-11


def test_species_with_a_stiff_reaction_keep_their_check():
    _, a, L, bcs = mixtures.stiff_chain(2, 32)
    expected = wems.MultiscaleProblem(a, L, bcs=bcs).solve()
    problem = after_many_loads(a, L, bcs)
    assert gap(problem.solve(), expected) < 1e-9
    assert problem.report.engine == "skeleton"


def test_a_problem_that_rounding_disturbs_is_checked_in_every_solve():
    a, L, bcs, _ = gallery.darcy(1e8, 48)
    problem = after_many_loads(a, L, bcs)
    problem.solve()
    assert problem.report.engine == "skeleton"
    assert problem.report.iterations > 1


@pytest.mark.parametrize("options", [{"engine": "condensed"}, {"coarse": 4, "tol": 1e-3}])
def test_a_call_that_names_the_multiscale_method_keeps_it(options):
    problem = after_many_loads(*gallery.flow("random", 1e-5, 48)[:3], **options)
    assert problem.report.engine == "condensed"


def test_without_memory_for_the_factors_the_multiscale_method_goes_on(monkeypatch):
    monkeypatch.setattr("wems_dolfinx.solver.choice.direct_fits", lambda _: False)
    a, L, bcs, _ = gallery.flow("random", 1e-5, 48)
    problem = after_many_loads(a, L, bcs)
    assert gap(problem.solve(), fine_solution(a, L, bcs)) < 1e-11
    assert problem.report.engine == "condensed"


def test_a_local_change_afterwards_rebuilds_only_its_neighborhoods():
    V, bcs = unit_box(2, 64)
    K = gallery.field(V.mesh, ("DG", 0), lambda x: 1e-4 + 0 * x[0])
    a, L, _, _ = gallery.case_of(V, bcs, K, gallery.random_eddies(V.mesh, 0), 1.0)
    problem = after_many_loads(a, L, bcs)
    assert problem.report.engine == "skeleton"
    K.interpolate(lambda x: np.where((x[0] > 0.9) & (x[1] > 0.9), 0.1, 1e-4))
    assert gap(problem.solve(), fine_solution(a, L, bcs)) < 1e-11
    assert problem.report.engine == "condensed"
    assert 0 < problem.report.rebuilt <= 9


def test_what_needs_the_multiscale_space_gets_it_back():
    a, L, bcs, _ = gallery.flow("random", 1e-3, 48)
    problem = after_many_loads(a, L, bcs)
    problem.solve()
    assert max(problem.estimate_error()) < 1e-12
    assert np.isfinite(problem.adapt(1e-2).x.array).all()
    assert gap(problem.u, fine_solution(a, L, bcs)) < 1e-11
