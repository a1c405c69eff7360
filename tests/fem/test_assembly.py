"""Our loop over the cells gives DOLFINx's own matrices and vectors."""

from wems_dolfinx.fem import vectorized as wide
from wems_dolfinx.fem.compiler import Compiler, load_kernels
from wems_dolfinx.fem.element_loop import is_simple
from wems_dolfinx.fem.system import FineSystem
from wems_dolfinx.fem.vectorized import VectorizedKernels
from wems_dolfinx.multiscale.coarse_solver import petsc_matrix

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, la, mesh
from dolfinx.fem.petsc import assemble_matrix

from helpers import box

pytestmark = pytest.mark.checked


@pytest.fixture(autouse=True, params=["plain", "wide"])
def kernels(request, monkeypatch):
    monkeypatch.setattr(wide, "_LEAST_WORK", 0 if request.param == "wide" else 10**18)
    return request.param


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
    return VectorizedKernels(V, fine.compiler).for_assembly(L)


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


@pytest.mark.parametrize(
    ("cell", "n", "space"),
    [
        ("interval", 7, ("DG", 0)),
        ("triangle", 5, ("P", 3)),
        ("quadrilateral", 4, ("DG", 1, (2,))),
        ("tetrahedron", 3, ("DG", 1)),
        ("hexahedron", 3, ("P", 1)),
    ],
)
def test_interior_facets_with_each_side_of_their_coefficients(cell, n, space):
    domain = box(cell, n).mesh
    V, d = fem.functionspace(domain, space), domain.topology.dim
    k, b = (noise(fem.functionspace(domain, each)) for each in (("DG", 0), ("DG", 1, (d,))))
    left = mesh.locate_entities(domain, d - 1, lambda x: x[0] < 0.6)
    dS = ufl.dS(domain, subdomain_data=mesh.meshtags(domain, d - 1, np.sort(left), 1), degree=2)
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(domain)
    weight = k("+") + fem.Constant(domain, 2.0) * k("-") * ufl.dot(b, n)("-") + b("+")[0]
    forms = [weight * ufl.inner(u("+"), ufl.avg(v) + v("-")) * dS(1), ufl.inner(u, v) * ufl.dx]
    assert_as_in_dolfinx(
        V, forms, (4 + weight) * ufl.inner(noise(V)("+"), v("-")) * dS, simple=False
    )


def every_operation(V):
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), noise(V)
    (x, y), c = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, (0.3, 2.0))
    names = "sqrt exp ln sin cos tan asin acos atan sinh cosh tanh erf sign"
    k = sum(getattr(ufl, name)(0.1 + f / 2) for name in names.split())
    k += abs(f - x) + f**2 + f**2.5 + 2**f + f ** c[0] + ufl.atan2(f, y - 2) + ufl.sin(c[1])
    k += ufl.bessel_J(1, f) + ufl.bessel_Y(0, 1 + f) + ufl.CellDiameter(V.mesh)
    k += ufl.max_value(f, 0.5) + ufl.min_value(x, f) + ufl.max_value(ufl.sqrt(f - 0.5), 0.2)
    either = ufl.Or(ufl.And(f < 0.5, ufl.Not(x >= y)), ufl.eq(c[0], 1.0))
    k += ufl.conditional(either, 1, f) + ufl.conditional(ufl.ne(c[1], 2), 1 / (c[1] - 2), 3.0)
    k += ufl.conditional(f <= y, ufl.conditional(c[0] > 0, 1, 2), 5) / 2
    return [k * u * v * ufl.dx(degree=1)], k * v * ufl.dx(degree=1)


def test_every_operation_of_ufl(kernels):
    V = box("triangle", 5)
    assert bool(assert_as_in_dolfinx(V, *every_operation(V))) == (kernels == "wide")


def test_a_compiler_that_fails_on_wide_kernels_leaves_the_plain_ones(monkeypatch):
    monkeypatch.setattr(wide, "_FLAGS", ["-fno-such-flag"])
    V = box("triangle", 5)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    assert assert_as_in_dolfinx(V, [u * v * ufl.dx], v * ufl.dx) is None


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


def test_tanh_keeps_its_digits_for_any_argument():
    V = box("interval", 400)
    W = fem.functionspace(V.mesh, ("DG", 0))
    x = fem.Function(W)
    x.interpolate(lambda p: np.sign(np.sin(999 * p[0])) * 10 ** (10 * p[0] - 7))
    fine = FineSystem(W)
    load_kernels(fine.comm)
    found = fine.vector(fine.compiler.form(400 * ufl.tanh(x) * ufl.TestFunction(W) * ufl.dx))[:, 0]
    assert found == pytest.approx(np.tanh(x.x.array[: len(found)]), rel=1e-12, abs=0)


def test_the_pattern_of_a_loop_is_kept_and_stays_right():
    V = box("triangle", 6)
    fine = FineSystem(V)
    load_kernels(fine.comm)
    form = fine.compiler.form(noise(V) * ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx)
    first, second, third = (fine.matrices([form])[0] for _ in range(3))
    assert third.starts is second.starts
    assert all(map(np.array_equal, first, third))
