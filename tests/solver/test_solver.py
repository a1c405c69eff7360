"""The solver on matrices that no form has made, against SciPy's direct solver."""

from wems_dolfinx.errors import ConvergenceError
from wems_dolfinx.fem.compiler import load_kernels
from wems_dolfinx.linalg.communicator import Communicator
from wems_dolfinx.linalg.layout import Dofs
from wems_dolfinx.linalg.redistribution import Rows
from wems_dolfinx.multiscale.coarse_grid import CoarseGrid
from wems_dolfinx.multiscale.settings import Settings
from wems_dolfinx.solver.choice import COSTS, MatrixInfo
from wems_dolfinx.solver.refinement import Goal
from wems_dolfinx.solver.solver import Solver

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from helpers import COMM

pytestmark = pytest.mark.checked
N = 24


class Differences:
    """Upwind differences on a square, for species that turn into each other. x = 0 is held."""

    def __init__(self, species=1, diffusion=0.02, mass=0.0):
        self.comm = Communicator.of(COMM)
        load_kernels(self.comm)
        line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(N, N))
        upwind = sparse.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(N, N))
        one = sparse.kronsum(diffusion * N**2 * line, diffusion * N**2 * line + N * upwind)
        exchange = 30.0 * (species * np.eye(species) - np.ones((species, species)))
        speeds = np.diag(1.0 + np.arange(species))
        reaction = sparse.kron(sparse.eye_array(N * N), exchange + mass * np.eye(species))
        self.matrix = sparse.csr_array(sparse.kron(one, speeds) + reaction)
        points = np.indices((N, N)).reshape(2, -1).T / (N - 1)
        self.points = np.repeat(points, species, axis=0)
        self.fields = np.tile(np.arange(species, dtype=np.int32), N * N)
        self.held = self.points[:, 0] == 0
        self.load = np.where(self.held, self.points[:, 1], np.cos(5 * self.points[:, 0]))[:, None]
        ends = np.linspace(0, len(self.held), COMM.size + 1).astype(int)
        self.own = slice(*ends[COMM.rank : COMM.rank + 2])

    def solver(self, settings, places=None, fields=None):
        points = self.points[self.own]
        places = points if places is None else places[self.own]
        fields = self.fields if fields is None else fields
        dofs = Dofs(self.comm, places, points, fields[self.own], self.held[self.own])
        return Solver(dofs, CoarseGrid(self.comm, 3, points), settings)

    def rows(self):
        own = self.matrix[self.own]
        return Rows(own.indptr.astype(np.int64), own.indices.astype(np.int32), own.data)

    def error(self, u):
        free = sparse.diags_array(1.0 * ~self.held)
        exact = spsolve((free @ self.matrix + sparse.diags_array(1.0 * self.held)), self.load)
        return self.comm.max(np.abs(u[:, 0] - exact[self.own]).max()) / np.abs(exact).max()


@pytest.mark.parametrize("variant", ["default", "paper"])
def test_a_run_is_near_the_solution_and_a_refinement_reaches_it(variant):
    case = Differences()
    solver = case.solver(Settings(1, variant))
    solver.update(case.rows())
    assert 1e-9 < case.error(solver.apply(case.load[case.own])) < 0.05
    solved = solver.solve(case.load[case.own])
    assert case.error(solved.u) < 1e-13
    assert solved.engines == ("condensed",)
    assert solver.solve(case.load[case.own], guess=solved.u).iterations < solved.iterations / 3


def test_a_solve_that_runs_out_of_iterations_says_so():
    case = Differences()
    solver = case.solver(Settings(0, "paper"))
    solver.update(case.rows())
    with pytest.raises(ConvergenceError, match="did not converge") as caught:
        solver.solve(case.load[case.own], Goal(limit=2))
    assert (caught.value.result.iterations, caught.value.cause) == (2, "limit")


@pytest.mark.parametrize(
    ("factor", "many_solves", "kept"),
    [(1.01, False, True), (1.01, True, False), (5.0, False, False)],
)
def test_old_factors_serve_only_a_small_and_passing_change(factor, many_solves, kept):
    case = Differences()
    solver = case.solver(Settings())
    solver.update(case.rows())
    solver.set_up()
    built = solver.summary().version
    case.matrix = Differences(diffusion=0.02 * factor).matrix
    solver.update(case.rows(), MatrixInfo(many_solves))
    assert case.error(solver.solve(case.load[case.own]).u) < 1e-13
    assert (solver.summary().version == built) == kept


def test_old_factors_are_renewed_once_their_solves_have_cost_as_much_as_that():
    case = Differences()
    solver = case.solver(Settings())
    solver.update(case.rows())
    solver.set_up()
    versions = [solver.summary().version]
    case.matrix = Differences(diffusion=0.025).matrix
    solver.update(case.rows())
    for _ in range(8):
        assert case.error(solver.solve(case.load[case.own]).u) < 1e-13
        versions.append(solver.summary().version)
    assert versions[0] == versions[1] < versions[-1]
    assert len(set(versions)) == 2


def test_each_field_gets_traces_of_its_own():
    case = Differences(species=2)
    errors, dimensions = [], []
    for fields in (case.fields, 0 * case.fields):
        solver = case.solver(Settings(0, "paper"), fields=fields)
        solver.update(case.rows())
        errors.append(case.error(solver.apply(case.load[case.own])))
        dimensions.append(solver.summary().coarse_dimension)
    assert dimensions[0] == 2 * dimensions[1]
    assert errors[0] < errors[1]


def test_dofs_that_share_a_place_keep_their_own_points_for_the_traces():
    case = Differences()
    places = (np.floor(case.points * (N - 1) / 2 + 1e-9) + 0.5) * 2 / N  # in blocks of 2 by 2
    errors = []
    for points in (case.points, places):
        case.points = points
        solver = case.solver(Settings(1, "paper"), places)
        solver.update(case.rows())
        errors.append(case.error(solver.apply(case.load[case.own])))
        assert case.error(solver.solve(case.load[case.own]).u) < 1e-13
    assert errors[0] < errors[1]


@pytest.mark.parametrize(("mass", "engine"), [(1e4, "ilu"), (1e-6, "condensed")])
def test_incomplete_factors_give_way_where_they_are_too_slow(mass, engine, monkeypatch):
    monkeypatch.setitem(COSTS, "ilu", COSTS["ilu"]._replace(iteration=5))
    case = Differences(mass=mass, diffusion=1.0)
    solver = case.solver(Settings(0, modes=True, allows_ilu=True))
    solver.update(case.rows(), MatrixInfo(stiffness=1.0))
    solved = solver.solve(case.load[case.own])
    assert solved.engines[-1] == engine
    assert case.error(solved.u) < 1e-13
    assert (solver.summary() is None) == (engine == "ilu")
