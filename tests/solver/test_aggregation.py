"""The incomplete engine: its parts against plain linear algebra, and its use by all clients."""

import weakref

import wems_dolfinx as wems
from wems_dolfinx.baselines import fine_solution
from wems_dolfinx.linalg.aggregates import aggregates, in_boxes
from wems_dolfinx.linalg.ilu import incomplete_factors, solve_incomplete
from wems_dolfinx.linalg.smoother import Smoother

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc
from scipy import sparse

from helpers import CELLS, COMM, REPEATABLE, box, dirichlet, gap, space, standard, swirl
from plate import Plate
from support import gallery, solids
from support.inside import grid_of, preconditioner_of


def engine_of(problem):
    problem.solve()
    return preconditioner_of(problem)


def own_block(method):
    count = method.layout.row_count
    return method.matrix.sparse[:count, :count]


def by_factors(matrix, load):
    x = load.copy()
    solve_incomplete(*incomplete_factors(matrix.indptr, matrix.indices, matrix.data), x)
    return x


def by_petsc(matrix, load):
    """Solve with PETSc's ILU(0), which has no rule for the pivots."""
    factors = PETSc.PC().create(PETSc.COMM_SELF)
    factors.setType("ilu")
    rows = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    factors.setOperators(PETSc.Mat().createAIJ(matrix.shape, csr=rows, comm=PETSc.COMM_SELF))
    u = np.empty(load.shape)
    factors.apply(*(PETSc.Vec().createWithArray(v, comm=PETSc.COMM_SELF) for v in (load, u)))
    return u


@pytest.mark.checked
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_an_m_matrix_gets_the_plain_incomplete_factors(sign):
    a, L, bcs = standard("hexahedron", 6, velocity=(0.0, 0.0, 0.0), reaction=1e-3)
    matrix = sign * own_block(engine_of(wems.MultiscaleProblem(a, L, bcs=bcs)))
    loads = np.random.default_rng(0).random((matrix.shape[0], 2))
    plain = np.hstack([by_petsc(matrix, loads[:, [j]]) for j in range(2)])
    assert by_factors(matrix, loads) == pytest.approx(plain, rel=1e-5)


@pytest.mark.serial
@pytest.mark.parametrize("step", [1, -1], ids=["one way", "the other"])
def test_raised_pivots_keep_the_factors_stable_in_a_fast_flow(step):
    case = solids.duct(1, 16)
    case.diffusion.value = 1e-7
    matrix = own_block(engine_of(wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs)))
    matrix = matrix[::step][:, ::step].sorted_indices()
    u = np.random.default_rng(0).choice([-1.0, 1.0], (matrix.shape[0], 1))
    ours, plain = (np.abs(solve(matrix, matrix @ u)).max() for solve in (by_factors, by_petsc))
    assert ours < 10 < plain


@pytest.mark.checked
@pytest.mark.parametrize(("cell", "n"), [("interval", 40), ("triangle", 17), ("hexahedron", 11)])
@pytest.mark.parametrize("columns", [1, 2, 5])
def test_a_cycle_solves_exactly_for_a_function_of_its_coarse_space(cell, n, columns):
    a, L, bcs = standard(cell, n)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, engine="incomplete", tol=1e-6)
    method = engine_of(problem)
    layout = method.layout
    u = layout.guess(np.ones((space(a).dofmap.index_map.size_local, columns)))
    points = space(a).tabulate_dof_coordinates()[: space(a).dofmap.index_map.size_local]
    u *= 1 + layout.from_owners(grid_of(problem).positions(points)) @ np.arange(
        CELLS[cell] * columns
    ).reshape(-1, columns)
    found = method.apply(method.matrix.residual(np.zeros(u.shape), -u))
    assert found[: layout.free_count] == pytest.approx(u[: layout.free_count], rel=1e-6)


@pytest.mark.checked
def test_no_aggregate_reaches_across_a_liner():
    plate = Plate(32)
    plate.k[plate.ring((0.5, 0.5), 5, 6)] = 1e-8
    method = engine_of(plate.problem(engine="incomplete"))
    owned = method.layout.owned
    matrix, halo = method.matrix, method.layout.halo
    boxes = np.where(halo.is_primary, 0, -1)
    groups = aggregates(matrix.sparse, matrix.row_sizes, boxes, 1000)[halo.primary]
    inside = 32 * np.abs(plate.points[:2, owned] - 0.5).max(axis=0) < 5.5
    assert set(groups[inside]) & set(groups[~inside]) <= {-1}
    assert COMM.allreduce(len(set(groups))) >= 2


@pytest.mark.serial
def test_the_aggregates_of_a_strong_anisotropy_are_its_lines():
    case = solids.anisotropy(1e6, 12)
    problem = wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs)
    problem.solve()
    report = problem.report
    assert (report.engine, report.neighborhoods) == ("incomplete", 12 * 13)
    assert report.iterations < 10


def test_boxes_are_halved_where_a_mesh_is_refined():
    random = np.random.default_rng(COMM.rank)
    positions = np.vstack([4 * random.random((2000, 3)), 1.7 + 0.01 * random.random((9000, 3))])
    boxes = in_boxes(positions, np.array([4, 4, 4]), 50.0)
    assert np.bincount(boxes).max() <= 4 * 50


@pytest.mark.long
def test_the_iterations_hardly_grow_with_the_mesh():
    counts = []
    for n in (12, 36):
        a, L, bcs = standard("hexahedron", n)
        problem = wems.MultiscaleProblem(a, L, bcs=bcs)
        problem.solve()
        assert problem.report.engine == "incomplete"
        counts.append(problem.report.iterations)
    assert counts[1] <= 2 * counts[0]


@pytest.mark.parametrize(("cell", "n", "degree"), [("interval", 2, 2), ("hexahedron", 1, 1)])
def test_ranks_without_unknowns_take_part(cell, n, degree):
    V = box(cell, n if cell == "interval" else (2, 1, 1), degree)
    a, L = wems.convection_diffusion(V, diffusion=1.0, velocity=swirl(V), source=1.0)
    for bcs in ([dirichlet(V, 1.0, lambda x: x[0] < 1e-9)], [dirichlet(V, 1.0)]):
        problem = wems.MultiscaleProblem(a, L, bcs=bcs, engine="incomplete", tol=1e-8)
        assert gap(problem.solve(), fine_solution(a, L, bcs)) < 1e-10
        assert problem.report.engine == "incomplete"


def test_a_solve_repeats_to_the_digit_and_leaves_no_memory_behind():
    a, L, bcs = standard("tetrahedron", 8)
    problems = [wems.MultiscaleProblem(a, L, bcs=bcs, petsc_options=REPEATABLE) for _ in range(2)]
    assert np.array_equal(*(each.solve().x.array for each in problems))
    cycle = weakref.ref(engine_of(problems[0]).set_up().level)
    problems.clear()
    assert cycle() is None


def test_the_error_is_estimated_without_exact_factors():
    case = gallery.flow("random", 1e-4, 12, 3)
    problem = wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs)
    problem.solve()
    assert 0 < max(problem.estimate_error()) < 1e-12
    assert engine_of(problem).name == "incomplete"


def test_a_given_grid_makes_the_boxes():
    a, L, bcs = standard("quadrilateral", 24)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, engine="incomplete", coarse=(3, 2))
    assert max(wems.relative_errors(problem.solve(), fine_solution(a, L, bcs))) < 1e-10
    assert 6 <= problem.report.neighborhoods <= 6 * COMM.size**2
    assert COMM.size > 1 or problem.report.coarse_dimension == 3 * 6


def test_a_rough_coarse_iteration_does_not_stop_it():
    case = gallery.flow("random", 1e-5, 16, 3)
    rough = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 0.3}
    problem = wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs, petsc_options=rough, tol=1e-6)
    assert max(case.errors(problem.solve(), fine_solution(*case[:3]))) < 1e-10
    assert problem.report.engine == "incomplete"


def test_the_paper_s_choices_need_exact_local_problems():
    a, L, bcs = standard(n=4)
    with pytest.raises(ValueError, match=r'variant="paper".*"incomplete"'):
        wems.MultiscaleProblem(a, L, bcs=bcs, engine="incomplete", variant="paper")
    with pytest.raises(ValueError, match=r"`local_forms`.*`engine`"):
        wems.MultiscaleProblem(a, L, bcs=bcs, engine="incomplete", local_forms=(a, L))


@pytest.mark.parametrize(
    ("cell", "options", "engine"),
    [
        ("hexahedron", {}, "incomplete"),
        ("hexahedron", {"level": 0}, "condensed"),
        ("triangle", {"engine": "incomplete"}, "incomplete"),
    ],
)
def test_it_serves_as_a_preconditioner(cell, options, engine, log_text):
    a, L, bcs = standard(cell, 10)
    options = wems.preconditioner_options(space(a), **options) | {"ksp_rtol": 1e-10}
    problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="cheap_", petsc_options=options)
    assert gap(problem.solve(), fine_solution(a, L, bcs)) < 1e-7
    assert problem.solver.getIterationNumber() < 20
    assert ("built incomplete factors" in log_text()) == (engine == "incomplete")
    assert "gives way" not in log_text()


@pytest.mark.checked
@pytest.mark.parametrize("entries", [[[1, 1], [0, 1]], [[1, 0], [1, 1]], [[1, 1], [1, 0]]])
def test_a_pattern_that_the_factors_cannot_take_is_refused(entries):
    wems.MultiscaleProblem(*standard(n=2)[:2])  # loads the kernels
    with pytest.raises(ValueError, match="diagonal entry, or its pattern"):
        by_factors(sparse.csr_array(np.array(entries, float)), np.ones((2, 1)))


@pytest.mark.parametrize("rows", ["zero", "missing"])
def test_a_form_that_leaves_out_some_cells_is_an_error(rows):
    V = box("hexahedron", 8)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    cells = mesh.locate_entities(V.mesh, 3, lambda x: x[0] < 0.51)
    a = u * v * ufl.dx(1, subdomain_data=mesh.meshtags(V.mesh, 3, cells, 1))
    if rows == "missing":  # with an integral over points, DOLFINx makes the pattern
        corner = mesh.locate_entities(V.mesh, 0, lambda x: x.sum(axis=0) == 0)
        a += u * v * ufl.dP(1, subdomain_data=mesh.meshtags(V.mesh, 0, corner, 1))
    with pytest.raises(ValueError, match="singular"):
        wems.MultiscaleProblem(a, v * ufl.dx).solve()


def test_a_problem_that_cannot_fit_is_refused_before_the_factors(monkeypatch):
    a, L, bcs = standard("hexahedron", 8)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    monkeypatch.setattr("wems_dolfinx.linalg.memory.available", lambda: 10_000)
    with pytest.raises(MemoryError, match=r"estimated memory.*coarsen the mesh"):
        problem.solve()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The forms are not stabilized")
def test_a_fast_flow_across_the_ranks_does_not_slow_it():
    """Example 5 is not stabilized, so Dirichlet data where a rank's rows end would oscillate."""
    case = gallery.example("5d", 40)
    problem = wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs)
    problem.solve()
    assert problem.report.engine == "incomplete"
    assert problem.report.iterations < 80


@pytest.mark.long
def test_flat_cells_across_the_ranks_do_not_slow_it():
    case = solids.layers(1e7, 32)
    problem = wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs)
    assert max(case.errors(problem.solve(), fine_solution(*case[:3]))) < 1e-10
    assert problem.report.engine == "incomplete"
    assert problem.report.iterations < 60


@pytest.mark.long
def test_the_pivots_are_shifted_where_sweeps_let_an_error_grow(monkeypatch):
    case = gallery.flow("random", 1e-7, 400)
    problem = wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs, engine="incomplete")
    method = preconditioner_of(problem)
    layout, matrix = method.layout, method.matrix
    none = np.zeros(layout.dof_count, dtype=np.bool_)
    stable = Smoother(layout, matrix, none).growth()
    monkeypatch.setattr("wems_dolfinx.linalg.smoother._SHIFTS", [0.0])
    assert stable < 10 < Smoother(layout, matrix, none).growth()


def test_pivots_that_need_no_shift_get_none():
    case = gallery.flow("random", 1e-5, 12, 3)
    method = engine_of(wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs))
    none = np.zeros(method.layout.dof_count, dtype=np.bool_)
    load = np.ones((len(none), 1))
    found = Smoother(method.layout, method.matrix, none).solve(load.copy())
    solve_incomplete(*method.layout.factors(), load)
    assert np.array_equal(found, load)
