"""The exact engine gives the answer of LU in 3-D, with each of its coarse solvers."""

import wems_dolfinx as wems
from wems_dolfinx.baselines import fine_solution
from wems_dolfinx.multiscale import coarse_solver

import pytest

from helpers import standard
from support import gallery
from support.inside import algorithm_of


@pytest.mark.parametrize("works", [True, False])
def test_a_large_coarse_system_in_3d_is_iterated_on_while_that_works(monkeypatch, works):
    monkeypatch.setattr(coarse_solver, "_LARGE", (0, 0, 0))
    if not works:
        monkeypatch.setitem(coarse_solver.MULTIGRID, "ksp_max_it", 0)
    a, L, bcs = standard("hexahedron", 16)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, engine="condensed")
    assert max(wems.relative_errors(problem.solve(), fine_solution(a, L, bcs))) < 1e-10
    kind = algorithm_of(problem).coarse()._ksp.getPC().getType()
    assert kind == ("python" if works else "lu")


def test_the_exact_engine_gives_the_answer_of_lu_in_random_eddies():
    case = gallery.flow("random", 1e-5, 14, 3)
    problem = wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs, engine="condensed")
    assert max(case.errors(problem.solve(), fine_solution(*case[:3]))) < 1e-10
