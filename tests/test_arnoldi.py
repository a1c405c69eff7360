"""GMRES with a basis in single precision, against PETSc's FGMRES in double."""

import wems_dolfinx as wems
from wems_dolfinx.solver.krylov import Iteration
from wems_dolfinx.solver.refinement import Aim, Effort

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


def left(method, load, u):
    matrix = method.matrix
    return matrix.load_norms(matrix.residual(load, u)) / matrix.load_norms(load)


def test_it_takes_the_steps_of_petsc_s_gmres(method):
    load = loads(method, 1.0)
    ours, plain = (weak(method, own).correct(load, Aim(1e-4), Effort()) for own in (True, False))
    assert ours.converged and 20 < ours.iterations == plain.iterations
    difference = method.matrix.halo.norms(ours.correction - plain.correction)
    assert difference < 1e-5 * method.matrix.halo.norms(plain.correction)


def test_rounds_that_continue_cost_no_more_than_one_deep_round(method):
    load = loads(method, 1.0)
    counts = []
    for continues in (True, False):
        u, effort = np.zeros(load.shape), Effort()
        for digits in range(1, 5):
            aim = Aim(bound=method.matrix.load_norms(load) / 10**digits)
            outcome = weak(method).correct(method.matrix.residual(load, u), aim, effort)
            u += outcome.correction
            space = outcome.space if continues else None
            effort = Effort(spent=effort.spent + outcome.iterations, space=space)
        assert left(method, load, u) < 1.1e-4
        counts.append(effort.spent)
    assert counts[0] == weak(method).correct(load, Aim(1e-4), Effort()).iterations < counts[1]


def test_a_space_that_has_left_another_residual_is_not_continued(method):
    first, second = loads(method, 1.0, 1.0).T[:, :, None].copy()
    space = weak(method).correct(first, Aim(0.1), Effort()).space
    outcome = weak(method).correct(second, Aim(1e-3), Effort(space=space))
    assert outcome.space is not space
    assert left(method, second, outcome.correction) < 1.1e-3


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
        outcome = weak(method).correct(load, Aim(reduction), Effort(5000))
    assert outcome.converged
    assert (left(method, load, outcome.correction) < 1.2 * reduction).all()


def test_a_load_of_zero_beside_another_stays_zero(method):
    outcome = weak(method).correct(loads(method, 0.0, 1.0), Aim(1e-3), Effort())
    assert outcome.converged and not outcome.correction[:, 0].any()


def test_a_preconditioner_that_gives_nothing_ends_the_round(method):
    iteration = Iteration(method.matrix, np.zeros_like, is_long=True)
    outcome = iteration.correct(loads(method, 1.0), Aim(1e-3), Effort())
    assert (outcome.converged, outcome.iterations) == (False, 1)
    assert not outcome.correction.any()
