"""The shortcuts of the exact engine in 3-D give what the plain ways give."""

import wems_dolfinx as wems
from wems_dolfinx.baselines import fine_solution
from wems_dolfinx.multiscale import coarse_solver

import pytest

from helpers import standard
from support import gallery
from support.inside import algorithm_of


@pytest.mark.parametrize("works", [True, False])
def test_a_large_coarse_system_in_3d_is_iterated_on_while_that_works(monkeypatch, works):
    monkeypatch.setattr(coarse_solver, "_LARGE", 0)
    if not works:
        monkeypatch.setitem(coarse_solver.INCOMPLETE, "ksp_max_it", 0)
    a, L, bcs = standard("hexahedron", 16)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, engine="condensed")
    assert max(wems.relative_errors(problem.solve(), fine_solution(a, L, bcs))) < 1e-10
    kind = algorithm_of(problem).coarse()._ksp.getPC().getType()
    assert kind == ("bjacobi" if works else "lu")


def test_one_sweep_for_each_iteration_gives_what_two_give(monkeypatch):
    case = gallery.flow("random", 1e-5, 14, 3)
    reference = fine_solution(*case[:3])
    counts = []
    for saves in (True, False):
        monkeypatch.setattr("wems_dolfinx.solver.multiscale.Multiscale._skips_bubble", saves)
        problem = wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs, engine="condensed")
        assert max(case.errors(problem.solve(), reference)) < 1e-10
        counts.append(problem.report.iterations)
    assert counts[1] < counts[0] < 2 * counts[1]
