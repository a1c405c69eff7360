"""What a window must know of its fields without building them: norm, mass balance and outputs.

A field is given by its coordinates in the Krylov space, followed by the weights of the lifts.
"""

from __future__ import annotations

import math

import numpy as np

from ..kernels.arrays import Block, Reals
from .pencil import Pencil
from .vectors import Vectors

_MASSLESS = 1e-7  # a space whose vectors have no more mass than this cannot make up for any
_RECENT = 8  # the vectors that stand for those to come


class Functionals:
    """The products of some rows with the vectors and the lifts, on all ranks.

    Construction and `update` are collective.

    Attributes:
        outputs: The rows of the outputs, as they were given.
    """

    def __init__(
        self, pencil: Pencil, vectors: Vectors, lifts: list[Reals], outputs: Block
    ) -> None:
        self._comm, self._vectors, self.outputs = pencil.comm, vectors, outputs
        scales, self._first_output = pencil.scales, 2 + len(lifts)
        stacked = np.reshape(lifts, (len(lifts), len(scales)))
        rows = np.vstack([pencil.balance, stacked * scales**2, outputs])
        self._on_lifts = self._comm.sum(rows @ stacked.T)
        self._rows, self._products = np.divide(rows, scales, out=rows), np.empty((len(rows), 0))
        # The most that each output gives for values no larger than the mean of a field of norm 1.
        self._reach = self._comm.sum(np.abs(outputs).sum(axis=1))
        self._volume = self._comm.sum(scales @ scales)
        self._reach /= math.sqrt(self._volume)
        self.update()

    def update(self) -> None:
        """Take in the new vectors."""
        new = self._comm.sum(self._vectors.products(self._rows, self._products.shape[1]))
        self._products = np.hstack([self._products, new])
        self._count, inner = self._vectors.count, self._vectors.orthonormalized(self._products)
        self._table = np.hstack([inner, self._on_lifts])
        self._sensitivities = np.linalg.norm(inner[self._first_output :, -_RECENT:], axis=1)

    def balance(self, shift: float) -> Reals:
        """Return the coordinates of the sum of the free rows of `shift M + A`."""
        return (shift * self._table[0] + self._table[1])[: self._count]

    def mass(self, inner: Reals, wall: Reals) -> float:
        """Return the mass of a field, given its two parts."""
        of_vectors, of_lifts = self._table[0], self._table[0, self._count :]
        return float(inner @ of_vectors[: len(inner)] + wall @ of_lifts[: len(wall)])

    def least_change(self, amount: float, dt: float) -> Reals:
        """Return the shortest vector for which mass plus `dt` times outflow is that amount."""
        row = (self._table[0] + dt * self._table[1])[: self._count]
        return row * (amount / (row @ row + _MASSLESS**2 * self._volume))

    def norm(self, field: Reals) -> float:
        """Return the norm of a field."""
        inner, wall = field[: self._count], field[self._count :]
        rows = self._table[2 : self._first_output]
        return math.sqrt(abs(inner @ inner + wall @ (rows @ field + rows[:, : len(inner)] @ inner)))

    def values(self, field: Reals) -> Reals:
        """Return the outputs of a field."""
        return self._table[self._first_output :] @ field

    def magnification(self, largest: Reals, size: float) -> float:
        """Estimate by how much the relative error of an output may exceed that of the field.

        An error consists of the vectors to come. A narrow one can matter more at a point than in
        the norm.

        Args:
            largest: The largest magnitude of each output so far.
            size: The largest norm of a field so far.
        """
        scales = np.maximum(largest, self._reach * size)
        return float((self._sensitivities * size / np.maximum(scales, 1e-300)).max(initial=0.0))
