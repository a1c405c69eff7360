"""Users' own meshes, coefficients and boundary conditions, against `LinearProblem`."""

import wems_dolfinx as wems

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element, quadrature_element
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import (
    CELLS,
    COMM,
    assert_reaches_fine,
    both_engines,
    box,
    dirichlet,
    field,
    gap,
    swirl,
)


def side_tags(domain):
    """Tag the boundary facets: 1 at x = 0, 2 at x = 1, 3 elsewhere."""
    dim = domain.topology.dim - 1
    facets = np.sort(mesh.locate_entities_boundary(domain, dim, lambda x: x[0] > -1))
    domain.topology.create_connectivity(dim, dim + 1)
    x = mesh.compute_midpoints(domain, dim, facets)[:, 0]
    values = np.select([np.isclose(x, 0), np.isclose(x, 1)], [1, 2], 3)
    return mesh.meshtags(domain, dim, facets, values.astype(np.int32))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The solution (is|may be) far off")
@settings(max_examples=20)
@given(
    cell=st.sampled_from(list(CELLS)),
    degree=st.sampled_from([1, 1, 2]),
    engine=st.sampled_from(["condensed", "submesh"]),
    variant=st.sampled_from(["default", "paper"]),
    level=st.integers(0, 2),
    boundary=st.sampled_from(["dirichlet", "inflow", "robin", "reaction"]),
    seed=st.integers(0, 1000),
)
def test_the_iteration_ends_at_the_fine_solution(
    cell, degree, engine, variant, level, boundary, seed
):
    random, d = np.random.default_rng(seed), CELLS[cell]
    n = random.integers(*[(20, 60), (9, 24), (5, 9)][d - 1], size=d) // (degree if d > 1 else 1) + 1
    V = box(cell, n.tolist(), degree)
    domain, tags = V.mesh, side_tags(V.mesh)
    bcs = {
        "dirichlet": [dirichlet(V, lambda x: np.sin(3 * x[0] + x[1]))],
        "inflow": [dirichlet(V, 2.0, lambda x: np.isclose(x[0], 0))],
    }.get(boundary, [])
    domain.geometry.x[:, 0] **= random.uniform(1, 1.5)
    coarse = []
    for cells in n:
        widths = random.uniform(1, 2, random.integers(1, max(2, cells // 3)))
        lines = np.cumsum([0, *widths]) / widths.sum()
        coarse.append([len(widths), lines, np.append(1.1 * lines - 0.05, 2.0)][random.integers(3)])

    K = 10 ** random.uniform(-3, 0)
    diffusion = field(fem.functionspace(domain, ("DG", 0)), lambda x: K * (1 + 99 * (x[0] > 0.6)))
    shift, slope = random.normal(size=(2, d, 1))
    shift[0] = 3.0
    vectors = fem.functionspace(domain, ("Lagrange", 1, (d,)))
    velocity = field(vectors, lambda x: shift + 0.3 * slope * np.cos(4 * x[:d][::-1]))
    reaction = fem.Constant(domain, 3.0 * (boundary == "reaction"))
    data = {"diffusion": diffusion, "velocity": velocity, "reaction": reaction, "source": 1.0}
    a, L = wems.convection_diffusion(V, **data)
    u, v, ds = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.ds(subdomain_data=tags)
    a += fem.Constant(domain, 5.0 * (boundary == "robin")) * u * v * ds(1)
    L += fem.Constant(domain, K) * v * ds((1, 2))
    level = min(level, 1) if d == 3 else level
    assert_reaches_fine(a, L, bcs, coarse=coarse, level=level, engine=engine, variant=variant)


def assert_both_engines_work(a, L, bcs, error, **options):
    assert assert_reaches_fine(a, L, bcs, **options) < error
    condensed, submesh = (
        wems.MultiscaleProblem(a, L, bcs=bcs, engine=engine, **options).solve()
        for engine in ("condensed", "submesh")
    )
    assert gap(condensed, submesh) < 1e-8


def test_cell_tags_tensor_diffusion_and_facet_tags():
    V = box("triangle", 30)
    cells = mesh.locate_entities(V.mesh, 2, lambda x: x[0] > -1)
    middle = mesh.compute_midpoints(V.mesh, 2, cells)
    values = 1 + (np.linalg.norm(middle[:, :2] - 0.45, axis=1) < 0.22).astype(np.int32)
    dx = ufl.dx(subdomain_data=mesh.meshtags(V.mesh, 2, cells, values), degree=2)
    ds = ufl.ds(subdomain_data=side_tags(V.mesh))
    u, v, K = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.as_matrix([[0.1, 0.02], [0.02, 0.05]])
    a = ufl.inner(K * ufl.grad(u), ufl.grad(v)) * dx(1) + 1e4 * ufl.inner(
        ufl.grad(u), ufl.grad(v)
    ) * dx(2)
    a += ufl.dot(swirl(V), ufl.grad(u)) * v * dx + 2 * u * v * ds(3)
    bcs = [dirichlet(V, 1.0, lambda x: np.isclose(x[0], 0))]
    assert_both_engines_work(a, 5 * v * dx(2) + 0.1 * v * ds(2), bcs, 0.1, coarse=4, level=2)


def test_an_l_shape_with_a_hole_has_empty_boxes():
    whole = box("quadrilateral", 32).mesh
    cells = np.arange(whole.topology.index_map(2).size_local, dtype=np.int32)
    x = mesh.compute_midpoints(whole, 2, cells)[:, :2]
    kept = ~(x > 0.5).all(axis=1) & ~(np.abs(x - 0.25) < 0.07).all(axis=1)
    V = fem.functionspace(mesh.create_submesh(whole, 2, cells[kept])[0], ("Lagrange", 2))
    a, L = wems.convection_diffusion(V, diffusion=0.02, velocity=swirl(V), source=1.0)
    assert_both_engines_work(a, L, [dirichlet(V, lambda x: x[0])], 0.02, coarse=7)


def test_interior_penalty_and_a_flux_conforming_velocity():
    domain = mesh.create_unit_square(COMM, 20, 20, ghost_mode=mesh.GhostMode.shared_facet)
    V = fem.functionspace(domain, ("Lagrange", 1))
    b = field(fem.functionspace(domain, ("RT", 1)), lambda x: np.array([1 + x[1], x[0] - 0.5]))
    a, L = wems.convection_diffusion(V, diffusion=5e-3, velocity=b, source=1.0, stabilization=None)
    jumps = (ufl.jump(ufl.grad(w)) for w in (ufl.TrialFunction(V), ufl.TestFunction(V)))
    a += 1e-4 * ufl.inner(*jumps) * ufl.dS
    assert_both_engines_work(a, L, [dirichlet(V)], 0.1, coarse=3, level=2)


def test_degree_three_and_a_coefficient_at_quadrature_points():
    V = box("triangle", 9, 3)
    K = fem.Function(fem.functionspace(V.mesh, quadrature_element("triangle", degree=7)))
    K.x.array[:] = 0.1
    a, L = wems.convection_diffusion(V, diffusion=K, velocity=(1, 1), source=1, stabilization=None)
    assert_both_engines_work(a, L, [dirichlet(V)], 0.05, coarse=3)


@pytest.mark.long
@both_engines
@pytest.mark.parametrize(("length", "speed", "amount"), [(1e-6, 1e-1, 1e-20), (1e5, 1e-9, 1e12)])
def test_the_units_do_not_matter(engine, length, speed, amount):
    results = []
    for X, U, C in ((1.0, 1.0, 1.0), (length, speed, amount)):
        V = box("triangle", 30)
        bcs = [dirichlet(V, C, lambda x: np.isclose(x[0], 0))]
        V.mesh.geometry.x[:] = X * (V.mesh.geometry.x + np.array([7, -3, 0]))
        data = {"diffusion": 1e-2 * U * X, "velocity": (U, 0.4 * U), "source": C * U / X}
        a, L = wems.convection_diffusion(V, **data, reaction=0.5 * U / X)
        problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=5, engine=engine)
        u, estimate = problem.solve().x.array / C, problem.estimate_error()
        problem.solve(rtol=1e-8)
        results.append((u, estimate, problem.report.iterations, problem.report.coarse_peclet))
    for scaled, plain in zip(*results, strict=True):
        assert scaled == pytest.approx(plain, rel=1e-6, abs=1e-8)


def test_zero_data_give_zero_and_no_error():
    V = box("quadrilateral", 8)
    a, L = wems.convection_diffusion(V, diffusion=1.0, velocity=(1, 0), source=0)
    problem = wems.MultiscaleProblem(a, L, bcs=[dirichlet(V)], coarse=2)
    assert not problem.solve().x.array.any()
    assert not problem.solve(rtol=1e-8).x.array.any()
    assert problem.estimate_error() == (0.0, 0.0)


@both_engines
def test_a_mesh_without_free_dofs_returns_the_dirichlet_data(engine):
    V = box("quadrilateral", (4, 1))
    a, L = wems.convection_diffusion(V, diffusion=1.0, velocity=(1, 0), source=1)
    problem = wems.MultiscaleProblem(a, L, bcs=[dirichlet(V, 3.0)], coarse=1, engine=engine)
    assert (problem.solve().x.array == 3).all()


@pytest.mark.long
@pytest.mark.parametrize(
    ("cell", "size"),
    [("triangle", "Circumradius"), ("triangle", "CellVolume"), ("quadrilateral", "CellDiameter")],
)
def test_a_users_own_supg_with_a_velocity_from_a_mixed_function(cell, size):
    V = box(cell, 20)
    parts = [element("P", cell, 2, shape=(2,)), element("P", cell, 1)]
    flow = fem.Function(fem.functionspace(V.mesh, mixed_element(parts)))
    flow.sub(0).interpolate(lambda x: np.array([1 + x[1], x[0]]))
    h = ufl.sqrt(ufl.CellVolume(V.mesh)) if size == "CellVolume" else getattr(ufl, size)(V.mesh)
    b = flow.sub(0) if cell == "triangle" else ufl.split(flow)[0]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    F = (
        1e-3 * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(ufl.dot(b, ufl.grad(u)) - 1, v)
    ) * ufl.dx
    residual = ufl.div(b * u - 1e-3 * ufl.grad(u)) - 1
    F += h / (2 * ufl.sqrt(ufl.dot(b, b))) * ufl.dot(b, ufl.grad(v)) * residual * ufl.dx(degree=3)
    a, L = ufl.system(F)
    assert_both_engines_work(a, L, [dirichlet(V)], 0.1, coarse=4)

    problem = wems.MultiscaleProblem(a, L, bcs=[dirichlet(V)], coarse=4)
    problem.solve()
    flow.sub(0).interpolate(lambda x: np.array([1 + x[1] + (x[0] < 0.1), x[0]]))
    assert (
        gap(problem.solve(), wems.MultiscaleProblem(a, L, bcs=[dirichlet(V)], coarse=4).solve())
        < 1e-9
    )
    assert problem.report.rebuilt == 10


def test_a_sample_stands_for_a_smooth_diffusion_but_not_for_a_function(monkeypatch):
    V = box("triangle", 40)
    x = ufl.SpatialCoordinate(V.mesh)
    rough = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    rough.interpolate(lambda p: np.where(np.hypot(p[0] - 0.3, p[1] - 0.6) < 0.015, 1e-4, 1.0))

    def peclet(diffusion):
        a, L = wems.convection_diffusion(V, diffusion=diffusion, velocity=(1.0, 0.5), source=1.0)
        problem = wems.MultiscaleProblem(a, L, bcs=[dirichlet(V)])
        problem.solve()
        return problem.report.fine_peclet

    smooth = 1 + ufl.sin(3 * x[0]) * x[1]
    exact = peclet(smooth), peclet(rough)
    monkeypatch.setattr("wems_dolfinx.fem.coefficients._SAMPLE", 100)
    assert peclet(smooth) == pytest.approx(exact[0], rel=0.05)
    assert peclet(rough) == exact[1] > 1
