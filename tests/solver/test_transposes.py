"""Every preconditioner has an exact transpose, which solves with the transposed matrix."""

import wems_dolfinx as wems
from wems_dolfinx.linalg import multigrid
from wems_dolfinx.multiscale import coarse_solver

import numpy as np
import pytest
from dolfinx.fem.petsc import LinearProblem, assemble_matrix
from petsc4py import PETSc

from helpers import COMM, box, space, standard, swirl
from spaces import by_lu, three
from support import mixtures
from support.inside import solver_of

pytestmark = pytest.mark.filterwarnings("ignore:The solution .* far off")
SMALL = {"coarse": 3, "tol": 1e-3}
CASES = {
    "ilu": (lambda: standard("triangle", 20, reaction=1e3), {}),
    "incomplete": (lambda: standard("hexahedron", 12), {}),
    "incomplete, DG": (lambda: mixtures.broken_eddies(3, 5)[1:], {"engine": "incomplete"}),
    "condensed": (lambda: standard("triangle", 14, 2), {}),
    "condensed, congruent": (lambda: standard("quadrilateral", 32, velocity=(1.0, 0.4)), {}),
    "condensed, 3-D": (lambda: standard("tetrahedron", 9), SMALL),
    "condensed, 1-D": (lambda: standard("interval", 2), {}),
    "condensed, no factors kept": (standard, SMALL | {"keep_factors": False}),
    "condensed, paper": (standard, SMALL | {"variant": "paper"}),
    "condensed, paper in 3-D": (lambda: standard("hexahedron", 9), SMALL | {"variant": "paper"}),
    "submesh": (standard, SMALL | {"engine": "submesh"}),
    "submesh, paper": (standard, SMALL | {"engine": "submesh", "variant": "paper"}),
    "condensed, stiff species": (lambda: three("blocked", "stiff", n=16)[1:], {}),
    "skeleton": (lambda: standard("triangle", 30), {}),
    "skeleton, stiff species": (lambda: three("mixed", "stiff", n=16)[1:], {}),
    "direct": (lambda: standard("hexahedron", 8), {}),
}


def inner(x, y):
    return COMM.allreduce(x.T @ y)


def drawn(count, columns):
    return np.random.default_rng(COMM.rank).normal(size=(2, count, columns))


def solved(name):
    forms, options = CASES[name]
    a, L, bcs = forms()
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, **options)
    solver = solver_of(problem)
    if (engine := name.partition(",")[0]) in ("skeleton", "direct"):
        solver.choice._take(engine)
    problem.solve()
    assert problem.report.engine == engine
    return solver


@pytest.mark.checked
@pytest.mark.parametrize("columns", [1, 2, 3])
@pytest.mark.parametrize("name", CASES)
def test_a_transposed_preconditioner_is_the_adjoint_of_the_plain_one(name, columns, monkeypatch):
    monkeypatch.setattr(multigrid, "_SMALL", 12)
    solver = solved(name)
    x, y = drawn(len(solver.dofs.species), columns)
    expected = inner(solver.apply(x), y)
    assert inner(x, solver.apply(y, transposed=True)) == pytest.approx(
        expected, abs=1e-7 * np.abs(expected).max()
    )


@pytest.mark.parametrize("name", CASES)
def test_a_transposed_solve_is_the_adjoint_of_a_solve_and_builds_nothing(name):
    solver = solved(name)
    built = solver.summary()
    x, y = 1 + drawn(len(solver.dofs.species), 1)
    backwards = solver.solve_transposed(y)
    assert solver.summary() == built
    assert backwards.engines == (name.partition(",")[0],)
    forwards = solver.solve(x)
    assert inner(x, backwards.u) == pytest.approx(inner(forwards.u, y), rel=1e-9)
    assert backwards.iterations <= 1.5 * forwards.iterations + 3


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
@pytest.mark.parametrize("iterates", [True, False])
def test_the_solvers_for_a_large_coarse_system_have_transposes(cell, iterates, monkeypatch):
    monkeypatch.setattr(coarse_solver, "_LARGE", (0, 0, 0))
    monkeypatch.setattr(multigrid, "_SMALL", 12)
    a, L, bcs = standard(cell, 12)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=4, tol=1e-3 if iterates else None)
    solver = solver_of(problem)
    x, y = drawn(len(solver.dofs.species), 1)
    backwards = solver.solve_transposed(y)
    assert backwards.engines == ("condensed",)
    assert inner(x, backwards.u) == pytest.approx(inner(solver.solve(x).u, y), rel=1e-9)


def vectors(matrix):
    b, x, y = (matrix.createVecLeft() for _ in range(3))
    b.array_w[:] = drawn(b.getLocalSize(), 1)[0, :, 0]
    return b, x, y


def with_rows_zeroed(problem, bcs):
    """Keep the columns of the Dirichlet dofs, and give their rows another diagonal than 1."""
    problem.A.zeroEntries()
    assemble_matrix(problem.A, problem.a).assemble()
    dofs, owned = bcs[0].dof_indices()
    first = problem.A.getOwnershipRange()[0]
    problem.A.zeroRows((first + dofs[:owned]).astype(PETSc.IntType), 3.0)


@pytest.mark.parametrize("columns_kept", [False, True])
@pytest.mark.parametrize(("cell", "n"), [("triangle", 24), ("hexahedron", 10)])
def test_solve_transpose_under_precondition_is_that_of_lu(cell, n, columns_kept):
    a, L, bcs = standard(cell, n)
    direct, ours = by_lu(a, L, bcs), wems.precondition(by_lu(a, L, bcs))
    for each in direct, ours:
        each.solve()
        if columns_kept:
            with_rows_zeroed(each, bcs)
    b, x, y = vectors(ours.A)
    ours.solver.solveTranspose(b, x)
    direct.solver.solveTranspose(b, y)
    assert ours.solver.getConvergedReason() > 0
    assert ours.solver.getResidualNorm() < 1e-11 * b.norm()
    assert (x - y).norm() < 1e-11 * y.norm()


def test_solve_transpose_with_a_mean_solves_for_a_compatible_load():
    V = box("triangle", 16)
    a, L = wems.convection_diffusion(V, diffusion=0.3, velocity=swirl(V), source=0.0)
    ours = wems.precondition(by_lu(a, L), mean=2.0)
    ours.solve()
    y, b, x = vectors(ours.A)
    ours.A.multTranspose(y, b)
    ours.solver.solveTranspose(b, x)
    ours.A.multTranspose(x, y)
    assert (y - b).norm() < 1e-11 * b.norm()


@pytest.mark.parametrize(("cell", "n"), [("triangle", 24), ("hexahedron", 10)])
def test_petsc_iterates_with_the_transpose_of_our_preconditioner(cell, n):
    a, L, bcs = standard(cell, n)
    options = wems.preconditioner_options(space(a)) | {"ksp_type": "bicg", "ksp_rtol": 1e-12}
    problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="bicg_", petsc_options=options)
    problem.solve()
    with_rows_zeroed(problem, bcs)
    b, x, y = vectors(problem.A)
    problem.solver.solveTranspose(b, x)
    problem.A.multTranspose(x, y)
    assert (y - b).norm() < 1e-8 * b.norm()
    pc = problem.solver.getPC()
    pc.apply(b, y)
    expected = y.dot(x)
    pc.applyTranspose(x, y)
    assert y.dot(b) == pytest.approx(expected, rel=1e-10)
