"""Implicit Euler and BDF2, with steps of any length."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Step(NamedTuple):
    """One step, in which `du/dt` is `rate * u - past(earlier states)`.

    Attributes:
        dt: Its length.
        rate: The weight of the new state.
        weights: Those of the two earlier states, the later one first.
    """

    dt: float
    rate: float
    weights: tuple[float, float]

    def past(self, states: Sequence[Any] | np.ndarray) -> Any:
        """Return the weighted sum of the two earlier states."""
        if not self.weights[1]:
            return self.weights[0] * states[0]
        return self.weights[0] * states[0] + self.weights[1] * states[1]

    @property
    def inertia(self) -> float:
        """The share of the last step's change that this step repeats when nothing acts."""
        return -self.weights[1] / self.rate


def euler(dt: float) -> Step:
    """Return a step of implicit Euler."""
    return Step(dt, 1 / dt, (1 / dt, 0.0))


def bdf2(dt: float, earlier_dt: float) -> Step:
    """Return a step of BDF2: the slope of the parabola through the three states."""
    ratio = dt / earlier_dt
    weights = (1 + ratio) / dt, -(ratio**2) / (1 + ratio) / dt
    return Step(dt, weights[0] + weights[1], weights)
