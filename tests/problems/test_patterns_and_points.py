"""Inputs at the edge of what we take: matrices with another pattern, and points off the mesh."""

import wems_dolfinx as wems
from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from scipy.sparse import csr_array

from helpers import COMM, box, dirichlet, field


def entries(form, bcs):
    """Return a matrix on every rank, as its value for each (row, column)."""
    matrix = assemble_matrix(fem.form(form), bcs)
    matrix.assemble()
    starts, columns, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(*matrix.getOwnershipRange()), np.diff(starts))
    places = zip(rows.tolist(), columns.tolist(), strict=True)
    return dict(COMM.allreduce(list(zip(places, values, strict=True))))


def petsc(V, matrix):
    dofs = V.dofmap.index_map
    whole = csr_array((list(matrix.values()), tuple(np.transpose(list(matrix)))))
    own = whole[slice(*dofs.local_range)]
    rows = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    return PETSc.Mat().createAIJ([(dofs.size_local, dofs.size_global)] * 2, csr=rows, comm=COMM)


def krylov_solver(V):
    options = PETSc.Options("pattern_")
    chosen = wems.preconditioner_options(V, coarse=4) | {"ksp_rtol": 1e-10}
    for name, value in chosen.items():
        options[name] = value
    solver = PETSc.KSP().create(COMM)
    solver.setOptionsPrefix("pattern_")
    solver.setFromOptions()
    for name in chosen:
        del options[name]
    return solver


def residuals(solver, matrix):
    """Solve for a known solution, and return the residual of each iteration."""
    exact, load = matrix.createVecs()
    exact.array[:] = np.cos(np.arange(*exact.getOwnershipRange()))
    matrix.mult(exact, load)
    found = exact.duplicate()
    solver.setOperators(matrix)
    solver.setConvergenceHistory(reset=True)
    solver.solve(load, found)
    assert (found - exact).norm() < 1e-6 * exact.norm()
    return solver.getConvergenceHistory() / load.norm()


@pytest.mark.parametrize(
    "change", ["wider", "one link", "moved link", "one-way links", "no zeros", "other walls"]
)
def test_a_preconditioner_does_as_well_as_a_new_one_on_another_pattern(change):
    V = box("triangle", 24)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (1e-2 * ufl.inner(ufl.grad(u), ufl.grad(v)) + u.dx(0) * v + u * v) * ufl.dx
    jumps = 1e-3 * ufl.inner(ufl.jump(ufl.grad(u)), ufl.jump(ufl.grad(v))) * ufl.dS
    bcs = [dirichlet(V, where=lambda x: x[0] < 1e-9)]
    first = entries(a, bcs)
    free = sorted({i for (i, j), value in first.items() if i != j and value})

    def link(i, j):
        assert (i, j) not in first
        return first | {(i, j): -0.02, (j, i): -0.01}

    second = {
        "wider": lambda: entries(a + jumps, bcs),
        "one link": lambda: link(free[0], free[60]),  # within the rows of one rank
        "moved link": lambda: link(free[0], free[60]),
        "one-way links": lambda: first | {(i, free[-1]): -0.005 for i in free[:100:7]},
        "no zeros": lambda: {place: value for place, value in first.items() if value},
        "other walls": lambda: entries(a, [dirichlet(V)]),
    }[change]()
    if change == "moved link":
        first = link(free[0], free[70])
    scaled = {(i, j): value * (1 + (i == j)) for (i, j), value in second.items()}

    solver = krylov_solver(V)
    for each in (first, second, scaled, first):
        matrix = petsc(V, each)
        expected = residuals(krylov_solver(V), matrix)
        assert len(expected) < 10
        assert residuals(solver, matrix) == pytest.approx(expected, rel=1e-3, abs=1e-10)


def shell(cell, comm=COMM):
    """Return the unit circle or sphere, made from the boundary of a box."""
    solid = box(cell, 6, comm=comm).mesh
    dim = solid.topology.dim - 1
    solid.topology.create_connectivity(dim, dim + 1)
    domain = mesh.create_submesh(solid, dim, mesh.exterior_facet_indices(solid.topology))[0]
    x = domain.geometry.x[:, : dim + 1]
    x -= 0.5
    x /= np.linalg.norm(x, axis=1)[:, None]
    return domain


def mapped(cell, n, degree, shape):
    """Return the image of a unit box, with a geometry of the given degree."""
    V = box(cell, n, degree, MPI.COMM_SELF)
    x = np.transpose(shape(*V.tabulate_dof_coordinates().T[: V.mesh.topology.dim]))
    element = basix.ufl.element("P", cell, degree, shape=x.shape[1:])
    count = None if COMM.rank == 0 else 0
    cells = V.dofmap.list.astype(np.int64)
    return mesh.create_mesh(COMM, cells[:count], element, np.ascontiguousarray(x[:count]))


def probed(domain, points):
    """Return the positions at which a run takes its values for some output points."""
    V = fem.functionspace(domain, ("P", domain.geometry.cmaps[0].degree))
    m = ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
    positions = []
    for axis in range(domain.geometry.dim):
        start = field(V, lambda x, axis=axis: x[axis])
        load = start * ufl.TestFunction(V) * ufl.dx  # the state stays as it is
        options = {"u0": start, "dt": 1.0, "tol": 1e-9, "coarse": 1, "outputs": list(points)}
        positions.append(wems.TransientProblem(m, m, load, **options).advance()[0])
    return np.transpose(positions)


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron", "hexahedron"])
def test_a_probe_near_a_sphere_goes_to_the_nearest_point_on_any_number_of_ranks(cell):
    domain = shell(cell)
    alone = shell(cell, MPI.COMM_SELF)
    d = domain.geometry.dim
    directions = np.vstack([np.random.default_rng(0).normal(size=(6, d)), np.eye(d)[0]])
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    # From within, the cells around a vertex are equally near.
    points = np.vstack([radius * directions for radius in (0.9, 1.0, 1.1)])
    found = probed(domain, points)
    assert found == pytest.approx(probed(alone, points), abs=1e-6)

    element = alone.ufl_domain().ufl_coordinate_element().basix_element
    lattice = basix.create_lattice(alone.basix_cell(), 40, basix.LatticeType.equispaced, True)
    nodes = alone.geometry.x[alone.geometry.dofmaps[0], :d]
    samples = (element.tabulate(0, lattice)[0, :, :, 0] @ nodes).reshape(-1, d)
    for point, position in zip(points, found, strict=True):
        nearest = np.linalg.norm(samples - point, axis=1).min()
        assert np.linalg.norm(position - point) <= nearest + 1e-7
    for far in (0.0, 0.4, 1.6, np.nan):
        with pytest.raises(ValueError, match="outside the mesh"):
            probed(domain, [far * directions[0]])


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral"])
def test_a_probe_follows_a_geometry_of_higher_order(cell):
    def helix(s, t=None):
        return np.cos(2 * s), np.sin(2 * s), s if t is None else t

    s = np.array([0.13, 0.5, 0.77])
    exact = np.transpose(helix(s))
    domain = mapped(cell, 8, 2, helix)
    for radius in (0.9, 1.0, 1.1):
        assert probed(domain, exact * (radius, radius, 1)) == pytest.approx(exact, abs=1e-3)


def test_a_probe_far_above_a_slanted_plane_is_not_projected():
    domain = mapped("triangle", 8, 1, lambda s, t: (s, t, s + t))
    on = np.array([0.4, 0.3, 0.7])
    normal = np.array([-1, -1, 1]) / np.sqrt(3)
    assert probed(domain, [on, on + 0.05 * normal]) == pytest.approx(np.array([on, on]), abs=1e-7)
    with pytest.raises(ValueError, match="outside the mesh"):
        probed(domain, [on + 0.4 * normal])


def test_a_probe_on_a_curved_wall_goes_to_the_polygon():
    def ring(s, t):
        radius = 2 - s**4  # the cells at the outer wall are far thinner than the gap
        return radius * np.cos(2 * t), radius * np.sin(2 * t)

    domain = mapped("quadrilateral", (12, 4), 1, ring)
    direction = np.array([np.cos(0.75), np.sin(0.75)])
    assert probed(domain, [2 * direction])[0] == pytest.approx(2 * np.cos(0.25) * direction)
    for radius in (0.7, 2.3):
        with pytest.raises(ValueError, match="outside the mesh"):
            probed(domain, [radius * direction])


@pytest.mark.parametrize(
    ("cell", "height", "wall_point", "outside"),
    [
        ("interval", 1, (1,), (1.01,)),
        ("triangle", 1, (1, 0.4), (1.05, 0.4)),
        ("triangle", 0.01, (0.3, 0.01), (0.3, 0.015)),
    ],
)
def test_a_probe_may_miss_a_wall_by_rounding_but_not_clearly(cell, height, wall_point, outside):
    domain = box(cell, 8).mesh
    domain.geometry.x[:, 1] *= height
    step = np.sign(np.subtract(outside, wall_point))
    assert probed(domain, [wall_point + 1e-8 * step])[0] == pytest.approx(wall_point, abs=1e-7)
    with pytest.raises(ValueError, match=r"outside the mesh.*nearest point"):
        probed(domain, [outside])
