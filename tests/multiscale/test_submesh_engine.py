"""The submesh engine gives the result of DOLFINx's assembler and of separate factors."""

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx.fem import submeshes
from wems_dolfinx.multiscale import submesh

import numpy as np
import pytest
import ufl
from basix.ufl import element
from dolfinx import fem, mesh
from ufl import ds, dx, grad, inner

from helpers import COMM, box, dirichlet, field, gap, standard

pytestmark = [pytest.mark.checked, pytest.mark.filterwarnings("ignore:The solution .*far off")]
PAPER = {"level": 0, "variant": "paper", "engine": "submesh"}


def calls_of(monkeypatch, module, name):
    calls = []
    function = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: calls.append(name) or function(*given))
    return calls


def curved(n):
    """Return a P3 space on triangles with a quadratic geometry."""
    k = 2 * n + 1
    x = np.indices((k, k)).reshape(2, -1).T / (k - 1)
    x[:, 1] += 0.05 * np.sin(3 * x[:, 0])
    corners = 2 * (k * np.arange(n)[:, None] + np.arange(n)).reshape(-1, 1)
    lower = [0, 2 * k, 2, k + 1, 1, k]
    cells = np.vstack([corners + lower, corners + 2 * k + 2 - np.array(lower)])
    own = slice(None if COMM.rank == 0 else 0)
    geometry = ufl.Mesh(element("Lagrange", "triangle", 2, shape=(2,)))
    return fem.functionspace(mesh.create_mesh(COMM, cells[own], geometry, x[own]), ("Lagrange", 3))


@pytest.mark.parametrize("least_work", [0, 10**18], ids=["vectorized", "plain"])
@pytest.mark.parametrize("cell", ["hexahedron", "curved"])
def test_the_element_loop_agrees_with_the_assembler_of_dolfinx(monkeypatch, cell, least_work):
    monkeypatch.setattr("wems_dolfinx.fem.vectorized._LEAST_WORK", least_work)
    V = curved(9) if cell == "curved" else box(cell, 9)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = field(V, lambda x: 1 + x[0] * x[1])
    c = field(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 2 + np.sin(5 * x[1]))
    speed = fem.Constant(V.mesh, 3.0)
    a = (k * inner(grad(u), grad(v)) + speed * u.dx(0) * v) * dx + c * u * v * ds
    L = speed * c * v * dx + k * v * ds
    bcs = [dirichlet(V, lambda x: x[1], lambda x: np.isclose(x[0], 0))]
    calls = calls_of(monkeypatch, submeshes, "bind")
    own = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=2, **PAPER).solve()
    assert not calls
    monkeypatch.setattr(submeshes, "has_simple_integrals", lambda _: False)
    assert gap(own, wems.MultiscaleProblem(a, L, bcs=bcs, coarse=2, **PAPER).solve()) < 1e-9
    assert COMM.allreduce(len(calls))
    condensed = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=2, **PAPER | {"engine": "condensed"})
    assert gap(own, condensed.solve()) < 1e-9


def test_each_submesh_is_built_once_if_the_factors_are_kept(monkeypatch):
    a, L, bcs = standard()
    calls = calls_of(monkeypatch, submeshes, "submesh_of")
    kept = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=3, keep_factors=True, **PAPER).solve()
    assert COMM.allreduce(len(calls)) == 16
    streamed = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=3, keep_factors=False, **PAPER).solve()
    assert gap(kept, streamed) < 1e-12


def test_neighborhoods_beside_dirichlet_data_share_the_factors_of_inner_ones(monkeypatch):
    a, L, bcs = standard(n=32, comm=MPI.COMM_SELF, velocity=(1.0, 0.5))
    calls = calls_of(monkeypatch, submesh, "SparseLu")
    shared = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=4, **PAPER).solve()
    assert len(calls) == 4  # a neighborhood is one or two coarse cells wide along each axis
    monkeypatch.setattr(submesh, "are_congruent", lambda *_: False)
    assert gap(shared, wems.MultiscaleProblem(a, L, bcs=bcs, coarse=4, **PAPER).solve()) < 1e-10
    assert len(calls) == 4 + 25
