"""The pattern of ILU(1)."""

from wems_dolfinx.linalg.fill import MOST_FILL, with_fill
from wems_dolfinx.linalg.jit import compile_kernels

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array


@pytest.mark.serial
@pytest.mark.checked
@given(st.integers(1, 30), st.integers(0, 4), st.floats(0, 0.3), st.integers(0, 1000))
def test_the_fill_is_the_pattern_of_the_product_of_the_two_triangles(n, more, density, seed):
    compile_kernels()
    random = np.random.default_rng(seed)
    pattern = (random.random((n + more,) * 2) < density) | np.eye(n + more, dtype=bool)
    dense = ((pattern | pattern.T) * random.uniform(1, 2, pattern.shape))[:n]
    matrix = csr_array(dense)
    starts, columns, values = with_fill(matrix.indptr, matrix.indices, matrix.data)
    expected = np.tril(dense[:, :n]) @ np.triu(dense[:, :n]) > 0
    if expected.sum() > MOST_FILL * matrix.nnz:
        expected = dense > 0
    rows, places = np.nonzero(expected)
    assert np.array_equal(np.diff(starts), expected.sum(axis=1))
    assert np.array_equal(columns[: starts[-1]], places)
    assert np.array_equal(values[: starts[-1]], dense[rows, places])
