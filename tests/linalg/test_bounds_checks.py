"""With WEMS_CHECK_BOUNDS=1, a kernel that leaves an array raises an error."""

from wems_dolfinx.linalg.arrays import scale_rows
from wems_dolfinx.linalg.jit import CHECK_BOUNDS
from wems_dolfinx.linalg.matrix import Cliques
from wems_dolfinx.linalg.sparse import row_sizes, subtract_product

import numpy as np
import pytest

pytestmark = [pytest.mark.checked, pytest.mark.skipif(not CHECK_BOUNDS, reason="checks are off")]


def test_an_index_is_checked():
    with pytest.raises(IndexError):
        row_sizes(np.zeros(3, np.int32), np.ones(1), np.array([3], np.int32))
    with pytest.raises(IndexError):
        scale_rows(np.ones((3, 2)), np.ones(2))


@pytest.mark.parametrize("k", [1, 3, 11])
@pytest.mark.parametrize("column", [-1, 2])
def test_a_pointer_is_checked_at_both_ends(k, column):
    x, out = np.ones((2, k)), np.empty((2, k))
    starts, values = np.array([0, 1, 2], np.int32), np.ones(2)
    subtract_product(starts, np.array([0, 1], np.int32), values, x, x, out)
    assert not out.any()
    with pytest.raises(IndexError, match="pointer"):
        subtract_product(starts, np.array([0, column], np.int32), values, x, x, out)


def test_a_matrix_for_blas_is_checked():
    def residual(count):
        cliques = Cliques(
            np.array([0, 3]), np.arange(3, dtype=np.int32), np.array([0]), np.ones(count)
        )
        result = np.zeros((3, 2))
        cliques.subtract_from(np.ones((3, 2)), result)
        return result

    assert (residual(9) == -3).all()
    with pytest.raises(IndexError, match="pointer"):
        residual(8)
