"""Splits a linear form into terms `g * L_g`, where g depends on constants only."""

from __future__ import annotations

import math
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.utils.stacks import StackDict

Expr = Any  # a UFL expression
_ONE = ufl.as_ufl(1)
_MOST_TERMS = 64


class Factor:
    """A scalar expression of constants, which is evaluated without any assembly."""

    def __init__(self, expression: Expr) -> None:
        self._expression = expand_derivatives(expression)
        terminals = traverse_unique_terminals(self._expression)
        self._constants = [t for t in terminals if isinstance(t, ufl.Constant)]

    def __call__(self) -> float:
        """Return the current value, or NaN where it is undefined."""
        values = {constant: constant.value.tolist() for constant in self._constants}
        try:
            return float(self._expression.evaluate((), values, (), StackDict()))
        except (ArithmeticError, TypeError, ValueError):
            return math.nan


def separate(form: ufl.Form) -> list[tuple[Factor, ufl.Form]]:
    """Return terms whose sum is the form. What cannot be split off stays inside their forms."""
    if not isinstance(form, ufl.Form):
        return []
    terms: dict[Expr, list[ufl.Integral]] = {}
    for integral in form.integrals():
        for factor, rest in _split(integral.integrand()).items():
            terms.setdefault(factor, []).append(integral.reconstruct(integrand=rest))
    return [(Factor(factor), ufl.Form(integrals)) for factor, integrals in terms.items()]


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
    plain = (ufl.Constant, classes.ConstantValue, classes.MultiIndex, classes.Label)
    return all(isinstance(t, plain) for t in terminals) and any(
        isinstance(t, ufl.Constant) for t in terminals
    )
