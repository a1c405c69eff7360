"""Convection-diffusion-reaction forms in UFL, with streamline upwinding (SUPG)."""

from __future__ import annotations

import numbers
from typing import Any, Literal

import numpy as np
import ufl
from dolfinx import fem
from ufl.checks import is_cellwise_constant
from ufl.domain import extract_domains

from .fem.species import has_quadrature_data
from .fem.validation import check_plain

Stabilization = Literal["auto", "supg"] | None
Expr = Any  # a UFL expression


def convection_diffusion(
    V: fem.FunctionSpace,
    *,
    diffusion: Any,
    velocity: Any,
    source: Any,
    reaction: Any = 0,
    stabilization: Stabilization = "auto",
    quadrature_degree: int | None = None,
) -> tuple[ufl.Form, ufl.Form]:
    """Return forms (a, L) for `-div(diffusion grad u) + velocity . grad u + reaction u = source`.

    Each coefficient is a number or an array of numbers, a `Constant`, a `Function` or a UFL
    expression. Boundaries without Dirichlet data have no diffusive flux; add `ds` terms to the
    forms for Neumann and Robin conditions.

    Args:
        V: A scalar Lagrange space.
        diffusion: A scalar or a matrix.
        velocity: A vector. It need not be free of divergence.
        source: A scalar.
        reaction: A scalar.
        stabilization: `"auto"` is SUPG where the cell Peclet number exceeds 1 and Galerkin
            elsewhere, `"supg"` is SUPG everywhere, and `None` is Galerkin.
        quadrature_degree: By default twice the degree of `V` plus one, which suits coefficients
            that the mesh resolves.

    Example:
        >>> import wems_dolfinx as wems
        >>> from wems_dolfinx import paper
        >>> V, bcs = paper.unit_box(2, 32)
        >>> a, L = wems.convection_diffusion(V, diffusion=0.01, velocity=(1, 0.5), source=1)
    """
    check_plain(V, "SUPG")
    diffusion, velocity = transport(V, diffusion, velocity)
    source = coefficient(V, "source", source, [()])
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    dx = _measure(V, quadrature_degree)

    lower_order = ufl.dot(velocity, ufl.grad(u))
    if not (isinstance(reaction, numbers.Real) and reaction == 0):
        lower_order += coefficient(V, "reaction", reaction, [()]) * u
    a = ufl.inner(diffusion * ufl.grad(u), ufl.grad(v)) + lower_order * v
    if (upwind := _upwind(V, diffusion, velocity, stabilization)) is None:
        return a * dx, source * v * dx

    # The second derivatives of a function of degree 1 vanish, or on distorted cells nearly so.
    residual = lower_order
    if has_quadrature_data(diffusion):  # it has no derivative, so it counts as piecewise constant
        matrix = diffusion if diffusion.ufl_shape else diffusion * ufl.Identity(len(velocity))
        residual -= ufl.inner(matrix, ufl.grad(ufl.grad(u))) * (V.ufl_element().degree > 1)
    elif V.ufl_element().degree > 1:
        residual -= ufl.div(diffusion * ufl.grad(u))
    elif not _piecewise_constant(diffusion):
        slope = ufl.div(diffusion.T) if diffusion.ufl_shape else ufl.grad(diffusion)
        residual -= ufl.dot(slope, ufl.grad(u))
    return (a + residual * upwind) * dx, source * (v + upwind) * dx


def mass_form(
    V: fem.FunctionSpace,
    *,
    diffusion: Any,
    velocity: Any,
    capacity: Any = 1,
    stabilization: Stabilization = "auto",
    quadrature_degree: int | None = None,
) -> ufl.Form:
    """Return the form of `capacity du/dt` that matches `convection_diffusion`.

    SUPG is consistent in time only if the time derivative is tested like the source, so give both
    functions the same arguments. `capacity` is a positive scalar, such as a porosity or a heat
    capacity, in any form that the other coefficients may take.

    Example:
        >>> import wems_dolfinx as wems
        >>> from wems_dolfinx import paper
        >>> V, bcs = paper.unit_box(2, 32)
        >>> m = wems.mass_form(V, diffusion=0.01, velocity=(1, 0.5), capacity=0.25)
    """
    check_plain(V, "SUPG")
    upwind = _upwind(V, *transport(V, diffusion, velocity), stabilization)
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    if isinstance(capacity, numbers.Real) and capacity <= 0:
        raise ValueError(f"`capacity` is {capacity}; it must be positive.")
    if not (isinstance(capacity, numbers.Real) and capacity == 1):
        u = coefficient(V, "capacity", capacity, [()]) * u
    return u * (v if upwind is None else v + upwind) * _measure(V, quadrature_degree)


def _crossing_rate(V: fem.FunctionSpace, velocity: Expr) -> Expr:
    """Return the speed over the distance between dofs along the flow, on cells of any shape."""
    cell = V.mesh.ufl_domain().ufl_cell()
    rates = ufl.dot(ufl.JacobianInverse(V.mesh), velocity)
    square = ufl.dot(rates, rates)
    if cell.is_simplex:  # with the last barycentric coordinate, no vertex is special
        square = (square + sum(rates[i] for i in range(len(rates))) ** 2) / 2
    return V.ufl_element().degree * ufl.sqrt(square)


def _upwind(V: fem.FunctionSpace, diffusion: Expr, velocity: Expr, stabilization: Any) -> Expr:
    """Return what SUPG adds to the test function, or None."""
    if stabilization not in ("auto", "supg", None):
        raise ValueError(f'`stabilization` is {stabilization!r}; use "auto", "supg" or None.')
    if stabilization is None:
        return None
    rate = _crossing_rate(V, velocity)
    speed2 = ufl.dot(velocity, velocity)
    along = ufl.dot(velocity, diffusion * velocity) / speed2 if diffusion.ufl_shape else diffusion
    peclet = speed2 / (2 * rate * along)
    # coth(Pe) - 1/Pe makes linear elements exact at the nodes in 1-D; it cancels badly near 0.
    weight = 1 / ufl.tanh(peclet) - 1 / peclet
    if stabilization == "supg":
        weight = ufl.conditional(peclet > 1e-3, weight, peclet / 3)
    # A zero velocity makes the Peclet number 0/0, for which every comparison is false.
    tau = ufl.conditional(peclet > (1 if stabilization == "auto" else 0), weight / (2 * rate), 0)
    return tau * ufl.dot(velocity, ufl.grad(ufl.TestFunction(V)))


def transport(V: fem.FunctionSpace, diffusion: Any, velocity: Any) -> tuple[Expr, Expr]:
    """Return the diffusion and the velocity in UFL."""
    d = V.mesh.geometry.dim
    if d == 1 and np.shape(velocity) == () and not getattr(velocity, "ufl_shape", ()):
        velocity = [velocity]
    if isinstance(diffusion, numbers.Real) and diffusion < 0:
        raise ValueError(f"`diffusion` is negative ({diffusion}); it must be positive.")
    return (
        coefficient(V, "diffusion", diffusion, [(), (d, d)]),
        coefficient(V, "velocity", velocity, [(d,)]),
    )


def coefficient(V: fem.FunctionSpace, name: str, value: Any, shapes: list[tuple]) -> Expr:
    """Return a coefficient in UFL. Numbers become constants, so that one compiled form serves."""
    if not isinstance(value, ufl.core.expr.Expr):
        try:
            if _has_ufl(value):
                value = ufl.as_tensor(value)
            else:
                array = np.array(value).astype(np.float64, casting="safe")
                if not np.isfinite(array).all():
                    raise FloatingPointError
                value = fem.Constant(V.mesh, array)
        except FloatingPointError:
            raise ValueError(f"`{name}` is {value}: NaN and infinite values cannot work.") from None
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"`{name}` is {value!r}; give real numbers, a Constant, a Function or a UFL "
                "expression."
            ) from error
    if value.ufl_shape not in shapes:
        wanted = " or ".join(map(str, shapes))
        raise ValueError(f"`{name}` has shape {value.ufl_shape}; on this mesh it needs {wanted}.")
    if not extract_domains(value):  # UFL drops a literal zero, and cannot differentiate a literal
        indices = np.ndindex(value.ufl_shape)
        literals = [float((value[i] if i else value)(())) for i in indices]
        return coefficient(V, name, np.reshape(literals, value.ufl_shape), shapes)
    return value


def _has_ufl(value: Any) -> bool:
    nested = isinstance(value, (list, tuple)) and any(map(_has_ufl, value))
    return nested or isinstance(value, ufl.core.expr.Expr)


def _piecewise_constant(expression: Expr) -> bool:
    terminals = ufl.corealg.traversal.traverse_unique_terminals(expression)
    return all(
        isinstance(t, (ufl.classes.MultiIndex, ufl.classes.Label)) or is_cellwise_constant(t)
        for t in terminals
    )


def _measure(V: fem.FunctionSpace, degree: int | None) -> ufl.Measure:
    # UFL's own estimate explodes on trigonometric coefficients and on the SUPG parameter.
    return ufl.dx(V.mesh, degree=2 * V.ufl_element().degree + 1 if degree is None else degree)
