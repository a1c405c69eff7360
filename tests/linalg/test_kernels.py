"""Our own kernels, against dense linear algebra."""

from wems_dolfinx.linalg.arrays import add_at, scale_rows, take
from wems_dolfinx.linalg.ilu import incomplete_factors, solve_incomplete
from wems_dolfinx.multiscale.projection import left_product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array

pytestmark = [pytest.mark.checked, pytest.mark.usefixtures("kernels")]


@given(st.integers(1, 25), st.integers(0, 4), st.floats(0, 1), st.integers(0, 99))
def test_incomplete_factors_give_the_entries_and_half_of_the_lost_row_sums(n, ghosts, fill, seed):
    random = np.random.default_rng(seed)
    dense = random.uniform(-1, 1, (n, n + ghosts)) * (random.random((n, n + ghosts)) < fill)
    dense[:, :n] *= (dense[:, :n] != 0).T  # a symmetric pattern
    dense[range(n), range(n)] = n + 1
    rows, square = csr_array(dense), dense[:, :n]
    factors = incomplete_factors(rows.indptr, rows.indices, rows.data, 0.5)
    inverse = np.eye(n)
    for column in inverse:
        solve_incomplete(*factors, column[:, None])
    excess = np.linalg.inv(inverse.T) - square
    dropped = excess * (square == 0)
    assert excess - dropped == pytest.approx(np.diag(-dropped.sum(axis=1) / 2), abs=1e-6 * n)


@given(st.integers(0, 30), st.integers(1, 11), st.integers(0, 99))
def test_the_row_kernels_do_what_numpy_does(n, k, seed):
    random = np.random.default_rng(seed)
    rows, values = random.integers(0, 9, n, dtype=np.int32), random.normal(size=(n, k))
    sums = np.zeros((9, k))
    np.add.at(sums, rows, values)
    assert np.array_equal(add_at(9, rows, values), sums)
    assert np.array_equal(take(sums, rows), sums[rows])
    assert np.array_equal(scale_rows(values.copy(), rows + 0.5), values * (rows + 0.5)[:, None])


def test_a_basis_function_may_meet_any_number_of_cliques():
    count = 20  # each couples dof 0 to one other
    members = np.column_stack([np.zeros(count), 1 + np.arange(count)]).astype(np.int32).ravel()
    values = np.random.default_rng(0).random((count, 2, 2))
    empty = np.zeros(count + 2, np.int32), np.empty(0, np.int32), np.empty(0)
    cliques = 2 * np.arange(count + 1), members, 4 * np.arange(count), values.ravel()
    starts = np.append(0, count + np.arange(count + 1)).astype(np.int32)
    incidence = starts, np.tile(np.arange(count, dtype=np.int32), 2)
    support, place = np.zeros(1, np.int32), np.full(count + 1, -1, np.int32)
    reached, image = left_product(*empty, *cliques, *incidence, support, np.ones((1, 1)), place)
    expected = np.append(values[:, 0, 0].sum(), values[:, 0, 1])
    assert image[np.argsort(reached), 0] == pytest.approx(expected)
