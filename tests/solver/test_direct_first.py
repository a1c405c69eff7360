"""Small problems and those in 1-D, which get an LU factorization."""

import copy

import wems_dolfinx as wems
from wems_dolfinx.baselines import fine_solution
from wems_dolfinx.paper import unit_box

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import CELLS, COMM, box, dirichlet, field, finish, gap, launch, space, standard
from support import loops

pytestmark = pytest.mark.as_shipped


@pytest.mark.parametrize(
    ("cell", "n", "engine"),
    [
        ("interval", 1, "direct"),
        ("interval", 20_000, "direct"),
        ("triangle", 1, "direct"),
        ("quadrilateral", 80, "direct"),
        ("triangle", 96, "condensed"),
        ("tetrahedron", 15, "direct"),
        ("hexahedron", 21, "incomplete"),
    ],
)
def test_the_size_and_the_dimension_choose_the_engine(cell, n, engine):
    a, L, bcs = standard(cell, n)
    problem = wems.MultiscaleProblem(
        a, L, bcs=bcs, petsc_options={"pc_type": "lu"} if n < 90 else None
    )
    assert gap(problem.solve(), fine_solution(a, L, bcs)) < (1e-10 if n < 1000 else 1e-7)
    assert problem.report.engine == engine


@pytest.mark.parametrize(
    "argument", [{"coarse": 3}, {"level": 1}, {"variant": "default"}, {"keep_factors": True}]
)
def test_a_multiscale_argument_gets_the_multiscale_method(argument):
    a, L, bcs = standard()
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, tol=1e-3, **argument)
    problem.solve()
    assert problem.report.engine == "condensed"


@pytest.mark.filterwarnings("ignore:The forms are not stabilized")
def test_short_steps_with_a_changing_flow_go_on_with_ilu_and_long_ones_with_the_lu():
    loop = loops.stirred(2, 48, is_changing=True)
    problem = wems.MultiscaleProblem(loop.a, loop.L, bcs=loop.bcs)
    dt = next(each for each in loop.a.constants() if each.value == 1 / 48)
    engines = []
    for step in range(1, 13):
        dt.value = 1 / 48 if step < 11 else 100.0
        loop.update(step)
        assert gap(problem.solve(), fine_solution(loop.a, loop.L, loop.bcs)) < 1e-10
        loop.old.x.array[:] = problem.u.x.array
        engines.append(problem.report.engine)
    assert engines == ["direct"] * 4 + ["ilu"] * 6 + ["direct"] * 2


def test_a_small_run_with_a_changing_flow_goes_on_with_ilu():
    V, bcs = unit_box(2, 48)
    t = fem.Constant(V.mesh, 0.0)
    transport = {"diffusion": 1e-2, "velocity": (ufl.cos(9 * t), ufl.sin(9 * t))}
    forms = wems.mass_form(V, **transport), *wems.convection_diffusion(V, **transport, source=1.0)
    runs = [
        wems.TransientProblem(
            *forms, bcs=bcs, u0=0.0, dt=0.01, time=t, engine=engine, coarse=coarse
        )
        for engine, coarse in [(None, None), ("condensed", 4)]
    ]
    for run in runs:
        run.advance(12)
    assert runs[0].report.engine == "direct + ilu"
    assert gap(runs[0].solution(), runs[1].solution()) < 1e-8


def test_setting_the_level_leaves_the_direct_solver():
    a, L, bcs = standard()
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    first = problem.solve().copy()
    problem.level = 1
    assert gap(problem.solve(), first) < 1e-10
    assert problem.report.engine == "condensed"


@settings(max_examples=12)
@given(st.sampled_from(list(CELLS)), st.integers(1, 2), st.integers(-4, 0), st.integers(-30, 30))
def test_the_lu_and_the_iteration_agree_in_any_units(cell, degree, diffusion, unit):
    V = box(cell, {1: 40, 2: 8, 3: 3}[CELLS[cell]], degree)
    k, scale = (fem.Constant(V.mesh, 10.0**each) for each in (diffusion, unit))
    a, L = wems.convection_diffusion(V, diffusion=k, velocity=[1.0] * CELLS[cell], source=1.0)
    arguments, bcs = (scale * a, scale * L), [dirichlet(V, lambda x: x[0])]
    direct = wems.MultiscaleProblem(*arguments, bcs=bcs)
    iterated = wems.MultiscaleProblem(*arguments, bcs=bcs, engine="condensed")
    assert gap(direct.solve(), iterated.solve()) < 1e-10
    assert direct.report.engine == "direct"
    J = [each.u**2 * ufl.dx for each in (direct, iterated)]
    assert direct.gradient(J[0], [k])[0] == pytest.approx(iterated.gradient(J[1], [k])[0], rel=1e-7)


def test_the_report_has_the_peclet_numbers_of_the_multiscale_method():
    a, L, bcs = standard()
    reports = []
    for engine in None, "condensed":
        problem = wems.MultiscaleProblem(a, L, bcs=bcs, engine=engine)
        problem.solve()
        reports.append(copy.deepcopy(problem.report))
    for name in "fine_peclet", "coarse_peclet", "coarse_cells", "coarse_lines":
        assert getattr(reports[0], name) == getattr(reports[1], name)


def test_bad_coefficients_are_still_found():
    V = box("triangle", 12)
    k = fem.Constant(V.mesh, -1.0)
    data = {"velocity": (1.0, 0.5), "source": 1.0, "stabilization": None}
    problem = wems.MultiscaleProblem(
        *wems.convection_diffusion(V, diffusion=k, **data), bcs=[dirichlet(V)]
    )
    with pytest.raises(ValueError, match="diffusion is negative"):
        problem.solve()
    k.value = 1e-3
    with pytest.warns(RuntimeWarning, match="not stabilized"):
        problem.solve()


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("source", [0.0, 1.0])
def test_a_singular_matrix_is_not_solved(cell, source):
    V = box(cell, 8)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = fem.Constant(V.mesh, source) * (x[0] - 0.5) * v * ufl.dx
    with pytest.raises(ValueError, match=r"singular.*`mean`"):
        wems.MultiscaleProblem(a, L).solve()


def test_a_monotone_scheme_stays_positive():
    V = box("triangle", 40)
    u, v, lumped = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(scheme="vertex", degree=1)
    old = field(V, lambda x: 1.0 * (x[0] + x[1] < 0.1))
    a = u * v * lumped + 1e-5 * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    assert wems.MultiscaleProblem(a, old * v * lumped).solve().x.array.min(initial=0.0) == 0.0


def test_a_moving_mesh_and_new_conditions_are_followed():
    a, L, bcs = standard("triangle", 10)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    for step in range(4):
        space(a).mesh.geometry.x[:, 0] *= 1.1
        if step == 2:
            bcs[0] = dirichlet(space(a), 2.0, lambda x: x[0] < 1e-9)
        assert gap(problem.solve(), fine_solution(a, L, bcs)) < 1e-12


@pytest.mark.serial
def test_a_flat_mesh_with_three_coordinates_needs_no_grid():
    flat = box("triangle", 6).mesh
    shape = flat.ufl_domain().ufl_coordinate_element().sub_elements[0]
    element = pytest.importorskip("basix.ufl").blocked_element(shape, (3,))
    cells = flat.geometry.dofmaps[0].astype(np.int64)
    V = fem.functionspace(mesh.create_mesh(COMM, cells, element, flat.geometry.x), ("P", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
    problem = wems.MultiscaleProblem(a, L, bcs=[dirichlet(V)])
    assert gap(problem.solve(), fine_solution(a, L, [dirichlet(V)])) < 1e-12
    assert "direct" in str(problem.report)


@pytest.mark.serial
def test_a_small_solve_loads_no_kernel():
    script = """
import helpers, wems_dolfinx as wems
from wems_dolfinx.linalg import jit
count = len(jit._pending)
a, L, bcs = helpers.standard()
wems.MultiscaleProblem(a, L, bcs=bcs).solve()
print("loaded", count - len(jit._pending), "of", count > 50)
"""
    assert "loaded 0 of True" in finish(launch("-c", script))[1]
