"""Reads the diffusion K and the velocity b out of the integrand of any bilinear form."""

from __future__ import annotations

import math
import operator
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


def transport_terms(integrand: Any, space: fem.FunctionSpace, species: int) -> Any:
    """Return the rows of K, then b, of one species in its own equation, as one UFL vector."""
    d = space.mesh.geometry.dim
    unit = np.eye(math.prod(space.value_shape))[species].reshape(space.value_shape)
    integrand = apply_derivatives(apply_algebra_lowering(integrand))

    def term(*probes: int | None) -> Any:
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

    diffusion = [term(i, j) for i in range(d) for j in range(d)]
    # SUPG tests a reaction, or the mass term of a time step, with a gradient too. That is no flow.
    velocity = [term(None, j) - _unstabilized(term(j, None)) for j in range(d)]
    return ufl.as_vector(diffusion + velocity)


def _rewrite(node: Any, rule: Any, done: dict[int, Any]) -> Any:
    if id(node) not in done:
        leaf = isinstance(node, classes.Grad)
        operands = () if leaf else [_rewrite(o, rule, done) for o in node.ufl_operands]
        done[id(node)] = rule(node, *operands)
    return done[id(node)]


def diffusion_matrix(integrand: Any, space: fem.FunctionSpace, species: int) -> Any:
    """Return the K of one species, without stabilization."""
    d = space.mesh.geometry.dim
    terms = _unstabilized(transport_terms(integrand, space, species))
    return ufl.as_matrix([[terms[i * d + j] for j in range(d)] for i in range(d)])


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
