"""Our loop over the cells gives DOLFINx's own matrices and vectors."""

from wems_dolfinx.fine.compiler import Compiler, load_kernels
from wems_dolfinx.fine.element_loop import is_simple
from wems_dolfinx.fine.system import FineSystem
from wems_dolfinx.multiscale.coarse_solver import petsc_matrix

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, la, mesh
from dolfinx.fem.petsc import assemble_matrix

from helpers import box

pytestmark = pytest.mark.checked


def noise(space):
    function = fem.Function(space)
    function.x.array[:] = np.random.default_rng(0).random(len(function.x.array))
    function.x.scatter_forward()
    return function


def assert_as_in_dolfinx(V, bilinear, L, simple=True):
    fine = FineSystem(V)
    load_kernels(fine.comm)
    *forms, L = map(Compiler(fine.comm).form, (*bilinear, L))
    assert all(is_simple(form, V) for form in (*forms, L)) == simple
    for form, rows in zip(forms, fine.matrices(forms), strict=True):
        (expected := assemble_matrix(form)).assemble()
        assert (petsc_matrix(fine.comm, rows) - expected).norm() < 1e-14 * expected.norm()
    load = fem.assemble_vector(L)
    load.scatter_reverse(la.InsertMode.add)
    assert fine.vector(L)[:, 0] == pytest.approx(load.array[: fine.owned_count], rel=1e-13)


@pytest.mark.parametrize(
    ("cell", "n", "degree"), [("interval", 2, 1), ("triangle", 7, 3), ("hexahedron", 3, 1)]
)
def test_tags_facets_and_every_layout_of_a_coefficient(cell, n, degree):
    V = box(cell, n, degree)
    domain, d = V.mesh, V.mesh.geometry.dim
    mixed = mixed_element([element("P", cell, 2, shape=(d,)), element("DG", cell, 0)])
    b, k = ufl.split(w := noise(fem.functionspace(domain, mixed)))
    K = noise(fem.functionspace(domain, element("P", cell, 1, shape=(d, d), symmetry=True)))
    left = mesh.locate_entities(domain, d, lambda x: x[0] < 0.6)
    dx = ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, d, np.sort(left), 1))
    u, v, c = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(domain, 3.0)
    a = K[0, d - 1] * u * v * dx(degree=1) + b[0] * u.dx(0) * v * dx(1, degree=1)
    L = c * w.sub(1) * v * dx(1) + k * v * ufl.ds
    assert_as_in_dolfinx(V, [a, c * u * v * ufl.ds], L)


def test_a_velocity_with_turned_dofs_is_left_to_dolfinx():
    V = box("triangle", 5)
    b = noise(fem.functionspace(V.mesh, ("RT", 2)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    assert_as_in_dolfinx(V, [b[0] * u * v * ufl.dx], v * ufl.dx, simple=False)


@pytest.mark.parametrize("tags", [None, [(1, []), (2, [])]])
def test_integrals_over_tags_that_no_cell_has(tags):
    V = box("triangle", 5)
    dx = ufl.dx(V.mesh, subdomain_data=tags and [(j, np.array(c, np.int32)) for j, c in tags])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    L = 2 * v * dx(1) + 3 * v * dx(2) + v * dx
    assert_as_in_dolfinx(V, [2 * u * v * dx(1) + 3 * u * v * dx(2) + u * v * dx], L)
