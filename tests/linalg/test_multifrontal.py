"""The multifrontal factorization and its solves, against dense linear algebra."""

from wems_dolfinx.linalg.dissection import dissect
from wems_dolfinx.linalg.multifrontal import backward, factorize
from wems_dolfinx.linalg.symbolic import symbolic_factors
from wems_dolfinx.multiscale.condensed.factors import eliminate

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

pytestmark = [pytest.mark.checked, pytest.mark.serial, pytest.mark.usefixtures("kernels")]


class Box:
    """A random matrix on a grid of points. The inner ones are eliminated, and come first."""

    def __init__(self, shape, seed):
        points = np.indices(shape).reshape(len(shape), -1).T
        is_border = ((points == 0) | (points == np.array(shape) - 1)).any(axis=1)
        self.points = points[np.argsort(is_border, kind="stable")].astype(float)
        self.count = n = np.count_nonzero(~is_border)
        self.pattern = np.abs(self.points[:, None] - self.points).max(axis=2) <= 1
        self.pattern[n:, n:] = False
        self.matrix = np.random.default_rng(seed).normal(size=self.pattern.shape) * self.pattern
        self.matrix[range(n), range(n)] += 3 ** len(shape)

    def factorize(self):
        """Return whether that has succeeded. Keep the factors and the Schur complement."""
        n = self.count
        rows = csr_array(self.pattern)
        none, no_cliques = np.empty(0, np.int32), np.zeros(1, np.int64)
        tree = dissect(self.points[:n], self.points[:n] - 1)
        self.symbolic = s = symbolic_factors(*tree, rows.indptr, rows.indices, no_cliques, none)
        self.factors = np.empty(s.factor_size)
        self.schur = np.empty((len(self.points) - n,) * 2)
        sizes = np.abs(self.matrix[s.order]).sum(axis=1)
        sparse = s.fronts, s.panels, s.upward, s.entries, self.matrix[self.pattern]
        cliques = s.clique_fronts, s.clique_rows, no_cliques, np.empty((0, 2), np.int64), none
        return factorize(*sparse, *cliques, sizes, np.empty(s.work_size), self.factors, self.schur)

    def solve(self, load, border):
        """Return the inner solution, and what the elimination has added to the border's load."""
        n, s = self.count, self.symbolic
        order = np.append(s.order, np.arange(n, len(load))).astype(np.int32)
        partial, added = np.zeros(load.shape), np.empty(border.shape)
        space = np.empty((2, len(load) * max(load.shape[1], 16)))
        factors = s.panels, s.index, self.factors, 0
        eliminate(*factors, order, np.zeros(1, np.int64), n, load, partial, added, *space)
        x = np.vstack([partial[s.order], border])
        backward(*factors, x, space[0])
        return x[np.argsort(s.order)], added


SHAPES = st.one_of(
    st.tuples(st.integers(3, 80)),
    st.tuples(st.integers(3, 40), st.integers(3, 12)),
    st.tuples(*[st.integers(3, 8)] * 3),
)


@settings(max_examples=40)
@given(SHAPES, st.sampled_from([1, 2, 5, 11]), st.integers(0, 99))
def test_the_schur_complement_and_the_solutions_are_the_dense_ones(shape, columns, seed):
    box = Box(shape, seed)
    n = box.count
    inner, upper, lower = box.matrix[:n, :n], box.matrix[:n, n:], box.matrix[n:, :n]
    assert box.factorize()
    assert box.schur == pytest.approx(-lower @ np.linalg.solve(inner, upper), abs=1e-11)
    load = np.random.default_rng(seed).normal(size=(len(box.matrix), columns))
    u, added = box.solve(load, load[n:])
    assert u == pytest.approx(np.linalg.solve(inner, load[:n] - upper @ load[n:]), abs=1e-11)
    assert added == pytest.approx(-lower @ np.linalg.solve(inner, load[:n]), abs=1e-11)


def test_a_zero_pivot_is_exchanged_within_its_panel():
    box = Box((5, 5), 0)
    box.matrix[0, 0] = 0.0
    assert box.factorize()
    load = np.ones((25, 1))
    expected = np.linalg.solve(box.matrix[:9, :9], load[:9])
    assert box.solve(load, 0 * load[9:])[0] == pytest.approx(expected, abs=1e-11)


def test_a_singular_block_is_reported():
    box = Box((6, 7), 0)
    box.matrix[: box.count, 3] = 0.0
    assert not box.factorize()


def test_nested_dissection_fills_in_less_than_a_band():
    box = Box((42, 42), 0)
    assert box.factorize()
    assert box.symbolic.factor_size < 2 * 41 * 40**2 + 2 * 164 * 40**2 / 4
