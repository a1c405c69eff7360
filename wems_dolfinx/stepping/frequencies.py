"""The imaginary scalars at which a window's error bound is sampled."""

from __future__ import annotations

import collections
import math

import numpy as np

from ..kernels.arrays import Reals
from .scheme import Step

# omega / shift. The rational functions of the space oscillate evenly in this angle.
_OF_SPACE = np.tan(np.linspace(0, np.pi / 2, 256, endpoint=False))
_LEAST_STEPS = 32
_PHASE = 2.0  # by which all steps together turn a mode further, from one frequency to the next
# A step may be longer or shorter than its class by the root of 2. By Bernstein's inequality, the
# function then rises at most this much between two samples.
_OVERSHOOT = 1 / math.cos(math.sqrt(2) * _PHASE / 4)


class Frequencies:
    """Those that suit the steps so far.

    A scheme that damps fast modes needs only the frequencies of the space. Under Crank-Nicolson a
    mode of any frequency remembers all steps, so the error has peaks as narrow as the run is long.
    """

    def __init__(self) -> None:
        self._seen: set[tuple[int, int]] = set()
        self._counts = collections.Counter[
            int
        ]()  # of such steps, by the power of 2 of their length
        self._planned: dict[int, int] = {}

    @property
    def overshoot(self) -> float:
        """By how much the largest value may exceed the largest sample."""
        return _OVERSHOOT if self._planned else 1.0

    def include(self, number: int, step: Step) -> bool:
        """Take note of a window's step. Return whether the frequencies have changed."""
        power = round(math.log2(step.dt))
        if not step.reach or (number, power) in self._seen:
            return False
        self._seen.add((number, power))
        self._counts[power] += 1
        if self._counts[power] <= self._planned.get(power, 0):
            return False
        self._planned[power] = max(2 * self._planned.get(power, 0), _LEAST_STEPS)
        return True

    def at(self, shift: float) -> Reals:
        """Return them for a space with this shift."""
        if not self._planned:
            return shift * _OF_SPACE
        lengths = 2.0 ** np.array(list(self._planned))
        counts = np.array(list(self._planned.values()))
        total = counts.sum()
        omegas = np.geomspace(1 / (total * lengths.max()), 1e3 * total / lengths.min(), 4096)
        phases = counts @ (2 * np.arctan(np.outer(lengths, omegas) / 2))
        even = np.interp(np.arange(0, phases[-1] + _PHASE, _PHASE), phases, omegas)
        return np.concatenate([shift * _OF_SPACE, even])
