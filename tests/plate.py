"""A steady problem whose data are all arrays, and its errors against an LU solve."""

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx.multiscale.coarse_solver import DIRECT

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from helpers import COMM, box

ROUNDING = 1e-13


class Plate:
    """`-div(k grad u) + speed du/dx + c u = f`, with `penalty (u - g)` leaving through the walls.

    `k`, `c`, `f` and `penalty` have a value for each cell, whose midpoints are `x`. `g` has one for
    each dof, at `points`. It also gives the Dirichlet data on the left and right, in `bcs`.
    """

    def __init__(self, n=48, cell="quadrilateral", degree=1):
        V = box(cell, n, degree)
        Q = fem.functionspace(V.mesh, ("DG", 0))
        self.n = n
        self.x = Q.tabulate_dof_coordinates().T[: V.mesh.geometry.dim]
        self.points = V.tabulate_dof_coordinates().T
        k, c, f, penalty, weight = (fem.Function(Q) for _ in range(5))
        g, w = fem.Function(V), fem.Function(V)
        self.k, self.c, self.f, self.penalty, self.g = (e.x.array for e in (k, c, f, penalty, g))
        self.k[:] = 1.0
        self.speed = fem.Constant(V.mesh, 0.0)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        inside = k * ufl.inner(ufl.grad(u), ufl.grad(v)) + (self.speed * u.dx(0) + c * u) * v
        self.a = inside * ufl.dx + penalty * u * v * ufl.ds
        self.L = f * v * ufl.dx + penalty * g * v * ufl.ds
        ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[0] - 0.5), 0.5))
        self.bcs = [fem.dirichletbc(g, ends)]
        pivoted = DIRECT | {"mat_mumps_cntl_1": 1.0}  # by default MUMPS can be the less exact one
        # DOLFINx leaves the options behind, so they get a prefix that no other test has.
        self._lu = LinearProblem(self.a, self.L, petsc_options=pivoted, petsc_options_prefix="pv_")
        slope = ufl.inner(ufl.grad(w), ufl.grad(w))
        self._forms = fem.form([each * ufl.dx for each in (w**2, slope, weight**2 * slope, w)])
        self._w = w.x.array
        self._weight = weight.x.array

    def problem(self, **options):
        return wems.MultiscaleProblem(self.a, self.L, bcs=self.bcs, **options)

    def ring(self, center, inner, outer):
        """Flag the cells between two boxes, whose half widths are counted in cells."""
        distance = self.n * np.abs(self.x.T - center[: len(self.x)]).max(axis=1)
        return (inner <= distance) & (distance < outer)

    def reference(self):
        self._lu.bcs = self.bcs
        return self._lu.solve()

    def errors(self, u):
        """Return the relative errors in L2, against the variation, in H1 and in the flux."""
        right = self.reference().x.array
        unit = largest(right)
        self._weight[:] = self.k / largest(self.k)
        mean = self._integrals(right / unit)[3]
        errors = self._integrals((u.x.array - right) / unit)[:3]
        return np.sqrt(errors / self._integrals(right / unit - mean)[:3])

    def assert_as_exact_as_lu(self, u):
        """Rounding blurs any solution: by its contrast, times its size over its variation."""
        right = self.reference().x.array
        highest = COMM.allreduce(right.max(initial=-np.inf), MPI.MAX)
        weakest = max(largest(1 / self.k), 0 if self.bcs else 1 / largest(self.penalty))
        contrast = largest(self.k) * weakest
        offset = largest(right) / largest(right - highest)
        assert max(self.errors(u)) < 1e-10 + ROUNDING * contrast * offset

    def _integrals(self, values):
        self._w[:] = values
        return COMM.allreduce(np.array([fem.assemble_scalar(form) for form in self._forms]))


def largest(values):
    return COMM.allreduce(np.abs(values).max(initial=0.0), MPI.MAX)
