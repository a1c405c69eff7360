"""Algorithm 1 and its variant: exactness, the two engines, and dependent basis functions."""

import itertools

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx.baselines import fine_solution
from wems_dolfinx.multiscale.coarse_solver import DIRECT
from wems_dolfinx.multiscale.condensed.factors import Factors
from wems_dolfinx.multiscale.traces import hierarchy
from wems_dolfinx.solver import fixed_space

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

from helpers import both_engines, both_variants, box, dirichlet, field, gap, space, standard, swirl
from support.inside import algorithm_of

pytestmark = pytest.mark.checked


@both_engines
@both_variants
@pytest.mark.parametrize(("degree", "coarse"), [(1, 8), (1, 7), (2, [0.0, 0.13, 0.5, 1.0])])
def test_one_dimension_is_exact_at_level_zero(engine, variant, degree, coarse):
    a, L, bcs = standard("interval", 64, degree)
    options = {"coarse": coarse, "level": 0, "engine": engine, "variant": variant}
    assert (
        gap(wems.MultiscaleProblem(a, L, bcs=bcs, **options).solve(), fine_solution(a, L, bcs))
        < 1e-10
    )


def test_supg_gives_the_exact_boundary_layer_at_the_nodes():
    V = box("interval", 32)
    a, L = wems.convection_diffusion(V, diffusion=0.01, velocity=1.0, source=1.0)
    u = wems.MultiscaleProblem(a, L, bcs=[dirichlet(V)], coarse=4, level=0).solve()
    x = V.tabulate_dof_coordinates()[:, 0]
    assert u.x.array == pytest.approx(x - np.exp((x - 1) / 0.01), abs=1e-11)


@pytest.mark.long
@both_engines
@both_variants
@pytest.mark.parametrize(
    ("cell", "n", "coarse", "level"),
    [("quadrilateral", 16, 4, 3), ("triangle", 17, 3, 40), ("hexahedron", 6, 3, 2)],
)
def test_a_level_that_resolves_the_rim_is_exact(engine, variant, cell, n, coarse, level):
    a, L, bcs = standard(cell, n)
    options = {"coarse": coarse, "level": level, "engine": engine, "variant": variant}
    assert (
        gap(wems.MultiscaleProblem(a, L, bcs=bcs, **options).solve(), fine_solution(a, L, bcs))
        < 1e-8
    )


@pytest.mark.long
@both_variants
@pytest.mark.parametrize(
    ("cell", "n", "degree", "coarse", "level"),
    [
        ("quadrilateral", 64, 1, 4, 1),
        ("triangle", 21, 2, (4, 3), 0),
        ("hexahedron", 14, 1, 2, 0),
        ("tetrahedron", 17, 1, 3, 0),
    ],
)
@pytest.mark.filterwarnings("ignore:The solution is far off")
@pytest.mark.filterwarnings("ignore:The solution .* far off")
def test_the_engines_agree(variant, cell, n, degree, coarse, level):
    a, L, bcs = standard(cell, n, degree, diffusion=1e-3)
    options = {"bcs": bcs, "coarse": coarse, "level": level, "variant": variant}
    plain = wems.MultiscaleProblem(a, L, engine="submesh", **options).solve()
    assert gap(wems.MultiscaleProblem(a, L, **options).solve(), plain) < 1e-8
    assert 1e-7 < gap(plain, fine_solution(a, L, bcs)) < 0.3


@pytest.mark.parametrize("local", [None, "supg"])
def test_the_paper_variant_is_algorithm_one_written_out(local):
    """A dense transcription with nodal hats, which shares no code with the package."""
    n, N = 18, 3
    V = box("quadrilateral", n, comm=MPI.COMM_SELF)
    data = {"diffusion": 0.03, "velocity": swirl(V), "source": 1.0}
    forms = [wems.convection_diffusion(V, **data, stabilization=s) for s in (None, local)]
    (A, F), (A_loc, F_loc) = (
        (fem.assemble_matrix(fem.form(a)).to_dense(), fem.assemble_vector(fem.form(L)).array)
        for a, L in forms
    )
    x = np.rint(V.tabulate_dof_coordinates()[:, :2] * n) / n
    inner = ((x > 0) & (x < 1)).all(axis=1)
    bubble, columns = np.zeros(len(x)), []
    for node in itertools.product(np.arange(N + 1) / N, repeat=2):
        chi = np.maximum(0, 1 - N * np.abs(x - node)).prod(axis=1).round(14) * inner
        low, high = np.maximum(np.subtract(node, 1 / N), 0), np.minimum(np.add(node, 1 / N), 1)
        s, free = (x - low) / (high - low), chi > 0
        solve = np.linalg.inv(A_loc[np.ix_(free, free)])
        bubble[free] += chi[free] * (solve @ F_loc[free])
        for peak in set(itertools.product((0, 0.5, 1), repeat=2)) - {(0.5, 0.5)}:
            trace = np.maximum(0, 1 - 2 * np.abs(s - peak)).prod(axis=1) * ~free
            trace[free] = -solve @ (A_loc[free] @ trace)
            columns.append(chi * trace)
    Phi = np.column_stack(columns)
    expected = bubble + Phi @ np.linalg.solve(Phi.T @ A @ Phi, Phi.T @ (F - A @ bubble))

    for engine in ("condensed", "submesh"):
        options = {"variant": "paper", "engine": engine, "local_forms": local and forms[1]}
        problem = wems.MultiscaleProblem(
            *forms[0], bcs=[dirichlet(V)], coarse=N, level=1, **options
        )
        assert problem.solve().x.array == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("local", [None, "supg"])
@pytest.mark.filterwarnings("ignore:The forms are not stabilized")
def test_the_default_variant_is_algorithm_one_on_the_schur_complement(local, monkeypatch):
    """A dense transcription, with data on the walls, that shares no code with the package."""
    # The estimate of a large error would add its iterations to the two runs.
    monkeypatch.setattr(fixed_space, "_ROUGH", 1.0)
    monkeypatch.setattr(fixed_space, "revealing_reduction", lambda _: 1.0)
    n, N = 36, 3
    V = box("quadrilateral", n, comm=MPI.COMM_SELF)
    data = {"diffusion": 0.005, "velocity": swirl(V), "source": 1.0}
    forms = [wems.convection_diffusion(V, **data, stabilization=s) for s in (None, local)]
    x = np.rint(V.tabulate_dof_coordinates()[:, :2] * n) / n
    inner = ((x > 0) & (x < 1)).all(axis=1)
    g = x[:, 1] ** 2 * ~inner
    A, A_loc = (fem.assemble_matrix(fem.form(a)).to_dense() for a, _ in forms)
    F, F_loc = (fem.assemble_vector(fem.form(L)).array for _, L in forms)
    F, F_loc = F - A @ g, F_loc - A_loc @ g
    on = inner & (np.abs(N * x - np.rint(N * x)) < 1e-9).any(axis=1)
    off = inner & ~on
    elimination = A[np.ix_(on, off)] @ np.linalg.inv(A[np.ix_(off, off)])
    S, load = A[np.ix_(on, on)] - elimination @ A[np.ix_(off, on)], F[on] - elimination @ F[off]

    sweep, blocks, scales = np.zeros(A.shape), [], np.sqrt(np.abs(A[on]).sum(axis=1))[:, None]
    for node in itertools.product(np.arange(N + 1) / N, repeat=2):
        chi = np.maximum(0, 1 - N * np.abs(x - node)).prod(axis=1).round(14) * inner
        low, high = np.maximum(np.subtract(node, 1 / N), 0), np.minimum(np.add(node, 1 / N), 1)
        s, free = (x - low) / (high - low), chi > 0
        solve = np.linalg.inv(A_loc[np.ix_(free, free)])
        sweep[np.ix_(free, free)] += chi[free, None] * solve
        columns = []
        for corner, part in itertools.product(np.ndindex(2, 2), (inner, ~inner)):
            trace = (1 - np.abs(s - corner)).prod(axis=1) * ~free * part
            trace[free] = -solve @ (A_loc[free] @ trace)
            columns.append((chi * trace)[on])
        blocks.append(scipy.linalg.orth(scales * np.column_stack(columns), rcond=1e-7))
    Phi = scipy.linalg.orth(np.hstack(blocks)) / scales

    def run(load, bubble):
        u = bubble + Phi @ np.linalg.solve(Phi.T @ S @ Phi, Phi.T @ (load - S @ bubble))
        return u + sweep[np.ix_(on, on)] @ (load - S @ u)

    expected = g.copy()
    expected[on] = run(load, (sweep @ F_loc)[on])
    residual = load - S @ expected[on]
    expected[on] += run(residual, sweep[np.ix_(on, on)] @ residual)
    expected[off] = np.linalg.solve(A[np.ix_(off, off)], F[off] - A[np.ix_(off, on)] @ expected[on])

    bcs = [dirichlet(V, lambda x: x[1] ** 2)]
    assert np.abs(expected - fine_solution(*forms[0], bcs).x.array).max() > 1e-7
    for engine in ("condensed", "submesh"):
        options = {"engine": engine, "local_forms": local and forms[1]}
        problem = wems.MultiscaleProblem(*forms[0], bcs=bcs, coarse=N, level=0, **options)
        assert problem.solve().x.array == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(("dimension", "counts"), [(2, (4, 8, 16)), (3, (8, 26, 98))])
def test_a_level_only_adds_traces(dimension, counts):
    levels = [hierarchy(dimension, level) for level in range(3)]
    assert tuple(map(len, levels)) == counts
    for lower, higher in itertools.pairwise(levels):
        assert (higher[: len(lower)] == lower).all()


def test_the_error_falls_with_the_level_and_the_factors_are_shared(monkeypatch):
    a, L, bcs = standard(n=64)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=4, level=0, variant="paper")
    reference, errors = fine_solution(a, L, bcs), []
    with monkeypatch.context() as patch:
        for problem.level in range(3):
            errors.append(wems.relative_errors(problem.solve(), reference).h1)
            assert problem.report.coarse_dimension == 25 * 2 ** (problem.level + 2)
            patch.setattr(Factors, "compute", lambda *_: pytest.fail("factorized again"))
    assert errors[0] > errors[1] > errors[2]
    fresh = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=4, level=2, variant="paper")
    assert gap(problem.u, fresh.solve()) < 1e-10


@pytest.mark.parametrize("level", [0, 2])
def test_dependent_basis_functions_give_one_answer(level):
    """With a constant velocity, linear functions across the flow lie in every local space."""
    V = box("quadrilateral", 32)
    a, L = wems.convection_diffusion(V, diffusion=0.02, velocity=(1.0, 0.0), source=1.0)
    L += ufl.sin(4 * ufl.SpatialCoordinate(V.mesh)[1]) * ufl.TestFunction(V) * ufl.dx
    bcs = [dirichlet(V, where=lambda x: np.isclose(x[0], 0))]
    condensed, submesh = (
        wems.MultiscaleProblem(a, L, bcs=bcs, coarse=4, level=level, engine=engine).solve()
        for engine in ("condensed", "submesh")
    )
    assert gap(condensed, submesh) < 1e-8
    assert gap(condensed, fine_solution(a, L, bcs)) < (0.02 if level == 0 else 1e-3)


@pytest.mark.long
@both_engines
@pytest.mark.parametrize("options", [{}, {"tol": 1e-3}, {"variant": "paper"}], ids=str)
def test_dropping_the_factors_changes_nothing(engine, options):
    a, L, bcs = standard("triangle", 20)
    options = options | {"bcs": bcs, "coarse": 3, "engine": engine}
    kept, dropped = (
        wems.MultiscaleProblem(a, L, **options, keep_factors=keep).solve() for keep in (True, False)
    )
    assert gap(dropped, kept) < 1e-12


def test_a_neighborhood_that_covers_an_open_domain_has_no_traces():
    V = box("triangle", 8)
    a, L = wems.convection_diffusion(V, diffusion=0.1, velocity=(1, 0), source=1, reaction=1)
    problem = wems.MultiscaleProblem(a, L, coarse=[[-1, 0.5, 2]] * 2, variant="paper", tol=1e-6)
    assert gap(problem.solve(), field(V, lambda x: 1 + 0 * x[0])) < 1e-6


@pytest.mark.filterwarnings("ignore:The solution .* far off")
@pytest.mark.parametrize("variant", ["paper", "default"])
def test_factors_that_an_exception_has_left_behind_serve_no_later_matrix(monkeypatch, variant):
    V = box("triangle", 12)
    k = fem.Constant(V.mesh, 0.1)
    a, L = wems.convection_diffusion(V, diffusion=k, velocity=(1, 0.3), source=1)
    options = {"bcs": [dirichlet(V)], "coarse": 3, "variant": variant, "keep_factors": False}
    problem = wems.MultiscaleProblem(a, L, **options)
    problem.solve()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        # The pass fails at the first cross that has dofs.
        patch.setattr(
            "wems_dolfinx.multiscale.condensed.crosses.solve_batch", lambda *a: a[6] and 1 / 0
        )
        problem.solve()
    k.value = 0.2
    assert gap(problem.solve(), wems.MultiscaleProblem(a, L, **options).solve()) < 1e-10


def coarse_ksp(problem):
    return algorithm_of(problem).coarse()._ksp


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The solution .* far off")
@pytest.mark.parametrize("variant", ["paper", "default"])
def test_compressed_coarse_factors_give_the_exact_ones_result(monkeypatch, variant):
    a, L, bcs = standard("hexahedron", 16)
    options = {"bcs": bcs, "coarse": 4, "level": 0, "variant": variant}
    exact, compressed = (wems.MultiscaleProblem(a, L, **options) for _ in range(2))
    exact.solve()
    monkeypatch.setattr("wems_dolfinx.multiscale.coarse_solver._LARGE", (0, 0, 0))
    assert coarse_ksp(compressed).getPC().getFactorMatrix().getMumpsIcntl(35) == 2
    assert gap(compressed.solve(), exact.u) < 1e-8
    if variant == "paper":  # exact factors would take one iteration
        assert coarse_ksp(compressed).getIterationNumber() > 1
    else:  # on so small a skeleton many functions are dependent, and exact factors must take over
        assert coarse_ksp(compressed).getType() == "preonly"


def test_the_coarse_solver_takes_petsc_options_over_those_that_a_linear_problem_has_left():
    a, L, bcs = standard()
    common = {"bcs": bcs, "petsc_options_prefix": "shared_"}
    LinearProblem(a, L, petsc_options=DIRECT | {"ksp_rtol": 0.5}, **common).solve()
    PETSc.Options()["shared_ksp_type"] = "preonly"  # whether or not this DOLFINx leaves it
    before, u = PETSc.Options().getAll(), fem.Function(space(a))
    options = {"ksp_type": "gmres", "pc_type": "redundant", "ksp_rtol": 1e-12}
    problem = wems.MultiscaleProblem(a, L, coarse=3, u=u, petsc_options=options, **common)
    assert problem.solve() is u
    assert gap(u, wems.MultiscaleProblem(a, L, bcs=bcs, coarse=3).solve()) < 1e-8
    ksp = coarse_ksp(problem)
    assert (ksp.getType(), ksp.getPC().getType(), ksp.rtol) == ("gmres", "redundant", 1e-12)
    assert PETSc.Options().getAll() == before
    for name in PETSc.Options("shared_").getAll():
        del PETSc.Options("shared_")[name]


def test_options_in_the_database_win_over_our_own_choice():
    (a, L, bcs), database = standard(), PETSc.Options("line_")
    database["pc_type"] = "redundant"
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, petsc_options_prefix="line_")
    assert gap(problem.solve(), fine_solution(a, L, bcs)) < 1e-3
    assert coarse_ksp(problem).getPC().getType() == "redundant"
    del database["pc_type"]


@pytest.mark.serial
@pytest.mark.parametrize(("engine", "coarse"), [("condensed", 64), ("submesh", 45)])
@pytest.mark.slow
def test_a_rank_may_have_more_neighborhoods_than_mpi_has_communicators(engine, coarse):
    a, L, bcs = standard(n=2 * coarse)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=coarse, level=0, engine=engine)
    assert gap(problem.solve(), fine_solution(a, L, bcs)) < 1e-3
    assert problem.report.neighborhoods == (coarse + 1) ** 2 > 2048


def test_the_report_shows_sizes_and_peclet_numbers():
    a, L, bcs = standard(n=32, velocity=(3.0, 4.0), diffusion=0.01)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=4)
    problem.solve()
    report = problem.report
    assert (report.fine_dimension, report.neighborhoods, report.coarse_cells) == (33**2, 25, (4, 4))
    assert report.coarse_peclet == pytest.approx(5 * 2**0.5 / 4 / 0.01)
    assert report.fine_peclet == pytest.approx(5 / 32 / 0.02)
    assert "1,089" in str(report)
    assert "local problems" in str(report)
