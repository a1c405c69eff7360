"""The levels below the first coarse one, in the incomplete engine and under the exact ones."""

import wems_dolfinx as wems
from wems_dolfinx.baselines import fine_solution
from wems_dolfinx.errors import SingularError
from wems_dolfinx.linalg import multigrid
from wems_dolfinx.linalg.prolongation import WIDTH, orthonormalize

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import gap, standard
from support import gallery, mixtures, solids


@pytest.fixture
def sizes(monkeypatch):
    """Coarsen as far as possible. Return the list that gets the unknowns of each coarse level."""
    found = []
    plain = multigrid.multigrid

    def deepest(comm, system, direct, relax, small=0.0):
        found.append(comm.sum(len(system.functions)))
        return plain(comm, system, direct, relax)

    monkeypatch.setattr(multigrid, "_SMALL", 12)
    for module in "linalg.multigrid", "solver.aggregation", "multiscale.algorithm":
        monkeypatch.setattr(f"wems_dolfinx.{module}.multigrid", deepest)
    return found


@pytest.mark.checked
@pytest.mark.parametrize("least_nodes", [100, 0], ids=["on fewer ranks", "on all ranks"])
@pytest.mark.parametrize(
    "forms",
    [
        lambda: standard("triangle", 60),
        lambda: standard("interval", 400),
        lambda: gallery.flow("random", 1e-3, 20, 3)[:3],
        lambda: solids.layers(1e5, 16)[:3],
        lambda: mixtures.broken_eddies(3, 6)[1:],
    ],
    ids=["2-D", "1-D", "eddies", "rock", "DG"],
)
def test_more_levels_take_about_the_iterations_of_two(forms, least_nodes, request, monkeypatch):
    a, L, bcs = forms()
    two = wems.MultiscaleProblem(a, L, bcs=bcs, engine="incomplete")
    two.solve()
    sizes = request.getfixturevalue("sizes")
    monkeypatch.setattr(multigrid, "_LEAST_NODES", least_nodes)
    many = wems.MultiscaleProblem(a, L, bcs=bcs, engine="incomplete")
    assert gap(many.solve(), fine_solution(a, L, bcs)) < 1e-10
    assert many.report.engine == "incomplete"
    assert len(set(sizes)) > 1
    assert many.report.iterations <= 2 * two.report.iterations + 2


@pytest.mark.parametrize(
    ("cell", "n", "coarse"), [("quadrilateral", 64, 16), ("hexahedron", 16, 4)]
)
def test_a_large_coarse_system_of_the_exact_engine_is_coarsened(
    cell, n, coarse, sizes, monkeypatch
):
    monkeypatch.setattr("wems_dolfinx.multiscale.coarse_solver._LARGE", (0, 0, 0))
    monkeypatch.setattr("wems_dolfinx.multiscale.algorithm.check_coarse_factors", pytest.fail)
    a, L, bcs = standard(cell, n)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=coarse, tol=1e-3)
    assert gap(problem.solve(), fine_solution(a, L, bcs)) < 1e-11
    assert problem.report.engine == "condensed"
    assert sizes[0] == problem.report.coarse_dimension > 8 * sizes[-1]


@pytest.mark.parametrize("when", ["set-up", "cycle"])
def test_exact_factors_take_over_from_levels_that_break_down(when, monkeypatch):
    calls = []

    def fail(*_, **__):
        calls.append(when)
        raise SingularError("A pivot is zero.")

    broken = fail if when == "set-up" else lambda *_, **__: fail
    monkeypatch.setattr("wems_dolfinx.multiscale.coarse_solver._LARGE", (0, 0, 0))
    monkeypatch.setattr("wems_dolfinx.multiscale.algorithm.multigrid", broken)
    a, L, bcs = standard("quadrilateral", 32)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=8, tol=1e-3)
    assert gap(problem.solve(), fine_solution(a, L, bcs)) < 1e-11
    assert (calls, problem.report.engine) == ([when], "condensed")


@pytest.mark.serial
@pytest.mark.checked
@given(st.integers(0, 2**32), st.integers(1, WIDTH))
def test_the_functions_of_an_aggregate_become_orthonormal_and_keep_their_span(seed, rank):
    wems.MultiscaleProblem(*standard(n=2)[:2])  # loads the kernels
    random = np.random.default_rng(seed)
    groups = np.arange(40, dtype=np.int32) % 3 - 1
    weights = 10 ** random.uniform(-2, 2, 40)
    old = np.zeros((40, WIDTH))
    old[:, :rank] = 30 + random.random((40, rank))
    new = old.copy()
    coefficients = orthonormalize(groups, 2, weights, new).reshape(2, WIDTH, WIDTH)
    assert not new[groups < 0].any()
    for group in range(2):
        own = groups == group
        gram = new[own].T * weights[own] @ new[own]
        assert gram == pytest.approx(np.diag(np.arange(WIDTH) < rank) * 1.0, abs=1e-10)
        assert new[own] @ coefficients[group] == pytest.approx(old[own], abs=1e-10)
