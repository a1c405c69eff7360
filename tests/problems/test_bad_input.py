"""Bad input raises on all ranks, and names the cause. A rank that missed it would hang the run."""

import wems_dolfinx as wems

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from helpers import (
    assert_reaches_fine,
    both_engines,
    box,
    dirichlet,
    field,
    space,
    standard,
    swirl,
)


def solve(a, L, bcs, **options):
    return wems.MultiscaleProblem(a, L, bcs=bcs, **{"coarse": 3} | options).solve()


def in_corner(V, value, elsewhere):
    """Return a coefficient that differs in one cell, and so on one rank."""
    cells = fem.functionspace(V.mesh, ("DG", 0))
    return field(cells, lambda x: np.where((x[:2] < 0.07).all(axis=0), value, elsewhere))


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"level": -1}, ValueError, "`level` is negative"),
        ({"level": 1.5}, TypeError, "whole number"),
        ({"variant": "best"}, ValueError, "'default' or 'paper'"),
        ({"engine": "fast"}, ValueError, "'condensed' or 'submesh'"),
        ({"coarse": 0}, ValueError, "at least 1"),
        ({"coarse": 2.5}, TypeError, "whole numbers"),
        ({"coarse": "4"}, TypeError, "whole numbers"),
        ({"coarse": (2, 2, 2)}, ValueError, "2 axes"),
        ({"coarse": 10**12}, ValueError, "finer than the mesh"),
        ({"coarse": 25}, ValueError, "finer than the mesh"),
        ({"coarse": (2, 30)}, ValueError, "finer than the mesh: along y"),
        ({"coarse": ([0, 0.5, 0.9], 2)}, ValueError, "does not cover"),
        ({"coarse": ([0, 0.6, 0.5, 1], 2)}, ValueError, "increasing"),
        ({"tol": 0}, ValueError, "`tol`.*between 0 and 1"),
        ({"tol": "tight"}, ValueError, "`tol`.*between 0 and 1"),
        ({"local_forms": 3}, TypeError, "pair"),
        ({"u": 3}, TypeError, "fem.Function"),
        ({"petsc_options": {"pc_type": "nonsense"}}, RuntimeError, "coarse factorization"),
        (
            {"petsc_options": {"pc_type": "jacobi", "ksp_type": "preonly"}},
            RuntimeError,
            "no solution",
        ),
        ({"petsc_options": {"pc_type": "none", "ksp_max_it": 2}}, RuntimeError, "did not converge"),
    ],
)
def test_a_bad_argument_is_named(options, error, words):
    before = PETSc.Options().getAll()
    with pytest.raises(error, match=words):
        solve(*standard(), **options)
    assert PETSc.Options().getAll() == before


@pytest.mark.parametrize("name", ["diffusion", "source", "reaction"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_values_that_are_not_finite(name, value):
    V = box("quadrilateral", 12)
    data = {"diffusion": 0.1, "velocity": swirl(V), "source": 1.0}
    with pytest.raises(ValueError, match="NaN or infinite"):
        solve(
            *wems.convection_diffusion(V, **data | {name: in_corner(V, value, 1.0)}), [dirichlet(V)]
        )
    with pytest.raises(ValueError, match=f"`{name}`.*NaN"):
        wems.convection_diffusion(V, **data | {name: value})


def test_dirichlet_data_that_are_not_finite():
    a, L, _ = standard()
    with pytest.raises(ValueError, match="Dirichlet data"):
        solve(a, L, [dirichlet(space(a), lambda x: np.where(x[0] + x[1] < 1e-9, np.nan, 0))])


@pytest.mark.parametrize("kind", ["number", "one cell", "tensor", "own form"])
def test_negative_diffusion(kind):
    V = box("quadrilateral", 12)
    diffusion = {"number": -1.0, "one cell": in_corner(V, -1e-6, 1e-3), "tensor": [[1, 2], [2, 1]]}
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    with pytest.raises(ValueError, match=r"diffusion`? is negative"):
        if kind == "own form":
            solve(
                (u.dx(0) * v.dx(0) - 0.1 * u.dx(1) * v.dx(1)) * ufl.dx, v * ufl.dx, [dirichlet(V)]
            )
        else:
            data = {"diffusion": diffusion[kind], "velocity": (1, 1), "source": 1}
            solve(*wems.convection_diffusion(V, **data), [dirichlet(V)])


@pytest.mark.parametrize("conservative", [False, True])
def test_a_singular_problem(conservative):
    a, L, _ = standard(stabilization=None)
    with pytest.raises(ValueError, match=r"singular.*Dirichlet data, Robin term or reaction"):
        solve(ufl.adjoint(a) if conservative else a, L, [])


@pytest.mark.parametrize("start", [0.5, 0.9])
def test_a_part_of_the_domain_that_floats(start):
    whole = box("quadrilateral", 20).mesh
    cells = np.arange(whole.topology.index_map(2).size_local, dtype=np.int32)
    x = mesh.compute_midpoints(whole, 2, cells)
    kept = (x[:, 0] < 0.4) | (x[:, :2] > start).all(axis=1)
    V = fem.functionspace(mesh.create_submesh(whole, 2, cells[kept])[0], ("Lagrange", 1))
    a, L = wems.convection_diffusion(V, diffusion=1.0, velocity=(0.3, 0), source=1.0)
    with pytest.raises(ValueError, match="singular"):
        solve(a, L, [dirichlet(V, where=lambda x: x[0] < 1e-9)], coarse=4)
    assert_reaches_fine(a, L, [dirichlet(V, where=lambda x: abs(x[0] - 0.5) > 0.499)], coarse=4)


@both_engines
def test_a_local_matrix_that_vanishes(engine):
    V = box("quadrilateral", 12)
    diffusion = field(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 1.0 * (x[0] + x[1] > 0.5))
    a, L = wems.convection_diffusion(V, diffusion=diffusion, velocity=(0, 0), source=1.0)
    with pytest.raises(RuntimeError, match="local factorization failed"):
        solve(a, L, [dirichlet(V)], engine=engine)


@pytest.mark.parametrize(
    ("element", "words"),
    [(("RT", 1), "HDiv"), (("N1curl", 1), "HCurl"), (("CR", 1), "Lagrange")],
)
def test_a_space_of_the_wrong_kind(element, words):
    V = fem.functionspace(box("triangle", 6).mesh, element)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    with pytest.raises(ValueError, match=words):
        solve(ufl.inner(u, v) * ufl.dx, ufl.inner(fem.Function(V), v) * ufl.dx, [])


def test_a_complex_build(monkeypatch):
    problem = standard()
    monkeypatch.setattr("dolfinx.default_scalar_type", np.complex128)
    with pytest.raises(RuntimeError, match="real build"):
        solve(*problem)


def test_forms_and_conditions_that_do_not_belong_together():
    (a, L, bcs), (_, other_L, other_bcs) = standard(), standard()
    with pytest.raises(ValueError, match="different meshes"):
        solve(a, other_L, bcs)
    with pytest.raises(ValueError, match="another function space or mesh"):
        solve(a, L, other_bcs)
    with pytest.raises(ValueError, match="bilinear"):
        solve(L, a, bcs)
    with pytest.raises(ValueError, match="another function space"):
        solve(a, fem.form(other_L), bcs)
    with pytest.raises(TypeError, match="uncompiled"):
        wems.TransientProblem(a, a, fem.form(L), u0=0.0, dt=1.0)


@pytest.mark.parametrize(
    ("data", "error", "words"),
    [
        ({"velocity": (1, 2, 3)}, ValueError, "shape"),
        ({"source": lambda x: x[0]}, TypeError, "`source`"),
        ({"diffusion": 1j}, TypeError, "real numbers"),
        ({"stabilization": True}, ValueError, "supg"),
    ],
)
def test_a_bad_coefficient_is_named(data, error, words):
    with pytest.raises(error, match=words):
        standard(**data)


@pytest.mark.parametrize("rtol", [0, -1e-3, 1, np.nan, "tight"])
def test_a_bad_tolerance(rtol):
    a, L, bcs = standard()
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=3)
    for call in (problem.solve, problem.adapt):
        with pytest.raises(ValueError, match="between 0 and 1"):
            call(rtol)
    with pytest.raises(RuntimeError, match="Call `solve` first"):
        problem.estimate_error()


@pytest.mark.parametrize("kind", ["product", "function", "affine", "residual", "helper"])
def test_a_form_that_is_not_linear_points_to_the_guide(kind):
    V = box("triangle", 4)
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    forms = {
        "product": u * u * v,
        "function": ufl.exp(u) * v,
        "affine": u * v - v,
        "residual": w**2 * v,
    }
    data = {"diffusion": 1 + u**2, "velocity": (1, 0), "source": 1}
    with pytest.raises(ValueError, match=r"linear.*Newton's method.*guide"):
        a = wems.convection_diffusion(V, **data)[0] if kind == "helper" else forms[kind] * ufl.dx
        solve(a, v * ufl.dx, [])


def test_an_expression_on_another_mesh_is_refused():
    (a, L, bcs), other = standard(), box("quadrilateral", 24)
    m, u = wems.mass_form(space(a), diffusion=1, velocity=(0, 0)), fem.Function(space(a))
    for foreign in (2 * fem.Function(other), ufl.SpatialCoordinate(other.mesh)[0]):
        with pytest.raises(ValueError, match=r"`u0`.*another mesh"):
            wems.TransientProblem(m, a, L, bcs=bcs, u0=foreign, dt=0.1)
        with pytest.raises(ValueError, match=r"`region`.*another mesh"):
            wems.relative_errors(u, u, foreign > 0)


def test_an_unresolved_unstabilized_problem_warns():
    with pytest.warns(RuntimeWarning, match="not stabilized"):
        solve(*standard(diffusion=1e-3, stabilization=None))
    solve(*standard(diffusion=1e-3))  # with SUPG a warning would fail the test
