"""A form means what it means to DOLFINx, however we join, split or assemble it."""

import wems_dolfinx as wems
from wems_dolfinx.baselines import fine_solution
from wems_dolfinx.fem import loads, submeshes

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

from helpers import both_engines, box, dirichlet, field, gap
from plain_scheme import follow

pytestmark = pytest.mark.checked
MEASURES = {
    "estimated": lambda: dx,
    "stated": lambda: dx(degree=1),
    "vertex": lambda: dx(scheme="vertex", degree=1),
    "custom": lambda: dx(
        metadata={
            "quadrature_rule": "custom",
            "quadrature_points": np.array([[0.1, 0.2], [0.6, 0.3], [0.2, 0.7]]),
            "quadrature_weights": np.array([0.2, 0.2, 0.1]),
        }
    ),
}


class Square:
    def __init__(self, n=12):
        self.V = V = box("triangle", n)
        self.u, self.v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.x = ufl.SpatialCoordinate(V.mesh)
        self.t = fem.Constant(V.mesh, 0.0)
        self.mass = self.u * self.v
        self.flux = inner(grad(self.u), grad(self.v))
        self.front = ufl.conditional(self.x[0] + 0.31 * self.x[1] < 0.3037 + self.t, 1.0, 0.01)
        self.disk = ufl.conditional((self.x[0] - 0.5) ** 2 + (self.x[1] - 0.4) ** 2 < 0.011, 1, 0)

    def tags(self, dim, axis):
        """Tag the entities in the lower part of that axis with 1, and the others with 2."""
        domain = self.V.mesh
        entities = np.sort(mesh.locate_entities(domain, dim, lambda x: x[0] > -1))
        if dim == 1:
            entities = np.sort(mesh.locate_entities_boundary(domain, 1, lambda x: x[0] > -1))
        upper = mesh.compute_midpoints(domain, dim, entities)[:, axis] > 0.4
        return mesh.meshtags(domain, dim, entities, 1 + upper.astype(np.int32))

    def quadrature_function(self):
        element = basix.ufl.quadrature_element("triangle", degree=3)
        return field(fem.functionspace(self.V.mesh, element), lambda x: 1.1 + np.sin(70 * x[0]))

    def follow(self, m, a, L, **options):
        bcs = [dirichlet(self.V, 0.0, lambda x: x[0] == 0)]
        options |= {"bcs": bcs, "u0": 0.0, "dt": 0.02, "time": self.t, "tol": 1e-7}
        return follow(m, a, L, [12], **options)[0]


@pytest.fixture
def verdicts(monkeypatch):
    """Collect whether each rewrite has agreed with the form as written."""
    found = []
    compare = submeshes.assemble_alike

    def recorded(*arguments):
        found.append(compare(*arguments))
        return found[-1]

    for module in (submeshes, loads):
        monkeypatch.setattr(module, "assemble_alike", recorded)
    return found


@pytest.mark.parametrize("measure", MEASURES)
def test_two_changing_forms_keep_their_own_quadratures(measure, verdicts):
    s = Square()
    m = (1 + s.t * s.x[1]) * s.mass * dx
    a = s.front * s.flux * MEASURES[measure]()
    s.follow(m, a, s.x[0] * s.v * dx, engine="submesh", coarse=2)
    assert verdicts == [True]


def test_a_quadrature_element_in_one_form_does_not_bind_the_other():
    s = Square()
    m = (1 + s.t) * s.quadrature_function() * s.mass * dx
    s.follow(m, s.front * s.flux * dx, s.x[0] * s.v * dx)


def test_the_submesh_engine_keeps_the_quadratures_of_both_forms():
    s = Square()
    m = s.x[1] ** 3 * s.mass * dx + s.mass * dx
    s.follow(m, s.front * s.flux * dx, s.x[0] * s.v * dx, engine="submesh", coarse=2)


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("in_one_integral", [True, False])
def test_the_terms_of_a_load_keep_the_quadrature_of_their_sum(measure, in_one_integral, verdicts):
    s = Square()
    dy = MEASURES[measure]()
    rough, smooth = ufl.sin(9 * s.t) * s.disk, 1e-3 * ufl.sin(3 * s.x[1])
    L = (rough + smooth) * s.v * dy if in_one_integral else rough * s.v * dy + smooth * s.v * dy
    s.follow(s.mass * dx, 0.01 * s.flux * dx, L, outputs=[L])
    assert verdicts and all(verdicts)


def test_a_quadrature_element_in_one_term_of_a_load_binds_the_others():
    s = Square()
    L = (s.t * s.disk + 1e-3 * s.quadrature_function()) * s.v * dx
    s.follow(s.mass * dx, 0.01 * s.flux * dx, L)


@pytest.mark.parametrize(("kind", "dim"), [("dx", 2), ("ds", 1)])
def test_an_integral_borrows_the_tags_of_another(kind, dim, verdicts):
    s = Square()
    bare = ufl.Measure(kind, s.V.mesh)
    L = 0.1 * s.v * bare(1, subdomain_data=s.tags(dim, 1)) + s.t * s.v * bare(2)
    s.follow(s.mass * dx, s.flux * dx, L, outputs=[L])
    assert verdicts and all(verdicts)


@both_engines
def test_two_changing_forms_keep_their_own_tags(engine):
    s = Square()
    across, along = (dx(subdomain_data=s.tags(2, axis)) for axis in (0, 1))
    m = (1 + s.t) * s.mass * across(1) + 5 * s.mass * across(2)
    a = (1 + s.t) * s.flux * along(1) + 0.01 * s.flux * along(2)
    s.follow(m, a, s.v * dx, engine=engine, coarse=2)


def test_a_rewrite_that_changes_a_form_is_dropped(monkeypatch, verdicts):
    for module in (submeshes, loads):
        monkeypatch.setattr(module, "self_contained", lambda form: form)
    s = Square()
    L = (s.t * s.disk + 1e-3 * ufl.sin(3 * s.x[1])) * s.v * dx
    s.follow((1 + s.t) * s.mass * dx, s.front * s.flux * dx, L, engine="submesh", coarse=2)
    assert len(verdicts) >= 2 and not any(verdicts)


def sheet(V):
    """Return a measure over one side of every facet. Under MPI, some of these cells are ghosts."""
    topology = V.mesh.topology
    topology.create_connectivity(1, 2)
    topology.create_connectivity(2, 1)
    pairs = []
    for facet in range(topology.index_map(1).size_local):
        cell = topology.connectivity(1, 2).links(facet).max()
        pairs += [cell, list(topology.connectivity(2, 1).links(cell)).index(facet)]
    return ufl.Measure("ds", V.mesh, subdomain_data=[(1, np.array(pairs, np.int32))])(1)


def with_ghosts(V):
    cells = V.mesh.topology.index_map(2)
    every = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
    return ufl.Measure("dx", V.mesh, subdomain_data=[(1, every)])(1)


@both_engines
@pytest.mark.parametrize("measure", [sheet, with_ghosts])
def test_integrals_may_lie_on_ghost_cells(engine, measure):
    s = Square()
    dy = measure(s.V)
    k = field(fem.functionspace(s.V.mesh, ("DG", 0)), lambda x: 0.01 + 0.1 * x[0] * x[1])
    a = s.flux * dx + (1 + s.t) * k * s.flux * dy
    L = s.v * dx + ufl.cos(s.t) * k * s.v * dy
    bcs = [dirichlet(s.V, 1.0, lambda x: x[0] == 0)]
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, engine=engine, coarse=2, tol=1e-8)
    assert gap(problem.solve(), fine_solution(a, L, bcs)) < 1e-8
    s.follow(s.mass * dx + s.t * k * s.mass * dy, a, L, engine=engine, coarse=2, outputs=[L])
