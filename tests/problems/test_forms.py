"""`convection_diffusion`, its SUPG parameter, and the norms."""

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx.baselines import fine_solution

import numpy as np
import pytest
import ufl
from dolfinx import fem

from helpers import box, dirichlet, field, gap


def matrix(V, **data):
    a = wems.convection_diffusion(V, source=1.0, **data)[0]
    return fem.assemble_matrix(fem.form(a)).to_dense()


def test_auto_is_galerkin_below_peclet_one_and_supg_above():
    V = box("quadrilateral", 10, comm=MPI.COMM_SELF)
    for diffusion, same, other in ((0.051, None, "supg"), (0.049, "supg", None)):
        data = {"diffusion": diffusion, "velocity": (1.0, 0.0)}
        assert matrix(V, **data) == pytest.approx(matrix(V, **data, stabilization=same), abs=1e-15)
        assert np.abs(matrix(V, **data) - matrix(V, **data, stabilization=other)).max() > 1e-3


@pytest.mark.parametrize("diffusion", [0.1, [[0.1, 0.0], [0.0, 0.2]]])
def test_supg_adds_nothing_where_the_velocity_is_zero(diffusion):
    V = box("triangle", 4, comm=MPI.COMM_SELF)
    data = {"diffusion": diffusion, "velocity": ufl.as_vector([0, 0])}
    galerkin = matrix(V, **data, stabilization=None)
    assert matrix(V, **data, stabilization="supg") == pytest.approx(galerkin, abs=1e-15)


@pytest.mark.parametrize(("degree", "tensor"), [(1, False), (1, True), (2, False)])
def test_supg_is_consistent(degree, tensor):
    """A solution that lies in the space is found exactly, with variable diffusion and reaction."""
    V = box("triangle", 6, degree)
    x = ufl.SpatialCoordinate(V.mesh)
    K = 0.01 * (ufl.as_matrix([[1 + x[0], x[0] / 3], [x[1] / 5, 2]]) if tensor else 1 + x[0])
    b, exact = ufl.as_vector([1 + x[0], x[1]]), x[0] ** degree + 2 * x[1]
    f = -ufl.div(K * ufl.grad(exact)) + ufl.dot(b, ufl.grad(exact)) + 3 * exact
    a, L = wems.convection_diffusion(V, diffusion=K, velocity=b, reaction=3.0, source=f)
    u = field(V, lambda x: x[0] ** degree + 2 * x[1])
    assert gap(fine_solution(a, L, [dirichlet(V, u)]), u) < 1e-11


def test_errors_have_their_closed_forms_and_split_by_region():
    V = box("quadrilateral", 8)
    reference, u = field(V, lambda x: x[0]), field(V, lambda x: x[0] + 0.1 * x[1])
    assert wems.relative_errors(u, reference) == pytest.approx((0.1, 0.1))
    left = ufl.SpatialCoordinate(V.mesh)[0] < 0.25
    assert wems.relative_errors(u, reference, left).h1 == pytest.approx(0.1 * 0.25**0.5)
    assert wems.relative_errors(u, reference, ufl.Not(left)).h1 == pytest.approx(0.1 * 0.75**0.5)
