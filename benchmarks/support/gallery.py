"""Hard problems on which the tests and the benchmarks check the promise of `tol`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx.demo import channel
from wems_dolfinx.paper import EXAMPLES, unit_box

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.ndimage import gaussian_filter

FLOWS = ("diagonal", "cellular", "rotating", "random")


class Case(NamedTuple):
    """The forms, the conditions, and the diffusion that defines the flux."""

    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]
    diffusion: Any

    def errors(self, u: fem.Function, reference: fem.Function) -> list[float]:
        """Return the relative errors in L2, in H1 and in the flux, by DOLFINx's assembler alone."""
        space, error = reference.function_space, reference.copy()
        error.x.array[:] -= u.x.array
        dx = ufl.dx(space.mesh, degree=2 * space.ufl_element().degree)

        def norms(f: fem.Function) -> np.ndarray:
            parts = f, ufl.grad(f), self.diffusion * ufl.grad(f)
            squares = [fem.assemble_scalar(fem.form(ufl.inner(p, p) * dx)) for p in parts]
            return np.sqrt(space.mesh.comm.allreduce(np.array(squares)))

        return (norms(error) / norms(reference)).tolist()


def case_of(V: fem.FunctionSpace, bcs: list, diffusion: Any, velocity: Any, source: Any) -> Case:
    """Return the case with these coefficients, and SUPG where it is needed."""
    if isinstance(diffusion, float):
        diffusion = fem.Constant(V.mesh, diffusion)
    a, L = wems.convection_diffusion(V, diffusion=diffusion, velocity=velocity, source=source)
    return Case(a, L, bcs, diffusion)


def fixed(V: fem.FunctionSpace, value: float, where: Callable[[Any], Any]) -> fem.DirichletBC:
    """Return a constant Dirichlet value at the dofs whose points `where` flags."""
    return fem.dirichletbc(value, fem.locate_dofs_geometrical(V, where), V)


def field(domain: mesh.Mesh, element: tuple, formula: Callable[[Any], Any]) -> fem.Function:
    """Return the interpolant of a formula, in a Lagrange space that may be discontinuous."""
    function = fem.Function(fem.functionspace(domain, element))
    # `interpolate` evaluates a dof once for each cell, which takes more memory than a solve.
    points = function.function_space.tabulate_dof_coordinates().T
    function.x.array[:] = np.transpose(formula(points)).ravel()
    return function


def example(name: str, cells: int) -> Case:
    """Return one of the paper's examples."""
    V, bcs = unit_box(EXAMPLES[name].dimension, cells)
    return Case(*EXAMPLES[name].forms(V), bcs, EXAMPLES[name].coefficients(V)["diffusion"])


def random_eddies(domain: mesh.Mesh, seed: int) -> fem.Function:
    """Return the curl of a dozen sine modes, with wave numbers up to 6 pi and speeds near 1."""
    d, random = domain.geometry.dim, np.random.default_rng(seed)
    waves = np.pi * random.integers(1, 7, (12, d))
    amplitudes = (
        random.normal(size=(12, d * (d - 1) // 2)) / np.linalg.norm(waves, axis=1)[:, None] / 2
    )

    def curl(x: np.ndarray) -> np.ndarray:
        b = np.zeros((d, x.shape[1]))
        for k, strengths in zip(waves, amplitudes, strict=True):
            sines, cosines = np.sin(k[:, None] * x[:d]), np.cos(k[:, None] * x[:d])
            slope = [k[i] * cosines[i] * np.delete(sines, i, 0).prod(axis=0) for i in range(d)]
            for i, strength in enumerate(strengths):
                b[i] += strength * slope[(i + 1) % d]
                b[(i + 1) % d] -= strength * slope[i]
        return b

    return field(domain, ("Lagrange", 1, (d,)), curl)


def flow(name: str, eps: float, cells: int, dimension: int = 2) -> Case:
    """Return a source of 1 in a box with zero walls, and one of `FLOWS`; in 3-D the random one."""
    V, bcs = unit_box(dimension, cells)
    x = ufl.SpatialCoordinate(V.mesh)
    s, t = 4 * ufl.pi * x[0], 4 * ufl.pi * x[1]
    formulas = {
        "diagonal": (1.0, 1.0),
        "cellular": (ufl.sin(s) * ufl.cos(t), -ufl.cos(s) * ufl.sin(t)),
        "rotating": (0.5 - x[1], x[0] - 0.5),
    }
    return case_of(
        V, bcs, eps, random_eddies(V.mesh, 0) if name == "random" else formulas[name], 1.0
    )


def flat_cells(cells: int) -> Case:
    """Return a plume in (0, 60) x (-5, 5), on cells that get very flat towards its axis."""
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, -1), (60, 1)], (cells, 2 * cells))
    domain.geometry.x[:, 1] = 5 * np.sinh(6 * domain.geometry.x[:, 1]) / np.sinh(6)
    V, (x, y) = fem.functionspace(domain, ("Lagrange", 1)), ufl.SpatialCoordinate(domain)
    inlet = fixed(V, 0.0, lambda x: np.isclose(x[0], 0))
    return case_of(V, [inlet], 0.1, (1.0, 0.0), ufl.exp(-((x - 10) ** 2 + y**2) / 0.25))


def cylinder(size: float) -> Case:
    """Return a hot cylinder in potential flow, with cells that grow 100-fold from that size."""

    def sizes(x: float, y: float) -> float:
        return size * min(1 + 99 * max(np.hypot(x, y) - 0.5, 0) / 20, 100)

    domain = channel((-10, -10, 30, 10), [(0, 0, 0.5)], sizes)[0]
    V, (x, y) = fem.functionspace(domain, ("Lagrange", 1)), ufl.SpatialCoordinate(domain)
    inlet = fixed(V, 0.0, lambda x: np.isclose(x[0], -10))
    hot = fixed(V, 1.0, lambda x: np.isclose(np.hypot(x[0], x[1]), 0.5))
    r4 = (x**2 + y**2) ** 2
    return case_of(V, [inlet, hot], 1e-3, (1 - (x**2 - y**2) / (4 * r4), -x * y / (2 * r4)), 0.0)


def hemker(cells: int) -> Case:
    """Return the Hemker problem at eps = 1e-4, with about that many cells across."""
    import hemker as demo

    domain = demo.channel(cells)
    return Case(*demo.hemker(domain, 1e-4), fem.Constant(domain, 1e-4))


def smith_hutton(eps: float, cells: int) -> Case:
    """Return the Smith-Hutton problem."""
    import smith_hutton as demo

    a, L, bcs = demo.smith_hutton(cells, eps)
    return Case(a, L, bcs, fem.Constant(a.ufl_domain(), eps))


def rock(domain: mesh.Mesh, contrast: float, seed: int) -> fem.Function:
    """Return a coefficient on the unit box that is 1, and `contrast` in random winding lenses."""
    d = domain.geometry.dim
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=(64,) * d), (4, 1.5, 2)[:d])
    lenses = np.where(noise > 0.4 * noise.std(), contrast, 1.0)
    return field(domain, ("DG", 0), lambda x: lenses[*np.clip(64 * x[:d], 0, 63).astype(int)])


def darcy(contrast: float, cells: int) -> Case:
    """Return the pressure in a rock with lenses, between 1 at x = 0 and 0 at x = 1."""
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, cells, cells), ("Lagrange", 1))
    bcs = [
        fixed(V, 1.0, lambda x: np.isclose(x[0], 0)),
        fixed(V, 0.0, lambda x: np.isclose(x[0], 1)),
    ]
    return case_of(V, bcs, rock(V.mesh, contrast, 1), (0.0, 0.0), 0.0)


def spiral(cells: int) -> Case:
    """Return a flow along a thin channel of three turns, which fills a tenth of its box."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 150 * cells, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    inlet = fixed(V, 1.0, lambda x: np.isclose(x[0], 0))
    along, across = domain.geometry.x[:, :2].T.copy()
    radius, angle = 1 + 3 * along + 0.15 * across, 6 * np.pi * along
    domain.geometry.x[:, :2] = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    x, y = ufl.SpatialCoordinate(domain)
    r, pitch = ufl.sqrt(x**2 + y**2), 1 / (2 * np.pi)
    return case_of(
        V, [inlet], 1e-3, ((pitch * x / r - y) / r, (pitch * y / r + x) / r), ufl.sin(5 * x)
    )


def random_case(cell: str, seed: int, scale: int = 1) -> Case:
    """Return a graded and warped mesh with a random flow, contrast, source and inflow."""
    random, kind = np.random.default_rng(seed), getattr(mesh.CellType, cell)
    d = mesh.cell_dim(kind)
    counts = scale * random.integers(*((6, 60) if d == 2 else (4, 13)), size=d)
    domain = (mesh.create_unit_square if d == 2 else mesh.create_unit_cube)(
        MPI.COMM_WORLD, *counts, kind
    )
    V = fem.functionspace(domain, ("Lagrange", 1))
    inflow = fem.Function(V)
    inflow.interpolate(lambda x: np.sin(9 * x[1] + seed))
    walls = (lambda x: x[0] < 1e-9, lambda x: (abs(x[:d] - 0.5) > 0.5 - 1e-9).any(axis=0))
    bcs = [fem.dirichletbc(inflow, fem.locate_dofs_geometrical(V, walls[random.integers(2)]))]

    x = domain.geometry.x[:, :d]
    x **= random.uniform(1, 2.5, d)
    x += random.uniform(0, 0.1) * np.sin(np.pi * x) * np.cos(3 * np.roll(x, 1, axis=1))
    diffusion = rock(domain, 10 ** random.uniform(0, 6), seed)
    diffusion.x.array[:] *= 10 ** random.uniform(-7, -1)
    source = field(domain, ("Lagrange", 1), lambda x: (seed % 3) * np.cos(5 * x[0] * x[1]))
    return case_of(V, bcs, diffusion, random_eddies(domain, seed), source)
