"""GMRES for blocks of loads, against NumPy's direct solver."""

from wems_dolfinx.linalg.communicator import Communicator
from wems_dolfinx.linalg.krylov import Gmres, Stop
from wems_dolfinx.linalg.layout import Dofs
from wems_dolfinx.linalg.matrix import Matrix
from wems_dolfinx.linalg.own_rows import OwnRows
from wems_dolfinx.linalg.redistribution import Rows

import numpy as np
import pytest
from scipy import sparse

from helpers import COMM

pytestmark = [pytest.mark.checked, pytest.mark.usefixtures("kernels")]
N = 200


class Upwind:
    """Upwind differences with a reaction, and Jacobi's preconditioner."""

    def __init__(self, sizes):
        whole = sparse.diags_array([-2.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(N, N)).tocsr()
        own = slice(N * COMM.rank // COMM.size, N * (COMM.rank + 1) // COMM.size)
        loads = np.random.default_rng(0).normal(size=(N, len(sizes))) * sizes
        zeros, rows = np.zeros(N, np.int32)[own], whole[own]
        dofs = Dofs(Communicator.of(COMM), loads[own], loads[own], zeros, zeros > 0)
        self.layout = OwnRows(dofs, Rows(rows.indptr.astype(np.int64), rows.indices, rows.data))
        self.matrix = Matrix.of(self.layout)
        self.load = self.layout.from_owners(loads[own])
        self.exact = self.layout.from_owners(np.linalg.solve(whole.toarray(), loads)[own])

    def solve(self, gmres, reduction, *limits):
        stop = Stop(reduction * self.matrix.load_norms(self.load), *limits)
        return gmres.solve(self.matrix, lambda residual: residual / 4, self.load, stop)


@pytest.mark.parametrize("flexible", [True, False])
@pytest.mark.parametrize("restart", [5, 100])
@pytest.mark.parametrize("sizes", [[1.0], [1e-100, 0.0, 1e100]])
def test_each_load_meets_its_own_target(sizes, restart, flexible):
    case, gmres = Upwind(sizes), Gmres(restart, flexible)
    for _ in range(2):  # the second solve may take the kept vectors
        result = case.solve(gmres, 1e-11, 500)
        assert result.converged
        assert (np.abs(result.u - case.exact) <= 1e-8 * np.array(sizes)).all()


def test_the_iteration_ends_at_its_limit():
    result = Upwind([1.0]).solve(Gmres(), 1e-11, 7)
    assert (result.iterations, result.converged) == (7, False)


def test_an_iteration_that_falls_behind_its_allowance_is_given_up_early():
    case = Upwind([1.0])
    needed = case.solve(Gmres(), 1e-11, 500).iterations
    assert case.solve(Gmres(), 1e-11, 500, needed).converged
    hurried = case.solve(Gmres(), 1e-11, 500, needed / 2)
    assert not hurried.converged
    assert hurried.iterations < needed / 4


def test_an_error_in_the_preconditioner_is_raised_as_it_is():
    case = Upwind([1.0])
    with pytest.raises(ZeroDivisionError):
        Gmres().solve(case.matrix, lambda _: 1 / 0, case.load, Stop(np.zeros(1), 5))
