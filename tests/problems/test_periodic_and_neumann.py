"""Periodic sides and other constraints, and domains with no Dirichlet data."""

import re

import wems_dolfinx as wems

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem

from helpers import box, dirichlet, field, first_engines, gap, space, standard, swirl
from spaces import Euler, by_lu, errors, periodic, total
from support.gallery import random_eddies
from support.mixtures import Kind, Mixture, mixture


def cells_flow(V):
    x = 2 * ufl.pi * ufl.SpatialCoordinate(V.mesh)
    rest = [0.3] * (len(x) - 2)
    return ufl.as_vector(
        [ufl.sin(x[0]) * ufl.cos(x[1]) + 0.2, -ufl.cos(x[0]) * ufl.sin(x[1]), *rest]
    )


def wavy(V, reaction=0.0, diffusion=1e-2):
    x = ufl.SpatialCoordinate(V.mesh)
    source = ufl.sin(2 * ufl.pi * x[0] + 1) * (1 + x[1])
    return wems.convection_diffusion(
        V, diffusion=diffusion, velocity=cells_flow(V), source=source, reaction=reaction
    )


@pytest.mark.long
@first_engines
@pytest.mark.parametrize(
    ("cell", "n", "degree", "axes", "scale"),
    [
        ("triangle", 48, 1, (0,), 1.0),
        ("quadrilateral", 24, 2, (0, 1), 1.0),
        ("triangle", 32, 1, (0,), -0.5),
        ("hexahedron", 10, 1, (0, 1, 2), 1.0),
        ("tetrahedron", 9, 1, (0, 2), 1.0),
    ],
)
def test_periodic_sides_give_the_solution_of_dolfinx_mpc(cell, n, degree, axes, scale, engine):
    V = box(cell, n, degree)
    bcs = [] if 1 in axes else [dirichlet(V, 1.0, lambda x: x[1] == 0)]
    mpc, (a, L) = periodic(V, axes, bcs, scale), wavy(V, reaction=0.1)
    expected = by_lu(a, L, bcs, mpc).solve()
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, mpc=mpc, engine=engine)
    assert errors(problem.solve(), expected).max() < 1e-10
    assert problem.u.function_space is mpc.function_space
    assert problem.report.engine == engine
    assert gap(wems.precondition(by_lu(a, L, bcs, mpc)).solve(), expected) < 1e-10


@pytest.mark.parametrize("way", ["blocked", "mixed", "lists"])
def test_several_species_may_be_periodic(way):
    V = box("triangle", 16)
    x = ufl.SpatialCoordinate(V.mesh)
    kinds, rates = [Kind(source=x[0] * x[1]), Kind()], {(0, 0): 1.0, (1, 0): -1e-7, (1, 1): 2.0}
    forms = {way: mixture(V.mesh, way, kinds, cells_flow(V), rates) for way in (way, "blocked")}
    _, a, L, _ = forms["blocked"]
    expected = by_lu(a, L, mpc=periodic(space(L), (0, 1))).solve()
    _, a, L, _ = forms[way]
    mpc = (
        [periodic(space(form), (0, 1)) for form in L]
        if way == "lists"
        else periodic(space(L), (0, 1))
    )
    u = wems.MultiscaleProblem(a, L, mpc=mpc).solve()
    for j in range(2):
        assert total((u[j] - expected[j]) ** 2 * ufl.dx) < 1e-8 * total(expected[j] ** 2 * ufl.dx)


def test_a_dirichlet_value_on_a_master_holds_for_its_slave_too():
    V = box("triangle", 12, 2)
    held = fem.locate_dofs_geometrical(V, lambda x: (x[0] < 1e-9) & (x[1] < 1 - 1e-9))
    a, L = wems.convection_diffusion(V, diffusion=1.0, velocity=(0.0, 0.5), source=1.0)
    bcs, mpc = [fem.dirichletbc(1.0, held, V)], periodic(V, [1])
    u = wems.MultiscaleProblem(a, L, bcs=bcs, mpc=mpc, tol=1e-8).solve()
    exact = field(mpc.function_space, lambda x: 1 + x[0] - x[0] ** 2 / 2)
    exact.x.scatter_forward()  # to the masters, whose cells may be on another rank
    assert gap(u, exact) < 1e-10


def test_a_slave_may_have_several_masters():
    a, L, bcs = standard("triangle", 16)
    mpc = pytest.importorskip("dolfinx_mpc").MultiPointConstraint(space(a))
    at = lambda *point: np.array(point).tobytes()  # noqa: E731
    mpc.create_general_constraint({at(0.25, 0.25): {at(0.75, 0.5): 0.7, at(0.5, 0.875): -0.2}})
    mpc.finalize()
    u = wems.MultiscaleProblem(a, L, bcs=bcs, mpc=mpc, tol=1e-8).solve()
    assert gap(u, by_lu(a, L, bcs, mpc).solve()) < 1e-10


@pytest.mark.long
@pytest.mark.parametrize("degree", [1, 2])
def test_periodic_sides_in_an_own_loop_and_in_time(degree):
    V = box("triangle", 20, degree)
    m = wems.mass_form(V, diffusion=1e-2, velocity=cells_flow(V))
    mpc, (a, L) = periodic(V, (0, 1)), wavy(V)
    loop = Euler(Mixture(m, a, L, []), 0.02, mpc)
    loop.assert_near_lu(loop.run(wems.MultiscaleProblem(loop.a, loop.L, mpc=mpc).solve, 40)[0], 40)
    sides = [(0.0, 0.33), (1.0, 0.33)]
    problem = wems.TransientProblem(m, a, L, u0=0.0, dt=0.02, mpc=mpc, outputs=sides)
    left, right = problem.advance(80).T
    loop.assert_near_lu(problem.solution(), 80)
    assert left == pytest.approx(right, abs=1e-12)
    assert problem.report.fine_steps < 60


def test_mistakes_in_a_constraint_are_named():
    a, L, bcs = standard("triangle", 6)
    V = space(a)
    raw = pytest.importorskip("dolfinx_mpc").MultiPointConstraint(V)
    with pytest.raises(ValueError, match="not finalized"):
        wems.MultiscaleProblem(a, L, mpc=raw)
    with pytest.raises(TypeError, match="MultiPointConstraint"):
        wems.MultiscaleProblem(a, L, mpc=bcs[0])
    with pytest.raises(ValueError, match="another function space"):
        wems.MultiscaleProblem(a, L, mpc=periodic(box("triangle", 6), (0,)))
    with pytest.raises(ValueError, match="slave of `mpc` has a Dirichlet condition"):
        wems.MultiscaleProblem(a, L, bcs=bcs, mpc=periodic(V, (0,)))
    with pytest.raises(ValueError, match="no `mpc` or `mean`"):
        wems.MultiscaleProblem(a, L, mpc=periodic(V, (0,)), engine="submesh")
    at = lambda *point: np.array(point).tobytes()  # noqa: E731
    chain = {at(0.0, 0.0): {at(0.5, 0.5): 1.0}, at(0.5, 0.5): {at(1.0, 1.0): 1.0}}
    raw.create_general_constraint(chain)
    raw.finalize()
    with pytest.raises(ValueError, match="itself a slave"):
        wems.MultiscaleProblem(a, L, mpc=raw)


@pytest.mark.filterwarnings("ignore:The forms are not stabilized")
@pytest.mark.parametrize(("cell", "n"), [("quadrilateral", 24), ("hexahedron", (4, 16, 4))])
def test_a_shear_flow_on_a_torus_has_taylors_dispersion(cell, n):
    V = box(cell, n, 2)
    D, x = 0.02, ufl.SpatialCoordinate(V.mesh)
    b = ufl.as_vector([ufl.sin(2 * ufl.pi * x[1]), *[0] * (len(x) - 1)])
    a, L = wems.convection_diffusion(V, diffusion=D, velocity=b, source=-b[0], stabilization=None)
    u = wems.MultiscaleProblem(a, L, mpc=periodic(V, range(len(x))), mean=0, tol=1e-6).solve()
    effective = D * (1 + total(ufl.dot(ufl.grad(u), ufl.grad(u)) * ufl.dx))
    assert effective == pytest.approx(D + 1 / (8 * np.pi**2 * D), rel=1e-4)
    assert abs(total(u * ufl.dx)) < 1e-12


def bordered(a, L, mean):
    """Return the solution with a Lagrange multiplier, by LU."""
    V = space(a)
    R = fem.functionspace(V.mesh, basix.ufl.real_element(V.mesh.basix_cell(), ()))
    (v, u), s, t = a.arguments(), ufl.TrialFunction(R), ufl.TestFunction(R)
    blocks = [[a, s * v * ufl.dx], [u * t * ufl.dx, fem.Constant(V.mesh, 0.0) * s * t * ufl.dx]]
    return by_lu(blocks, [L, fem.Constant(V.mesh, float(mean)) * t * ufl.dx]).solve()[0]


def reservoir(form, cell="triangle", n=32, degree=1):
    """A closed box, with a load that is compatible."""
    V = box(cell, n, degree)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    k = 0.02 + ufl.conditional(x[1] > 0.6, 1e4 * (form == "layered"), 0)
    a = k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    b = random_eddies(V.mesh, 1) if form in ("stirred", "conservative") else 0.1 * swirl(V)
    a += {
        "layered": 0,
        "stirred": ufl.dot(b, ufl.grad(u)) * v * ufl.dx,
        "conservative": -u * ufl.dot(b, ufl.grad(v)) * ufl.dx,
        "gathering": -u * ufl.dot(b, ufl.grad(v)) * ufl.dx,  # its null space is not constant
        "spreading": ufl.dot(b, ufl.grad(u)) * v * ufl.dx,  # nor is that of its adjoint
    }[form]
    return a, ufl.action(a, field(V, lambda x: np.sin(5 * x[0]) * np.cos(2 * x[1]) + x[1]))


@first_engines
@pytest.mark.parametrize("mean", [0, 283.0])
@pytest.mark.parametrize("form", ["layered", "stirred", "conservative", "gathering", "spreading"])
def test_mean_gives_the_solution_with_a_lagrange_multiplier(form, mean, engine):
    a, L = reservoir(form)
    if form == "layered":  # LU's own rounding errors reach the bound, but the solution is known
        (expected,) = (function.copy() for function in L.coefficients())
        expected.x.array[:] += mean - total(expected * ufl.dx)
    else:
        expected = bordered(a, L, mean)
    u = wems.MultiscaleProblem(a, L, mean=mean, engine=engine).solve()
    contrast = 5e5 if form == "layered" else 1
    assert errors(u, expected).max() < 1e-10 + 1e-15 * contrast * (1 + mean)
    assert total(u * ufl.dx) == pytest.approx(mean, abs=1e-10)


@pytest.mark.filterwarnings("ignore:The forms are not stabilized")
@pytest.mark.parametrize(("cell", "n", "degree"), [("tetrahedron", 10, 1), ("triangle", 12, 3)])
def test_mean_serves_every_call_of_a_problem(cell, n, degree):
    a, L = reservoir("stirred", cell, n, degree)
    problem = wems.MultiscaleProblem(a, L, mean=2.0)
    first, second = problem.solve_many([L, -3 * L])
    assert errors(first, bordered(a, L, 2)).max() < 1e-10
    assert errors(second, bordered(a, -3 * L, 2)).max() < 1e-10
    for function in L.coefficients():
        function.x.array[:] *= 1.3
        assert errors(problem.solve(), bordered(a, L, 2)).max() < 1e-10
    assert max(problem.estimate_error()) < 1e-10
    assert errors(problem.adapt(1e-5), bordered(a, L, 2)).max() < 1e-10
    linear = LinearProblem(a, L, petsc_options_prefix="closed_")
    assert gap(wems.precondition(linear, mean=2).solve(), bordered(a, L, 2)) < 1e-10


def test_each_species_may_have_a_mean_or_none():
    V = fem.functionspace(box("triangle", 24).mesh, ("P", 2, (2,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    waves = ufl.as_vector([ufl.cos(ufl.pi * x[0]), ufl.cos(ufl.pi * x[1])])
    L = ufl.pi**2 * ufl.dot(waves, v) * ufl.dx
    found = wems.MultiscaleProblem(a, L, mean=[1, -2], tol=1e-6).solve()
    assert total(sum(e**2 for e in found - waves - ufl.as_vector([1, -2])) * ufl.dx) < 1e-9
    trade = (u[0] - 2 * u[1]) * (v[0] - v[1]) * ufl.dx  # it keeps the sum of the two
    found = wems.MultiscaleProblem(a + trade, L, mean=[4, None]).solve()
    assert [total(found[j] * ufl.dx) for j in range(2)] == pytest.approx([4, 2], rel=1e-5)


def test_a_ring_with_a_mean_works_with_empty_ranks():
    V = box("interval", 1, 8)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0]
    mpc = pytest.importorskip("dolfinx_mpc").MultiPointConstraint(V)
    ends = [fem.locate_dofs_geometrical(V, lambda x, c=c: np.isclose(x[0], c)) for c in (1, 0)]
    ones = np.ones(len(ends[0]))
    links = ends[1].astype(np.int64), ones, 0 * ends[0], np.arange(len(ones) + 1, dtype=np.int32)
    mpc.add_constraint(V, ends[0], *links)
    mpc.finalize()
    a, L = u.dx(0) * v.dx(0) * ufl.dx, (x - 0.5) * v * ufl.dx
    found = wems.MultiscaleProblem(a, L, mpc=mpc, mean=1, tol=1e-8).solve()
    assert total((found - 1 + x * (x - 0.5) * (x - 1) / 6) ** 2 * ufl.dx) < 1e-20


def test_newton_keeps_a_mean():
    V = box("triangle", 24)
    u, v, exact = fem.Function(V), ufl.TestFunction(V), field(V, lambda x: np.cos(3 * x[0]) + x[1])

    def flux(w):
        return (1 + w**2) * ufl.dot(ufl.grad(w), ufl.grad(v)) * ufl.dx

    options = {"snes_rtol": 1e-10, "snes_error_if_not_converged": True}
    problem = NonlinearProblem(
        flux(u) - flux(exact), u, petsc_options_prefix="m_", petsc_options=options
    )
    wems.precondition(problem, mean=total(exact * ufl.dx)).solve()
    assert gap(u, exact) < 1e-10


def test_a_load_that_is_not_compatible_is_refused_with_its_imbalance():
    V = box("triangle", 16)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a, extra = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, fem.Constant(V.mesh, 0.0)
    problem = wems.MultiscaleProblem(a, (ufl.cos(ufl.pi * x[0]) + extra) * v * ufl.dx, mean=1)
    before = problem.solve().x.array.copy()
    extra.value = 0.01
    with pytest.raises(ValueError, match="not compatible") as caught:
        problem.solve()
    assert float(re.search(r"imbalance is (\S+),", str(caught.value))[1]) == pytest.approx(0.01)
    assert np.array_equal(problem.u.x.array, before)
    with pytest.raises(ValueError, match="With a reaction"):
        wems.MultiscaleProblem(a + u * v * ufl.dx, v * ufl.dx, mean=5).solve()


def test_the_error_of_a_quadrature_is_no_imbalance():
    V = box("triangle", 12)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    disc = ufl.conditional((x[0] - 0.4) ** 2 + (x[1] - 0.47) ** 2 < 0.04, 1.0, 0.0)
    source = disc - 0.04 * np.pi
    assert abs(total(source * ufl.dx(degree=1))) > 1e-3
    L = source * v * ufl.dx(degree=1)
    assert errors(wems.MultiscaleProblem(a, L, mean=0).solve(), bordered(a, L, 0)).max() < 1e-10


def test_mistakes_with_mean_are_named():
    a, L, bcs = standard("triangle", 6)
    with pytest.raises(ValueError, match=r"singular.* `mean`"):
        wems.MultiscaleProblem(a, L).solve()
    with pytest.raises(ValueError, match="without Dirichlet conditions"):
        wems.MultiscaleProblem(a, L, bcs=bcs, mean=0).solve()
    for mean in "0", np.nan, [0, 0], True:
        with pytest.raises(ValueError, match="`mean` is"):
            wems.MultiscaleProblem(a, L, mean=mean)
