"""Problems in 3-D as users bring them: no two coarse cells alike, flat cells, or anisotropy."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.ndimage import gaussian_filter
from scipy.special import ndtr

from support.gallery import Case, case_of, field, fixed


def duct(degree: int, cells: int) -> Case:
    """Return a dye in a square duct, four widths long, with that many cells across.

    The flow is Poiseuille's with a swirl, of speed 1, and the diffusion 1e-4. The inner vertices of
    the tetrahedra are moved at random, by up to a fifth of a cell along each axis.
    """
    domain = mesh.create_box(MPI.COMM_WORLD, [(0, 0, 0), (4, 1, 1)], (4 * cells, cells, cells))
    x = domain.geometry.x
    lattice = np.rint(cells * x).astype(int)
    shape = 4 * cells + 1, cells + 1, cells + 1
    shifts = np.random.default_rng(0).uniform(-0.2, 0.2, (*shape, 3))[*lattice.T]
    x += shifts / cells * ((lattice > 0) & (lattice + 1 < shape))

    def flow(x: np.ndarray) -> np.ndarray:
        y, z = np.pi * x[1:]
        along = 16 * x[1] * (1 - x[1]) * x[2] * (1 - x[2])
        return np.array([along, np.sin(y) ** 2 * np.sin(2 * z), -np.sin(2 * y) * np.sin(z) ** 2])

    V = fem.functionspace(domain, ("Lagrange", degree))
    dye = fem.Function(V)
    _, y, z = V.tabulate_dof_coordinates().T
    dye.x.array[:] = np.exp(-40 * ((y - 0.35) ** 2 + (z - 0.5) ** 2))
    inlet = fem.dirichletbc(dye, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9))
    return case_of(V, [inlet], 1e-4, field(domain, ("Lagrange", 1, (3,)), flow), 0.0)


def layers(contrast: float, cells: int) -> Case:
    """Return the pressure in a slab ten times wider than thick, between 1 and 0 at two sides.

    The logarithm of the conductivity is spread evenly over the contrast, in thin random layers.
    """
    corners = [(0, 0, 0), (10, 10, 1)]
    domain = mesh.create_box(MPI.COMM_WORLD, corners, [cells] * 3, mesh.CellType.hexahedron)
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(64, 64, 64)), (8, 8, 1))
    values = contrast ** ndtr(noise / noise.std())
    K = field(domain, ("DG", 0), lambda x: values[*(64 * x.T / corners[1]).T.astype(int)])
    V = fem.functionspace(domain, ("Lagrange", 1))
    bcs = [fixed(V, 1.0, lambda x: x[0] < 1e-9), fixed(V, 0.0, lambda x: x[0] > 10 - 1e-9)]
    return case_of(V, bcs, K, (0.0, 0.0, 0.0), 0.0)


def anisotropy(ratio: float, cells: int, axis: tuple[float, ...] = (0, 0, 1)) -> Case:
    """Return a diffusion `ratio` times larger along an axis, on tetrahedra, held at x = 0."""
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    K = fem.Constant(domain, np.eye(3) + (ratio - 1) * np.outer(axis, axis) / np.dot(axis, axis))
    _, y, z = ufl.SpatialCoordinate(domain)
    return case_of(V, [fixed(V, 0.0, lambda x: x[0] < 1e-9)], K, (0.0, 0.0, 0.0), 1 + y * z)
