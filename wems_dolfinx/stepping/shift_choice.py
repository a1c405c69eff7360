"""Chooses the shift of a Krylov space.

With the shift s, frequencies up to omega take vectors at a rate in proportion to `s + omega^2 / s`,
which is least at `s = omega`. So m vectors cover a time T best with a shift near `m / T`.
"""

from __future__ import annotations

import math

import numpy as np

_USUAL_VECTORS = 100
_USUAL_STEPS = 500  # unless more are known of
_COST = 16  # of the build for a new shift, in vectors
_RECENT = 8


def first_shift(dt: float, steps: int) -> float:
    """Return the shift for a run of at least that many steps."""
    return _USUAL_VECTORS / (max(steps, _USUAL_STEPS) * dt)


class ShiftAdvisor:
    """Follows what the vectors of one shift were needed for."""

    def __init__(self, shift: float) -> None:
        self._shift = shift
        self._steps: list[int] = []
        self._frequencies: list[float] = []

    def advise(self, step: int, frequency: float) -> float:
        """Note that a step lacks a frequency. Return a new shift if it would pay, or else 0."""
        self._steps.append(step)
        self._frequencies.append(frequency)
        shift = self._shift
        better = math.exp(np.log(self._frequencies[-_RECENT:]).mean())
        # The run is taken to last as long again, and to need vectors as in its later half.
        expected = 2 * sum(2 * each >= step for each in self._steps)
        if better > shift:  # high frequencies often fade, so meet them half way
            better = math.sqrt(better * shift)
            expected = expected // 2
        saving = 1 - 2 * shift * better / (shift**2 + better**2)
        return better if expected * saving > _COST and len(self._steps) >= _RECENT else 0.0
