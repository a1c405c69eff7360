"""Our own kernels, against dense linear algebra."""

from mpi4py import MPI
from wems_dolfinx.fine.compiler import load_kernels
from wems_dolfinx.kernels.incomplete import incomplete_factors, solve_incomplete
from wems_dolfinx.parallel.communicator import Communicator

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array

pytestmark = pytest.mark.checked


@pytest.fixture(autouse=True, scope="module")
def kernels():
    load_kernels(Communicator.of(MPI.COMM_WORLD))


@given(st.integers(1, 25), st.integers(0, 4), st.floats(0, 1), st.integers(0, 99))
def test_incomplete_factors_give_the_entries_and_half_of_the_lost_row_sums(n, ghosts, fill, seed):
    random = np.random.default_rng(seed)
    dense = random.uniform(-1, 1, (n, n + ghosts)) * (random.random((n, n + ghosts)) < fill)
    dense[range(n), range(n)] = n + 1
    rows, square = csr_array(dense), dense[:, :n]
    factors = incomplete_factors(rows.indptr, rows.indices, rows.data)
    inverse = np.eye(n)
    for column in inverse:
        solve_incomplete(*factors, column)
    excess = np.linalg.inv(inverse.T) - square
    dropped = excess * (square == 0)
    assert excess - dropped == pytest.approx(np.diag(-dropped.sum(axis=1) / 2), abs=1e-6 * n)
