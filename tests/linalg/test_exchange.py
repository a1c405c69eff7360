"""The exchanges between ranks, against global arrays that every rank can compute."""

from wems_dolfinx.linalg.communicator import Communicator
from wems_dolfinx.linalg.exchange import Exchange, Halo
from wems_dolfinx.linalg.layout import Dofs
from wems_dolfinx.linalg.own_rows import OwnRows
from wems_dolfinx.linalg.redistribution import Rows

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

from helpers import COMM

pytestmark = [pytest.mark.checked, pytest.mark.usefixtures("kernels")]


def split(count, random):
    """Return the first dof of each rank and the total, and this rank's own. Some may have none."""
    starts = np.sort([0, count, *random.integers(0, count + 1, COMM.size - 1)])
    return starts, slice(*starts[COMM.rank : COMM.rank + 2])


@settings(max_examples=30)
@given(st.integers(1, 30), st.integers(1, 4), st.integers(0, 999))
def test_copies_get_their_owners_values_and_owners_the_sums_of_the_copies(count, width, seed):
    random = np.random.default_rng(seed)
    starts, own = split(count, random)
    wanted = [random.integers(0, count, random.integers(9), np.int32) for _ in range(COMM.size)]
    values = random.normal(size=(count, width))
    exchange = Exchange(Communicator.of(COMM), starts, wanted[COMM.rank])
    copies = exchange.from_owners(values[own])
    assert np.array_equal(copies, values[wanted[COMM.rank]])
    multiples = np.bincount(np.concatenate(wanted), minlength=count)[:, None]
    assert exchange.add_up(copies) == pytest.approx((multiples * values)[own])


@settings(max_examples=30)
@given(st.integers(1, 30), st.integers(0, 999))
def test_a_halo_sums_the_copies_and_counts_each_dof_once(count, seed):
    random = np.random.default_rng(seed)
    starts, _ = split(count, random)
    primary = random.integers(COMM.size, size=count)
    has = (random.random((COMM.size, count)) < 0.5) | (primary == np.arange(COMM.size)[:, None])
    dofs = np.flatnonzero(has[COMM.rank]).astype(np.int32)
    flags = (has.sum(axis=0) > 1)[dofs], primary[dofs] == COMM.rank
    halo = Halo(Communicator.of(COMM), starts, dofs, *flags)
    values = random.normal(size=(COMM.size, count, 2)) * has[:, :, None]
    of_primaries = values[primary, range(count)]
    assert halo.accumulate(values[COMM.rank, dofs]) == pytest.approx(values.sum(axis=0)[dofs])
    assert np.array_equal(halo.spread_primary(values[COMM.rank, dofs]), of_primaries[dofs])
    for unit in (1e-200, 1.0, 1e200):
        norms = halo.norms(unit * values[COMM.rank, dofs]) / unit
        assert norms == pytest.approx(np.linalg.norm(of_primaries, axis=0))


@settings(max_examples=30)
@given(st.integers(1, 40), st.integers(0, 999))
def test_a_layout_has_the_product_of_the_matrix_before_and_after_an_update(count, seed):
    random = np.random.default_rng(seed)
    _, own = split(count, random)
    pattern = (random.random((count, count)) < 0.1) | np.eye(count, dtype=bool)
    pattern |= pattern.T
    is_dirichlet, u = random.random(count) < 0.2, random.normal(size=(count, 3))
    first, second = random.uniform(1, 2, (2, count, count)) * pattern

    def rows(dense):
        sparse = csr_array(dense[own])
        return Rows(sparse.indptr.astype(np.int64), sparse.indices.astype(np.int32), sparse.data)

    def product(dense):
        return np.where(is_dirichlet[:, None], u, dense @ u)[own]

    species = np.zeros(count, np.int32)[own]
    dofs = Dofs(Communicator.of(COMM), u[own], u[own], species, is_dirichlet[own])
    layout = OwnRows(dofs, rows(first))
    assert layout.product(u[own]) == pytest.approx(product(first))
    only = random.random(count) < 0.5
    layout.update(layout.matrix, rows(second), only[own])
    assert layout.product(u[own]) == pytest.approx(product(np.where(only[:, None], second, first)))


def test_an_error_on_one_rank_is_raised_on_all():
    with pytest.raises(KeyError, match="last"), Communicator.of(COMM).collective_errors():
        if COMM.rank == COMM.size - 1:
            raise KeyError("last")
