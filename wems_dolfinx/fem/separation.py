"""Splits a linear form into terms `g * L_g`, where g depends on constants only.

Each `L_g` is then assembled once, so that a step under a load like `sin(t) * f` needs no assembly.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from scipy import special
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..linalg.arrays import Reals
from .compiler import Compiled
from .rewriting import assemble_alike, by_tags, data_of, pinned, tagged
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

    def __call__(self) -> float:
        """Return the current value, or NaN where it is undefined."""
        with np.errstate(all="ignore"):
            return float(_value(self._expression))


def _unrolled(expression: Expr) -> Expr:
    return expand_indices(expand_derivatives(expression))


def _value(node: Expr) -> Any:
    if isinstance(node, ufl.Constant):
        return node.value
    if isinstance(node, classes.ConstantValue):
        return float(node)
    if isinstance(node, classes.Indexed):
        return _value(node.ufl_operands[0])[tuple(map(int, node.ufl_operands[1]))]
    return _OPERATIONS[type(node).__name__](*map(_value, node.ufl_operands))


class Term(NamedTuple):
    """A part of a linear form: a factor times a form."""

    factor: Factor
    form: Compiled


def separate(form: ufl.Form, fine: FineSystem) -> list[Term]:
    """Return terms whose sum is the form, as a comparison of their assemblies shows. Collective."""
    if not isinstance(form, ufl.Form):
        return []
    return [term for part in by_tags(tagged(form)) for term in _checked_terms(part, fine)]


def _checked_terms(form: ufl.Form, fine: FineSystem) -> list[Term]:
    written = fine.compiler.form(form)
    plain = [Term(Factor(_ONE), written)]
    if not form.constants():
        return plain
    groups: dict[Expr, list[ufl.Integral]] = {}
    for integral in pinned(form).integrals():
        for factor, rest in _split(integral.integrand()).items():
            groups.setdefault(factor, []).append(integral.reconstruct(integrand=rest))
    if list(groups) == [_ONE]:
        return plain
    terms = [
        Term(Factor(factor), fine.compiler.form(ufl.Form(integrals)))
        for factor, integrals in groups.items()
    ]

    def by_terms() -> Reals:
        return np.sum([term.factor() * fine.vector(term.form) for term in terms], axis=0)

    alike = assemble_alike(fine.comm, data_of(form), lambda: fine.vector(written), by_terms)
    return terms if alike else plain


def _split(expression: Expr) -> dict[Expr, Expr]:
    """Return {factor: rest} such that the expression is the sum of the products."""
    if _is_factor(expression):
        return {expression: _ONE}
    operands = expression.ufl_operands
    if isinstance(expression, classes.Conj):  # all numbers are real
        return _split(operands[0])
    if isinstance(expression, classes.Sum):
        pairs = [pair for operand in operands for pair in _split(operand).items()]
    elif isinstance(expression, classes.Product):
        left, right = map(_split, operands)
        pairs = [(f * g, classes.Product(r, s)) for f, r in left.items() for g, s in right.items()]
    elif isinstance(expression, classes.Division) and _is_factor(operands[1]):
        pairs = [(factor / operands[1], rest) for factor, rest in _split(operands[0]).items()]
    elif isinstance(expression, classes.Division):
        pairs = [(factor, rest / operands[1]) for factor, rest in _split(operands[0]).items()]
    else:
        return {_ONE: expression}
    terms: dict[Expr, Expr] = {}
    for factor, rest in pairs:
        terms[factor] = terms[factor] + rest if factor in terms else rest
    return terms if len(terms) <= _MOST_TERMS else {_ONE: expression}


def _is_factor(expression: Expr) -> bool:
    if expression.ufl_shape or expression.ufl_free_indices:
        return False
    terminals = list(traverse_unique_terminals(expression))
    if not all(isinstance(t, (*_LEAVES, classes.Label)) for t in terminals):
        return False
    return any(isinstance(t, ufl.Constant) for t in terminals) and all(
        isinstance(node, (*_LEAVES, classes.Indexed)) or type(node).__name__ in _OPERATIONS
        for node in unique_pre_traversal(_unrolled(expression))
    )
