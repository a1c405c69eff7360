"""Unknowns on several submeshes, for the tests and the benchmarks."""

from __future__ import annotations

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh


class Materials(NamedTuple):
    """The lists of forms of `m du/dt + a u = L`, and some of what is in them."""

    m: Any
    a: Any
    L: Any
    bcs: list[fem.DirichletBC]
    maps: list[mesh.EntityMap]
    dx: ufl.Measure
    contact: fem.Constant
    source: fem.Function


def two_materials(
    dimension: int, cells: int, degree: int = 1, has_film: bool = False, split: float = 0.5
) -> Materials:
    """Return a heated solid at x < `split`, which a flow along y cools through a contact.

    A film is a third unknown, on the facets between the two. It conducts along them, and the heat
    crosses a contact on each of its sides.
    """
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    domain = create(MPI.COMM_WORLD, *[cells] * dimension)
    sides = [lambda x: x[0] < split + 1e-9, lambda x: x[0] > split - 1e-9]
    own = [mesh.locate_entities(domain, dimension, side) for side in sides]
    facets = mesh.locate_entities(domain, dimension - 1, lambda x: np.isclose(x[0], split))
    parts = [mesh.create_submesh(domain, dimension, each)[:2] for each in own]
    if has_film:
        parts.append(mesh.create_submesh(domain, dimension - 1, facets)[:2])
    spaces = [fem.functionspace(part, ("Lagrange", degree)) for part, _ in parts]
    u, v = list(map(ufl.TrialFunction, spaces)), list(map(ufl.TestFunction, spaces))

    count = domain.topology.index_map(dimension).size_local
    dx = ufl.dx(
        domain, degree=2 * degree, subdomain_data=[(j, c[c < count]) for j, c in enumerate(own)]
    )
    domain.topology.create_connectivity(dimension - 1, dimension)
    domain.topology.create_connectivity(dimension, dimension - 1)
    kind = fem.IntegralType.interior_facet
    pairs = np.array(fem.compute_integration_domains(kind, domain.topology, facets), np.int32)
    pairs = pairs.reshape(-1, 2, 2)
    turned = ~np.isin(pairs[:, 0, 0], own[0])
    pairs[turned] = pairs[turned, ::-1]

    x = ufl.SpatialCoordinate(domain)
    speed = 4 * (x[0] - split) * (1 - x[0]) / (1 - split) ** 2
    b = ufl.as_vector([0, speed, 0][:dimension])
    h = ufl.CellDiameter(domain) / degree
    test = v[1] + ufl.dot(b, ufl.grad(v[1])) / ufl.sqrt(4 * speed**2 / h**2 + (12e-3 / h**2) ** 2)
    contact = fem.Constant(domain, 2.0)
    source = fem.Function(fem.functionspace(parts[0][0], ("DG", 0)))
    source.interpolate(lambda x: 1 + np.sin(7 * x[1]) ** 2)
    m: list[list[Any]] = [[None] * len(spaces) for _ in spaces]
    a: list[list[Any]] = [[None] * len(spaces) for _ in spaces]
    m[0][0], m[1][1] = 2 * u[0] * v[0] * dx(0), u[1] * test * dx(1)
    a[0][0] = 0.1 * ufl.dot(ufl.grad(u[0]), ufl.grad(v[0])) * dx(0)
    a[1][1] = 1e-3 * ufl.dot(ufl.grad(u[1]), ufl.grad(v[1])) * dx(1)
    a[1][1] += ufl.dot(b, ufl.grad(u[1])) * test * dx(1)
    L = [source * v[0] * dx(0), fem.Constant(domain, 0.0) * v[1] * dx(1)]
    if has_film:
        ds = ufl.ds(domain, subdomain_data=[(j, pairs[:, j].ravel()) for j in range(2)])
        along = ufl.dx(parts[2][0])
        for j in range(2):
            a[j][j] += contact * u[j] * v[j] * ds(j)
            a[j][2], a[2][j] = -contact * u[2] * v[j] * ds(j), -contact * u[j] * v[2] * ds(j)
        m[2][2] = 0.1 * u[2] * v[2] * along
        a[2][2] = (0.05 * ufl.dot(ufl.grad(u[2]), ufl.grad(v[2])) + 4 * u[2] * v[2]) * along
        L.append(0.1 * v[2] * along)
    else:
        dS = ufl.dS(domain, subdomain_data=[(0, pairs.ravel())])(0)
        for i, j in np.ndindex(2, 2):
            term = (-1) ** (i + j) * contact * u[j]("+-"[j]) * v[i]("+-"[i]) * dS
            a[i][j] = term + (a[i][j] or 0)
    inlet = fem.locate_dofs_geometrical(spaces[1], lambda x: x[1] < 1e-9)
    bcs = [fem.dirichletbc(fem.Constant(parts[1][0], 1.0), inlet, spaces[1])]
    return Materials(m, a, L, bcs, [link for _, link in parts], dx, contact, source)
