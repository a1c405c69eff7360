"""Species that feed only later ones, which are solved group by group."""

import logging

import wems_dolfinx as wems
from wems_dolfinx.solver.species import groups_in_order

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from helpers import box
from spaces import by_lu, errors, three
from support.gallery import random_eddies
from support.inside import preconditioner_of
from support.mixtures import Kind, mixture


@pytest.fixture(autouse=True)
def without_ilu(monkeypatch):
    """On meshes so coarse, the reactions would make ILU alone the cheapest."""
    monkeypatch.setattr("wems_dolfinx.solver.choice._STIFFEST", 0)


def groups_of(problem):
    groups = preconditioner_of(problem).groups
    return groups.tolist() if groups.any() else None


def pair(n=24):
    """Return the forms of two species, and the rates at which each feeds the other."""
    domain = box("triangle", n).mesh
    forth, back = fem.Constant(domain, -1.0), fem.Constant(domain, 0.0)
    rates = {(0, 0): 2.0, (1, 0): forth, (0, 1): back, (1, 1): 2.0}
    kinds = [Kind(source=1.0), Kind(source=0.1)]
    return mixture(domain, "blocked", kinds, random_eddies(domain, 1), rates)[1:], forth, back


@settings(max_examples=60)
@given(st.integers(1, 7).flatmap(lambda count: arrays(np.bool_, (count, count), fill=st.nothing())))
def test_species_share_a_turn_only_if_they_feed_each_other(fed):
    reaches = np.linalg.matrix_power(fed | np.eye(len(fed), dtype=bool), len(fed))
    turn = groups_in_order(fed)
    assert np.array_equal(turn[:, None] == turn, reaches & reaches.T)
    assert not fed[turn[:, None] < turn].any()
    assert set(turn) == set(range(turn.max() + 1))


@pytest.mark.parametrize(
    ("way", "rates", "expected"), [("blocked", "stiff", [0, 1, 1]), ("lists", "slow", [0, 1, 2])]
)
def test_groups_in_turn_give_what_all_species_together_give(way, rates, expected):
    _, a, L, bcs = three(way, rates)
    chained, plain = (
        wems.MultiscaleProblem(a, L, bcs=bcs, tol=1e-5, engine=each) for each in (None, "condensed")
    )
    assert errors(chained.solve(), plain.solve()).max() < 2e-5
    assert (groups_of(chained), groups_of(plain)) == (expected, None)
    assert chained.report.engine == "condensed"
    assert chained.report.fine_dimension == plain.report.fine_dimension


def test_the_groups_follow_the_rates_from_solve_to_solve():
    (a, L, bcs), forth, back = pair()
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, tol=1e-6)
    for forth.value, back.value, expected in [
        (-1.0, 0.0, [0, 1]),
        (-1.5, 0.0, [0, 1]),
        (0.0, -1.0, [1, 0]),
        (-1e-9, -1.0, None),
    ]:
        assert errors(problem.solve(), by_lu(a, L, bcs).solve()).max() < 1e-10
        assert groups_of(problem) == expected


def test_a_coupling_in_a_few_cells_ends_the_chain():
    V = fem.functionspace(box("triangle", 32).mesh, ("P", 1, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(u, v) - u[0] * v[1]
    a = (a + k * u[1] * (v[1] - v[0])) * ufl.dx
    L = ufl.dot(ufl.SpatialCoordinate(V.mesh), v) * ufl.dx
    problem = wems.MultiscaleProblem(a, L)
    problem.solve()
    assert groups_of(problem) == [0, 1]
    k.interpolate(lambda x: 100 * ((x[0] > 0.9) & (x[1] > 0.9)))
    assert errors(problem.solve(), by_lu(a, L).solve()).max() < 1e-10
    assert groups_of(problem) is None


def test_a_chain_serves_every_member_of_the_problem(caplog):
    (a, L, bcs), _, _ = pair()
    expected = by_lu(a, L, bcs).solve()
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    with caplog.at_level(logging.INFO, "wems_dolfinx"):
        assert errors(problem.solve(), expected).max() < 1e-10
    assert ("in the order [0, 1]" in caplog.text) == (expected.function_space.mesh.comm.rank == 0)
    assert max(problem.estimate_error()) < 1e-10
    once, twice = problem.solve_many([L, 2 * L])
    twice.x.array[:] /= 2
    assert max(errors(once, expected).max(), errors(twice, expected).max()) < 1e-10
    assert groups_of(problem) == [0, 1]
    assert errors(problem.adapt(1e-6), expected).max() < 1e-10


def test_a_chain_reaches_a_residual():
    (a, L, bcs), _, _ = pair()
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    assert errors(problem.solve(rtol=1e-11), by_lu(a, L, bcs).solve()).max() < 1e-10


def test_only_the_slow_group_is_strengthened():
    V = fem.functionspace(box("triangle", 64).mesh, ("P", 1, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(u, v) - u[0] * v[1]
    a = (a + 1e4 * u[1].dx(0) * v[1].dx(0)) * ufl.dx
    L = ufl.dot(ufl.SpatialCoordinate(V.mesh), v) * ufl.dx
    problem = wems.MultiscaleProblem(a, L)
    assert errors(problem.solve(), by_lu(a, L).solve()).max() < 1e-6  # its condition is 1e9
    first, second = (each.summary() for each in preconditioner_of(problem).blocks)
    assert first.coarse_dimension < second.coarse_dimension
