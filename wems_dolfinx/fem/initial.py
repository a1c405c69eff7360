"""Turns the argument `u0` into the first state of a run, and differentiates that."""

from __future__ import annotations

import numbers
from typing import Any

import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from ..linalg.arrays import Reals
from . import validation
from .blocks import Blocks
from .controls import Datum, Sums, among
from .factors import by_components
from .species import Species, owned_part
from .stacked import AnySystem


def initial_state(fine: AnySystem, blocks: Blocks, u0: Any) -> Reals:
    """Return the owned vector. One number serves all rows of a list too. Collective."""
    functions = [fem.Function(part.space) for part in blocks.parts]
    for function, item in zip(functions, _by_parts(blocks, u0), strict=True):
        _assign(fine, function, item)
    state = fine.from_parts(functions)
    fine.require_finite(state, "The initial state", "`u0`")
    return state


def _by_parts(blocks: Blocks, u0: Any) -> list[Any]:
    return [u0] * len(blocks.parts) if _is_number(u0) else blocks.each("u0", u0)


def initial_data(u0: Any) -> list[Datum]:
    """Return the constants and the functions of an initial state."""
    if isinstance(u0, (list, tuple)):
        return [each for item in u0 for each in initial_data(item)]
    terminals = traverse_unique_terminals(u0) if isinstance(u0, ufl.core.expr.Expr) else ()
    return [each for each in terminals if isinstance(each, (fem.Function, fem.Constant))]


def pull_back_initial(
    fine: AnySystem, blocks: Blocks, u0: Any, slopes: Reals, controls: list[Datum], sums: Sums
) -> None:
    """Turn the derivatives by the owned initial state into those by controls. Collective."""
    for part, item, own in zip(
        blocks.parts, _by_parts(blocks, u0), fine.parts_of(slopes), strict=True
    ):
        _pull_back(fine, part.space, item, own, controls, sums)


def _pull_back(
    fine: AnySystem,
    space: fem.FunctionSpace,
    u0: Any,
    slopes: Reals,
    controls: list[Datum],
    sums: Sums,
) -> None:
    """Go backwards through `_assign`, with the derivatives by the owned dofs of a space."""
    own = among(controls, initial_data(u0))
    if own and isinstance(u0, fem.Function):
        sums[u0][: len(slopes)] += slopes
    elif own and _is_number(u0):
        sums[u0][:] += slopes.sum()
    elif own and isinstance(u0, (list, tuple)):
        for j, item in enumerate(u0):
            subspace, (dofs,) = space.sub(j).collapse()
            count = Species(subspace).dofs.size_local
            _pull_back(fine, subspace, item, slopes[dofs[:count]], controls, sums)
    elif own:
        direction = fem.Function(space)
        for control in own:
            for j, derivative in enumerate(_derivatives(u0, control)):
                _assign(fine, direction, derivative)
                sums[control][j] += slopes @ owned_part(direction.x)


def _derivatives(expression: Any, control: Datum) -> list[Any]:
    """Return the derivative of an expression by each component of a constant."""
    if not isinstance(control, fem.Constant):
        raise ValueError(
            "A control is a function within an expression for `u0`. Interpolate that expression "
            "into a `Function`, and pass that as `u0` and as the control."
        )
    parts = by_components(expression, control)
    one = fem.Constant(control.ufl_domain(), 1.0)  # ties an expression of plain numbers to the mesh
    return [0.0 if isinstance(each, ufl.classes.Zero) else one * each for each in parts]


def _is_number(value: Any) -> bool:
    is_constant = isinstance(value, fem.Constant) and not value.ufl_shape
    return is_constant or isinstance(value, numbers.Real)


def _assign(fine: AnySystem, u: fem.Function, u0: Any) -> None:
    space = u.function_space
    if isinstance(u0, fem.Function):
        validation.check_function("u0", u0, space)
        count = min(len(u.x.array), len(u0.x.array))  # a constraint adds ghosts to its space
        u.x.array[:count] = u0.x.array[:count]
    elif _is_number(u0):
        u.x.array[:] = float(u0)
    elif isinstance(u0, (list, tuple)) and len(u0) == space.num_sub_spaces > 0:
        for j, item in enumerate(u0):
            subspace, dofs = space.sub(j).collapse()
            part = fem.Function(subspace)
            _assign(fine, part, item)
            u.x.array[dofs[0]] = part.x.array
    elif space.ufl_element().is_mixed:
        raise TypeError("On a mixed space, `u0` is a function, a number, or a list for its parts.")
    elif isinstance(u0, ufl.core.expr.Expr):
        validation.check_on_mesh("u0", u0, space.mesh)
        u.interpolate(fine.compiler.expression(u0, space.element.interpolation_points))
    elif callable(u0):
        with fine.comm.collective_errors():
            u.interpolate(u0)
    else:
        raise TypeError(f"`u0` is {u0!r}; give a function, a number, UFL or a callable of x.")
