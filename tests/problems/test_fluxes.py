"""Fluxes from the residual, against exact values and balances that DOLFINx integrates."""

import wems_dolfinx as wems

import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import COMM, box, dirichlet, field, standard, swirl
from spaces import periodic, total
from support.materials import two_materials
from support.mixtures import Kind, mixture

pytestmark = pytest.mark.as_shipped


def solved(a, L, **options):
    problem = wems.MultiscaleProblem(a, L, **options)
    problem.solve()
    return problem


def plane(domain, axis, value):
    facet = domain.topology.dim - 1
    return mesh.locate_entities(domain, facet, lambda x: np.isclose(x[axis], value))


def left_of(domain, value):
    return mesh.locate_entities(domain, domain.topology.dim, lambda x: x[0] < value + 1e-9)


def boundary(domain):
    domain.topology.create_connectivity(domain.topology.dim - 1, domain.topology.dim)
    return mesh.exterior_facet_indices(domain.topology)


def laplace(V):
    return ufl.dot(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx


@pytest.mark.parametrize(
    ("cell", "n", "degree"),
    [
        ("interval", 4, 1),
        ("triangle", 8, 1),
        ("triangle", 4, 3),
        ("quadrilateral", 4, 2),
        ("tetrahedron", 4, 1),
        ("hexahedron", 4, 1),
    ],
)
def test_a_heated_slab_has_its_exact_fluxes(cell, n, degree, both_solvers):
    V = box(cell, n, degree)
    domain = V.mesh
    bcs = [dirichlet(V, 3.0, lambda x: x[0] < 1e-9), dirichlet(V, 0.0, lambda x: x[0] > 1 - 1e-9)]
    problem = solved(laplace(V), 2 * ufl.TestFunction(V) * ufl.dx, bcs=bcs)  # -u' = 2 x + 2
    assert problem.flux(plane(domain, 0, 0.0)) == pytest.approx(-2, abs=1e-10)
    assert problem.flux(plane(domain, 0, 1.0)) == pytest.approx(4, abs=1e-10)
    cut = plane(domain, 0, 0.25)
    right = mesh.locate_entities(domain, domain.topology.dim, lambda x: x[0] > 0.25 - 1e-9)
    assert problem.flux(cut, left_of(domain, 0.25)) == pytest.approx(2.5, abs=1e-10)
    assert problem.flux(cut, right) == pytest.approx(-2.5, abs=1e-10)
    assert problem.flux([]) == 0


@pytest.mark.parametrize("is_conservative", [False, True])
def test_the_way_of_writing_the_convection_decides_which_flux_it_is(is_conservative):
    V = box("interval", 40, 3)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = 0.25 * laplace(V) + (-u * v.dx(0) if is_conservative else u.dx(0) * v) * ufl.dx
    problem = solved(a, ufl.ZeroBaseForm((v,)), bcs=[dirichlet(V, lambda x: np.exp(4 * x[0]) + 1)])
    diffusive, carried = -np.exp(4), np.exp(4) + 1
    expected = diffusive + carried * is_conservative
    assert problem.flux(plane(V.mesh, 0, 1.0)) == pytest.approx(expected, rel=1e-9)


def test_a_layer_that_the_mesh_misses_still_has_its_flux():
    V = box("quadrilateral", 16)
    a, L = wems.convection_diffusion(V, diffusion=1e-5, velocity=(1, 0), source=1.0)
    problem = solved(a, L, bcs=[dirichlet(V, 0.0, lambda x: x[0] * (1 - x[0]) < 1e-9)])
    assert problem.flux(plane(V.mesh, 0, 1.0)) == pytest.approx(1, abs=1e-4)


def test_robin_and_neumann_sides_have_the_flux_of_their_terms():
    V = box("triangle", 8)
    u, v, domain = ufl.TrialFunction(V), ufl.TestFunction(V), V.mesh
    x = ufl.SpatialCoordinate(domain)
    is_top, is_right = (ufl.conditional(x[axis] > 1 - 1e-9, 1.0, 0.0) for axis in (1, 0))
    a, L = laplace(V) + 5 * is_top * u * v * ufl.ds, v * ufl.dx + 2 * is_right * v * ufl.ds
    problem = solved(a, L, bcs=[dirichlet(V, 1.0, lambda x: x[0] < 1e-9)])
    cooled = total(5 * is_top * problem.u * ufl.ds)
    found = [problem.flux(plane(domain, *side)) for side in [(1, 1), (0, 1), (1, 0), (0, 0)]]
    assert found == pytest.approx([cooled, -2, 0, 3 - cooled], abs=1e-10)


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron", "hexahedron"])
def test_surfaces_that_meet_share_their_corners(cell):
    V = box(cell, 4)
    walls = [plane(V.mesh, axis, value) for axis in (0, 1) for value in (0, 1)]
    dofs = fem.locate_dofs_geometrical(V, lambda x: (x[:2] * (1 - x[:2])).min(axis=0) < 1e-9)
    problem = solved(laplace(V), ufl.TestFunction(V) * ufl.dx, bcs=[fem.dirichletbc(0.0, dofs, V)])
    found = list(map(problem.flux, walls))
    assert found == pytest.approx([0.25] * 4, abs=1e-10)  # by symmetry
    assert problem.flux(np.concatenate(walls)) == pytest.approx(1, abs=1e-10)


@settings(max_examples=6)
@given(st.sampled_from(["P", "DG"]), st.integers(1, 2), st.integers(0, 100))
def test_the_fluxes_of_any_region_balance_its_sources(family, degree, seed):
    domain = box("triangle", 10).mesh
    x, b = ufl.SpatialCoordinate(domain), swirl(fem.functionspace(domain, ("P", 1)))
    kind = Kind(family, degree, wall=0.5, source=1 + x[1])
    _, a, L, bcs = mixture(domain, None, [kind], b, {(0, 0): 0.3})
    problem = solved(a, L, bcs=bcs)
    inside = fem.Function(fem.functionspace(domain, ("DG", 0)))
    inside.interpolate(lambda x: np.sin(seed * x[0] + 37 * x[1] ** 2) > -0.3)
    is_inside = inside.x.array[inside.function_space.dofmap.list[:, 0]] > 0
    domain.topology.create_connectivity(2, 1)
    of_cells = domain.topology.connectivity(2, 1).array.reshape(-1, 3)
    inner = fem.functionspace(domain, ("CR", 1))  # it has a dof on each facet
    both = 2 * ufl.avg(inside) / ufl.FacetArea(domain)("+") * ufl.avg(ufl.TestFunction(inner))
    count = fem.assemble_vector(fem.form(both * ufl.dS))
    count.scatter_reverse(la.InsertMode.add)
    count.scatter_forward()
    facets = of_cells[count.array[inner.dofmap.list] < 1.5]
    gained = 1 + x[1] - 0.3 * problem.u - (family == "P") * ufl.dot(b, ufl.grad(problem.u))
    expected = total(inside * gained * ufl.dx(degree=2 * degree))
    assert problem.flux(facets, np.flatnonzero(is_inside)) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("way", ["blocked", "mixed", "lists"])
def test_each_species_has_its_own_flux(way):
    domain = box("triangle", 8).mesh
    kinds = [Kind(diffusion=0.1, source=1.0), Kind(diffusion=0.2, wall=1.0)]
    rates = {(0, 0): 2.0, (1, 0): -2.0}
    _, a, L, bcs = mixture(domain, way, kinds, fem.Constant(domain, (0.0, 0.0)), rates)
    problem = solved(a, L, bcs=bcs)
    turned = total(2 * problem.u[0] * ufl.dx)
    assert problem.flux(boundary(domain)) == pytest.approx([1 - turned, turned], abs=1e-10)


@pytest.mark.parametrize("has_film", [False, True])
def test_all_heat_of_a_solid_crosses_its_contact(has_film):
    case = two_materials(2, 12, has_film=has_film)
    problem = solved(case.a, case.L, bcs=case.bcs, entity_maps=case.maps)
    domain = mesh.Mesh(case.dx.ufl_domain().ufl_cargo(), case.dx.ufl_domain())
    heat = total(case.source * ufl.dx)
    contact = plane(domain, 0, 0.5)
    expected = [heat, -heat - 0.1, 0] if has_film else [heat, -heat]
    assert problem.flux(contact) == pytest.approx(expected, abs=1e-10)
    assert problem.flux(contact, left_of(domain, 0.5))[:2] == pytest.approx([heat, 0], abs=1e-10)


def test_a_well_counts_for_the_region_that_has_it():
    V = box("triangle", 8)
    wells = [((0.49, 0.3), 2.0), ((0.51, 0.6), 5.0)]
    bcs = [dirichlet(V, 0.0, lambda x: x[0] > 1 - 1e-9)]
    problem = solved(
        laplace(V), ufl.ZeroBaseForm((ufl.TestFunction(V),)), bcs=bcs, point_sources=wells
    )
    assert problem.flux(plane(V.mesh, 0, 0.5), left_of(V.mesh, 0.5)) == pytest.approx(2)
    assert problem.flux(plane(V.mesh, 0, 1.0)) == pytest.approx(7)


def test_what_leaves_by_a_periodic_side_enters_by_the_other():
    V = box("triangle", 8)
    v = ufl.TestFunction(V)
    slope = field(V, lambda x: 3 + 0 * x[0])
    problem = solved(laplace(V), -slope * v.dx(0) * ufl.dx, mpc=periodic(V, [0]), mean=0.0)
    assert [problem.flux(plane(V.mesh, 0, side)) for side in (0, 1)] == pytest.approx([3, -3])


@pytest.mark.filterwarnings("ignore:The solution .* far off")
def test_compiled_forms_and_a_fixed_space_have_the_flux_of_the_fine_solution():
    a, L, bcs = standard(n=16)
    V = L.arguments()[0].ufl_function_space()
    side = plane(V.mesh, 0, 1.0)
    expected = solved(a, L, bcs=bcs).flux(side)
    compiled = solved(fem.form(a), fem.form(L), bcs=bcs, u=fem.Function(V))
    assert compiled.flux(side) == pytest.approx(expected, rel=1e-9)
    assert solved(a, L, bcs=bcs, coarse=2).flux(side) == pytest.approx(expected, rel=1e-9)
    L.constants()[0].value *= 2
    with pytest.raises(RuntimeError, match="flux would be stale"):
        compiled.flux(side)


def test_ranks_without_cells_take_part():
    V = box("interval", 1, 2)
    problem = solved(laplace(V), ufl.TestFunction(V) * ufl.dx, bcs=[dirichlet(V)])
    assert problem.flux(plane(V.mesh, 0, 1.0)) == pytest.approx(0.5)


def test_bad_input_on_one_rank_gets_an_error_on_all():
    V = box("triangle", 8)
    domain, source = V.mesh, fem.Constant(V.mesh, 1.0)
    problem = wems.MultiscaleProblem(
        laplace(V), source * ufl.TestFunction(V) * ufl.dx, bcs=[dirichlet(V)]
    )
    side, is_last = plane(domain, 0, 1.0), COMM.rank == COMM.size - 1
    with pytest.raises(RuntimeError, match="Call `solve` first"):
        problem.flux(side)
    problem.solve()
    for number in -1, 10**6:
        with pytest.raises(ValueError, match=f"`facets` has the number {number}"):
            problem.flux([number] if is_last else side)
        with pytest.raises(ValueError, match=f"`cells` has the number {number}"):
            problem.flux(side, [number] * is_last)
    with pytest.raises(TypeError, match="whole numbers"):
        problem.flux([0.5] * is_last)
    with pytest.raises(ValueError, match="Pass the cells on one side"):
        problem.flux(plane(domain, 0, 0.5))
    with pytest.raises(ValueError, match="None of the `facets`"):
        problem.flux(side, left_of(domain, 0.5))
    source.value = 2.0
    with pytest.raises(RuntimeError, match="flux would be stale"):
        problem.flux(side)
