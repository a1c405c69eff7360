"""What `tol` is relative to: the variation of the field, and the range of each output."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Reals


class Reading(NamedTuple):
    """What is looked at of one field.

    Attributes:
        size, variation: The norms of the field, and of its difference from the initial mean.
        outputs: Their values.
        sensitivities: The most that each output gives for an error whose L2 norm is 1.
    """

    size: float
    variation: float
    outputs: Reals
    sensitivities: Reals


class Yardstick(NamedTuple):
    """The extremes of all readings so far."""

    size: float
    variation: float
    lows: Reals
    highs: Reals
    sensitivities: Reals

    @classmethod
    def of(cls, first: Reading) -> Yardstick:
        """Return that of the initial state."""
        return cls(first.size, first.variation, first.outputs, first.outputs, first.sensitivities)

    def including(self, reading: Reading) -> Yardstick:
        """Return the extremes with one more reading."""
        size = max(self.size, reading.size)
        variation = max(self.variation, reading.variation)
        if not len(self.lows):
            return self._replace(size=size, variation=variation)
        lows = np.minimum(self.lows, reading.outputs)
        highs = np.maximum(self.highs, reading.outputs)
        sensitivities = np.maximum(self.sensitivities, reading.sensitivities)
        return Yardstick(size, variation, lows, highs, sensitivities)

    @property
    def for_field(self) -> float:
        """The L2 norm to which the field's error is relative. An offset does not add to it."""
        return min(self.size, self.variation)

    def for_last(self, count: int) -> Yardstick:
        """Return the yardstick whose variation is no more than what the last outputs allow."""
        first = len(self.lows) - count
        last = Yardstick(self.size, self.variation, *(each[first:] for each in self[2:]))
        return last._replace(variation=min(self.variation, last.for_outputs))

    @property
    def ranges(self) -> Reals:
        """That to which each output's error is relative: its range, or its peak if that is less."""
        return np.minimum(self.highs - self.lows, np.maximum(self.highs, -self.lows))

    @property
    def for_outputs(self) -> float:
        """The L2 norm of the least error that could be as large as some output's range."""
        if not len(self.lows):
            return math.inf
        pairs = zip(self.ranges.tolist(), self.sensitivities.tolist(), strict=True)
        return min((span / each for span, each in pairs if each > 0), default=math.inf)
