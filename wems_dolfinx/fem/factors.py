"""Scalar expressions of constants, which are evaluated without any assembly."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl
from scipy import special
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, extract_type, strip_variables
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from .rewriting import by_constant

Expr = Any  # a UFL expression
# UFL's own evaluation raises where the compiled form goes on with an infinity, as NumPy does.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name.lower()) for name in ("Abs", "Sqrt", "Exp", "Power", "Conj", "Real")},
    **{name: getattr(np, name.lower()) for name in ("Sin", "Cos", "Tan", "Sinh", "Cosh", "Tanh")},
    **{name: getattr(np, name.lower()) for name in ("Asin", "Acos", "Atan", "Atan2")},
    **{name: getattr(operator, name.lower()) for name in ("EQ", "NE", "LT", "LE", "GT", "GE")},
    **{"Sum": np.add, "Product": np.multiply, "Division": np.divide, "Ln": np.log},
    **{"Erf": special.erf, "BesselJ": special.jv, "BesselY": special.yv},
    **{"MinValue": np.fmin, "MaxValue": np.fmax, "Conditional": np.where},
    **{"AndCondition": np.logical_and, "OrCondition": np.logical_or},
    "NotCondition": np.logical_not,
}


_LEAVES = (ufl.Constant, classes.ConstantValue, classes.MultiIndex)


class Factor:
    """A scalar expression of constants.

    Attributes:
        constants: Those that it has.
    """

    def __init__(self, expression: Expr) -> None:
        self._expression = _unrolled(expression)
        self.constants = sorted(
            extract_type(self._expression, ufl.Constant), key=ufl.Constant.count
        )

    def __call__(self, substitutes: Mapping[Any, Any] | None = None) -> float:
        """Return the value for the constants or their substitutes, or NaN where it is undefined."""
        values = {each: substitutes[each].value for each in self.constants} if substitutes else {}
        return float(self.at(values))

    def at(self, values: Mapping[Any, np.ndarray]) -> Any:
        """Return the value for some values of constants. A last, further axis runs over cases."""
        with np.errstate(all="ignore"):
            return _value(self._expression, values)

    def derivatives(self, constant: ufl.Constant) -> list[Factor]:
        """Return the derivative by each component of a constant."""
        return [Factor(strip_variables(each)) for each in by_components(self._expression, constant)]


def by_components(expression: Expr, constant: ufl.Constant) -> list[Expr]:
    """Return the derivative of an expression by each component of a constant, in flat order."""
    slopes = by_constant(expression, constant)
    whole = (slice(None),) * len(expression.ufl_shape)
    return [slopes[*whole, *j] if j else slopes for j in np.ndindex(constant.ufl_shape)]


def _unrolled(expression: Expr) -> Expr:
    return expand_indices(expand_derivatives(expression))


def _value(node: Expr, values: Mapping[Any, np.ndarray]) -> Any:
    if isinstance(node, ufl.Constant):
        return values.get(node, node.value)
    if isinstance(node, classes.ConstantValue):
        return float(node)
    if isinstance(node, classes.Indexed):
        return _value(node.ufl_operands[0], values)[tuple(map(int, node.ufl_operands[1]))]
    return _OPERATIONS[type(node).__name__](*(_value(each, values) for each in node.ufl_operands))


def is_factor(expression: Expr) -> bool:
    """Return whether an expression is a scalar that a `Factor` can evaluate."""
    if expression.ufl_shape or expression.ufl_free_indices:
        return False
    terminals = traverse_unique_terminals(expression)
    return all(isinstance(t, (*_LEAVES, classes.Label)) for t in terminals) and all(
        isinstance(node, (*_LEAVES, classes.Indexed)) or type(node).__name__ in _OPERATIONS
        for node in unique_pre_traversal(_unrolled(expression))
    )
