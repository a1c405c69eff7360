"""Species that trade far faster than they move, and their decoupling."""

import wems_dolfinx as wems

import numpy as np
import pytest
import ufl
from dolfinx import fem

from helpers import box
from spaces import by_lu, errors, three, total, ways
from support.gallery import random_eddies
from support.mixtures import Kind, mixture, stiff_chain


@pytest.mark.parametrize("rate", [1e3, 1e6])
@pytest.mark.parametrize("last", [Kind(), Kind(is_mobile=False)], ids=["diffusive", "immobile"])
def test_a_fast_exchange_with_unlike_stabilization_stays_on_the_incomplete_engine(last, rate):
    domain = box("tetrahedron", 14).mesh
    kinds = [Kind(diffusion=fem.Constant(domain, 1e-5), source=1.0), last]
    rates = {(0, 0): rate, (1, 0): -rate, (0, 1): -2 * rate, (1, 1): 2 * rate + 1}
    _, a, L, bcs = mixture(domain, "blocked", kinds, random_eddies(domain, 0), rates)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    assert errors(problem.solve(), by_lu(a, L, bcs).solve()).max() < 1e-7
    assert problem.report.engine == "incomplete"


def test_an_exact_engine_that_takes_over_decouples_the_species(slow_aggregation):
    _, a, L, bcs = three("blocked", "stiff", n=24)
    reference = by_lu(a, L, bcs)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, engine="incomplete")
    assert errors(problem.solve(), reference.solve()).max() < 1e-7
    assert problem.report.engine == "incomplete + condensed"
    assert (problem.A - reference.A).norm() < 1e-10 * reference.A.norm()
    for constant in (each for each in a.constants() if abs(each.value) == 2e6):
        constant.value *= 0.5
    assert errors(problem.solve(), reference.solve()).max() < 1e-7


@ways
def test_a_decoupled_solver_gives_back_the_matrix_and_the_load(way):
    _, a, L, bcs = three(way, "stiff", n=12)
    reference = by_lu(a, L, bcs)
    reference.solve()
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    assert (problem.A - reference.A).norm() < 1e-10 * reference.A.norm()
    assert (problem.b - reference.b).norm() < 1e-10 * reference.b.norm()


@pytest.mark.parametrize("engine", ["condensed", "incomplete"])
def test_a_reaction_too_stiff_to_decouple_is_still_solved(engine):
    _, a, L, bcs = three("blocked", "stiff", n=16)
    for constant in (each for each in a.constants() if abs(each.value) >= 1e6):
        constant.value *= 1e3
    u = wems.MultiscaleProblem(a, L, bcs=bcs, engine=engine).solve()
    assert errors(u, by_lu(a, L, bcs).solve()).max() < 1e-4  # such rates leave LU six digits


@pytest.mark.long
def test_only_with_decoupling_does_a_small_space_hold_the_solution(monkeypatch):
    _, a, L, bcs = stiff_chain(2, 128)
    expected = by_lu(a, L, bcs).solve()
    engines = []
    for least in 0.5, np.inf:
        monkeypatch.setattr("wems_dolfinx.solver.decoupling._STIFF", least)
        problem = wems.MultiscaleProblem(a, L, bcs=bcs)
        assert errors(problem.solve(), expected).max() < 1e-7
        engines.append(problem.report.engine)
    assert engines == ["condensed", "condensed + skeleton"]


def test_a_closed_stiff_pair_is_singular_until_it_has_a_mean():
    V = box("triangle", 16)
    x = ufl.SpatialCoordinate(V.mesh)
    rates = {(0, 0): 1e6, (1, 0): -1e6, (0, 1): -2e6, (1, 1): 2e6}
    kinds = [Kind(source=x[0] - 0.5), Kind()]
    _, a, L, _ = mixture(V.mesh, "blocked", kinds, fem.Constant(V.mesh, (0.0, 0.0)), rates)
    with pytest.raises(ValueError, match=r"singular.*`mean`"):
        wems.MultiscaleProblem(a, L).solve()
    u = wems.MultiscaleProblem(a, L, mean=[2, None]).solve()
    exact = 2 + 200 / 3 * (x[0] ** 2 / 4 - x[0] ** 3 / 6 - 1 / 24)
    assert total(((u[0] - exact) ** 2 + (u[1] - exact / 2) ** 2) * ufl.dx) < 0.02**2
