"""The norms, the mass balance and the outputs of a window's fields, without forming the fields.

A field is given by its coordinates in the Krylov space, followed by the weights of the lifts.
"""

from __future__ import annotations

import math

import numpy as np

from ..linalg.arrays import Reals
from ..linalg.vectors import Vectors
from .data import Outputs
from .pencil import Pencil
from .tolerance import Measurement

_MASSLESS = 1e-7  # a space whose vectors have no more mass than this cannot make up for any
_CANCELLATION = 1e-13  # of the square of a field's norm, in that of its variation
_MASS, _OUTFLOW, _CONSTANT, _FIRST_LIFT = range(4)  # the rows; the outputs follow the lifts


class Functionals:
    """The products of some fixed rows with the Krylov vectors and the lifts, on all ranks.

    Masses are counted in units of the largest capacity. Construction and `update` are collective.
    """

    def __init__(
        self, pencil: Pencil, vectors: Vectors, lifts: list[Reals], outputs: Outputs
    ) -> None:
        self.outputs = outputs
        self._comm = pencil.comm
        self._vectors = vectors
        self._first_output = _FIRST_LIFT + len(lifts)
        operator = pencil.operator
        scales, capacity, _ = operator.norm
        weights = scales**2
        stacked = np.reshape(lifts, (len(lifts), len(scales)))
        balance = [operator.mass.balance / capacity, operator.stiffness.balance / capacity]
        rows = np.vstack([*balance, weights, stacked * weights, outputs.rows])
        self._on_lifts = self._comm.sum(rows @ stacked.T)
        self._rows = np.divide(rows, scales, out=rows)
        self._products = np.empty((len(rows), 0))
        self._count = 0  # the vectors in the table
        self._table = self._on_lifts
        self._volume = self._comm.sum(weights.sum())
        self.update()

    def update(self) -> None:
        """Take in the new vectors."""
        new = self._comm.sum(self._vectors.products(self._rows, self._products.shape[1]))
        self._products = np.hstack([self._products, new])
        self._count = self._vectors.count
        self._table = np.hstack([self._vectors.orthonormalized(self._products), self._on_lifts])

    def balance(self, shift: float) -> Reals:
        """Return the coordinates of the sum of the free rows of `M + A / shift`."""
        return (self._table[_MASS] + self._table[_OUTFLOW] / shift)[: self._count]

    def totals(self, inner: Reals, boundary: Reals) -> Reals:
        """Return the mass and the outflow of a field, given its two parts."""
        of_vectors = self._table[_MASS : _OUTFLOW + 1]
        of_lifts = of_vectors[:, self._count :]
        return of_vectors[:, : len(inner)] @ inner + of_lifts[:, : len(boundary)] @ boundary

    def least_change(self, amount: float, dt: float) -> Reals:
        """Return the shortest vector for which mass plus `dt` times outflow is that amount."""
        row = (self._table[_MASS] + dt * self._table[_OUTFLOW])[: self._count]
        return row * (amount / (row @ row + _MASSLESS**2 * self._volume))

    def read(self, field: Reals, center: float) -> Measurement:
        """Return the measurement of a field, whose variation is taken about the value `center`."""
        outputs = self._table[self._first_output :] @ field
        unit = max(np.abs(field).max(initial=0.0), abs(center)) or 1.0  # squares stay in range
        field = field / unit
        center /= unit
        inner = field[: self._count]
        boundary = field[self._count :]
        rows = self._table[_FIRST_LIFT : self._first_output]
        square = abs(inner @ inner + boundary @ (rows @ field + rows[:, : len(inner)] @ inner))
        offset = center * (center * self._volume - 2 * self._table[_CONSTANT] @ field)
        variation = math.sqrt(max(square * (1 - _CANCELLATION) + offset, 0.0))
        size = math.sqrt(square)
        return Measurement(unit * size, unit * variation, outputs, self.outputs.sensitivities)
