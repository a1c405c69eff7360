"""Reads the diffusion K and the velocity b out of the integrand of any bilinear form."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import extract_coefficients
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

_MESH_SIZES = (
    classes.CellDiameter,
    classes.CellVolume,
    classes.Circumradius,
    classes.Jacobian,
    classes.JacobianDeterminant,
    classes.JacobianInverse,
    classes.MaxCellEdgeLength,
    classes.MinCellEdgeLength,
)
# A zero operand of these is a term that drops out, or makes the whole vanish.
_LINEAR = (
    classes.ComponentTensor,
    classes.Conj,
    classes.Indexed,
    classes.IndexSum,
    classes.ListTensor,
    classes.Product,
    classes.Sum,
    classes.Variable,
)


def has_quadrature_data(expression: Any) -> bool:
    """Return whether it has a function that is known at quadrature points alone."""
    return any(f.ufl_element().has_custom_quadrature for f in extract_coefficients(expression))


def transport_terms(integrand: Any, space: fem.FunctionSpace) -> list[Any]:
    """Return for each species the rows of K, then b, in its own equation, as one UFL vector."""
    axes = range(space.mesh.geometry.dim)
    found = []
    for term in _readers(integrand, space):
        diffusion = [term(i, j) for i in axes for j in axes]
        # SUPG tests a reaction, or a step's mass term, with a gradient too. That is no flow.
        velocity = [term(None, j) - _unstabilized(term(j, None)) for j in axes]
        found.append(ufl.as_vector(diffusion + velocity))
    return found


def _readers(integrand: Any, space: fem.FunctionSpace) -> list[Callable[..., Any]]:
    """Return `_term` for each species."""
    integrand = apply_derivatives(apply_algebra_lowering(integrand))
    d = space.mesh.geometry.dim
    units = np.eye(math.prod(space.value_shape))
    return [partial(_term, integrand, unit.reshape(space.value_shape), d) for unit in units]


def _term(integrand: Any, unit: np.ndarray, d: int, *probes: int | None) -> Any:
    """Put in, for the test and the trial function, the value 1 (None) or a unit gradient."""

    def substitute(node: Any, *operands: Any) -> Any:
        inner = node
        order = 0
        while isinstance(inner, classes.Grad):
            inner = inner.ufl_operands[0]
            order = order + 1
        if not isinstance(inner, ufl.Argument):
            is_same = all(map(operator.is_, operands, node.ufl_operands))
            return node if is_same else node._ufl_expr_reconstruct_(*operands)
        axis = probes[inner.number()]
        if order > 1:
            return ufl.zero(*node.ufl_shape)
        factors = [axis == i for i in range(d)] if order else axis is None
        values = np.multiply.outer(unit, factors).tolist()
        return ufl.as_tensor(values) if node.ufl_shape else ufl.as_ufl(values)

    return _rewrite(integrand, substitute, {})


def _rewrite(node: Any, rule: Any, done: dict[int, Any]) -> Any:
    if id(node) not in done:
        leaf = isinstance(node, classes.Grad)
        operands = () if leaf else [_rewrite(o, rule, done) for o in node.ufl_operands]
        done[id(node)] = rule(node, *operands)
    return done[id(node)]


def _unstabilized(expression: Any) -> Any:
    """Return an expression without the terms that depend on a cell's size."""
    sized: set[int] = set()

    def drop(node: Any, *operands: Any) -> Any:
        if not isinstance(node, _MESH_SIZES) and sized.isdisjoint(map(id, node.ufl_operands)):
            return node
        sized.add(id(node))
        quotient = isinstance(node, classes.Division) and id(node.ufl_operands[1]) not in sized
        if quotient or isinstance(node, _LINEAR):
            return node._ufl_expr_reconstruct_(*operands)
        return classes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)

    return _rewrite(expression, drop, {})
