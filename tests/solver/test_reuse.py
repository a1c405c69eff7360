"""One problem, solved again after its data have changed."""

import gc

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx.baselines import fine_solution

import numpy as np
import psutil
import pytest
import ufl
from dolfinx import fem

from helpers import COMM, both_engines, box, dirichlet, field, gap, space, standard, swirl
from support import gallery
from support.inside import algorithm_of

pytestmark = pytest.mark.checked


class Case:
    def __init__(self, engine, local=False):
        V = self.V = box("quadrilateral", 32)
        self.diffusion = field(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 0.03 + 0 * x[0])
        self.source, self.wall = field(V, lambda x: x[0]), fem.Constant(V.mesh, 0.0)
        self.speed = fem.Constant(V.mesh, 1.0)
        data = {
            "diffusion": self.diffusion,
            "velocity": self.speed * swirl(V),
            "source": self.source,
        }
        self.forms = wems.convection_diffusion(V, **data, stabilization=None)
        supg = wems.convection_diffusion(V, **data, stabilization="supg") if local else None
        self.options = {
            "bcs": [dirichlet(V, self.wall)],
            "coarse": 8,
            "engine": engine,
            "local_forms": supg,
        }
        self.problem = wems.MultiscaleProblem(*self.forms, **self.options)
        self.problem.solve()

    def rebuilt(self):
        """Check the next solve against a fresh problem's, and return what it had to rebuild."""
        before = self.problem.u.copy()
        fresh = wems.MultiscaleProblem(*self.forms, **self.options).solve()
        assert gap(self.problem.solve(), fresh) < 1e-9 < gap(before, fresh)
        return self.problem.report.rebuilt


@pytest.mark.long
@both_engines
def test_new_sources_and_boundary_values_reuse_everything(engine):
    case = Case(engine)
    built = dict(case.problem.report.times)
    case.source.interpolate(lambda x: np.sin(7 * x[1]))
    assert case.rebuilt() == 0
    case.wall.value = 2.0
    assert case.rebuilt() == 0
    for stage in ("local problems", "projection", "coarse factorization"):
        assert case.problem.report.times[stage] == built[stage]


@pytest.mark.long
@both_engines
@pytest.mark.parametrize("local", [False, True])
def test_a_changed_coefficient_rebuilds_only_its_neighborhoods(engine, local):
    case = Case(engine, local)
    case.diffusion.interpolate(lambda x: 0.03 + (np.abs(x[:2] - 0.4375) < 0.03).all(axis=0))
    assert case.rebuilt() == 4
    case.speed.value = -0.5
    assert case.rebuilt() == 81


def test_a_moved_mesh_is_noticed():
    case = Case("condensed")
    case.V.mesh.geometry.x[:, 0] *= 1 + 0.3 * case.V.mesh.geometry.x[:, 1]
    assert case.rebuilt() > 0


def test_a_failed_solve_loses_nothing():
    case = Case("condensed")
    for data in (case.diffusion, case.source):
        good = case.problem.u.copy()
        saved = data.x.array.copy()
        if COMM.rank == COMM.size - 1:
            data.x.array[:] = np.nan
        with pytest.raises(ValueError, match="NaN"):
            case.problem.solve()
        assert gap(case.problem.u, good) == 0
        data.x.array[:] = saved
        assert gap(case.problem.solve(), good) < 1e-10


@pytest.mark.long
@both_engines
def test_solve_many_equals_one_solve_for_each(engine):
    a, _, bcs = standard()
    V = space(a)
    x, v = ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)
    loads = [ufl.sin(fem.Constant(V.mesh, float(k)) * x[0]) * v * ufl.dx for k in range(11)]
    options = {"bcs": bcs, "coarse": 4, "engine": engine}
    problem = wems.MultiscaleProblem(a, loads[0], **options)
    problem.solve()
    solutions = problem.solve_many(loads)
    assert len(solutions) == 11
    for k in (0, 7, 10):
        assert gap(solutions[k], wems.MultiscaleProblem(a, loads[k], **options).solve()) < 1e-10
    assert problem.solve_many([]) == []


def test_solve_many_draws_from_a_generator_batch_by_batch():
    case, drawn = Case("condensed"), []
    unit = case.problem.u.copy()

    def loads():
        for k in range(1, 10**6):
            drawn.append(k)
            case.source.interpolate(lambda x, k=k: k * x[0])
            yield case.forms[1]

    for k, u in zip(range(1, 71), case.problem.solve_many(loads()), strict=False):
        u.x.array[:] /= k
        assert gap(u, unit) < 1e-10
    assert len(drawn) <= 128


def free_communicators():
    made = []
    try:
        while len(made) < 5000:
            made.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in made:
        comm.Free()
    return len(made)


@pytest.mark.long
def test_problems_leak_neither_memory_nor_communicators():
    a, L, bcs = standard(n=48)
    m = wems.mass_form(space(a), diffusion=0.05, velocity=swirl(space(a)))

    def build(count):
        for j in range(count):
            options = {"bcs": bcs, "coarse": 3, "engine": "condensed" if j % 10 else "submesh"}
            if j % 10 == 5:
                wems.TransientProblem(m, a, L, u0=0.0, dt=0.1, **options).advance()
            elif j % 10 == 7:
                wems.MultiscaleProblem(a, L, bcs=bcs).solve()
            else:
                wems.MultiscaleProblem(a, L, **options).solve(rtol=0.1 if j % 10 == 1 else None)
        spare = free_communicators()  # before any collection: dropping a problem must free it
        gc.collect()
        return psutil.Process().memory_info().rss, spare

    memory, communicators = build(10)
    later_memory, later_communicators = build(40)
    assert later_communicators >= communicators
    assert later_memory - memory < 10e6  # one problem holds about 3 MB


@both_engines
def test_solve_many_follows_data_that_change_between_loads(engine):
    case, expected = Case(engine), []

    def loads():
        for case.speed.value, case.wall.value in ((1, 0), (1, 0), (1, 2), (-1, 2), (-1, 2)):
            expected.append(wems.MultiscaleProblem(*case.forms, **case.options).solve())
            yield case.forms[1]

    solutions = list(case.problem.solve_many(loads()))
    assert max(gap(*pair) for pair in zip(solutions, expected, strict=True)) < 1e-9


def sweep(steps, n=64, **options):
    """Solve for each (diffusion, speed), check `tol`, and return how much each solve rebuilt."""
    V = box("quadrilateral", n)
    diffusion, speed = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 1.0)
    velocity = speed * gallery.random_eddies(V.mesh, 0)
    a, L = wems.convection_diffusion(V, diffusion=diffusion, velocity=velocity, source=0.0)
    bcs = [dirichlet(V, lambda x: x[0] + x[1] ** 2)]
    problem, rebuilt = wems.MultiscaleProblem(a, L, bcs=bcs, **options), []
    for diffusion.value, speed.value in steps:
        assert max(wems.relative_errors(problem.solve(), fine_solution(a, L, bcs))) < 1e-10
        rebuilt.append(problem.report.rebuilt / problem.report.neighborhoods)
    return rebuilt


@both_engines
def test_a_small_change_keeps_the_old_method(engine):
    steps = [(0.01, 1.0), (0.0101, 1.0), (0.01, 1.02), (0.0102, 1.03)]
    assert sweep(steps, 32, engine=engine) == [1, 0, 0, 0]


@pytest.mark.long
def test_a_long_sweep_rebuilds_now_and_then():
    assert 2 <= sum(sweep([(0.01 / 1.1**k, 1.0) for k in range(25)])) <= 8


@pytest.mark.long
@pytest.mark.parametrize("change", [(1e-4, -1.0), (1e-4, 30.0), (1e-9, 1.0)])
def test_a_large_change_rebuilds_even_if_the_rows_hardly_show_it(change):
    assert sweep([(1e-4, 1.0), change]) == [1, 1]


@pytest.mark.long
def test_a_picard_loop_converges_with_few_builds():
    V = box("triangle", 48)
    w, bcs = fem.Function(V), [dirichlet(V)]
    a, L = wems.convection_diffusion(
        V, diffusion=0.05 * (1 + w**2), velocity=(1.0, 0.5), source=1.0
    )
    problem, builds = wems.MultiscaleProblem(a, L, bcs=bcs), 0
    for _ in range(14):
        w.x.array[:] = problem.solve().x.array
        builds += problem.report.rebuilt > 0
    assert gap(w, fine_solution(a, L, bcs)) < 1e-10
    assert builds <= 3


@pytest.mark.long
def test_a_rebuild_that_breaks_off_is_not_kept(monkeypatch):
    case = gallery.flow("random", 1e-8, 96)
    problem = wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs, variant="paper", level=0)
    algorithm_of(problem)
    with monkeypatch.context() as patch:
        patch.delattr("wems_dolfinx.multiscale.basis.Basis.assign")
        with pytest.raises(Exception, match="assign"):
            problem.solve()
    assert max(case.errors(problem.solve(), fine_solution(*case[:3]))) < 1e-10
