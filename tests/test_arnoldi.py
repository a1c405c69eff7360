"""GMRES with a basis in single precision, against PETSc's FGMRES in double."""

import wems_dolfinx as wems
from wems_dolfinx.solver.krylov import Iteration

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import standard

pytestmark = pytest.mark.checked


@pytest.fixture(scope="module")
def method():
    a, L, bcs = standard("triangle", 20)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, engine="incomplete")
    problem.solve()
    return problem._forms.solver._engines.method


def weak(method, is_long=True):
    """Return an iteration that needs dozens of steps: with Jacobi's preconditioner."""
    matrix = method.matrix
    return Iteration(
        matrix, lambda load: matrix.halo.spread_primary(load * matrix.weights), is_long=is_long
    )


def loads(method, *sizes):
    x = method._positions[:, :1] * np.arange(1, len(sizes) + 1)
    return method.matrix.row_sizes[:, None] * np.cos(x) * sizes


def lowered(iteration, load, reduction):
    return iteration.correct(load, reduction * iteration.matrix.load_norms(load), 5000)


def left(method, load, u):
    matrix = method.matrix
    return matrix.load_norms(matrix.residual(load, u)) / matrix.load_norms(load)


def test_it_takes_the_steps_of_petsc_s_gmres(method):
    load = loads(method, 1.0)
    ours, plain = (lowered(weak(method, own), load, 1e-4) for own in (True, False))
    assert ours.converged and 20 < ours.iterations == plain.iterations
    difference = method.matrix.halo.norms(ours.correction - plain.correction)
    assert difference < 1e-5 * method.matrix.halo.norms(plain.correction)


@settings(max_examples=10)
@given(
    st.lists(st.sampled_from([1.0, -1e-150, 1e150, 3e-9]), min_size=1, max_size=4),
    st.sampled_from([1e-2, 1e-6, 1e-10]),
    st.sampled_from([12, 100]),
)
def test_each_load_meets_its_target_beyond_single_precision(method, sizes, reduction, restart):
    load = loads(method, *sizes)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("wems_dolfinx.solver.krylov.LONG_RESTART", restart)
        outcome = lowered(weak(method), load, reduction)
    assert outcome.converged
    assert (left(method, load, outcome.correction) < 1.2 * reduction).all()


def test_a_load_of_zero_beside_another_stays_zero(method):
    outcome = lowered(weak(method), loads(method, 0.0, 1.0), 1e-3)
    assert outcome.converged and not outcome.correction[:, 0].any()


def test_a_preconditioner_that_gives_nothing_ends_the_round(method):
    iteration = Iteration(method.matrix, np.zeros_like, is_long=True)
    outcome = lowered(iteration, loads(method, 1.0), 1e-3)
    assert (outcome.converged, outcome.iterations) == (False, 1)
    assert not outcome.correction.any()
