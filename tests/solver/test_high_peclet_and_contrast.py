"""On hard problems, the solution is that of LU: in L2, in H1 and in the flux."""

import wems_dolfinx as wems
from wems_dolfinx.baselines import fine_solution

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import (
    COMM,
    both_engines,
    both_variants,
    dirichlet,
    every_way,
    field,
    first_engines,
    gap,
    space,
    standard,
)
from support import gallery, solids
from support.inside import grid_of

pytestmark = pytest.mark.filterwarnings("ignore:The forms are not stabilized")

CASES = {
    **{f"example {name}": (gallery.example, name, 96) for name in ("1b", "2", "3", "4b")},
    "example 5": (gallery.example, "5c", 16),
    "Hemker": (gallery.hemker, 40),
    "Smith-Hutton": (gallery.smith_hutton, 1e-6, 48),
    "flat cells": (gallery.flat_cells, 128),
    "cylinder": (gallery.cylinder, 0.02),
    "Darcy": (gallery.darcy, 1e6, 64),
    "spiral": (gallery.spiral, 4),
    "eddies in 3-D": (gallery.flow, "random", 1e-6, 14, 3),
    "duct": (solids.duct, 1, 7),
    "quadratic duct": (solids.duct, 2, 4),
    "layered rock": (solids.layers, 1e7, 14),
    "anisotropy": (solids.anisotropy, 1e6, 10),
}

# At a high contrast or anisotropy, two direct solves differ by that much too.
BOUNDS = {"Darcy": 1e-7, "layered rock": 1e-6, "anisotropy": 1e-7}


def assert_near_lu(case, bound=1e-10, **options):
    problem = wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs, tol=1e-3, **options)
    assert max(case.errors(problem.solve(), fine_solution(*case[:3]))) < bound
    assert problem.report.estimated_error < bound
    return problem


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
@first_engines
def test_the_solution_is_that_of_lu(name, engine):
    make, *arguments = CASES[name]
    assert_near_lu(make(*arguments), BOUNDS.get(name, 1e-10), engine=engine)


@pytest.mark.long
@settings(max_examples=25)
@given(
    cell=st.sampled_from(["triangle", "quadrilateral", "tetrahedron"]),
    seed=st.integers(0, 10**6),
)
@pytest.mark.slow
def test_the_solution_is_that_of_lu_on_random_meshes_flows_and_contrasts(cell, seed):
    case = gallery.random_case(cell, seed)
    for engine in ("condensed", "incomplete"):
        assert_near_lu(case, 1e-8, engine=engine)


@pytest.mark.long
@both_engines
@both_variants
@pytest.mark.parametrize("local", [False, True])
def test_so_it_is_with_every_engine_and_variant(engine, variant, local):
    case = gallery.flow("random", 1e-3 if local else 1e-7, 32)
    if local:  # the case's own SUPG forms go under a Galerkin system
        V = space(case.a)
        data = {"diffusion": case.diffusion, "velocity": gallery.random_eddies(V.mesh, 0)}
        a, L = wems.convection_diffusion(V, **data, source=1.0, stabilization=None)
        case, local = case._replace(a=a, L=L), case[:2]
    assert_near_lu(case, engine=engine, variant=variant, local_forms=local or None)


@pytest.mark.long
@every_way
def test_lenses_whose_error_has_no_residual_are_found(way):
    """A channel carries the flux, so that the levels of the lenses hardly show in the residual."""
    for contrast, coarse in ((1e7, 5), (1e9, 3), (1e9, 8)):
        case = gallery.darcy(contrast, 96)
        K = case.diffusion
        K.x.array[K.function_space.tabulate_dof_coordinates()[:, 1] < 0.08] = contrast
        assert_near_lu(case, 1e-13 * contrast, coarse=coarse, level=0, **way)


@pytest.mark.serial
@pytest.mark.parametrize("flow", gallery.FLOWS)
@pytest.mark.parametrize(
    ("eps", "most", "bound"), [(1e-2, 12, 1e-10), (1e-5, 15, 1e-10), (1e-8, 60, 1e-9)]
)
def test_a_small_space_reaches_rounding_at_any_diffusion(flow, eps, most, bound):
    a, L, bcs, _ = gallery.flow(flow, eps, 256)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, engine="condensed")
    assert gap(problem.solve(), fine_solution(a, L, bcs)) < bound
    assert problem.report.iterations <= most
    assert problem.report.coarse_dimension < 0.15 * problem.report.fine_dimension


@pytest.mark.long
def test_a_smooth_flow_keeps_fewer_modes_than_a_sharp_one():
    cases = (gallery.flow("random", eps, 192) for eps in (1.0, 1e-8))
    smooth, sharp = (assert_near_lu(case, engine="condensed") for case in cases)
    assert smooth.report.coarse_dimension < 0.6 * sharp.report.coarse_dimension


@first_engines
def test_every_load_of_a_batch_has_the_solution_of_lu(engine):
    case = gallery.flow("random", 1e-6, 48)
    V = space(case.a)
    sources = [lambda x: 1e-9 * x[0], lambda x: 1e9 * np.sin(30 * x[1]), lambda x: 0 * x[0]]
    loads = [field(V, source) * ufl.TestFunction(V) * ufl.dx for source in sources]
    problem = wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs, engine=engine)
    *solutions, zero = problem.solve_many(loads)
    for u, L in zip(solutions, loads, strict=False):
        assert max(case.errors(u, fine_solution(case.a, L, case.bcs))) < 1e-10
    assert not zero.x.array.any()


@pytest.mark.parametrize("value", [0.0, 300.0])
@first_engines
def test_a_constant_solution_has_no_gradient_to_miss(value, engine):
    a, L, _ = standard(source=0.0)
    u = wems.MultiscaleProblem(a, L, bcs=[dirichlet(space(a), value)], engine=engine).solve()
    assert u.x.array == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize(
    ("cell", "n"), [("triangle", (5, 1)), ("interval", 10), ("tetrahedron", 1), ("hexahedron", 2)]
)
def test_a_mesh_of_ten_cells(cell, n):
    a, L, _ = standard(cell, n)
    bcs = [dirichlet(space(a), 1.0, lambda x: x[0] < 1e-9)]
    assert gap(wems.MultiscaleProblem(a, L, bcs=bcs).solve(), fine_solution(a, L, bcs)) < 1e-10


@first_engines
def test_a_tolerance_out_of_reach_is_an_error_that_says_why(engine):
    a, L, bcs, _ = gallery.darcy(1e7, 32)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, tol=1e-13, engine=engine)
    with pytest.raises(RuntimeError, match=r"rounding errors alone.*Choose `tol` above"):
        problem.solve()
    with pytest.raises(RuntimeError, match=r"did not converge.*`max_iterations`"):
        wems.MultiscaleProblem(a, L, bcs=bcs, engine=engine).solve(max_iterations=1)
    assert not problem.u.x.array.any()


def dofs_in_coarse_cells(case):
    """Return for each dof how many share its cell of the chosen grid."""
    V = space(case.a)
    grid = grid_of(wems.MultiscaleProblem(case.a, case.L, bcs=case.bcs))
    owned = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, : grid.dimension]
    counts = (
        np.histogramdd(np.concatenate(COMM.allgather(owned)), grid.lines)[0].astype(int).ravel()
    )
    return np.repeat(counts, counts)


@pytest.mark.parametrize("name", ["flat cells", "cylinder", "spiral", "Hemker"])
def test_the_chosen_coarse_cells_hold_similar_numbers_of_dofs(name):
    make, *arguments = CASES[name]
    counts = dofs_in_coarse_cells(make(*arguments))
    assert counts.max() < min(5 * np.median(counts), len(counts) / 8)


def test_the_chosen_lines_follow_a_structured_mesh():
    a, L, bcs = standard(n=(256, 64))
    grid = grid_of(wems.MultiscaleProblem(a, L, bcs=bcs))
    assert grid.lines[0] == pytest.approx(np.linspace(0, 1, 17))
    assert grid.lines[1] == pytest.approx(np.linspace(0, 1, 5))


@pytest.mark.parametrize("variant", [None, "paper"])
@pytest.mark.parametrize("unit", [1e-45, 1.0, 1e45])
def test_the_unit_of_the_equation_does_not_matter_at_a_high_contrast(unit, variant):
    case = gallery.darcy(1e7, 48)
    scale = fem.Constant(space(case.a).mesh, unit)
    problem = wems.MultiscaleProblem(scale * case.a, scale * case.L, bcs=case.bcs, variant=variant)
    for u in (problem.solve(), *problem.solve_many([scale * case.L] * 2)):
        assert max(case.errors(u, fine_solution(*case[:3]))) < 1e-6
