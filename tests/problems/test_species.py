"""Several species: on a blocked space, on a mixed element, and as lists of forms."""

import warnings

import wems_dolfinx as wems

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem

from helpers import box, dirichlet, gap, swirl
from spaces import RATES, WAYS, Euler, by_lu, errors, listed, norms, three, total, ways
from support.gallery import random_eddies
from support.mixtures import Kind, mixture


def unlike(way, cell="triangle", n=16):
    """A quadratic species, a discontinuous one, and an immobile one that the first feeds."""
    domain = box(cell, n).mesh
    kinds = [Kind("P", 2, wall=1.0), Kind("DG", 1, 1e-3), Kind("DG", 0, is_mobile=False)]
    rates = {(0, 0): 9.0, (1, 0): -1.0, (1, 1): 0.5, (2, 0): -8.0, (0, 2): -3.0, (2, 2): 3.0}
    return mixture(domain, way, kinds, random_eddies(domain, 1), rates)


@pytest.mark.long
@pytest.mark.parametrize("engine", [None, "condensed", "incomplete"])
@pytest.mark.parametrize(("way", "rates"), list(zip(WAYS * 2, RATES, strict=True)))
def test_each_species_is_exact_by_its_own_size(way, rates, engine):
    _, a, L, bcs = three(way, rates)
    expected = by_lu(a, L, bcs).solve()
    if rates == "unfed":  # MUMPS may leave rounding there
        third = expected[2] if way == "lists" else expected.sub(2)
        third.x.array[third.function_space.dofmap.list] = 0.0
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, engine=engine)
    bound = 1e-7 if rates == "stiff" else 1e-10  # such rates magnify the assembly's rounding
    assert errors(problem.solve(), expected).max() < bound
    assert problem.report.estimated_error < bound


@pytest.mark.long
@pytest.mark.parametrize("way", ["mixed", "lists"])
@pytest.mark.parametrize(("cell", "n"), [("triangle", 16), ("hexahedron", 5)])
def test_species_may_differ_in_degree_and_family_and_be_immobile(way, cell, n):
    _, a, L, bcs = unlike(way, cell, n)
    u = wems.MultiscaleProblem(a, L, bcs=bcs).solve()
    assert errors(u, by_lu(a, L, bcs).solve()).max() < 1e-10


@pytest.mark.long
@pytest.mark.parametrize("rates", ["stiff", "trace"])
def test_species_in_three_dimensions(rates):
    _, a, L, bcs = three("blocked", rates, "tetrahedron", 12)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, engine="incomplete")
    bound = 1e-9 if rates == "stiff" else 1e-10  # a rate of 2e6 is assembled to within 4e-10
    assert errors(problem.solve(), by_lu(a, L, bcs).solve()).max() < bound
    assert problem.report.engine.startswith("incomplete")


@pytest.mark.parametrize("unit", [1e-7, 1e7])
@pytest.mark.parametrize(("way", "family"), [("blocked", "P"), ("lists", "DG")])
def test_the_unit_of_a_species_does_not_matter(way, family, unit):
    domain = box("triangle", 24).mesh
    b = random_eddies(domain, 1)

    def forms(unit):
        rates = {(0, 0): 1e3, (0, 1): -1e3 / unit, (1, 0): -1e3 * unit, (1, 1): 2e3}
        return mixture(domain, way, [Kind(source=1.0), Kind(family, wall=unit)], b, rates)[1:]

    a, L, bcs = forms(unit)
    u = wems.MultiscaleProblem(a, L, bcs=bcs).solve()
    second = u[1].x.array if way == "lists" else u.x.array[1::2]
    second /= unit
    a, L, bcs = forms(1.0)
    for each, exact in zip(listed(u), listed(by_lu(a, L, bcs).solve()), strict=True):
        assert gap(each, exact) < 1e-10


def test_units_too_far_apart_are_refused():
    domain = box("triangle", 8).mesh
    kinds = [Kind(source=1.0), Kind()]
    _, a, L, bcs = mixture(domain, "blocked", kinds, random_eddies(domain, 1), {(1, 0): -1e20})
    with pytest.raises(ValueError, match=r"Species 1 .* larger unit"):
        wems.MultiscaleProblem(a, L, bcs=bcs).solve()


def test_lists_have_the_members_of_linear_problem():
    _, a, L, bcs = unlike("lists", n=8)
    reference = by_lu(a, L, bcs)
    expected = reference.solve()
    given = [fem.Function(each.function_space) for each in expected]
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, u=given, kind="mpi")
    assert problem.solve() == problem.u == given
    assert (problem.A - reference.A).norm() < 1e-12 * reference.A.norm()
    assert (problem.b - reference.b).norm() < 1e-12 * reference.b.norm()
    assert [[form is None for form in row] for row in problem.a] == [
        [form is None for form in row] for row in a
    ]
    assert [form.rank for form in problem.L] == [1, 1, 1]
    first, second = problem.solve_many([L, [None, L[1], None]])
    assert max(errors(first, expected).max(), errors(second, expected).max()) < 1e-10
    assert max(problem.estimate_error()) < 1e-10
    assert errors(problem.adapt(1e-5), expected).max() < 1e-10


def test_blocks_keep_their_own_tags_and_quadrature():
    V = box("triangle", 12)
    W = fem.functionspace(V.mesh, ("P", 1, (2,)))
    (u, v), (p, q) = ((ufl.TrialFunction(S), ufl.TestFunction(S)) for S in (V, W))
    x = ufl.SpatialCoordinate(V.mesh)

    def side(axis):
        facets = mesh.locate_entities_boundary(V.mesh, 1, lambda x: x[axis] == 0)
        return ufl.ds(1, subdomain_data=mesh.meshtags(V.mesh, 1, np.sort(facets), 1))

    stiffness = [ufl.inner(ufl.grad(w), ufl.grad(z)) * ufl.dx for w, z in ((u, v), (p, q))]
    a = [
        [stiffness[0] + 9 * u * v * side(0), ufl.sin(40 * x[0]) * p[1] * v * ufl.dx],
        [u * q[0] * ufl.dx(degree=1), stiffness[1] + ufl.dot(p, q) * side(1)],
    ]
    L = [ufl.cos(30 * x[1]) * v * ufl.dx + v * side(1), x[0] ** 5 * q[1] * ufl.dx]
    u = wems.MultiscaleProblem(a, L, tol=1e-9).solve()
    assert errors(u, by_lu(a, L).solve()).max() < 1e-10


@ways
def test_a_steady_decay_chain_is_batemans(way):
    domain = box("interval", 400).mesh
    kinds = [Kind("DG", 2, None, wall=wall) for wall in (1.0, 0.0, 0.0)]
    k, b = (3.0, 1.0, 0.5), fem.Constant(domain, (1.0,))
    rates = {(0, 0): k[0], (1, 0): -k[0], (1, 1): k[1], (2, 1): -1e-7 * k[1], (2, 2): k[2]}
    _, a, L, _ = mixture(domain, way, kinds, b, rates)
    u = wems.MultiscaleProblem(a, L, tol=1e-7).solve()
    for j, exact in enumerate(bateman(k, ufl.SpatialCoordinate(domain)[0], ufl.exp)):
        exact *= (1, 1, 1e-7)[j]
        dx = ufl.dx(degree=6)
        assert total((u[j] - exact) ** 2 * dx) < 1e-6**2 * total(exact**2 * dx)


def bateman(k, t, exp):
    """Return the members of a chain with these rates, of which the first starts at 1."""
    return [
        np.prod(k[:n])
        * sum(
            exp(-k[i] * t) / float(np.prod([k[j] - k[i] for j in range(n + 1) if j != i]))
            for i in range(n + 1)
        )
        for n in range(len(k))
    ]


@ways
def test_a_decay_chain_in_time_is_batemans(way):
    domain = box("triangle", 12).mesh
    k = 3.0, 1.0, 0.5
    rates = {(0, 0): k[0], (1, 0): -k[0], (1, 1): k[1], (2, 1): -1e-7 * k[1], (2, 2): k[2]}
    m, a, L, _ = mixture(domain, way, [Kind()] * 3, random_eddies(domain, 1), rates)
    options = {"dt": 0.002, "scheme": "crank-nicolson", "tol": 1e-4, "outputs": [(0.3, 0.6)]}
    values = wems.TransientProblem(m, a, L, u0=[1.0, 0.0, 0.0], **options).advance(500)
    exact = np.transpose(bateman(k, 0.002 * np.arange(1, 501), np.exp)) * (1, 1, 1e-7)
    assert (np.abs(values - exact).max(axis=0) < 1e-4 * exact.max(axis=0)).all()


CASES = {
    "blocked, stiff": lambda: three("blocked", "stiff", n=16),
    "mixed, trace": lambda: three("mixed", "trace", n=16),
    "lists, short-lived": lambda: three("lists", "short-lived", n=16),
    "lists, unlike": lambda: unlike("lists", n=10),
    "mixed, unlike, 3-D": lambda: unlike("mixed", "hexahedron", 4),
}


@pytest.mark.long
@pytest.mark.parametrize("case", [*CASES, "vanishing"])
@pytest.mark.parametrize("dt", [0.01, 0.5])
def test_an_own_loop_holds_each_species(case, dt):
    loop = Euler(CASES[case]() if case in CASES else three("lists", case, n=16), dt)
    problem = wems.MultiscaleProblem(loop.a, loop.L, bcs=loop.bcs)
    loop.assert_near_lu(loop.run(problem.solve, 30)[0], 30)


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_steps_in_time_hold_each_species(case):
    m, a, L, bcs = forms = CASES[case]()
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        problem = wems.TransientProblem(m, a, L, bcs=bcs, u0=0.0, dt=0.01)
        assert problem.advance(60).shape == (60, 0)
        Euler(forms, 0.01).assert_near_lu(problem.solution(), 60)
    assert problem.estimate_error().l2 < 1e-3


def test_a_species_below_the_floor_of_time_stepping_gets_a_warning():
    m, a, L, bcs = three("blocked", "vanishing", n=12)
    problem = wems.TransientProblem(m, a, L, bcs=bcs, u0=0.0, dt=0.01)
    problem.advance(5)
    with pytest.warns(RuntimeWarning, match="Species [12] has stayed so small"):
        problem.solution()


def test_species_that_feed_each_other_count_as_growth():
    """All sums of rows and columns are positive, but the difference of the two grows."""
    domain = box("triangle", 10).mesh
    rates = {(0, 0): 0.0, (0, 1): 8.0, (1, 0): 8.0, (1, 1): 0.0}
    kinds = [Kind(source=1.0), Kind(source=1.0 + 1e-5)]
    forms = mixture(domain, "blocked", kinds, fem.Constant(domain, (0.1, 0.0)), rates)
    problem = wems.TransientProblem(*forms[:3], bcs=forms.bcs, u0=0.0, dt=0.02)
    problem.advance(100)
    Euler(forms, 0.02).assert_near_lu(problem.solution(), 100)


@pytest.mark.parametrize(
    ("way", "kind", "rates"),
    [
        ("blocked", None, "trace"),
        ("mixed", None, "stiff"),
        ("lists", "mpi", "vanishing"),
        ("lists", "nest", "short-lived"),
    ],
)
def test_precondition_holds_each_species(way, kind, rates):
    _, a, L, bcs = three(way, rates, n=16)
    problem = LinearProblem(a, L, bcs=bcs, kind=kind, petsc_options_prefix="species_")
    wems.precondition(problem)
    for _ in range(2):
        assert errors(problem.solve(), by_lu(a, L, bcs).solve()).max() < 1e-10
        assert problem.solver.getConvergedReason() > 0
        for constant in (a[0][0] if way == "lists" else a).constants():
            constant.value *= 1.5


def test_newton_solves_a_bimolecular_reaction():
    V = box("triangle", 24)
    spaces, b = [V, fem.functionspace(V.mesh, ("P", 2))], swirl(V)
    bcs = [dirichlet(W, 1.0, lambda x, j=j: x[j] == 0) for j, W in enumerate(spaces)]
    found = []
    for ours in True, False:
        u = list(map(fem.Function, spaces))
        F = [
            (
                0.05 * ufl.dot(ufl.grad(c), ufl.grad(v))
                + (ufl.dot(b, ufl.grad(c)) + 9 * u[0] * u[1]) * v
            )
            * ufl.dx
            for c, v in zip(u, map(ufl.TestFunction, spaces), strict=True)
        ]
        options = {"snes_rtol": 1e-10, "snes_error_if_not_converged": True, "ksp_type": "preonly"}
        options |= {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        problem = NonlinearProblem(
            F, u, bcs=bcs, petsc_options_prefix="pair_", petsc_options=options
        )
        found.append((wems.precondition(problem) if ours else problem).solve())
    assert errors(*found).max() < 1e-10


@pytest.mark.long
def test_festim_gets_its_own_result():
    pytest.importorskip("festim")
    from support.hydrogen import trapped

    ours, plain = trapped(24, 3), trapped(24, 3)
    wems.precondition(ours.solver)
    for model in ours, plain:
        model.run()
    assert ours.solver.solver.getKSP().getType() == "python"
    assert errors(ours.u, plain.u).max() < 1e-10
    assert norms(plain.u)[:, 0].min() > 0.05


def test_a_fieldsplit_of_our_preconditioners_still_solves_two_species():
    spaces = [V := box("triangle", 32), V.clone()]
    (c, d), (p, q) = map(ufl.TrialFunction, spaces), map(ufl.TestFunction, spaces)
    (a0, L0), (a1, L1) = (
        wems.convection_diffusion(W, diffusion=0.02, velocity=(1, 0.3), source=0.0, reaction=rate)
        for W, rate in zip(spaces, (2.0, 0.5), strict=True)
    )
    blocks = [[a0, -0.5 * d * p * ufl.dx], [-2.0 * c * q * ufl.dx, a1]]
    bcs = [
        dirichlet(W, value, lambda x: x[0] == 0)
        for W, value in zip(spaces, (1.0, 0.0), strict=True)
    ]
    species = [fem.Function(W, name=name) for W, name in zip(spaces, "cd", strict=True)]
    options = {"ksp_type": "fgmres", "ksp_rtol": 1e-13, "pc_type": "fieldsplit"}
    for block, W in zip(("c_0", "d_1"), spaces, strict=True):
        inner = wems.preconditioner_options(W) | {"ksp_type": "preonly"}
        del inner["ksp_gmres_restart"]
        options |= {f"fieldsplit_{block}_{key}": value for key, value in inner.items()}
    common = {"kind": "nest", "petsc_options_prefix": "split_", "petsc_options": options}
    coupled = LinearProblem(blocks, [L0, L1], bcs=bcs, u=species, **common)
    coupled.solve()
    assert errors(species, by_lu(blocks, [L0, L1], bcs).solve()).max() < 1e-10
    assert 0 < coupled.solver.getIterationNumber() < 15


def stokes(as_lists):
    domain = box("triangle", 6).mesh
    elements = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    W = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    if as_lists:
        spaces = [fem.functionspace(domain, element) for element in elements]
        (u, p), (v, q) = map(ufl.TrialFunction, spaces), map(ufl.TestFunction, spaces)
    viscous = (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(u, v)) * ufl.dx
    a = [[viscous, -p * ufl.div(v) * ufl.dx], [-q * ufl.div(u) * ufl.dx, None]]
    L = [v[0] * ufl.dx, fem.Constant(domain, 0.0) * q * ufl.dx]
    return (a, L) if as_lists else (a[0][0] + a[0][1] + a[1][0], sum(L))


@pytest.mark.parametrize("as_lists", [False, True])
def test_a_saddle_point_is_refused(as_lists):
    a, L = stokes(as_lists)
    with pytest.raises(ValueError, match="saddle point"):
        wems.MultiscaleProblem(a, L)
    with pytest.raises(ValueError, match="saddle point"):
        wems.TransientProblem(a, a, L, u0=0.0, dt=1.0)
    problem = by_lu(a, L)
    with pytest.raises(ValueError, match="saddle point"):
        wems.precondition(problem)
    assert problem.solver.getType() == "preonly" and problem.solver.getPC().getType() == "ksp"


def test_a_diagonal_block_of_zeros_is_refused_too():
    a, L = stokes(as_lists=True)
    q, p = a[1][0].arguments()[0], a[0][1].arguments()[1]
    a[1][1] = fem.Constant(q.ufl_function_space().mesh, 0.0) * p * q * ufl.dx
    with pytest.raises(ValueError, match="Species 2 has no entry on the diagonal"):
        wems.MultiscaleProblem(a, L).solve()
    with pytest.raises(ValueError, match="Species 2 has no entry on the diagonal"):
        wems.TransientProblem(a, a, L, u0=0.0, dt=1.0)


@pytest.mark.parametrize("way", ["mixed", "lists"])
def test_species_work_with_empty_ranks(way):
    domain = box("interval", 1).mesh
    kinds = [Kind("P", 3, source=1.0), Kind("P", 3), Kind("DG", 2, is_mobile=False)]
    rates = RATES["stiff"]
    forms = mixture(domain, way, kinds, fem.Constant(domain, (0.1,)), rates)
    m, a, L, bcs = forms
    expected = by_lu(a, L, bcs).solve()
    for problem in wems.MultiscaleProblem(a, L, bcs=bcs), wems.precondition(by_lu(a, L, bcs)):
        assert errors(problem.solve(), expected).max() < 1e-8  # the exchange takes six digits
    problem = wems.TransientProblem(m, a, L, bcs=bcs, u0=0.0, dt=0.1, outputs=[(0.3,)])
    assert problem.advance(10).shape == (10, 3)
    loop = Euler(forms, 0.1)
    loop.assert_near_lu(problem.solution(), 10)
    loop.assert_near_lu(loop.run(wems.MultiscaleProblem(loop.a, loop.L, bcs=bcs).solve, 10)[0], 10)


@pytest.mark.parametrize(
    "options", [{"variant": "paper"}, {"engine": "submesh"}], ids=["paper", "submesh"]
)
@pytest.mark.parametrize("element", [("DG", 1), ("P", 1, (2,))])
def test_the_papers_own_algorithm_refuses_other_spaces(element, options):
    V = fem.functionspace(box("triangle", 6).mesh, element)
    a = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    with pytest.raises(ValueError, match="one species on a continuous space"):
        wems.MultiscaleProblem(a, ufl.action(a, fem.Function(V)), **options)


def test_mistakes_in_lists_are_named():
    _, a, L, bcs = three("lists", n=6)
    for forms, words in [
        ((a[:2], L), "square list"),
        ((a, L[:2]), "list of 3 items"),
        ((a, L[0]), "list of 3 items"),
    ]:
        with pytest.raises(TypeError, match=words):
            wems.MultiscaleProblem(*forms, bcs=bcs)
    with pytest.raises(ValueError, match=r"`L\[1\]` must be a linear form"):
        wems.MultiscaleProblem(a, [L[0], a[1][1], L[2]], bcs=bcs)


def test_a_species_that_nothing_holds_is_named():
    domain = box("triangle", 8).mesh
    rates = {(0, 0): 1.0, (1, 0): -1.0}
    _, a, L, bcs = mixture(domain, "blocked", [Kind(wall=1.0)] * 2, random_eddies(domain, 1), rates)
    with pytest.raises(ValueError, match=r"singular: species 1 .* `mean`"):
        wems.MultiscaleProblem(a, L, bcs=bcs[:1]).solve()


def test_a_local_change_reaches_all_species_of_its_cells():
    V = fem.functionspace(box("triangle", 32).mesh, ("P", 1, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(u, v) + k * u[0] * (v[0] - v[1])) * ufl.dx
    L = ufl.dot(ufl.SpatialCoordinate(V.mesh), v) * ufl.dx
    problem = wems.MultiscaleProblem(a, L)
    problem.solve()
    k.interpolate(lambda x: 1e4 * ((x[0] > 0.9) & (x[1] > 0.9)))
    assert gap(problem.solve(), by_lu(a, L).solve()) < 1e-10
    assert 0 < problem.report.rebuilt < problem.report.neighborhoods
    assert problem.report.fine_dimension == 2 * 33**2
