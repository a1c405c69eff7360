"""The solver chooses an engine, and moves on from one that fails or costs too much."""

import logging

import wems_dolfinx as wems
from wems_dolfinx.baselines import fine_solution
from wems_dolfinx.multiscale.basis import Basis
from wems_dolfinx.solver import solver
from wems_dolfinx.solver.incomplete import Incomplete

import numpy as np
import pytest
from dolfinx.fem.petsc import LinearProblem

from helpers import COMM, gap, space, standard
from support import gallery, solids


@pytest.fixture
def told(caplog):
    """Return a function that gives rank 0's log."""
    caplog.set_level(logging.INFO, "wems_dolfinx")
    return lambda: COMM.bcast(caplog.text)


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
def test_only_a_3d_call_that_does_not_steer_starts_incomplete(cell, options, engine, told):
    a, L, bcs = standard(cell, 8)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, tol=1e-3, **options)
    problem.solve()
    assert problem.report.engine == engine
    assert ("starting with the incomplete engine" in told()) == (engine == "incomplete")


@pytest.mark.parametrize("change", [lambda p: p.adapt(1e-2), lambda p: setattr(p, "level", 1)])
def test_what_only_the_exact_engine_has_brings_it_in(change):
    case = eddies()
    problem = solved(case)
    change(problem)
    assert max(case.errors(problem.solve(), fine_solution(*case[:3]))) < 1e-10
    assert problem.report.engine == "condensed"


@pytest.mark.filterwarnings("ignore:The forms are not stabilized")
@pytest.mark.parametrize("engine", [None, "incomplete"])
def test_forms_without_stabilization_end_on_the_exact_engine(engine, told):
    a, L, bcs = standard("hexahedron", 12, diffusion=1e-6, stabilization=None)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, engine=engine)
    assert max(wems.relative_errors(problem.solve(), fine_solution(a, L, bcs))) < 1e-10
    assert problem.report.engine == "incomplete + condensed"
    assert "the incomplete engine gives way to the condensed one: it converges too slowly" in told()
    problem.solve()
    assert problem.report.engine == "condensed"


def test_the_exact_engine_starts_from_what_has_been_gained(monkeypatch):
    refine, starts = solver.refine, []

    def watched(equations, corrector, load, guess, goal):
        rest = load if guess is None else equations.matrix.residual(load, guess)
        starts.append(equations.matrix.load_norms(rest) / equations.matrix.load_norms(load))
        return refine(equations, corrector, load, guess, goal)

    monkeypatch.setattr(solver, "refine", watched)
    correct = Incomplete.correct
    monkeypatch.setattr(Incomplete, "correct", lambda *a: correct(*a)._replace(converged=False))
    assert solved(eddies()).report.engine == "incomplete + condensed"
    assert starts[0] == 1 and starts[1] < 1e-2


def test_each_engine_gets_max_iterations():
    case = eddies()
    problem = wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs, tol=1e-6)
    with pytest.raises(RuntimeError, match="`max_iterations`"):
        problem.solve(max_iterations=2)
    assert (problem.report.engine, problem.report.iterations) == ("incomplete + condensed", 4)


def test_a_breakdown_of_the_incomplete_factors_is_no_error(monkeypatch, told):
    def spoil(*arguments):
        arguments[-1][:] = np.nan

    monkeypatch.setattr("wems_dolfinx.solver.cycle.solve_incomplete", spoil)
    assert solved(eddies()).report.engine == "incomplete + condensed"
    assert "gives way" in told()


def test_without_memory_for_exact_factors_the_incomplete_engine_takes_its_time(monkeypatch, told):
    def refuse(*_):
        raise MemoryError("no room")

    monkeypatch.setattr("wems_dolfinx.solver.incomplete._PACE", 0.1)
    monkeypatch.setattr("wems_dolfinx.multiscale.space.plan_memory", refuse)
    assert solved(eddies()).report.engine == "incomplete"
    assert "for lack of memory" in told()


@pytest.mark.parametrize(("engine", "last"), [(None, "condensed"), ("incomplete", "incomplete")])
def test_many_slow_loads_make_exact_factors_pay(engine, last, monkeypatch, told):
    monkeypatch.setattr("wems_dolfinx.solver.incomplete._EXACT_DIGIT", 1)
    case = eddies()
    problem = solved(case, engine=engine)
    first = problem.u.copy()
    assert problem.report.engine == "incomplete"
    for _ in range(6):
        assert all(gap(u, first) < 1e-10 for u in problem.solve_many([case.L] * 30))
    assert problem.report.engine == last
    assert ("exact factors pay for so many loads" in told()) == (last == "condensed")


def test_many_quick_loads_do_not():
    a, L, bcs = standard("hexahedron", 10)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    for _ in range(4):
        problem.solve_many([L] * 30)
    assert problem.report.engine == "incomplete"


def test_a_preconditioner_that_is_too_slow_gives_way(monkeypatch):
    monkeypatch.setattr("wems_dolfinx.solver.incomplete._PACE", 0.1)
    a, L, bcs = standard("hexahedron", 10)
    options = wems.preconditioner_options(space(a)) | {"ksp_rtol": 1e-10}
    problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="way_", petsc_options=options)
    assert gap(problem.solve(), fine_solution(a, L, bcs)) < 1e-7
    assert (
        problem.solver.getPC().getPythonContext()._reader.solver._engines.method.engine
        == "condensed"
    )


@pytest.mark.long
@pytest.mark.parametrize(("engine", "axis"), [(None, (1, 2, 3)), ("condensed", (0, 0, 1))])
def test_an_anisotropy_that_no_coarse_space_holds_is_solved_directly(engine, axis, told):
    case = solids.anisotropy(1e6, 22, axis)
    problem = solved(case, 1e-7, engine=engine)
    assert problem.report.engine == f"{engine or 'incomplete'} + direct"
    assert "gives way to the direct one" in told()
    case.diffusion.value[0, 0] *= 2
    assert max(case.errors(problem.solve(), fine_solution(*case[:3]))) < 1e-7
    assert problem.report.engine == "direct"


@pytest.mark.long
@pytest.mark.parametrize("axis", [(0, 0, 1), (1, 2, 3)])
@pytest.mark.parametrize("engine", [None, "condensed"])
def test_an_anisotropy_of_1e9_is_solved_as_exactly_as_rounding_allows(axis, engine):
    solved(solids.anisotropy(1e9, 10, axis), 1e-4, engine=engine)


@pytest.mark.parametrize("where", ["local problems", "coarse system"])
def test_an_exact_engine_that_breaks_down_hands_over_to_the_direct_one(where, monkeypatch, told):
    if where == "local problems":
        monkeypatch.setattr("wems_dolfinx.multiscale.condensed.factors.factorize", lambda *_: False)
    else:
        monkeypatch.setattr(Basis, "restrict", lambda *a, f=Basis.restrict: f(*a) * np.nan)
    case = gallery.flow("random", 1e-3, 32)
    assert solved(case).report.engine == "condensed + direct"
    assert "it has broken down" in told()


def test_a_fault_of_our_own_is_not_taken_for_a_breakdown(monkeypatch):
    monkeypatch.setattr("wems_dolfinx.solver.cycle.solve_incomplete", lambda *_: int("a bug"))
    with pytest.raises(ValueError, match="a bug"):
        solved(eddies())
