"""Sources at points, and loads that come as vectors."""

import wems_dolfinx as wems
from wems_dolfinx.baselines import fine_solution

import numpy as np
import pytest
import ufl
from dolfinx import fem, la

from differences import assert_differences
from helpers import box, dirichlet, field, gap, space, standard
from plain_scheme import PlainScheme
from spaces import listed, periodic, three, total, ways


def assembled(L):
    vector = fem.assemble_vector(fem.form(L))
    vector.scatter_reverse(la.InsertMode.add)
    return vector


def test_a_source_in_one_dimension_gives_the_green_function_at_the_nodes():
    V = box("interval", 10)
    a, L = wems.convection_diffusion(V, diffusion=1.0, velocity=0.0, source=0.0)
    q = fem.Constant(V.mesh, 2.0)
    sources = [(0.33, 3.0), ((0.7, 0, 0), q**2)]
    problem = wems.MultiscaleProblem(a, L, bcs=[dirichlet(V)], point_sources=sources)

    def green(x, y):
        return np.minimum(x[0], y) * (1 - np.maximum(x[0], y))

    for q.value in 2.0, -1.0:
        exact = field(V, lambda x: 3 * green(x, 0.33) + q.value**2 * green(x, 0.7))
        assert gap(problem.solve(), exact) < 1e-12
    (slope,) = problem.gradient(problem.u * ufl.dx, [q])
    assert slope == pytest.approx(2 * -1.0 * 0.7 * 0.3 / 2, rel=1e-11)
    V.mesh.geometry.x[:] = V.mesh.geometry.x**2
    exact = field(V, lambda x: 3 * green(x, 0.33) + green(x, 0.7))
    assert gap(problem.solve(), exact) < 1e-12


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 2), ("hexahedron", 1)])
def test_a_source_is_the_value_of_the_test_function_at_its_point(cell, degree):
    V = box(cell, 6, degree)
    d = V.mesh.geometry.dim
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    points = np.array([[0.31, 0.47, 0.2], [0.5, 0.5, 0.5], [1.0, 0.2, 0.0]])[:, :d]
    sources = list(zip(points, [2.0, -1.0, 0.5], strict=True))
    nothing = ufl.ZeroBaseForm((v,))
    found = wems.MultiscaleProblem(u * v * ufl.dx, nothing, point_sources=sources).solve()
    x = ufl.SpatialCoordinate(V.mesh)
    expected = sum(strength * (1 + p[0] * p[1] + p[-1]) for p, strength in sources)
    assert total(found * (1 + x[0] * x[1] + x[d - 1]) * ufl.dx) == pytest.approx(expected)


@pytest.mark.parametrize("options", [{"engine": "submesh"}, {"local_forms": True}], ids=str)
def test_the_bubbles_of_a_fixed_space_have_the_sources(options):
    a, L, bcs = standard()
    common = {"bcs": bcs, "point_sources": [((0.4, 0.45), 0.2)]}
    exact = wems.MultiscaleProblem(a, L, **common).solve()
    options = {key: (a, L) if value is True else value for key, value in options.items()}
    fixed = wems.MultiscaleProblem(a, L, **common, **options, coarse=3, level=3, variant="paper")
    assert gap(fixed.solve(), exact) < 2e-3


@ways
def test_each_species_has_a_strength_of_its_own(way):
    m, a, L, _ = three(way, n=6)
    zero = [None] * 3 if way == "lists" else ufl.ZeroBaseForm(L.arguments())
    rates = fem.Constant(space(m[0][0] if way == "lists" else m).mesh, (1.0, 2.0, 3.0))
    sources = [((0.3, 0.4), rates), ((0.6, 0.4), [0, 10.0, rates[0] ** 2])]
    problem = wems.MultiscaleProblem(m, zero, point_sources=sources)
    parts = [part for u in listed(problem.solve()) for part in (u if u.ufl_shape else [u])]
    J = sum(10**j * part for j, part in enumerate(parts)) * ufl.dx
    gradients = problem.gradient(J, [rates])
    assert_differences(lambda: (problem.solve(), total(J))[1], [rates], gradients)
    with pytest.raises(ValueError, match="1 values, but there are 3 species"):
        wems.MultiscaleProblem(a, L, point_sources=[((0.3, 0.4), 1.0)])


@pytest.mark.parametrize("scheme", ["euler", "bdf2", "crank-nicolson"])
def test_a_source_in_time_is_a_load_at_a_vertex_and_has_a_gradient(scheme):
    V = box("triangle", 10)
    t, q = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, (2.0, 7.0))
    strength = q[0] * ufl.tanh(1000 * q[1] * t) * ufl.sin(q[1] * t)
    data = {"diffusion": 0.05, "velocity": (0.5, 0.1), "stabilization": None}
    m, (a, L) = wems.mass_form(V, **data), wems.convection_diffusion(V, **data, source=1.0)
    options = {"bcs": [dirichlet(V)], "u0": 0.0, "dt": 0.02, "time": t, "scheme": scheme}
    options["outputs"] = [(0.6, 0.5)]
    run = wems.TransientProblem(m, a, L, **options, point_sources=[((0.3, 0.5), strength)])
    at_vertex = field(V, lambda x: np.hypot(x[0] - 0.3, x[1] - 0.5) < 1e-9)
    vertex_rule = {"quadrature_rule": "vertex", "quadrature_degree": 1}
    L += 100 * strength * at_vertex * ufl.TestFunction(V) * ufl.dx(metadata=vertex_rule)

    def plain():
        t.value = 0.0
        stepped = PlainScheme(m, a, L, **options)
        stepped.advance(20)
        return stepped

    outputs = run.advance(20)
    gradients = run.gradient(np.ones((20, 1)), [q])
    plain().assert_matches(run, outputs)
    assert_differences(lambda: np.sum(plain().values), [q], gradients)


@pytest.mark.parametrize(
    ("sources", "error", "text"),
    [
        ([((1.5, 0.5), 1.0)], ValueError, "in `point_sources` lies outside the mesh"),
        ([((np.nan, 0.5), 1.0)], ValueError, "outside the mesh"),
        ([((0.5, 0.5, 0.5), 1.0)], ValueError, "2 axes"),
        ([((0.5, 0.5), np.inf)], TypeError, "finite number"),
        ([((0.5, 0.5), "much")], TypeError, "finite number"),
        (((0.5, 0.5), 1.0), TypeError, "list of pairs"),
        (1.0, TypeError, "list of pairs"),
    ],
)
def test_a_bad_source_is_refused_by_the_constructor(sources, error, text):
    a, L, bcs = standard(n=4)
    with pytest.raises(error, match=text):
        wems.MultiscaleProblem(a, L, bcs=bcs, point_sources=sources)
    with pytest.raises(error, match=text):
        wems.TransientProblem(a, a, L, bcs=bcs, u0=0, dt=1.0, point_sources=sources)


def test_a_strength_may_not_vary_in_space():
    a, L, bcs = standard(n=4)
    x = ufl.SpatialCoordinate(space(a).mesh)
    with pytest.raises(TypeError, match="expression of constants"):
        wems.MultiscaleProblem(a, L, bcs=bcs, point_sources=[((0.5, 0.5), x[0])])


def test_vectors_and_forms_mix_in_a_batch():
    a, L, bcs = standard()
    vector = assembled(L + L)
    kept = vector.array.copy()
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    twice, once, again = problem.solve_many([vector, L, vector])
    assert gap(once, fine_solution(a, L, bcs)) < 1e-10
    assert max(gap(each, fine_solution(a, L + L, bcs)) for each in (twice, again)) < 1e-10
    assert np.array_equal(vector.array, kept)
    with pytest.raises(ValueError, match="entries on a rank"):
        problem.solve_many([fem.Function(box("triangle", 3)).x])
    vector.array[:] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        problem.solve_many([vector])


def test_vectors_serve_lists_and_constraints():
    _, a, L, bcs = three("lists", n=8)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    (found,) = problem.solve_many([list(map(assembled, L))])
    assert max(map(gap, found, problem.solve())) < 1e-10
    a, L, _ = standard("triangle", 8, reaction=1.0)
    problem = wems.MultiscaleProblem(a, L, mpc=periodic(space(a), [0]))
    assert gap(problem.solve_many([assembled(L)])[0], problem.solve()) < 1e-10
