"""The solver tells of its work through `logging`, when asked."""

import logging

import wems_dolfinx as wems

from helpers import COMM, standard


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
        assert told[-1].endswith(
            f"{report.iterations}; estimated error {report.estimated_error:.2g}"
        )
    else:
        assert told == []
