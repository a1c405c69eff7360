"""The shortcuts of large problems give what the plain ways give."""

import wems_dolfinx as wems
from wems_dolfinx.baselines import fine_solution
from wems_dolfinx.multiscale import coarse_solver
from wems_dolfinx.solver.krylov import Iteration, best_multiple

import numpy as np
import pytest
from dolfinx import fem

from helpers import gap, space, standard
from support import gallery
from support.inside import algorithm_of


@pytest.fixture
def rounded(monkeypatch):
    monkeypatch.setattr("wems_dolfinx.multiscale.condensed.factors._LEAST_PACKED", 0)


def has_rounded_factors(problem):
    factors = algorithm_of(problem).system._cells._factors
    return any(len(room) < sub.symbolic.factor_size for sub, room in factors._rooms.items())


@pytest.mark.long
@pytest.mark.checked
@pytest.mark.usefixtures("rounded")
@pytest.mark.parametrize(
    ("case", "bound"),
    [((gallery.darcy, 1e7, 48), 1e-6), ((gallery.flow, "random", 1e-8, 48), 1e-10)],
)
def test_factors_in_single_precision_lose_no_digit_of_the_solution(case, bound):
    case = case[0](*case[1:])
    reference = fine_solution(*case[:3])
    problem = wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs)
    for u in (problem.solve(), *problem.solve_many([case.L] * 2)):
        assert max(case.errors(u, reference)) < bound
    assert has_rounded_factors(problem)
    assert max(case.errors(problem.adapt(1e-4), reference)) < bound
    assert not has_rounded_factors(problem)


@pytest.mark.usefixtures("rounded")
def test_nor_do_they_in_the_paper_variant():
    case = gallery.darcy(1e7, 48)
    problem = wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs, variant="paper")
    assert max(case.errors(problem.solve(), fine_solution(*case[:3]))) < 1e-6


@pytest.mark.usefixtures("rounded")
@pytest.mark.parametrize("unit", [1e-45, 1.0, 1e45])
def test_only_factors_beyond_the_range_of_single_precision_stay_double(unit):
    case = gallery.flow("random", 1e-3, 32)
    reference = fine_solution(*case[:3])
    scale = fem.Constant(space(case.a).mesh, unit)
    problem = wems.MultiscaleProblem(scale * case.a, scale * case.L, bcs=case.bcs)
    assert max(case.errors(problem.solve(), reference)) < 1e-10
    assert has_rounded_factors(problem) == (unit == 1)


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
        monkeypatch.setattr("wems_dolfinx.solver.multiscale.Multiscale._saves_sweeps", saves)
        problem = wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs, engine="condensed")
        assert max(case.errors(problem.solve(), reference)) < 1e-10
        counts.append(problem.report.iterations)
    assert counts[1] < counts[0] < 2 * counts[1]


def test_a_sample_of_the_cells_shows_the_peclet_numbers_of_a_smooth_flow(monkeypatch):
    a, L, bcs = standard(n=96)
    numbers = []
    for cells in (10**9, 1000):
        monkeypatch.setattr("wems_dolfinx.fem.coefficients._SAMPLE", cells)
        problem = wems.MultiscaleProblem(a, L, bcs=bcs)
        problem.solve()
        numbers.append((problem.report.coarse_peclet, problem.report.fine_peclet))
    assert numbers[1] == pytest.approx(numbers[0], rel=0.05)
    assert numbers[1] != numbers[0]


def test_plain_sweeps_give_what_fgmres_gives(monkeypatch):
    a, L, bcs = standard(reaction=1e3)
    solutions = []
    for gain in (0.0, np.inf):
        monkeypatch.setattr("wems_dolfinx.solver.ilu._SWEEP_GAIN", gain)
        problem = wems.MultiscaleProblem(a, L, bcs=bcs)
        solutions.append(problem.solve())
        assert problem.report.engine == "ilu"
    assert max(gap(*solutions), gap(solutions[0], fine_solution(a, L, bcs))) < 1e-13


def test_the_best_multiple_of_a_step_is_one_iteration():
    a, L, bcs = standard()
    algorithm = algorithm_of(wems.MultiscaleProblem(a, L, bcs=bcs, coarse=4, variant="paper"))
    matrix = algorithm.system.matrix
    load = matrix.row_sizes[:, None] * np.sin(9 * algorithm.system.partition.positions[:, :1])
    step = algorithm.apply(load)
    once = Iteration(matrix, algorithm.apply).correct(load, np.zeros(1), 1)
    found = best_multiple(matrix, step, load, matrix.residual(load, step))
    assert found == pytest.approx(once.correction, rel=1e-8, abs=1e-8)
