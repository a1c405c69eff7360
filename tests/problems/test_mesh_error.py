"""The error of the mesh, against exact solutions and DOLFINx's own solve on the next degree."""

import wems_dolfinx as wems

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from helpers import COMM, box, dirichlet, gap, space, standard
from spaces import by_lu, listed, periodic, total
from support.layers import Layer, true_errors
from support.materials import two_materials
from support.mixtures import Kind, mixture, upwind

pytestmark = pytest.mark.as_shipped


def solved(a, L, **options):
    problem = wems.MultiscaleProblem(a, L, **options)
    problem.solve()
    return problem


def assert_near_truth(problem, exact, factor=1.5):
    found = problem.mesh_error()
    ratios = np.array([found.l2, found.h1]) / true_errors(problem.u, exact)
    assert (np.maximum(ratios, 1 / ratios) < factor).all(), ratios
    return found


def sum_of(cells):
    owned = cells.function_space.dofmap.index_map.size_local
    return COMM.allreduce(cells.x.array[:owned].sum())


@pytest.mark.long
@pytest.mark.parametrize(
    ("cell", "n", "degree", "eps"),
    [
        ("interval", 100, 1, 0.02),
        ("triangle", 48, 1, 0.03),
        ("triangle", 16, 2, 0.1),
        ("quadrilateral", 32, 1, 0.05),
        ("quadrilateral", 8, 3, 0.2),
        ("tetrahedron", 8, 1, 0.3),
        ("hexahedron", 8, 1, 0.3),
    ],
)
def test_a_resolved_layer_is_estimated_within_a_tenth(cell, n, degree, eps):
    V = box(cell, n, degree)
    layer = Layer(V.mesh, eps)
    a, L = wems.convection_diffusion(V, diffusion=layer.eps, velocity=layer.b, source=layer.f)
    found = assert_near_truth(solved(a, L, bcs=[dirichlet(V)]), layer.u, 1.1)
    assert found.better.function_space.ufl_element().degree == degree + 1
    assert sum_of(found.cells) == pytest.approx(1)


@pytest.mark.parametrize("has_laplacian", [False, True])
def test_the_numerical_diffusion_of_a_stabilization_shows(has_laplacian):
    V = box("triangle", 40)
    layer = Layer(V.mesh, 0.05)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    upwinding = ufl.CellDiameter(V.mesh) / 2 * ufl.dot(layer.b, ufl.grad(v))
    a, L = layer.galerkin(V, v + upwinding)
    if has_laplacian:
        a -= layer.eps * ufl.div(ufl.grad(u)) * upwinding * ufl.dx
    assert_near_truth(solved(a, L, bcs=[dirichlet(V)]), layer.u)


@pytest.mark.parametrize(
    ("cell", "rule"),
    [
        ("triangle", {"quadrature_degree": 1}),
        ("quadrilateral", {"quadrature_degree": 2}),
        ("triangle", {"quadrature_degree": 1, "quadrature_rule": "vertex"}),
    ],
)
def test_a_quadrature_that_suits_only_the_old_degree_is_raised(cell, rule):
    V = box(cell, 32)
    layer = Layer(V.mesh, 0.1)
    a, L = layer.galerkin(V, dx=ufl.dx(metadata=rule))
    assert_near_truth(solved(a, L, bcs=[dirichlet(V)]), layer.u, 1.1)


def interior_penalties(V, layer, penalty):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    n = ufl.FacetNormal(V.mesh)
    a = upwind(u, v, Kind("DG", 1, None), layer.b, 1.0)[0]
    viscous = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx + penalty * u * v * ufl.ds(V.mesh)
    viscous += ufl.avg(penalty) * ufl.jump(u) * ufl.jump(v) * ufl.dS
    for first, second in (u, v), (v, u):
        viscous -= ufl.dot(ufl.avg(ufl.grad(first)), ufl.jump(second, n)) * ufl.dS
        viscous -= ufl.dot(ufl.grad(first), n) * second * ufl.ds
    return a + layer.eps * viscous, layer.f * v * ufl.dx(degree=5)


@pytest.mark.parametrize(("cell", "degree", "alpha"), [("triangle", 1, 6), ("interval", 2, 9)])
def test_a_penalty_that_is_just_enough_for_the_old_degree_is_raised(cell, degree, alpha):
    V = fem.functionspace(box(cell, 24).mesh, ("DG", degree))
    layer = Layer(V.mesh, 0.1)
    forms = interior_penalties(V, layer, alpha / ufl.CellDiameter(V.mesh))
    assert_near_truth(solved(*forms), layer.u, 1.1)


def test_degree_zero_is_estimated_if_its_form_suits_any_degree():
    V = fem.functionspace(box("triangle", 32).mesh, ("DG", 0))
    x = ufl.SpatialCoordinate(V.mesh)
    exact, b = ufl.sin(3 * x[0] + x[1]), ufl.as_vector([1.0, 0.5])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = upwind(u, v, Kind("DG", 0, None), b, exact)
    problem = solved(a, L + ufl.dot(b, ufl.grad(exact)) * v * ufl.dx)
    found = problem.mesh_error()
    assert [found.l2, found.h1] == pytest.approx([true_errors(problem.u, exact)[0]] * 2, rel=0.1)


@pytest.mark.parametrize(
    ("cell", "n", "width", "slope"),
    [("triangle", 64, 0.05, 0.0), ("quadrilateral", 48, 0.07, 0.3), ("tetrahedron", 12, 0.3, 0.0)],
)
def test_the_error_of_an_interpolated_inflow_profile_counts(cell, n, width, slope):
    V = box(cell, n)

    def profile(x, tanh=np.tanh):
        return tanh((x[1] - slope * x[0] - 0.4) / width)

    exact = profile(ufl.SpatialCoordinate(V.mesh), ufl.tanh)
    data = {"velocity": (1, slope, 0)[: V.mesh.geometry.dim], "diffusion": 1e-3}
    a, L = wems.convection_diffusion(V, **data, source=-1e-3 * ufl.div(ufl.grad(exact)))
    assert_near_truth(solved(a, L, bcs=[dirichlet(V, profile)]), exact)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_jump_and_a_kink_in_the_data_stay_as_they_are(cell):
    V = box(cell, 8)
    bc = dirichlet(V, lambda x: 3 * (x[1] > 0.3) + abs(x[0] - 0.5))
    problem = solved(*Layer(V.mesh, 1.0).galerkin(V), bcs=[bc])
    assert total((problem.mesh_error().better - problem.u) ** 2 * ufl.ds) < 1e-24


def test_an_unresolved_layer_is_a_lower_bound_and_says_so():
    V = box("triangle", 16)
    layer = Layer(V.mesh, 0.01)
    a, L = wems.convection_diffusion(V, diffusion=layer.eps, velocity=layer.b, source=layer.f)
    problem = solved(a, L, bcs=[dirichlet(V)])
    found = problem.mesh_error()
    assert 0.1 < found.h1 < 1.5 * true_errors(problem.u, layer.u)[1]
    assert "lower bound" in str(found)
    for said in map(str, (problem.report, problem.estimate_error())):
        assert "against the fine solution" in said
        assert "mesh_error" in said
    at_outlet = found.cells.copy()
    at_outlet.x.array[found.cells.function_space.tabulate_dof_coordinates()[:, 0] < 0.85] = 0.0
    assert sum_of(at_outlet) > 0.9


def tagged_problem(domain, degree):
    """Return Dirichlet data on two sides and an inner line, two materials, and a Robin side."""
    V = fem.functionspace(domain, ("Lagrange", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    left = mesh.locate_entities(domain, 2, lambda x: x[0] < 0.5 + 1e-9)
    dx = ufl.dx(domain, subdomain_data=mesh.meshtags(domain, 2, left, 1))
    top = mesh.locate_entities_boundary(domain, 1, lambda x: x[1] > 1 - 1e-9)
    ds = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, 1, top, 7))
    a = ufl.dot(ufl.grad(u), ufl.grad(v)) * (dx + dx(1)) + u.dx(0) * v * dx + 3 * u * v * ds(7)
    line = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0.75) & (x[1] > 0.499))
    bcs = [
        dirichlet(V, lambda x: x[0] - 2 * x[1], lambda x: x[0] * x[1] < 1e-9),
        fem.dirichletbc(2.0, line, V),
    ]
    return {"a": a, "L": v * dx(1), "bcs": bcs}


@pytest.mark.parametrize("diagonal", ["left", "right"])
@pytest.mark.parametrize("degree", [1, 2])
def test_conditions_and_tags_are_those_of_the_next_degree(diagonal, degree, both_solvers):
    domain = mesh.create_unit_square(COMM, 8, 8, diagonal=mesh.DiagonalType[diagonal])
    better = solved(**tagged_problem(domain, degree)).mesh_error().better
    assert gap(better, by_lu(**tagged_problem(domain, degree + 1)).solve()) < 1e-10


@pytest.mark.long
@pytest.mark.parametrize(
    ("cell", "n", "degree", "axes", "scale"),
    [
        ("triangle", 12, 1, (0,), 1.0),
        ("triangle", 8, 2, (0, 1), 1.0),
        ("quadrilateral", 8, 1, (0,), -0.5),
        ("tetrahedron", 4, 1, (0, 1, 2), 1.0),
        ("tetrahedron", 4, 1, (0,), 1.0),
    ],
)
def test_periodic_sides_stay_periodic(cell, n, degree, axes, scale):
    domain = box(cell, n).mesh

    def arguments(degree):
        V = fem.functionspace(domain, ("Lagrange", degree))
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
        a = (0.1 * ufl.dot(ufl.grad(u), ufl.grad(v)) + (u.dx(0) + u) * v) * ufl.dx
        bcs = [] if 1 in axes else [dirichlet(V, 0.0, lambda x: x[1] == 0)]
        return {
            "a": a,
            "L": x[0] * x[1] * v * ufl.dx,
            "bcs": bcs,
            "mpc": periodic(V, axes, bcs, scale),
        }

    problem = solved(**arguments(degree))
    expected = by_lu(**arguments(degree + 1)).solve()
    off, error = (
        total((u - expected) ** 2 * ufl.dx) ** 0.5 for u in (problem.mesh_error().better, problem.u)
    )
    has_extra_ties = cell == "tetrahedron" and 1 not in axes  # see `NextSpace._distances`
    assert off < (0.01 if has_extra_ties else 1e-8) * error


@pytest.mark.parametrize("way", ["blocked", "mixed", "lists"])
def test_several_species_stay_periodic(way):
    domain = box("triangle", 16).mesh
    wave = ufl.sin(2 * ufl.pi * ufl.SpatialCoordinate(domain)[0] + 1)
    kinds = [Kind(diffusion=1.0, source=(4 * ufl.pi**2 + 1) * wave), Kind(diffusion=1.0)]
    rates = {(0, 0): 1.0, (1, 0): -(4 * ufl.pi**2 + 1), (1, 1): 1.0}
    _, a, L, _ = mixture(domain, way, kinds, fem.Constant(domain, (0.0, 0.0)), rates)
    mpcs = [periodic(space(form), [0]) for form in listed(L)]
    problem = solved(a, L, mpc=mpcs if way == "lists" else mpcs[0])
    found = problem.mesh_error()
    expected = np.max([true_errors(problem.u[j], wave) for j in range(2)], axis=0)
    assert [found.l2, found.h1] == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("way", ["mean", "null space"])
def test_the_mean_is_kept(way):
    V = box("triangle", 16)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    wave = ufl.cos(ufl.pi * x[0])
    a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.pi**2 * wave * v * ufl.dx
    problem = wems.MultiscaleProblem(a, L, mean=2.0 if way == "mean" else None)
    if way == "null space":
        problem.A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=COMM))
    assert_near_truth(problem, wave + total(problem.solve() * ufl.dx), 1.1)


@pytest.mark.parametrize("way", ["blocked", "mixed", "lists"])
def test_the_worst_species_counts_however_small_it_is(way):
    domain = box("triangle", 24).mesh
    mild, sharp = Layer(domain, 0.5), Layer(domain, 0.05)
    kinds = [
        Kind(diffusion=mild.eps, source=mild.f),
        Kind(diffusion=sharp.eps, source=1e-9 * sharp.f),
        Kind(wall=3.0),
    ]
    _, a, L, bcs = mixture(domain, way, kinds, mild.b, {})
    problem = solved(a, L, bcs=bcs)
    found = problem.mesh_error()
    expected = true_errors(problem.u[1], 1e-9 * sharp.u)
    assert [found.l2, found.h1] == pytest.approx(expected, rel=0.3)
    assert len(listed(found.better)) == len(listed(problem.u))
    assert sum_of(found.cells) == pytest.approx(1)


@pytest.mark.long
@pytest.mark.parametrize("has_film", [False, True])
def test_the_shares_of_several_materials_are_on_their_parent(has_film):
    case = two_materials(2, 16, has_film=has_film)
    problem = solved(case.a, case.L, bcs=case.bcs, entity_maps=case.maps)
    found = problem.mesh_error()
    assert found.cells.function_space.dofmap.index_map.size_global == 2 * 16**2
    assert sum_of(found.cells) == pytest.approx(1)
    pairs = list(zip(problem.u, found.better, strict=True))
    errors = [total((u - w) ** 2 * ufl.dx) / total(w**2 * ufl.dx) for u, w in pairs]
    assert found.l2 == pytest.approx(max(errors) ** 0.5)


def test_a_well_is_carried_over_and_has_most_of_the_error():
    V = box("triangle", 16)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.ZeroBaseForm((v,))
    found = solved(a, L, bcs=[dirichlet(V)], point_sources=[((0.5, 0.5), 1.0)]).mesh_error()
    # By reciprocity, this is the center's deflection of a square membrane under a unit load.
    assert total(found.better * ufl.dx) == pytest.approx(0.0736714, rel=1e-4)


def test_a_fixed_space_counts_its_own_error_too():
    a, L, bcs = standard(n=32)
    fixed = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=2, level=0, variant="paper")
    exact = solved(a, L, bcs=bcs)
    own = wems.relative_errors(fixed.solve(), exact.u).l2
    assert abs(fixed.mesh_error().l2 - own) <= 1.1 * exact.mesh_error().l2 < own


def test_a_solution_that_the_mesh_has_exactly_has_no_error():
    V = box("interval", 1)  # so most ranks are empty
    a, L = wems.convection_diffusion(V, diffusion=1.0, velocity=1.0, source=1.0)
    found = solved(a, L, bcs=[dirichlet(V, lambda x: x[0])]).mesh_error()
    assert max(found.l2, found.h1) < 1e-13
    assert "lower bound" not in str(found)


def test_forms_that_would_be_wrong_on_the_next_degree_are_refused():
    domain = box("triangle", 8).mesh
    layer = Layer(domain, 0.2)
    V, D, C = (fem.functionspace(domain, each) for each in [("P", 1), ("DG", 1), ("DG", 0)])
    with pytest.raises(ValueError, match=r"ufl\.CellDiameter"):
        solved(*interior_penalties(D, layer, fem.Constant(domain, 80.0))).mesh_error()

    u, v = ufl.TrialFunction(C), ufl.TestFunction(C)
    with pytest.raises(ValueError, match="finite volume"):
        solved(ufl.jump(u) * ufl.jump(v) * ufl.dS + u * v * ufl.ds, v * ufl.dx).mesh_error()

    k = fem.Function(fem.functionspace(domain, basix.ufl.quadrature_element("triangle", degree=1)))
    k.x.array[:] = 1.0
    a, L = layer.galerkin(V, dx=ufl.dx(degree=1))
    with pytest.raises(ValueError, match="quadrature of degree 4"):
        solved(ufl.replace(a, {layer.eps: k}), L, bcs=[dirichlet(V)]).mesh_error()
    with pytest.raises(TypeError, match="compiled"):
        solved(fem.form(a), fem.form(L), bcs=[dirichlet(V)], u=fem.Function(V)).mesh_error()


def test_prisms_are_refused():
    V = box("prism", 3)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    with pytest.raises(ValueError, match="cells of the type prism"):
        solved(*Layer(V.mesh, 1.0).galerkin(V), bcs=[bc]).mesh_error()


def test_it_needs_a_solve_with_the_present_data():
    V = box("triangle", 8)
    layer = Layer(V.mesh, 0.2)
    problem = wems.MultiscaleProblem(*layer.galerkin(V), bcs=[dirichlet(V)])
    with pytest.raises(RuntimeError, match="Call `solve` first"):
        problem.mesh_error()
    problem.solve()
    layer.eps.value = 0.3
    with pytest.raises(RuntimeError, match="mesh error would be stale"):
        problem.mesh_error()
