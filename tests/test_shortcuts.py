"""What only large problems use keeps the promise of `tol`: rounded factors, and sampled norms."""

import wems_dolfinx as wems
from wems_dolfinx.baselines import fine_solution
from wems_dolfinx.multiscale import coarse_solver
from wems_dolfinx.solver.krylov import Iteration, best_multiple
from wems_dolfinx.solver.refinement import Aim, Effort

import numpy as np
import pytest
from dolfinx import fem

from helpers import field, space, standard
from support import gallery
from support.inside import algorithm_of


@pytest.fixture
def rounded(monkeypatch):
    monkeypatch.setattr("wems_dolfinx.local.condensed.factors._LEAST_PACKED", 0)


def has_rounded_factors(problem):
    factors = algorithm_of(problem).system._cells._factors
    return any(len(room) < sub.symbolic.factor_size for sub, room in factors._rooms.items())


@pytest.mark.long
@pytest.mark.checked
@pytest.mark.usefixtures("rounded")
@pytest.mark.parametrize("case", [(gallery.darcy, 1e7, 48), (gallery.flow, "random", 1e-8, 48)])
def test_tol_holds_with_factors_in_single_precision(case):
    case = case[0](*case[1:])
    reference = fine_solution(*case[:3])
    problem = wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs, tol=1e-4)
    for u in (problem.solve(), *problem.solve_many([case.L] * 2)):
        assert max(case.errors(u, reference)) < 1e-4
    assert has_rounded_factors(problem)
    assert max(case.errors(problem.solve(rtol=1e-12), reference)) < 1e-6
    assert max(case.errors(problem.adapt(1e-4), reference)) < 1e-4
    assert not has_rounded_factors(problem)


@pytest.mark.usefixtures("rounded")
def test_tol_holds_in_the_paper_variant_with_factors_in_single_precision():
    case = gallery.darcy(1e7, 48)
    problem = wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs, tol=1e-4, variant="paper")
    assert max(case.errors(problem.solve(), fine_solution(*case[:3]))) < 1e-4


@pytest.mark.usefixtures("rounded")
@pytest.mark.parametrize("unit", [1e-45, 1.0, 1e45])
def test_only_factors_beyond_the_range_of_single_precision_stay_double(unit):
    case = gallery.flow("random", 1e-3, 32)
    reference = fine_solution(*case[:3])
    scale = fem.Constant(space(case.a).mesh, unit)
    problem = wems.MultiscaleProblem(scale * case.a, scale * case.L, bcs=case.bcs)
    assert max(case.errors(problem.solve(), reference)) < 1e-3
    assert has_rounded_factors(problem) == (unit == 1)


@pytest.mark.parametrize("works", [True, False])
def test_a_large_coarse_system_in_3d_is_iterated_on_while_that_works(monkeypatch, works):
    monkeypatch.setattr(coarse_solver, "_LARGE", 0)
    if not works:
        monkeypatch.setitem(coarse_solver.INCOMPLETE, "ksp_max_it", 0)
    a, L, bcs = standard("hexahedron", 16)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, engine="condensed")
    assert max(wems.relative_errors(problem.solve(), fine_solution(a, L, bcs))) < 1e-3
    kind = algorithm_of(problem).coarse()._ksp.getPC().getType()
    assert kind == ("bjacobi" if works else "lu")


def test_a_sample_of_the_cells_never_hides_an_error(monkeypatch):
    monkeypatch.setattr("wems_dolfinx.fine.gauges._LEAST_SAMPLE", 300)
    case = gallery.flow("random", 1e-3, 96)
    V, problem = space(case.a), wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs)
    assert max(case.errors(problem.solve(), fine_solution(*case[:3]))) < 1e-3
    gauges, owned = problem._gauges, slice(V.dofmap.index_map.size_local)
    solution, ratios = problem.u.x.array[owned], []
    for x0, y0, width in np.random.default_rng(0).random((40, 3)) * (1, 1, 4):

        def spot(x, x0=x0, y0=y0, width=width):
            return 1e-9 * np.exp(-np.hypot(x[0] - x0, x[1] - y0) * 10**width / 10)

        pair = field(V, spot).x.array[owned], solution
        ratios.append(
            gauges.bound(*pair, 1e-3, True).worst / gauges.norms_with_flux.compare(*pair).worst
        )
    assert min(ratios) >= 1
    assert max(ratios) > 1  # so the sample was used


def test_at_a_high_contrast_the_sample_may_only_reject(monkeypatch):
    monkeypatch.setattr("wems_dolfinx.fine.gauges._LEAST_SAMPLE", 300)
    case = gallery.darcy(1e6, 48)
    V, problem = space(case.a), wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs)
    gauges, owned = problem._gauges, slice(V.dofmap.index_map.size_local)
    pair = field(V, lambda x: np.sin(9 * x[1])).x.array[owned], problem.solve().x.array[owned]
    whole = gauges.norms_with_flux.compare(*pair)
    assert gauges.bound(*pair, 1e9, False) == whole
    assert whole != gauges.bound(*pair, 1e-9, False)


def test_one_sweep_for_each_iteration_gives_what_two_give(monkeypatch):
    case = gallery.flow("random", 1e-5, 14, 3)
    reference = fine_solution(*case[:3])
    counts = []
    for saves in (True, False):
        monkeypatch.setattr("wems_dolfinx.solver.multiscale.Multiscale._saves_sweeps", saves)
        problem = wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs, engine="condensed", tol=1e-6)
        assert max(case.errors(problem.solve(), reference)) < 1e-6
        counts.append(problem.report.iterations)
    assert counts[1] < counts[0] < 2 * counts[1]


def test_a_sample_of_the_cells_shows_the_peclet_numbers_of_a_smooth_flow(monkeypatch):
    a, L, bcs = standard(n=96)
    numbers = []
    for cells in (10**9, 1000):
        monkeypatch.setattr("wems_dolfinx.fine.physics._SAMPLE", cells)
        problem = wems.MultiscaleProblem(a, L, bcs=bcs)
        problem.solve()
        numbers.append((problem.report.coarse_peclet, problem.report.fine_peclet))
    assert numbers[1] == pytest.approx(numbers[0], rel=0.05)
    assert numbers[1] != numbers[0]


def test_the_best_multiple_of_a_step_is_one_iteration():
    a, L, bcs = standard()
    algorithm = algorithm_of(wems.MultiscaleProblem(a, L, bcs=bcs, coarse=4, variant="paper"))
    matrix = algorithm.system.matrix
    load = matrix.row_sizes[:, None] * np.sin(9 * algorithm.system.partition.positions[:, :1])
    step = algorithm.apply(load)
    once = Iteration(matrix, algorithm.apply).correct(load, Aim(1e-9, limit=1), Effort())
    found = best_multiple(matrix, step, load, matrix.residual(load, step))
    assert found == pytest.approx(once.correction, rel=1e-8, abs=1e-8)
