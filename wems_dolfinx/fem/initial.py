"""Turns the argument `u0` into the first state of a run."""

from __future__ import annotations

import numbers
from typing import Any

import ufl
from dolfinx import fem

from ..linalg.arrays import Reals
from . import validation
from .blocks import Blocks
from .system import FineSystem


def initial_state(fine: FineSystem, blocks: Blocks, u0: Any) -> Reals:
    """Return the owned vector. One number serves all rows of a list too. Collective."""
    functions = [fem.Function(part.space) for part in blocks.parts]
    items = [u0] * len(functions) if _is_number(u0) else blocks.each("u0", u0)
    for function, item in zip(functions, items, strict=True):
        _assign(fine, function, item)
    state = fine.from_parts(functions)
    fine.require_finite(state, "The initial state", "`u0`")
    return state


def _is_number(value: Any) -> bool:
    is_constant = isinstance(value, fem.Constant) and not value.ufl_shape
    return is_constant or isinstance(value, numbers.Real)


def _assign(fine: FineSystem, u: fem.Function, u0: Any) -> None:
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
