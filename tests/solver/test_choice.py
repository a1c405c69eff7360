"""The solver chooses an engine, and moves on from one that fails or costs too much."""

import wems_dolfinx as wems
from wems_dolfinx.baselines import fine_solution
from wems_dolfinx.errors import OutOfMemoryError
from wems_dolfinx.multiscale.basis import Basis
from wems_dolfinx.solver import solver
from wems_dolfinx.solver.aggregation import Aggregation
from wems_dolfinx.solver.choice import COSTS

import numpy as np
import pytest
from dolfinx.fem.petsc import LinearProblem

from helpers import gap, space, standard
from support import gallery, solids


def solved(case, bound=1e-10, **options):
    problem = wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs, tol=1e-3, **options)
    assert max(case.errors(problem.solve(), fine_solution(*case[:3]))) < bound
    return problem


def eddies():
    return gallery.flow("random", 1e-5, 12, 3)


@pytest.mark.parametrize(
    ("cell", "options", "engine"),
    [
        ("triangle", {}, "condensed"),
        ("hexahedron", {}, "incomplete"),
        ("hexahedron", {"petsc_options": {"ksp_type": "preonly", "pc_type": "lu"}}, "incomplete"),
        ("hexahedron", {"engine": "condensed"}, "condensed"),
        ("hexahedron", {"coarse": 2}, "condensed"),
        ("hexahedron", {"level": 0}, "condensed"),
        ("hexahedron", {"variant": "default"}, "condensed"),
        ("hexahedron", {"keep_factors": True}, "condensed"),
    ],
)
def test_only_a_3d_call_that_does_not_steer_starts_incomplete(cell, options, engine, log_text):
    a, L, bcs = standard(cell, 8)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, tol=1e-3, **options)
    problem.solve()
    assert problem.report.engine == engine
    assert ("starting with the incomplete engine" in log_text()) == (engine == "incomplete")


@pytest.mark.parametrize("change", [lambda p: p.adapt(1e-2), lambda p: setattr(p, "level", 1)])
def test_what_only_the_exact_engine_has_brings_it_in(change):
    case = eddies()
    problem = solved(case)
    change(problem)
    assert max(case.errors(problem.solve(), fine_solution(*case[:3]))) < 1e-10
    assert problem.report.engine == "condensed"


@pytest.mark.filterwarnings("ignore:The forms are not stabilized")
@pytest.mark.parametrize("engine", [None, "incomplete"])
def test_forms_without_stabilization_end_on_the_exact_engine(engine, log_text):
    a, L, bcs = standard("hexahedron", 12, diffusion=1e-6, stabilization=None)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, engine=engine)
    assert max(wems.relative_errors(problem.solve(), fine_solution(a, L, bcs))) < 1e-10
    assert problem.report.engine == "incomplete + condensed"
    assert (
        "the incomplete engine gives way to the condensed one: it converges too slowly"
        in log_text()
    )
    problem.solve()
    assert problem.report.engine == "condensed"


def test_the_exact_engine_starts_from_what_has_been_gained(monkeypatch):
    refine, starts = solver.refine, []

    def watched(equations, preconditioner, load, guess, *rest):
        matrix, layout = equations.matrix, equations.layout
        free = layout.load(load).free
        residual = free if guess is None else matrix.residual(free, layout.guess(guess))
        starts.append(matrix.load_norms(residual) / matrix.load_norms(free))
        return refine(equations, preconditioner, load, guess, *rest)

    monkeypatch.setattr(solver, "refine", watched)
    iterate = Aggregation.iterate
    monkeypatch.setattr(Aggregation, "iterate", lambda *a: iterate(*a)._replace(converged=False))
    assert solved(eddies()).report.engine == "incomplete + condensed"
    assert starts[0] == 1 and starts[1] < 1e-2


def test_each_engine_gets_max_iterations():
    case = eddies()
    problem = wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs, tol=1e-6)
    with pytest.raises(RuntimeError, match="`max_iterations`"):
        problem.solve(max_iterations=2)
    assert (problem.report.engine, problem.report.iterations) == ("incomplete + condensed", 4)


def test_a_breakdown_of_the_incomplete_factors_is_no_error(monkeypatch, log_text):
    def spoil(*arguments):
        arguments[-1][:] = np.nan

    monkeypatch.setattr("wems_dolfinx.linalg.smoother.solve_incomplete", spoil)
    assert solved(eddies()).report.engine == "incomplete + condensed"
    assert "gives way" in log_text()


def test_without_memory_for_exact_factors_the_incomplete_engine_takes_its_time(
    monkeypatch, slow_aggregation, log_text
):
    def refuse(*_):
        raise OutOfMemoryError("no room")

    monkeypatch.setattr("wems_dolfinx.multiscale.space.plan_memory", refuse)
    assert solved(eddies()).report.engine == "incomplete"
    assert "for lack of memory" in log_text()


@pytest.mark.parametrize(("engine", "last"), [(None, "condensed"), ("incomplete", "incomplete")])
def test_many_slow_loads_make_exact_factors_pay(engine, last, monkeypatch, log_text):
    monkeypatch.setattr("wems_dolfinx.solver.choice.direct_fits", lambda _: False)
    monkeypatch.setitem(COSTS, "multiscale in 3-D", COSTS["multiscale in 3-D"]._replace(solve=5))
    case = eddies()
    problem = solved(case, engine=engine)
    first = problem.u.copy()
    assert problem.report.engine == "incomplete"
    for _ in range(30):
        assert all(gap(u, first) < 1e-10 for u in problem.solve_many([case.L] * 2))
    assert problem.report.engine == last
    assert ("gives way to the condensed one" in log_text()) == (last == "condensed")


def test_many_loads_in_3d_get_direct_factors_until_the_matrix_changes():
    case = eddies()
    problem = solved(case)
    for _ in range(3):
        solutions = problem.solve_many([case.L] * 8)
    assert problem.report.engine == "direct"
    assert gap(solutions[0], fine_solution(*case[:3])) < 1e-12
    case.diffusion.value = 2e-5
    assert gap(problem.solve(), fine_solution(*case[:3])) < 1e-12
    assert problem.report.engine == "incomplete"


def test_a_preconditioner_that_is_too_slow_gives_way(slow_aggregation, log_text):
    a, L, bcs = standard("hexahedron", 10)
    options = wems.preconditioner_options(space(a)) | {"ksp_rtol": 1e-10}
    problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="way_", petsc_options=options)
    assert gap(problem.solve(), fine_solution(a, L, bcs)) < 1e-7
    assert "the incomplete engine gives way to the condensed one" in log_text()


@pytest.mark.long
@pytest.mark.parametrize(("engine", "axis"), [(None, (1, 2, 3)), ("condensed", (0, 0, 1))])
def test_an_anisotropy_that_no_coarse_space_holds_is_solved_directly(engine, axis, log_text):
    case = solids.anisotropy(1e6, 22, axis)
    problem = solved(case, 1e-7, engine=engine)
    assert problem.report.engine == f"{engine or 'incomplete'} + direct"
    assert "gives way to the direct one" in log_text()
    case.diffusion.value[0, 0] *= 2
    assert max(case.errors(problem.solve(), fine_solution(*case[:3]))) < 1e-7
    assert problem.report.engine == "direct"


@pytest.mark.long
@pytest.mark.parametrize("axis", [(0, 0, 1), (1, 2, 3)])
@pytest.mark.parametrize("engine", [None, "condensed"])
def test_an_anisotropy_of_1e9_is_solved_as_exactly_as_rounding_allows(axis, engine):
    solved(solids.anisotropy(1e9, 10, axis), 1e-4, engine=engine)


@pytest.mark.parametrize("where", ["local problems", "coarse system"])
def test_an_exact_engine_that_breaks_down_hands_over_to_the_direct_one(
    where, monkeypatch, log_text
):
    if where == "local problems":
        monkeypatch.setattr("wems_dolfinx.multiscale.condensed.factors.factorize", lambda *_: False)
    else:
        monkeypatch.setattr(Basis, "restrict", lambda *a, f=Basis.restrict: f(*a) * np.nan)
    case = gallery.flow("random", 1e-3, 32)
    assert solved(case).report.engine == "condensed + direct"
    assert "it has broken down" in log_text()


def test_a_fault_of_our_own_is_not_taken_for_a_breakdown(monkeypatch):
    monkeypatch.setattr("wems_dolfinx.linalg.smoother.solve_incomplete", lambda *_: int("a bug"))
    with pytest.raises(ValueError, match="a bug"):
        solved(eddies())


@pytest.mark.parametrize("error", [ValueError, RuntimeError, MemoryError])
def test_precondition_raises_a_fault_of_our_own_in_place_of_a_warning(error, monkeypatch):
    def faulty(*_):
        raise error("a bug")

    monkeypatch.setattr("wems_dolfinx.linalg.krylov.Gmres.solve", faulty)
    a, L, bcs = standard()
    problem = wems.precondition(LinearProblem(a, L, bcs=bcs, petsc_options_prefix="bug_"))
    with pytest.raises(Exception) as caught:
        problem.solve()
    assert isinstance(caught.value.__cause__ or caught.value, error)


def test_asking_for_the_estimate_keeps_ilu():
    a, L, bcs = standard(reaction=1e3)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    problem.solve()
    assert max(problem.estimate_error()) < 1e-12
    assert all(gap(u, fine_solution(a, L, bcs)) < 1e-13 for u in problem.solve_many([L] * 3))
    assert problem.report.engine == "ilu"


def test_richardson_steps_give_what_gmres_gives(monkeypatch):
    a, L, bcs = standard(reaction=1e3)
    solutions = []
    for gain in (0.0, np.inf):
        monkeypatch.setattr("wems_dolfinx.solver.ilu._LEAST_GAIN", gain)
        problem = wems.MultiscaleProblem(a, L, bcs=bcs)
        solutions.append(problem.solve())
        assert problem.report.engine == "ilu"
    assert max(gap(*solutions), gap(solutions[0], fine_solution(a, L, bcs))) < 1e-13
