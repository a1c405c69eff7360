"""Splits a linear form into terms `g * L_g`, where g depends on constants only.

Each `L_g` is then assembled once, so that a step under a load like `sin(t) * f` needs no assembly.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import special
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..linalg.arrays import Block
from .dolfinx_internals import Compiled, with_data
from .rewriting import assemble_alike, perturbed_copies, self_contained
from .system import FineSystem

Expr = Any  # a UFL expression
_ONE = ufl.as_ufl(1)
_MOST_TERMS = 64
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
    """A scalar expression of constants, which is evaluated without any assembly."""

    def __init__(self, expression: Expr) -> None:
        self._expression = _unrolled(expression)

    def __call__(self, substitutes: Mapping[Any, Any] | None = None) -> float:
        """Return the current value, or NaN where it is undefined."""
        with np.errstate(all="ignore"):
            return float(_value(self._expression, substitutes or {}))


def _unrolled(expression: Expr) -> Expr:
    return expand_indices(expand_derivatives(expression))


def _value(node: Expr, substitutes: Mapping[Any, Any]) -> Any:
    if isinstance(node, ufl.Constant):
        return substitutes.get(node, node).value
    if isinstance(node, classes.ConstantValue):
        return float(node)
    if isinstance(node, classes.Indexed):
        return _value(node.ufl_operands[0], substitutes)[tuple(map(int, node.ufl_operands[1]))]
    return _OPERATIONS[type(node).__name__](
        *(_value(each, substitutes) for each in node.ufl_operands)
    )


def separate(
    written: Compiled, constants: Collection[fem.Constant], fine: FineSystem
) -> list[tuple[Factor, Compiled]]:
    """Return factors and forms whose products sum to a linear form. Collective.

    Each factor has some of the given constants. The result is compared with the form as written,
    and if the two differ, it is that form alone.
    """
    form = written.source
    whole = [(Factor(_ONE), written)]
    groups: dict[Expr, list[ufl.Integral]] = {}
    for integral in self_contained(form).integrals() if constants else ():
        for factor, rest in _split(integral.integrand(), set(constants)).items():
            groups.setdefault(factor, []).append(integral.reconstruct(integrand=rest))
    if set(groups) <= {_ONE}:
        return whole
    terms = [(Factor(g), fine.compiler.form(ufl.Form(parts))) for g, parts in groups.items()]
    copies = perturbed_copies([*form.constants(), *form.coefficients()])

    def vector(compiled: Compiled) -> Block:
        return fine.vector(with_data(compiled, copies))

    def by_terms() -> Block:
        return np.sum([factor(copies) * vector(part) for factor, part in terms], axis=0)

    return terms if assemble_alike(fine.comm, lambda: vector(written), by_terms) else whole


def _split(expression: Expr, constants: set[fem.Constant]) -> dict[Expr, Expr]:
    """Return {factor: rest} such that the expression is the sum of the products."""
    if _is_factor(expression, constants):
        return {expression: _ONE}
    operands = expression.ufl_operands
    if isinstance(expression, classes.Conj):  # all numbers are real
        return _split(operands[0], constants)
    if isinstance(expression, classes.Sum):
        pairs = [pair for operand in operands for pair in _split(operand, constants).items()]
    elif isinstance(expression, classes.Product):
        left, right = (_split(each, constants) for each in operands)
        pairs = [(f * g, classes.Product(r, s)) for f, r in left.items() for g, s in right.items()]
    elif isinstance(expression, classes.Division) and _is_factor(operands[1], constants):
        pairs = [
            (factor / operands[1], rest) for factor, rest in _split(operands[0], constants).items()
        ]
    elif isinstance(expression, classes.Division):
        pairs = [
            (factor, rest / operands[1]) for factor, rest in _split(operands[0], constants).items()
        ]
    else:
        return {_ONE: expression}
    terms: dict[Expr, Expr] = {}
    for factor, rest in pairs:
        terms[factor] = terms[factor] + rest if factor in terms else rest
    return terms if len(terms) <= _MOST_TERMS else {_ONE: expression}


def _is_factor(expression: Expr, constants: set[fem.Constant]) -> bool:
    if expression.ufl_shape or expression.ufl_free_indices:
        return False
    terminals = list(traverse_unique_terminals(expression))
    if not all(isinstance(t, (*_LEAVES, classes.Label)) for t in terminals):
        return False
    return not constants.isdisjoint(terminals) and all(
        isinstance(node, (*_LEAVES, classes.Indexed)) or type(node).__name__ in _OPERATIONS
        for node in unique_pre_traversal(_unrolled(expression))
    )
