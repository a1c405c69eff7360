"""Guesses the next field from the last ones, with the degree that did best in the step before."""

from __future__ import annotations

import numpy as np

from ..kernels.arrays import Reals
from ..parallel.communicator import Communicator
from .vectors import norms

_MOST_FIELDS = 7


class Extrapolation:
    """Newton's form of the polynomials through the last fields. `add` is collective.

    Attributes:
        last: The newest of the fields. It is None after an `add` that has broken off.
    """

    def __init__(self, comm: Communicator, field: Reals) -> None:
        self.last: Reals | None = field
        self._comm = comm
        self._terms = 1
        # Each divided difference is multiplied by the ages of its older fields: it is of the size
        # of its term in a guess.
        self._differences = [field.copy()]
        self._ages = np.zeros(1)

    def _weights(self, dt: float) -> Reals:
        return np.cumprod([1.0, *((dt + self._ages[:-1]) / self._ages[1:])])

    def guess(self, dt: float) -> Reals:
        """Return a new vector near the field that comes `dt` after the last."""
        guess = self._differences[0].copy()
        weights = self._weights(dt)
        for j in range(1, self._terms):
            guess += weights[j] * self._differences[j]
        return guess

    def add(self, field: Reals, dt: float) -> None:
        """Take note of the field that came `dt` after the last."""
        self.last = None
        differences = [field.copy()]
        for weight, earlier in zip(self._weights(dt), self._differences, strict=True):
            earlier *= -weight
            earlier += differences[-1]
            differences.append(earlier)
        # Difference j is the error that the guess with j terms had.
        errors = norms(self._comm, differences[1:])
        self._terms = 1 + int(np.argmin(errors))
        kept = min(self._terms + 1, _MOST_FIELDS)
        self._differences = differences[:kept]
        self._ages = np.concatenate([[0.0], self._ages + dt])[:kept]
        self.last = field
