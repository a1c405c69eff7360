"""The solver tells of its work through `logging`, when asked, and in its report."""

import logging
import re

import wems_dolfinx as wems

import pytest
import ufl
from dolfinx import fem

from helpers import COMM, both_engines, both_variants, box, dirichlet, standard


def messages(caplog, level):
    ours = (each for each in caplog.records if each.name == "wems_dolfinx")
    return [each.getMessage() for each in ours if each.levelno == level]


def test_a_solve_is_silent_by_default(caplog):
    a, L, bcs = standard()
    wems.MultiscaleProblem(a, L, bcs=bcs).solve()
    assert not caplog.records


def test_rank_0_logs_the_rounds_and_every_rank_its_stages(caplog):
    caplog.set_level(logging.DEBUG, "wems_dolfinx")
    a, L, bcs = standard()
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    problem.solve()
    report, told = problem.report, messages(caplog, logging.INFO)
    assert {line.split(":")[0] for line in messages(caplog, logging.DEBUG)} == set(report.times)
    if COMM.rank == 0:
        assert told[0].endswith(f"the space has {report.coarse_dimension} basis functions")
        assert told[-1].startswith(f"iteration {report.iterations}: backward error")
    else:
        assert told == []


@both_engines
@both_variants
def test_the_report_names_the_engine_and_the_variant(engine, variant):
    a, L, bcs = standard(n=8)
    problem = wems.MultiscaleProblem(
        a, L, bcs=bcs, engine=engine, variant=variant, coarse=2, tol=0.1
    )
    assert problem.report.engine == ""
    problem.solve()
    assert (problem.report.engine, problem.report.variant) == (engine, variant)
    assert re.search(f"engine +{engine}\nvariant +{variant}", str(problem.report))


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "first", "then"),
    [
        ({}, "ilu", "ilu + condensed"),
        ({"coarse": 2}, "condensed", "condensed"),
        ({"engine": "submesh", "coarse": 2}, "submesh", "submesh"),
    ],
)
def test_the_report_names_the_solvers_of_the_time_steps(options, first, then):
    """ILU serves while the mass matrix dominates, and the multiscale method with long steps."""
    V = box("triangle", 160 if first == "ilu" else 8)
    u, v, t = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    a = (1 + t) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    options = options | {"bcs": [dirichlet(V)], "u0": 0.0, "dt": 1e-6, "time": t}
    problem = wems.TransientProblem(u * v * ufl.dx, a, v * ufl.dx, **options)
    problem.advance(3)
    assert problem.report.engine == first
    problem.dt = 100.0
    problem.advance(30)
    assert problem.report.engine == then
    assert then in str(problem.report)
