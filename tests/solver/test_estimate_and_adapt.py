"""The estimate, the iteration, adaptivity and the PETSc preconditioner."""

import wems_dolfinx as wems
from wems_dolfinx.baselines import fine_solution
from wems_dolfinx.paper import EXAMPLES, unit_box

import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from helpers import both_engines, both_variants, dirichlet, gap, space, standard
from support import gallery


def eddies(diffusion, n=96):
    V, bcs = unit_box(2, n)
    s, t = 4 * ufl.pi * ufl.SpatialCoordinate(V.mesh)
    b = ufl.as_vector([ufl.sin(s) * ufl.cos(t), -ufl.cos(s) * ufl.sin(t)])
    return *wems.convection_diffusion(V, diffusion=diffusion, velocity=b, source=1.0), bcs


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:The forms are not stabilized", "ignore:The solution .* far off")
@both_variants
@pytest.mark.parametrize("name", ["1a", "1b", "2", "3", "4b", "5a"])
def test_the_estimate_is_near_the_true_error(name, variant):
    example = EXAMPLES[name]
    V, bcs = unit_box(example.dimension, 256 if example.dimension == 2 else 20)
    a, L = example.forms(V)
    coarse = 16 if example.dimension == 2 else 4
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=coarse, level=0, variant=variant)
    errors = wems.relative_errors(problem.solve(), fine_solution(a, L, bcs))
    assert problem.estimate_error() == pytest.approx(errors, rel=0.3)


def test_the_estimate_of_an_iterated_solution_is_tiny_and_trusted():
    a, L, bcs = standard()
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=4)
    problem.solve(rtol=1e-15)
    assert max(problem.estimate_error()) < 1e-11


def test_a_poor_space_is_reported():
    a, L, bcs = eddies(1e-8)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=16, level=0, variant="paper")
    with pytest.warns(RuntimeWarning, match="far off"):
        before = problem.solve().x.array.copy()
    with pytest.warns(RuntimeWarning, match="too poor"):
        problem.estimate_error()
    with pytest.raises(RuntimeError, match=r"did not converge.*`level`"):
        problem.solve(rtol=1e-8, max_iterations=5)
    assert (problem.u.x.array == before).all()


@pytest.mark.serial
@pytest.mark.parametrize("name", ["1a", "1b", "2", "3", "4b"])
def test_ten_iterations_reach_the_fine_solution(name):
    V, bcs = unit_box(2, 256)
    a, L = EXAMPLES[name].forms(V)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=32, level=2)
    assert gap(problem.solve(rtol=1e-8), fine_solution(a, L, bcs)) < 1e-7
    assert 1 <= problem.report.iterations <= 10


@pytest.mark.long
@both_engines
def test_adapt_enriches_only_near_the_layer(engine):
    V, bcs = unit_box(2, 64)
    a, L = wems.convection_diffusion(V, diffusion=1e-2, velocity=(1.0, 1.0), source=1.0)
    problem = wems.MultiscaleProblem(
        a, L, bcs=bcs, coarse=8, level=0, variant="paper", engine=engine
    )
    reference = fine_solution(a, L, bcs)
    assert wems.relative_errors(problem.solve(), reference).h1 > 0.015
    before = problem.report.coarse_dimension
    assert wems.relative_errors(problem.adapt(0.01), reference).h1 < 0.01
    assert before < problem.report.coarse_dimension < before + problem.report.neighborhoods
    assert wems.relative_errors(problem.solve(), reference).h1 < 0.01


def test_adapt_copes_with_closed_streamlines_at_eps_1e_8():
    a, L, bcs = eddies(1e-8)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=5, level=0)
    assert wems.relative_errors(problem.adapt(0.01), fine_solution(a, L, bcs)).h1 < 0.01
    assert problem.report.coarse_dimension < 0.2 * problem.report.fine_dimension


@pytest.mark.long
@both_variants
def test_adapt_controls_the_flux_at_a_high_contrast(variant):
    case = gallery.darcy(1e7, 64)
    problem = wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs, coarse=5, variant=variant)
    assert max(case.errors(problem.adapt(0.01), fine_solution(*case[:3]))) < 0.01
    assert problem.report.estimated_error < 0.01


def test_adapt_says_when_it_cannot_reach_the_tolerance(monkeypatch):
    monkeypatch.setattr("wems_dolfinx.solver.adapt._ROUNDS", 0)
    a, L, bcs = standard(n=48)
    with pytest.raises(RuntimeError, match="larger `tol`"):
        wems.MultiscaleProblem(a, L, bcs=bcs, coarse=3).adapt(1e-9)


def test_linear_problem_takes_the_preconditioner_through_options():
    V, bcs = unit_box(2, 48)
    diffusion = fem.Constant(V.mesh, 0.02)
    a, L = wems.convection_diffusion(V, diffusion=diffusion, velocity=(1.0, 0.3), source=1.0)
    bcs = [dirichlet(V, 0.5)]
    options = wems.preconditioner_options(V, coarse=6, level=2) | {"ksp_rtol": 1e-10}
    problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="plain_", petsc_options=options)
    for diffusion.value in (0.02, 0.2):
        assert gap(problem.solve(), fine_solution(a, L, bcs)) < 1e-8
        assert problem.solver.getIterationNumber() <= 10


def test_the_preconditioners_option_string_is_the_released_one():
    a, L, bcs = standard()
    options = wems.preconditioner_options(space(a), coarse=3) | {"ksp_rtol": 1e-10}
    assert options["pc_python_type"] == "wems_dolfinx.pc.Preconditioner"
    problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="named_", petsc_options=options)
    assert gap(problem.solve(), fine_solution(a, L, bcs)) < 1e-8


def test_the_preconditioner_needs_no_grid_and_copes_with_closed_streamlines():
    a, L, bcs = eddies(1e-8)
    options = wems.preconditioner_options(space(a)) | {"ksp_rtol": 1e-9}
    problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="free_", petsc_options=options)
    assert gap(problem.solve(), fine_solution(a, L, bcs)) < 1e-7
    assert problem.solver.getIterationNumber() <= 6


def test_the_preconditioner_refuses_another_spaces_matrix():
    (a, L, bcs), other = standard(), space(standard(n=12)[0])
    options = wems.preconditioner_options(other, coarse=2)
    with pytest.raises(Exception) as caught:
        LinearProblem(a, L, bcs=bcs, petsc_options_prefix="wrong_", petsc_options=options).solve()
    assert "not on the space" in f"{caught.value} {caught.value.__cause__}"
