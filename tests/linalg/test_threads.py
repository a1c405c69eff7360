"""A run without `mpirun` uses the idle cores, and gets the same digits."""

import os
import threading

import wems_dolfinx as wems
from wems_dolfinx.linalg import threads
from wems_dolfinx.multiscale.condensed.crosses import CrossEngine

import numpy as np
import pytest

from helpers import standard

pytestmark = pytest.mark.serial


@pytest.fixture
def use_threads(monkeypatch):
    """Return a function that sets the threads, on a machine with eight cores."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.setattr(threads, "_LEAST_TASK", 1e-9)
    monkeypatch.setattr("wems_dolfinx.multiscale.condensed.crosses._LEAST_SHARED", 0)
    return lambda count: monkeypatch.setenv("OMP_NUM_THREADS", str(count))


@pytest.mark.parametrize(
    ("cell", "n", "options"),
    [
        ("quadrilateral", 60, {}),
        ("quadrilateral", 60, {"keep_factors": False}),
        ("quadrilateral", 60, {"coarse": 5, "variant": "paper"}),
        ("quadrilateral", 60, {"coarse": 5, "variant": "paper", "keep_factors": False}),
        ("hexahedron", 13, {}),
        ("hexahedron", 13, {"engine": "condensed"}),
    ],
)
def test_the_solution_does_not_depend_on_the_threads(use_threads, cell, n, options):
    a, L, bcs = standard(cell, n)
    found = []
    for count in (1, 3):
        use_threads(count)
        problem = wems.MultiscaleProblem(a, L, bcs=bcs, **options)
        found.append([u.x.array for u in (problem.solve(), *problem.solve_many([L, L]))])
    assert np.array_equal(*found)


def test_a_large_basis_is_built_in_threads_and_has_the_digits_of_one_thread(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    visit = CrossEngine.visit
    builders = set()

    def watched(engine, neighborhoods, task):
        def build(congruent):
            builders.add(threading.get_ident())
            return task(congruent)

        return visit(engine, neighborhoods, build)

    monkeypatch.setattr(CrossEngine, "visit", watched)
    a, L, bcs = standard("hexahedron", 21)
    found = []
    for count in (1, 3):
        monkeypatch.setenv("OMP_NUM_THREADS", str(count))
        builders.clear()
        problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=3, tol=1e-3)
        found.append(problem.solve().x.array)
        assert (len(builders) > 1) == (count > 1)
    assert np.array_equal(*found)


@pytest.mark.parametrize(
    ("asked", "cores", "count"),
    [("", 2, 2), ("", 64, 4), ("1", 8, 1), ("6,2", 8, 6), ("16", 3, 3), ("0", 8, 1), ("x", 1, 1)],
)
def test_the_threads_stay_within_what_is_asked_and_allowed(monkeypatch, asked, cores, count):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(cores)), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    assert threads.thread_count() == count


def test_tasks_run_side_by_side_and_the_first_error_is_raised(use_threads):
    use_threads(3)
    meeting, before = threading.Barrier(3, timeout=30), threading.active_count()

    def task(item):
        meeting.wait()
        if item:
            raise ValueError(f"item {item}")

    with pytest.raises(ValueError, match="item 1"):
        threads.in_threads(task, range(3), 1)
    assert threading.active_count() == before
