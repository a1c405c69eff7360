"""Norms of fine functions, summed over the ranks."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ..kernels.arrays import Block
from .compiler import Compiler
from .system import FineSystem


class Errors(NamedTuple):
    """Relative errors, as fractions: in the L2 norm and in the H1 seminorm."""

    l2: float
    h1: float

    def __str__(self) -> str:
        return f"L2 {100 * self.l2:.3g} %, H1 {100 * self.h1:.3g} %"


class Norms:
    """Measures functions of one space, over the domain or where a UFL condition holds.

    A function is given by its values at the owned dofs. All methods are collective.
    """

    def __init__(self, space: fem.FunctionSpace, region: Any = None) -> None:
        self._fine, self._function = FineSystem(space), fem.Function(space)
        self._compiler = Compiler(self._fine.comm)
        self._dx = ufl.dx(space.mesh, degree=2 * space.ufl_element().degree)
        f, weight = self._function, 1 if region is None else ufl.conditional(region, 1.0, 0.0)
        self._slope2 = ufl.inner(ufl.grad(f), ufl.grad(f))
        self._forms = [self._compiler.form(weight * s * self._dx) for s in (f * f, self._slope2)]

    def __call__(self, owned: np.ndarray) -> tuple[float, float]:
        """Return the L2 norm and the H1 seminorm."""
        self._fine.store(owned, self._function)
        l2, h1 = self._fine.comm.sum([fem.assemble_scalar(form) for form in self._forms])
        return math.sqrt(max(l2, 0.0)), math.sqrt(max(h1, 0.0))

    def density(self, owned: Block) -> Block:
        """Return the square of the H1 seminorm, spread over the owned dofs."""
        self._fine.store(owned, self._function)
        return self._fine.vector(self._density)

    @functools.cached_property
    def _density(self) -> fem.Form:
        return self._compiler.form(self._slope2 * ufl.TestFunction(self._fine.space) * self._dx)


def ratios(error: tuple[float, float], reference: tuple[float, float]) -> Errors:
    """Divide norms. An error of zero is zero, even against a reference of zero."""
    pairs = zip(error, reference, strict=True)
    return Errors(*(e / r if r else math.inf if e else 0.0 for e, r in pairs))
