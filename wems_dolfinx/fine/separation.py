"""Splits a linear form into terms `g * L_g`, where g depends on constants only.

Functions of constants that cannot be split off are at least taken out of the loop over the cells.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from scipy import special
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..kernels.arrays import Flags, Reals
from .compiler import Compiled, Compiler
from .integrals import integrals_of, is_foreign
from .rewriting import assemble_alike, by_tags, pinned, tagged
from .system import FineSystem

Expr = Any  # a UFL expression
_ONE = ufl.as_ufl(1)
_MOST_TERMS = 64
_SAMPLE = 4096  # entities of an integral on which the terms are compared with the form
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
    """A part of a linear form: a factor times a form.

    Attributes:
        hoisted: Constants of that form, and the functions of the user's constants that they hold.
    """

    factor: Factor
    form: Compiled
    hoisted: dict[fem.Constant, Factor]

    def renew(self) -> float:
        """Bring the hoisted constants up to date, and return the factor's value."""
        for constant, function in self.hoisted.items():
            constant.value = function()
        return self.factor()


def separate(form: ufl.Form, fine: FineSystem, compiler: Compiler) -> list[Term]:
    """Return terms whose sum is the form, as a comparison of their assemblies shows. Collective."""
    if not isinstance(form, ufl.Form):
        return []
    return [term for part in by_tags(tagged(form)) for term in _checked_terms(part, fine, compiler)]


def _checked_terms(form: ufl.Form, fine: FineSystem, compiler: Compiler) -> list[Term]:
    written = compiler.form(form)
    plain = [Term(Factor(_ONE), written, {})]
    if not form.constants():
        return plain
    groups: dict[Expr, list[ufl.Integral]] = {}
    for integral in pinned(form).integrals():
        for factor, rest in _split(integral.integrand()).items():
            groups.setdefault(factor, []).append(integral.reconstruct(integrand=rest))
    parts = {factor: hoist(ufl.Form(integrals)) for factor, integrals in groups.items()}
    if list(parts) == [_ONE] and not parts[_ONE][1]:
        return plain
    terms = [
        Term(Factor(factor), compiler.form(rest), hoisted)
        for factor, (rest, hoisted) in parts.items()
    ]
    cells = _sample(written, fine)

    def by_terms() -> Reals:
        shares = [term.renew() * fine.sampled_vector(term.form, cells) for term in terms]
        return np.sum(shares, axis=0)

    alike = assemble_alike(fine.comm, [form], lambda: fine.sampled_vector(written, cells), by_terms)
    return terms if alike else plain


def _sample(form: Compiled, fine: FineSystem) -> Flags:
    """Flag this rank's cells for some entities of each integral, or all if there are few."""
    cells = np.zeros(len(fine.space.dofmap.list), dtype=np.bool_)
    if not is_foreign(form):
        for integral in integrals_of(form):
            cells[integral.cells[:: 1 + len(integral.cells) // _SAMPLE]] = True
    return cells


def hoist(form: ufl.Form) -> tuple[ufl.Form, dict[fem.Constant, Factor]]:
    """Replace functions of constants, such as `sin(t)`, by constants that the caller renews."""
    plain = expand_derivatives(form)
    nodes = (
        n for integral in plain.integrals() for n in unique_pre_traversal(integral.integrand())
    )
    found = dict.fromkeys(n for n in nodes if isinstance(n, classes.MathFunction) and _is_factor(n))
    if not found:
        return form, {}
    values = {node: Factor(node) for node in found}
    constants = {node: fem.Constant(form.ufl_domains()[0], values[node]()) for node in found}
    form = ufl.replace(plain, constants)
    return form, {c: values[node] for node, c in constants.items() if c in set(form.constants())}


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
