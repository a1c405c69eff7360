"""Reads the diffusion K and the velocity b out of a bilinear form, and checks them.

The check finds a negative diffusion, the Peclet numbers, the contrast and the anisotropy.
"""

from __future__ import annotations

import functools
import math
import operator
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_array
from ufl import classes
from ufl.algorithms import extract_coefficients
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from ..linalg.arrays import Block, Flags, Ints, Reals
from ..linalg.jit import kernel
from ..linalg.redistribution import Rows
from ..monitoring import stage, warn
from .dolfinx_internals import cpp_object
from .rewriting import tagged
from .species import has_quadrature_data
from .stacked import AnySystem

Lines = Callable[[], list[Reals]]  # returns the lines of the coarse grid
STABLE_PECLET = 2  # beyond it, the fine solution oscillates
_CHUNK = 1 << 17
_SAMPLE = 50_000  # about so many cells stand for all, if the diffusion is one formula
_DIFFUSION = 4  # places among the values of `_worst_cells`
_RESISTANCE = 5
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


class CoefficientBounds(NamedTuple):
    """The largest values of some quantities of a form. They are NaN if unknown.

    Attributes:
        coarse_peclet, fine_peclet: The Peclet numbers of the coarse and of the fine cells.
        diffusion, resistance: The diffusion, and its reciprocal.
        stabilized_peclet: The fine Peclet number, with the diffusion that stabilization adds.
        anisotropy: The ratio of the diffusion's eigenvalues, where the Peclet number is below 1.
    """

    coarse_peclet: float = np.nan
    fine_peclet: float = np.nan
    diffusion: float = np.nan
    resistance: float = np.nan
    stabilized_peclet: float = np.nan
    anisotropy: float = np.nan

    @property
    def contrast(self) -> float:
        """The largest diffusion over the smallest."""
        return self.diffusion * self.resistance


class _Terms(NamedTuple):
    """The expressions that a check evaluates.

    Attributes:
        by_species: Each integral, with K and b in it.
        metric: The inverse of the cells' Jacobian.
        is_smooth: Whether the diffusion is one formula.
    """

    by_species: dict[int, list[tuple[Any, fem.Expression]]]
    metric: fem.Expression
    is_smooth: bool


class CoefficientCheck:
    """The terms `K grad u . grad v` and `(b . grad u) v` of a form's cell integrals, by species.

    They are evaluated at cell midpoints. K includes what stabilization adds along the flow. All
    methods are collective, and a check raises a `ValueError` if the diffusion is negative.

    Attributes:
        bounds: What the last check has found.
    """

    def __init__(self, a: Any, fine: AnySystem) -> None:
        self._a = a
        self._fine = fine.members[0]
        self._mesh = self._fine.space.mesh
        self._comm = fine.comm
        self.bounds = CoefficientBounds()
        self._changes_in_a_row = 0
        self._has_warned = False

    @functools.cached_property
    def _terms(self) -> _Terms | None:
        """The compiled terms, or None if the form does not show them."""
        if not isinstance(self._a, ufl.Form):
            return None
        domain = self._mesh
        compiler = self._fine.own_compiler
        midpoint = basix.geometry(domain.basix_cell()).mean(axis=0, keepdims=True)
        integrals = [each for each in tagged(self._a) if each.integral_type() == "cell"]
        is_smooth = all(each.subdomain_id() == "everywhere" for each in integrals)
        manifold = domain.topology.dim != domain.geometry.dim
        foreign = any(i.ufl_domain().ufl_cargo() is not cpp_object(domain) for i in integrals)
        if manifold or foreign or any(has_quadrature_data(i.integrand()) for i in integrals):
            return None  # K is singular on a manifold, and the others have no values at midpoints
        found: dict[int, list[tuple[Any, fem.Expression]]] = {}
        with stage("compilation"):
            for integral in integrals:
                each = transport_terms(integral.integrand(), self._fine.space)
                for species, terms in enumerate(each):
                    if isinstance(terms, ufl.constantvalue.Zero):
                        continue
                    diffusion = ufl.as_vector([terms[j] for j in range(domain.geometry.dim**2)])
                    is_smooth &= not extract_coefficients(_unstabilized(diffusion))
                    terms *= fem.Constant(domain, 1.0)  # ties plain numbers to the mesh
                    expression = compiler.expression(terms, midpoint)
                    found.setdefault(species, []).append((integral, expression))
            metric = compiler.expression(ufl.JacobianInverse(domain), midpoint)
        return _Terms(found, metric, is_smooth) if found else None

    def check(self, lines: Lines, only: Flags | None = None) -> None:
        """Check the flagged cells, or all, for these grid lines."""
        with stage("checks"):
            negative, bounds = self.measure(lines, only)
        self._judge(negative, bounds.stabilized_peclet)
        if only is not None and not self._comm.any(not only.all()):
            only = None
        if only is not None:  # the other cells are not looked at again
            bounds = CoefficientBounds(*np.maximum(bounds, self.bounds).tolist())
        self.bounds = bounds
        self._changes_in_a_row = 0

    def note_change(self, lines: Lines, is_harmless: Callable[[], bool] = bool) -> None:
        """Take note of a change in a time loop. Of those in a row, 1, 2, 4, ... get a check.

        A check costs as much as an assembly, and more than a short step's solve. It is left out if
        `is_harmless` returns True.
        """
        count = self._changes_in_a_row + 1
        if count.bit_count() == 1 and not is_harmless():
            self.check(lines)
        self._changes_in_a_row = count

    def note_pause(self, lines: Lines, is_harmless: Callable[[], bool] = bool) -> None:
        """Take note that nothing has changed, and check the last change if it has had no check."""
        if self._changes_in_a_row.bit_count() > 1 and not is_harmless():
            self.check(lines)
        self._changes_in_a_row = 0

    def measure(self, lines: Lines, only: Flags | None = None) -> tuple[float, CoefficientBounds]:
        """Return how far the diffusion falls below zero, and the bounds. Judge neither."""
        if (terms := self._terms) is None:
            return 0.0, CoefficientBounds()
        cells = self._fine.sample(_SAMPLE if terms.is_smooth else sys.maxsize)
        cells = cells if only is None else cells[only[cells]]
        found = np.zeros((len(terms.by_species), 7))
        # An expression's first evaluation can be collective, so a rank without cells joins in.
        for start in range(0, len(cells) or 1, _CHUNK):
            for species, worst in zip(terms.by_species, found, strict=True):
                self._measure(terms, species, cells[start : start + _CHUNK], lines(), worst)
        found = self._comm.max(found)
        diffuses = found[:, _DIFFUSION] > 0
        if diffuses.any():  # an immobile species adds no contrast
            found[~diffuses, _RESISTANCE] = 0.0
        worst = found.max(axis=0)
        negative, coarse, fine, unstabilized, diffusion, resistance, anisotropy = worst.tolist()
        if self._a.integrals_by_type("interior_facet"):  # these may be the stabilization
            unstabilized = 0.0
        bounds = CoefficientBounds(coarse, fine, diffusion, resistance, unstabilized, anisotropy)
        return negative, bounds

    def _judge(self, negative: float, unstabilized: float) -> None:
        if negative:
            raise ValueError(
                f"The diffusion is negative in some cells (down to {-negative:.3g}). It must be "
                "positive, or a positive definite matrix: check its sign in the bilinear form."
            )
        if unstabilized > STABLE_PECLET and not self._has_warned:
            warn(
                f"The forms are not stabilized where the cell Peclet number is {unstabilized:.3g}: "
                "the mesh does not resolve the layers, and the fine solution itself may oscillate. "
                'Refine the mesh, or use SUPG (`stabilization="auto"`).'
            )
            self._has_warned = True

    def _measure(
        self, terms: _Terms, species: int, cells: Ints, lines: list[Reals], worst: Reals
    ) -> None:
        domain = self._mesh
        d = len(lines)
        values = np.zeros((len(cells), d * (d + 1)))
        for integral, expression in terms.by_species[species]:
            inside = _within(integral, cells)
            values[inside] += expression.eval(domain, cells[inside]).reshape(-1, d * (d + 1))
        moving = cells if values[:, d * d :].any() else cells[:0]  # only a flow needs the sizes
        metric = np.zeros((len(cells), d * d))
        metric[: len(moving)] = terms.metric.eval(domain, moving).reshape(-1, d * d)
        corners = self._fine.nodes[moving, 0]
        diameter2 = np.zeros(len(cells))
        for axis, coordinates in zip(lines, domain.geometry.x.T, strict=False):
            coarse_cells = np.searchsorted(axis[1:-1], coordinates[corners], "right")
            diameter2[: len(moving)] += np.diff(axis)[coarse_cells] ** 2
        simplex = int(domain.ufl_domain().ufl_cell().is_simplex)
        degree = max(self._fine.species.scalars[species].element.degree, 1)
        _worst_cells(values, metric, diameter2, d, simplex, degree, worst)


def looks_harmless(rows: Rows, species: Ints, is_dirichlet: Flags) -> bool:
    """Return whether a whole matrix shows neither a negative diffusion nor a high Peclet number.

    The skew part of a row, over its diagonal entry, is about the Peclet number of its cells. The
    pattern must be symmetric.
    """
    count = len(species)
    matrix = csr_array((rows.values, rows.columns, rows.starts.astype(np.int32)), (count, count))
    matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
    row_of = np.repeat(np.arange(count), np.diff(rows.starts))
    skew = np.abs(matrix.data - matrix.tocsc().data) / 2
    sums = np.bincount(row_of, skew * (species[row_of] == species[matrix.indices]), count)
    return bool(((sums <= STABLE_PECLET * matrix.diagonal()) | is_dirichlet).all())


def _within(integral: ufl.Integral, cells: Ints) -> Any:
    """Return an index into `cells` of those in the integral's domain."""
    if (ids := integral.subdomain_id()) == "everywhere":
        return slice(None)
    ids = np.atleast_1d(ids)
    data = integral.subdomain_data()
    if data is None:
        return slice(0)
    found = [e for i, e in data if i in ids] if isinstance(data, list) else map(data.find, ids)
    return np.isin(cells, np.concatenate([np.empty(0, np.int32), *found]))


@kernel
def _worst_cells(
    values: Block, metric: Block, diameter2: Reals, d: int, simplex: int, degree: int, worst: Reals
) -> None:
    """Raise `worst` to the cells' largest values.

    These are the negative diffusion, the coarse, fine and stabilized Peclet numbers, the diffusion
    and its reciprocal, and the anisotropy. As SUPG acts along the flow, the smallest eigenvalue of
    K stands for the physical diffusion.
    """
    k = np.zeros((3, 3))
    for cell in range(len(values)):
        speed2 = along = rate2 = rate_sum = size = 0.0
        for i in range(d):
            rate = 0.0
            for j in range(d):
                k[i, j] = (values[cell, i * d + j] + values[cell, j * d + i]) / 2
                size += abs(k[i, j])
                along += values[cell, d * d + i] * k[i, j] * values[cell, d * d + j]
                rate += metric[cell, i * d + j] * values[cell, d * d + j]
            speed2 += values[cell, d * d + i] ** 2
            rate2 = rate2 + rate**2
            rate_sum = rate_sum + rate
        # Jacobi's rotations leave the eigenvalues on the diagonal, faster than NumPy's `eigvalsh`.
        for _ in range(4 if d == 3 else 1):
            for p in range(d):
                for q in range(p + 1, d):
                    if abs(k[p, q]) > 1e-17 * size:
                        ratio = (k[q, q] - k[p, p]) / (2 * k[p, q])
                        t = np.copysign(1.0, ratio) / (abs(ratio) + np.sqrt(ratio**2 + 1))
                        c = 1 / np.sqrt(t**2 + 1)
                        r = 3 - p - q
                        k[p, p] -= t * k[p, q]
                        k[q, q] += t * k[p, q]
                        k[p, q] = k[q, p] = 0.0
                        k[p, r] = c * (k[r, p] - t * k[r, q])
                        k[q, r] = c * (k[r, q] + t * k[r, p])
                        k[r, p] = k[p, r]
                        k[r, q] = k[q, r]
        smallest = largest = k[0, 0]
        peclet = 0.0
        for i in range(d):
            smallest = min(smallest, k[i, i])
            largest = max(largest, k[i, i])
        worst[4] = max(worst[4], smallest)
        worst[5] = max(worst[5], 1 / abs(smallest))
        if smallest < -1e-12 * size:
            worst[0] = max(worst[0], -smallest)
        elif speed2 > 0.0:
            rate = degree * np.sqrt((rate2 + rate_sum**2) / 2 if simplex else rate2)
            worst[1] = max(worst[1], np.sqrt(speed2 * diameter2[cell]) / abs(smallest))
            peclet = speed2 / (2 * rate * abs(smallest))
            worst[2] = max(worst[2], peclet)
            worst[3] = max(worst[3], speed2**2 / (2 * rate * abs(along)))
        if peclet < 1:
            worst[6] = max(worst[6], largest / abs(smallest))


def transport_terms(integrand: Any, space: fem.FunctionSpace) -> list[Any]:
    """Return for each species the rows of K, then b, in its own equation, as one UFL vector."""
    axes = range(space.mesh.geometry.dim)
    integrand = apply_derivatives(apply_algebra_lowering(integrand))
    found = []
    for unit in np.eye(math.prod(space.value_shape)):
        probed = partial(_probed, unit.reshape(space.value_shape), len(axes))
        tested = {axis: probed(integrand, 0, axis) for axis in (None, *axes)}
        diffusion = [probed(tested[i], 1, j) for i in axes for j in axes]
        # SUPG tests a reaction, or a step's mass term, with a gradient too. That is no flow.
        velocity = [
            probed(tested[None], 1, j) - _unstabilized(probed(tested[j], 1, None)) for j in axes
        ]
        found.append(ufl.as_vector(diffusion + velocity))
    return found


def _probed(unit: np.ndarray, d: int, integrand: Any, number: int, axis: int | None) -> Any:
    """Give the argument of that number the value `unit` (None), or that slope along an axis."""

    def substitute(node: Any, *operands: Any) -> Any:
        inner = node
        order = 0
        while isinstance(inner, classes.Grad):
            inner = inner.ufl_operands[0]
            order = order + 1
        if not isinstance(inner, ufl.Argument) or inner.number() != number:
            is_same = all(map(operator.is_, operands, node.ufl_operands))
            return node if is_same else node._ufl_expr_reconstruct_(*operands)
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
