"""A boundary layer whose solution is known, for the tests and the benchmarks."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh


class Layer:
    """A solution that vanishes on the boundary of the unit box, with a layer at x = 1.

    Attributes:
        eps, b, f: The diffusion, the velocity and the source.
        u: The solution.
    """

    def __init__(self, domain: mesh.Mesh, eps: float) -> None:
        x = ufl.SpatialCoordinate(domain)
        self.eps = fem.Constant(domain, eps)
        self.b = fem.Constant(domain, np.eye(len(x))[0])
        self.u = x[0] * (1 - ufl.exp((x[0] - 1) / self.eps))
        for axis in range(1, len(x)):
            self.u *= ufl.sin(ufl.pi * x[axis])
        self.f = -self.eps * ufl.div(ufl.grad(self.u)) + ufl.dot(self.b, ufl.grad(self.u))

    def galerkin(self, V: fem.FunctionSpace, test: Any = None, dx: Any = None) -> tuple[Any, Any]:
        """Return the forms. `test` takes the test function's place in all but the diffusion."""
        u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), dx or ufl.dx(degree=5)
        test = v if test is None else test
        a = self.eps * ufl.dot(ufl.grad(u), ufl.grad(v)) + ufl.dot(self.b, ufl.grad(u)) * test
        return a * dx, self.f * test * dx


def true_errors(u: Any, exact: Any, degree: int = 8) -> np.ndarray:
    """Return the relative errors in L2 and in H1, by a quadrature of that degree. Collective."""
    fields = u - exact, exact, ufl.grad(u - exact), ufl.grad(exact)
    forms = fem.form([ufl.inner(each, each) * ufl.dx(degree=degree) for each in fields])
    squares = forms[0].mesh.comm.allreduce(np.array(list(map(fem.assemble_scalar, forms))))
    return np.sqrt(squares[::2] / squares[1::2])
