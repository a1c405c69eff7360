"""The time scheme in a Krylov space and its error bound, against the scheme on dense matrices."""

from types import SimpleNamespace

from mpi4py import MPI
from wems_dolfinx.linalg.communicator import Communicator
from wems_dolfinx.stepping.krylov_space import KrylovSpace
from wems_dolfinx.stepping.reduced_model import Frequencies, ReducedModel
from wems_dolfinx.stepping.scheme import SCHEMES

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.serial
N, DT, STEPS = 40, 0.02, 50


class Dense:
    """Stands in for the fine solver of `du/dt + A u = f`, for a periodic transport problem."""

    def __init__(self, diffusion):
        ahead = np.roll(np.eye(N), 1, axis=1)
        self.A = 5 * (ahead - ahead.T) + diffusion * (2 * np.eye(N) - ahead - ahead.T)
        operator = SimpleNamespace(norm=SimpleNamespace(scales=np.ones(N)))
        comm = Communicator.of(MPI.COMM_SELF)
        self.pencil = SimpleNamespace(comm=comm, operator=operator, mass_times=lambda u: u)

    def prepare(self, shift, many_solves):
        self.shift = shift

    def solve(self, load, _=0.0):
        return np.linalg.solve(self.shift * np.eye(N) + self.A, load)


def run(fine, scheme, vector_count, seed, second_shift=None):
    """Return the true error, its bound and the error of the mass, after each step."""
    u0, f = np.random.default_rng(seed).normal(size=(2, N))
    space = KrylovSpace(fine, 10.0, N + 4)
    space.add_load(f)
    start = space.add_state(u0)
    while space.frontier.shape[1] and space.known.shape[1] < vector_count:
        space.expand(space.frontier[:, 0])
    if second_shift:
        space.change_shift(second_shift)
    steps = [SCHEMES[scheme](DT, DT * (j > 0)) for j in range(STEPS)]
    frequencies = Frequencies()
    for j, step in enumerate(steps):
        frequencies.include(j, step)
    # The columns of A sum to zero, so the mass balance is that of the plain sum.
    balance = np.array([space.field(unit).sum() for unit in np.eye(space.vectors.count)])
    model = ReducedModel(space, balance, frequencies)
    state, exact, found = model.start([start, start]), [u0, u0], []
    for j, step in enumerate(steps):
        amplitude = np.cos(0.3 * j)
        state = model.step(state, step, np.array([amplitude]))
        stage = np.linalg.solve(step.rate * np.eye(N) + fine.A, step.past(exact) + amplitude * f)
        exact = [step.end(stage, exact[0]), exact[0]]
        error = space.field(model.known @ state.coefficients[0]) - exact[0]
        found.append([np.linalg.norm(error), model.bound(state.errors[0]), abs(error.sum())])
    return np.array(found).T


@pytest.mark.parametrize("scheme", SCHEMES)
@settings(max_examples=15)
@given(
    st.sampled_from([0.0, 0.1, 10.0]),
    st.integers(3, 25),
    st.sampled_from([None, 25.0]),
    st.integers(0, 99),
)
def test_the_bound_holds_and_the_mass_is_kept_in_every_step(scheme, diffusion, count, shift, seed):
    errors, bounds, masses = run(Dense(diffusion), scheme, count, seed, shift)
    assert (errors <= bounds + 1e-11).all()
    assert (masses < 1e-9 * (1 + errors)).all()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_more_vectors_lower_the_bound_and_the_whole_space_gives_the_fine_scheme(scheme):
    few, many, whole = (run(Dense(1.0), scheme, count, 0).max(axis=1) for count in (8, 32, N))
    assert many[1] < few[1] / 10
    assert whole[0] < 1e-11
