"""A theta scheme as users write it, stepped by our solver and by LU side by side."""

import wems_dolfinx as wems
from wems_dolfinx.fem.system import FineSystem
from wems_dolfinx.multiscale.coarse_solver import DIRECT

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from helpers import COMM, box, dirichlet, field
from plate import largest

DEFAULTS = {
    **{"dt": 0.01, "theta": 1.0, "diffusion": 0.01, "lens": 1.0, "speed": 1.0, "supg": 1.0},
    **{"source": 0.0, "inflow": 0.0, "decay": 0.0, "offset": 0.0, "unit": 1.0},
}


class Theta:
    """A hill in an eddy, held at x = 0. All parameters are constants, so that it compiles once.

    `old` is our state, and `right` that of the loop with LU.
    """

    def __init__(self, cell, n, degree=1, options=None, **values):
        self.V = V = box(cell, n, degree)
        d, x = V.mesh.geometry.dim, ufl.SpatialCoordinate(V.mesh)
        self.c = c = {name: fem.Constant(V.mesh, value) for name, value in DEFAULTS.items()}
        self.level = fem.Constant(V.mesh, 0.0)
        self.set(**values)
        self.old = field(V, lambda x: np.exp(-30 * ((x[:d] - 0.35) ** 2).sum(axis=0)))
        self.old.x.array[:] = (self.old.x.array + c["offset"].value) * c["unit"].value
        self.old.x.scatter_forward()
        s, t = x[0], x[d - 1]
        eddy = [4 * s * (1 - s) * (1 - 2 * t), -4 * t * (1 - t) * (1 - 2 * s)]
        b = c["speed"] * ufl.as_vector([1.0] if d == 1 else [eddy[0], *[0] * (d - 2), eddy[1]])
        inside = field(
            fem.functionspace(V.mesh, ("DG", 0)), lambda x: (abs(x[:d] - 0.6) < 0.12).all(axis=0)
        )
        k = c["diffusion"] * (1 + (c["lens"] - 1) * inside)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        middle = c["theta"] * u + (1 - c["theta"]) * self.old
        rest = (u - self.old) / c["dt"] + ufl.dot(b, ufl.grad(middle)) + c["decay"] * middle
        rest -= c["unit"] * (c["source"] * x[0] + c["decay"] * c["offset"])
        h = ufl.CellDiameter(V.mesh)
        tau = c["supg"] / ufl.sqrt(1 + 4 * ufl.dot(b, b) / h**2 + (12 * k / h**2) ** 2)
        F = rest * (v + tau * ufl.dot(b, ufl.grad(v))) + k * ufl.dot(ufl.grad(middle), ufl.grad(v))
        self.a, self.L = ufl.system(F * ufl.dx(degree=2 * degree))
        self.bcs = [dirichlet(V, self.level, lambda x: x[0] == 0)]
        self.problem = wems.MultiscaleProblem(self.a, self.L, bcs=self.bcs, **options or {})
        lu = DIRECT if COMM.size > 1 else {"ksp_type": "preonly", "pc_type": "lu"}
        self.lu = LinearProblem(self.a, self.L, petsc_options=lu, petsc_options_prefix="theta_")
        self.lu.bcs = self.bcs
        self.right = self.old.x.array.copy()
        self._w = w = fem.Function(V)
        self._square = fem.form(w**2 * ufl.dx)
        self.blur = 0.0  # what rounding may have added up to, in L2

    def set(self, **values):
        for name, value in values.items():
            self.c[name].value = value
        self.level.value = self.c["unit"].value * (self.c["offset"].value + self.c["inflow"].value)

    def norm(self, values):
        """Return that of L2, in the loop's unit."""
        self._w.x.array[:] = values / self.c["unit"].value
        return np.sqrt(COMM.allreduce(fem.assemble_scalar(self._square)))

    @property
    def rounding(self):
        """The most by which two exact solves of a step may differ, relative to their size."""
        length = self.c["dt"].value * max(self.c["diffusion"].value, 0.1)  # in times of transport
        return 1e-11 * self.c["lens"].value * max(length, 1.0)

    def follow(self, steps, every=1, change=lambda step: {}):
        """Take steps. Now and then, check both the step by itself and the sum of the errors."""
        state = self.old.x.array
        for step in range(1, steps + 1):
            self.set(**change(step))
            own = self.lu.solve().x.array.copy() if step % every == 0 else None
            found = self.problem.solve().x.array
            state[:] = self.right
            self.right = self.lu.solve().x.array.copy()
            state[:] = found
            self.blur += self.rounding * largest(self.right) / self.c["unit"].value
            if own is not None:
                assert largest(found - own) <= self.rounding * largest(own), step
                assert self.norm(found - self.right) <= self.blur, step


def assembled(problem, monkeypatch):
    """Return a list that gets an item whenever the problem assembles its load."""
    found, vector = [], FineSystem.vector

    def counted(fine, form):
        found.extend([form] * (form is problem.L))
        return vector(fine, form)

    monkeypatch.setattr(FineSystem, "vector", counted)
    return found
