"""What scripts that were written for `LinearProblem` do, and expect."""

import inspect

import wems_dolfinx as wems
from wems_dolfinx.baselines import fine_solution
from wems_dolfinx.multiscale.coarse_solver import DIRECT

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

from helpers import COMM, both_engines, box, dirichlet, field, gap, space, standard, swirl
from support import runs


def assert_solves(a, L, bcs, maps=None, **options):
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, entity_maps=maps, **options)
    assert gap(problem.solve(), fine_solution(a, L, bcs, maps)) < 1e-10
    return problem


def assert_steps(run, **options):
    *_, expected = runs.fine_steps(run)
    problem = run.problem(tol=1e-7, **options)
    outputs = problem.advance(run.steps)
    assert gap(problem.solution(), expected) < 1e-5
    return outputs


@both_engines
def test_edge_stabilization_follows_its_velocity(engine):
    V = box("triangle", 16)
    b = field(fem.functionspace(V.mesh, ("P", 1, (2,))), lambda x: (1 + x[1], np.sin(4 * x[0])))
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(V.mesh)
    a, L = wems.convection_diffusion(V, diffusion=1e-3, velocity=b, source=1.0, stabilization=None)
    jumps = ufl.jump(ufl.grad(u), n) * ufl.jump(ufl.grad(v), n)
    a += 1e-3 * abs(ufl.dot(b, n)("+")) * jumps * ufl.dS
    problem = assert_solves(a, L, [dirichlet(V)], engine=engine)
    b.x.array[:] *= 1.01
    assert gap(problem.solve(rtol=1e-10), fine_solution(a, L, [dirichlet(V)])) < 1e-8


def test_conditions_can_be_replaced_and_keep_the_basis_on_the_same_dofs():
    a, L, bcs = standard()
    problem, V = assert_solves(a, L, bcs), space(a)
    assert problem.bcs is bcs
    bcs[0] = dirichlet(V, 2.0)
    assert gap(problem.solve(), fine_solution(a, L, bcs)) < 1e-10
    assert problem.report.rebuilt == 0
    problem.bcs = inlet = [dirichlet(V, 1.0, lambda x: x[0] < 1e-9)]
    assert gap(problem.solve(), fine_solution(a, L, inlet)) < 1e-10
    with pytest.raises(TypeError, match="DirichletBC"):
        problem.bcs = [3]
    inlet.append(dirichlet(box("quadrilateral", 4)))
    with pytest.raises(ValueError, match="another function space"):
        problem.solve()
    inlet.pop()
    assert gap(problem.solve(), fine_solution(a, L, inlet)) < 1e-10


def small_run(V=None, source=1.0, **options):
    V = V or box("quadrilateral", 12)
    data = {"diffusion": 0.05, "velocity": swirl(V)}
    forms = wems.mass_form(V, **data), *wems.convection_diffusion(V, **data, source=source)
    return runs.Run(*forms, **{"bcs": [], "dt": 0.1, "steps": 6} | options)


def test_a_run_takes_new_conditions_on_the_same_dofs_and_refuses_others():
    V = box("quadrilateral", 12)
    bcs, levels = [dirichlet(V, 0.0)], {step: dirichlet(V, float(step)) for step in range(1, 7)}

    def update(t):
        bcs[0] = levels[round(10 * t)]

    run = small_run(V, bcs=bcs, update=update)
    assert_steps(run)
    levels[2] = dirichlet(V, 1.0, lambda x: x[0] < 1e-9)
    problem = run.problem()
    for _ in range(2):
        with pytest.raises(RuntimeError, match="other dofs"):
            problem.advance(2)
        assert problem.t == pytest.approx(0.1)


def test_assigning_to_an_argument_takes_effect_or_raises():
    a, L, bcs = standard()
    settable = {}
    for problem in (wems.MultiscaleProblem(a, L, bcs=bcs), small_run().problem()):
        for name in inspect.signature(type(problem)).parameters:
            try:
                setattr(problem, name, getattr(problem, name, None))
            except AttributeError as error:
                assert "create a new" in str(error)
            else:
                settable.setdefault(type(problem).__name__, []).append(name)
        problem.label = "mine"
    assert settable == {"MultiscaleProblem": ["bcs", "level"], "TransientProblem": ["dt"]}
    problem.dt = 0.25
    problem.advance()
    assert problem.t == 0.25
    steady = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=3, level=0)
    steady.solve()
    steady.level = 1
    steady.bcs = [dirichlet(space(a), 2.0)]
    fresh = wems.MultiscaleProblem(a, L, bcs=steady.bcs, coarse=3, level=1)
    assert gap(steady.solve(), fresh.solve()) < 1e-9
    assert steady.report.coarse_dimension == fresh.report.coarse_dimension


def test_solve_many_notices_a_moving_mesh_and_new_conditions():
    a, L, bcs = standard(n=12)
    V, expected = space(a), []

    def loads():
        for j in range(6):
            if j % 2:
                V.mesh.geometry.x[:, 0] *= 1.1
            if j == 4:
                bcs[0] = dirichlet(V, 1.0, lambda x: x[0] < 1e-9)
            expected.append(fine_solution(a, L, bcs))
            yield L

    solutions = list(wems.MultiscaleProblem(a, L, bcs=bcs, tol=1e-8).solve_many(loads()))
    assert max(gap(*pair) for pair in zip(solutions, expected, strict=True)) < 1e-10


@pytest.mark.long
def test_a_list_of_3000_loads_takes_no_communicators():
    a, L, bcs = standard(n=6)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=1)
    solutions = problem.solve_many([L] * 3000)
    solutions[0].x.array[:] = 0
    assert gap(solutions[-1], problem.solve()) < 1e-10


def test_dirichlet_dofs_need_no_order():
    a, L, _ = standard()
    V = space(a)
    sides = [fem.locate_dofs_geometrical(V, lambda x, i=i: x[i] < 1e-9) for i in range(2)]
    problem = wems.MultiscaleProblem(
        a, L, bcs=[fem.dirichletbc(1.0, np.concatenate(sides)[::-1].copy(), V)], tol=1e-8
    )
    assert (
        gap(problem.solve(), fine_solution(a, L, [fem.dirichletbc(1.0, np.union1d(*sides), V)]))
        < 1e-10
    )


def test_a_large_submesh_with_constant_coefficients():
    whole = box("triangle", 240).mesh
    part = mesh.create_submesh(whole, 2, mesh.locate_entities(whole, 2, lambda x: x[0] < 0.95))[0]
    V = fem.functionspace(part, ("P", 1))
    a, L = wems.convection_diffusion(V, diffusion=0.01, velocity=(3.0, 0.0), source=1.0)
    assert part.topology.index_map(2).size_global > 100_000
    assert assert_solves(a, L, [dirichlet(V)]).report.fine_peclet == pytest.approx(
        3 / 240 / 0.02, rel=0.01
    )


@pytest.mark.long
@both_engines
@pytest.mark.parametrize("home", ["parent", "submesh", "submesh, measured on the parent"])
def test_a_velocity_from_another_mesh(home, engine):
    whole = box("triangle", 16).mesh
    cells = np.sort(mesh.locate_entities(whole, 2, lambda x: x[1] < 0.51))
    part, link = mesh.create_submesh(whole, 2, cells)[:2]
    tagged = ufl.Measure("dx", whole, subdomain_data=mesh.meshtags(whole, 2, cells, 1))
    own, other = (whole, part) if home == "parent" else (part, whole)
    V = fem.functionspace(own, ("P", 1))
    b = field(fem.functionspace(other, ("P", 2, (2,))), lambda x: (x[1] * (0.5 - x[1]), 0 * x[0]))
    k = field(fem.functionspace(other, ("DG", 0)), lambda x: 0.01 + 0.01 * x[0])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    inside = ufl.dx(part) if home == "submesh" else tagged(1)
    everywhere = tagged if home == "parent" else inside
    a = (k * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(b, ufl.grad(u)) * v) * inside
    a += 0.01 * ufl.inner(ufl.grad(u), ufl.grad(v)) * everywhere
    L, bcs = k * v * inside, [dirichlet(V)]
    with pytest.raises(ValueError, match="`entity_maps`"):
        wems.MultiscaleProblem(a, L, bcs=bcs)
    problem = assert_solves(a, L, bcs, [link], engine=engine)
    assert problem.report.iterations <= 6
    b.x.array[:] *= 3
    assert gap(problem.solve(), fine_solution(a, L, bcs, [link])) < 1e-10

    m = u * v * everywhere
    stepper = wems.TransientProblem(
        m, a, L, bcs=bcs, u0=0, dt=0.5, engine=engine, entity_maps=[link]
    )
    stepper.advance()
    assert gap(stepper.solution(), fine_solution(2 * m + a, L, bcs, [link])) < 1e-3


@both_engines
def test_a_bernstein_space(engine):
    variant = basix.LagrangeVariant.bernstein
    V = fem.functionspace(box("triangle", 9).mesh, basix.ufl.element("P", "triangle", 3, variant))
    exact = field(V, lambda x: x[0] ** 2 * x[1])
    x, y = ufl.SpatialCoordinate(V.mesh)
    a, L = wems.convection_diffusion(V, diffusion=0.5, velocity=(1, 0), source=2 * x * y - y)
    problem = assert_solves(a, L, [dirichlet(V, exact)], engine=engine)
    assert gap(problem.u, exact) < 1e-10


@pytest.mark.parametrize("degree", [1, 2])
def test_a_diffusion_at_quadrature_points(degree):
    V = box("triangle", 12, degree)
    points = basix.ufl.quadrature_element("triangle", degree=2 * degree + 1)
    k = fem.Function(fem.functionspace(V.mesh, points))
    k.x.array[:] = 1e-3
    data = {"velocity": (1.0, 0.5), "source": 1.0}
    problem = assert_solves(*wems.convection_diffusion(V, diffusion=k, **data), [dirichlet(V)])
    plain = wems.convection_diffusion(V, diffusion=1e-3, **data)
    assert gap(problem.u, fine_solution(*plain, [dirichlet(V)])) < 1e-10


@both_engines
def test_pyramids(engine):
    n, corners = 3, np.array(list(np.ndindex(2, 2, 2)))[:, ::-1]
    cubes = np.array(list(np.ndindex(n, n, n)))
    x = np.vstack([list(np.ndindex(n + 1, n + 1, n + 1)), cubes + 0.5]) / n
    nodes = (cubes[:, None] + corners) @ (n + 1) ** np.array([2, 1, 0])
    faces = [nodes[:, corners[:, axis] == side] for axis in range(3) for side in (0, 1)]
    cells = np.vstack([np.column_stack([f, (n + 1) ** 3 + np.arange(n**3)]) for f in faces])
    shape, count = basix.ufl.element("P", "pyramid", 1, shape=(3,)), None if COMM.rank == 0 else 0
    V = fem.functionspace(mesh.create_mesh(COMM, cells[:count], shape, x[:count]), ("P", 1))
    a, L = wems.convection_diffusion(V, diffusion=0.5, velocity=(1, 0, 0), source=1.0)
    inlet = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    assert_solves(a, L, [fem.dirichletbc(1.0, inlet, V)], engine=engine, coarse=2)


def test_point_outputs_on_prisms():
    V, points = box("prism", 3), np.random.default_rng(0).uniform(size=(12, 3))
    run = small_run(V, steps=1, u0=lambda x: np.sin(9 * x[0] + 7 * x[1]) + x[2])
    problem = run.problem(outputs=list(points))
    values, domain = problem.advance()[0], V.mesh
    # A cube's two prisms lie on either side of the plane x = y; DOLFINx finds no cell on prisms.
    corners = domain.geometry.x[domain.geometry.dofmaps[0]]
    for point, value in zip(points, values, strict=True):
        within = ((corners.min(axis=1) < point) & (point < corners.max(axis=1))).all(axis=1)
        found = []
        for cell in np.flatnonzero(within):
            (x0, x1, x2) = corners[cell, :3, :2]
            weights = np.linalg.solve(np.array([x1 - x0, x2 - x0]).T, point[:2] - x0)
            if weights.min() > 0 and weights.sum() < 1:
                found.append((cell, point))
        u = problem.solution()
        expected = COMM.allreduce(
            [u.eval(point, np.array([cell], np.int32))[0] for cell, _ in found]
        )
        assert value == pytest.approx(expected[0], abs=1e-12)


FACTORS = {
    "logistic": lambda t: 1 / (1 + ufl.exp(-100 * (t - 10))),
    "sech": lambda t: 1 / ufl.cosh(100 * (t - 10)),
    "power": lambda t: 1 / (1 + (t - 10) ** 400),
    "vector": lambda t: 1 / (1 + ufl.inner(*[ufl.as_vector([ufl.exp(-100 * (t - 10)), t])] * 2)),
    "switch": lambda t: ufl.conditional(ufl.And(t > 3, t < 9), ufl.bessel_J(0, t), ufl.erf(t)),
    "pole": lambda t: ufl.exp(-1 / ufl.max_value(t - 5, 0)),
}


@pytest.mark.long
@pytest.mark.parametrize("name", FACTORS)
def test_a_time_factor_may_overflow_as_it_does_in_c(name):
    V = box("quadrilateral", 12)
    t = fem.Constant(V.mesh, 0.0)
    assert_steps(small_run(V, FACTORS[name](t), dt=2.0, time=t, varying="L"))


def test_the_members_of_linear_problem():
    a, L, bcs = standard()
    expected = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="members_", petsc_options=DIRECT)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, tol=1e-9)
    assert problem.solver.getConvergedReason() == 0
    expected.solve()
    assert (problem.A - expected.A).norm() < 1e-13 * expected.A.norm()
    u = problem.solve()
    assert (problem.A @ u.x.petsc_vec - problem.b).norm() < 1e-9 * expected.b.norm()
    assert (problem.a.rank, problem.L.rank) == (2, 1)
    assert fem.assemble_vector(problem.L).array == pytest.approx(
        fem.assemble_vector(expected.L).array
    )
    assert problem.solver.getIterationNumber() == problem.report.iterations > 0
    assert problem.solver.getConvergedReason() > 0
    problem.bcs = [dirichlet(space(a), 5.0)]  # so that the last solution is no guess for the next
    with pytest.raises(RuntimeError):
        problem.solve(max_iterations=1)
    assert problem.solver.getConvergedReason() < 0


def test_the_error_estimate_is_compiled_with_the_jit_options(folder):
    a, L, bcs = standard("interval")
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=3, jit_options={"cache_dir": folder})
    problem.solve()
    before = len(list(folder.glob("*.cached")))
    problem.estimate_error()
    assert len(list(folder.glob("*.cached"))) == before + 1
