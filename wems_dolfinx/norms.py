"""Norms of the difference between two fine functions, summed over the ranks."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import ufl
from dolfinx import fem

from .fine.compiler import Compiler
from .fine.validation import check_same_space
from .parallel import Team


class Errors(NamedTuple):
    """Relative errors, as fractions: in the L2 norm and in the H1 seminorm."""

    l2: float
    h1: float

    def __str__(self) -> str:
        return f"L2 {100 * self.l2:.3g} %, H1 {100 * self.h1:.3g} %"


class Norms:
    """Measures functions of one space, over the domain or where a UFL condition holds."""

    def __init__(self, space: fem.FunctionSpace, region: Any = None) -> None:
        self.function = f = fem.Function(space)
        self._team = Team.of(space.mesh.comm)
        dx = ufl.dx(space.mesh, degree=2 * space.ufl_element().degree)
        weight = 1 if region is None else ufl.conditional(region, 1.0, 0.0)
        integrands = (f * f, ufl.inner(ufl.grad(f), ufl.grad(f)))
        self._forms = [Compiler(self._team).form(weight * square * dx) for square in integrands]

    def __call__(self, values: Any = None) -> tuple[float, float]:
        """Return the L2 norm and H1 seminorm of `function`, after giving it the values if any."""
        if values is not None:
            self.function.x.array[:] = values
        l2, h1 = self._team.sum([fem.assemble_scalar(form) for form in self._forms])
        return math.sqrt(max(l2, 0.0)), math.sqrt(max(h1, 0.0))

    def density(self) -> fem.Form:
        """Return the linear form that spreads the squared H1 seminorm of `function` over dofs."""
        f, space = self.function, self.function.function_space
        dx = ufl.dx(space.mesh, degree=2 * space.ufl_element().degree)
        square = ufl.inner(ufl.grad(f), ufl.grad(f))
        return Compiler(self._team).form(square * ufl.TestFunction(space) * dx)


def ratios(error: tuple[float, float], reference: tuple[float, float]) -> Errors:
    """Divide norms. An error of zero is zero, even against a reference of zero."""
    pairs = zip(error, reference, strict=True)
    return Errors(*(e / r if r else math.inf if e else 0.0 for e, r in pairs))


def relative_errors(u: fem.Function, reference: fem.Function, region: Any = None) -> Errors:
    """Return the errors of `u` against a function of the same space. Collective.

    Args:
        u: The approximation.
        reference: The function to compare with.
        region: A UFL condition such as `x[0] > 0.9`. The error is then measured only where it
            holds, but still divided by the norm of `reference` on the whole domain. So the squares
            for `region` and `ufl.Not(region)` add up to the square of the whole error.
    """
    space = reference.function_space
    check_same_space("`u`", u.function_space, space, "`reference`")
    whole = Norms(space)
    part = whole if region is None else Norms(space, region)
    return ratios(part(u.x.array - reference.x.array), whole(reference.x.array))
