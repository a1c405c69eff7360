"""Transport with DG and with several species, for the tests and the benchmarks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from .gallery import random_eddies

Way = Literal["blocked", "mixed", "lists"]


class Kind(NamedTuple):
    """One species. It has the value `wall` on the boundary, unless it is immobile."""

    family: str = "P"
    degree: int = 1
    diffusion: Any = 1e-2
    wall: float = 0.0
    source: Any = 0.0
    is_mobile: bool = True


class Mixture(NamedTuple):
    """The forms of `m du/dt + a u = L`, which may be lists, and their conditions."""

    m: Any
    a: Any
    L: Any
    bcs: list[fem.DirichletBC]


def upwind(u: Any, v: Any, kind: Kind, b: Any, wall: Any) -> tuple[ufl.Form, ufl.Form]:
    """Return upwind DG with interior penalties, and with weak Dirichlet data on the boundary."""
    domain = ufl.domain.extract_unique_domain(v)
    dx, ds, dS = (each(domain, degree=2 * kind.degree + 1) for each in (ufl.dx, ufl.ds, ufl.dS))
    n = ufl.FacetNormal(domain)
    leaving = ufl.max_value(ufl.dot(b, n), 0)
    a = -u * ufl.dot(b, ufl.grad(v)) * dx + leaving * u * v * ds
    a += ufl.jump(leaving * u) * ufl.jump(v) * dS
    L = ufl.max_value(-ufl.dot(b, n), 0) * wall * v * ds
    if (k := kind.diffusion) is None:
        return a, L
    penalty = (10 * kind.degree**2 or 2) * domain.topological_dimension / ufl.CellDiameter(domain)
    a += k * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx + k * penalty * u * v * ds
    a += ufl.avg(k * penalty) * ufl.jump(u) * ufl.jump(v) * dS
    for first, second in (u, v), (v, u):
        a -= ufl.dot(ufl.avg(k * ufl.grad(first)), ufl.jump(second, n)) * dS
        a -= k * ufl.dot(ufl.grad(first), n) * second * ds
    return a, L + k * wall * (penalty * v - ufl.dot(ufl.grad(v), n)) * ds


def mixture(
    domain: mesh.Mesh, way: Way | None, kinds: Sequence[Kind], b: Any, rates: dict[Any, Any]
) -> Mixture:
    """Return species in a flow, with SUPG or upwind DG. With no `way` there is one, on its own.

    Species i loses `rates[i, j]` times species j, for each such key.
    """
    elements = [basix.ufl.element(k.family, domain.basix_cell(), k.degree) for k in kinds]
    if way in ("lists", None):
        spaces = [fem.functionspace(domain, element) for element in elements]
        us, vs = list(map(ufl.TrialFunction, spaces)), list(map(ufl.TestFunction, spaces))
    else:
        blocked = basix.ufl.blocked_element(elements[0], (len(kinds),))
        element = blocked if way == "blocked" else basix.ufl.mixed_element(elements)
        V = fem.functionspace(domain, element)
        spaces = [V.sub(j) for j in range(len(kinds))]
        us, vs = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    dx = ufl.dx(domain, degree=2 * max(kind.degree for kind in kinds))
    m: list[list[Any]] = [[None] * len(kinds) for _ in kinds]
    a: list[list[Any]] = [[None] * len(kinds) for _ in kinds]
    L, bcs = [], []
    for i, (kind, u, v) in enumerate(zip(kinds, us, vs, strict=True)):
        test, own, load = v, 0, 0
        wall = fem.Constant(domain, kind.wall)
        if kind.is_mobile and kind.family == "DG":
            own, load = upwind(u, v, kind, b, wall)
        elif kind.is_mobile:
            h = ufl.CellDiameter(domain) / kind.degree
            tau = 1 / ufl.sqrt(4 * ufl.dot(b, b) / h**2 + (12 * kind.diffusion / h**2) ** 2)
            test = v + tau * ufl.dot(b, ufl.grad(v))
            own = kind.diffusion * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx
            own += ufl.dot(b, ufl.grad(u)) * test * dx
            bcs.append(fem.dirichletbc(wall, boundary_dofs(spaces[i]), spaces[i]))
        m[i][i], a[i][i] = u * test * dx, own or None
        for j in (j for j in range(len(kinds)) if (i, j) in rates):
            a[i][j] = _constant(domain, rates[i, j]) * us[j] * test * dx + (a[i][j] or 0)
        L.append(_constant(domain, kind.source) * test * dx + load)
    if way == "lists":
        return Mixture(m, a, L, bcs)
    mass, rest = (sum(form for row in rows for form in row if form) for rows in (m, a))
    return Mixture(mass, rest, sum(L), bcs)


def _constant(domain: mesh.Mesh, value: Any) -> Any:
    return fem.Constant(domain, value) if isinstance(value, float) else value


def boundary_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """Return those of a space or a subspace."""
    dim = space.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(space.mesh, dim, lambda x: np.full(x.shape[1], True))
    return fem.locate_dofs_topological(space, dim, facets)


def _stirred_box(dimension: int, cells: int) -> tuple[mesh.Mesh, fem.Function]:
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    domain = create(MPI.COMM_WORLD, *[cells] * dimension)
    return domain, random_eddies(domain, 0)


def broken_eddies(dimension: int, cells: int) -> Mixture:
    """Return a source of 1 in random eddies with a diffusion of 1e-5, by DG1 on simplices."""
    domain, b = _stirred_box(dimension, cells)
    return mixture(domain, None, [Kind("DG", 1, fem.Constant(domain, 1e-5), source=1.0)], b, {})


def stiff_chain(dimension: int, cells: int) -> Mixture:
    """Return three species in the same eddies, on a blocked space.

    The first decays at a rate of 1 into the second, which trades with the third at 1e6 and 2e6.
    """
    domain, b = _stirred_box(dimension, cells)
    kinds = [Kind(diffusion=fem.Constant(domain, k)) for k in (1e-5, 2e-5, 5e-5)]
    kinds[0] = kinds[0]._replace(source=1.0)
    rates = {(0, 0): 1.0, (1, 0): -1.0, (1, 1): 1e6, (2, 1): -1e6, (1, 2): -2e6, (2, 2): 2e6}
    return mixture(domain, "blocked", kinds, b, rates)
