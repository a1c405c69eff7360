"""Chooses color maps, and round limits for them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from ..kernels.arrays import Reals

_SLACK = 0.01  # a limit does not move on for an overshoot of this fraction of the range


class Scale(NamedTuple):
    """The name of a color map, and the values at its ends."""

    colors: str
    low: float
    high: float


def scale_for(values: list[Reals], signed: bool = False) -> Scale:
    """Return a scale for all these values. It is centered on 0 if `signed`, or if signs mix."""
    finite = np.concatenate(values)
    finite = finite[np.isfinite(finite)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
    if signed or np.abs(finite).sum() > 1.1 * abs(finite.sum()):
        limit = _rounded(0.0, max(-low, high) or 1.0)[1]
        return Scale("RdBu_r", -limit, limit)
    if high - low <= 1e-12 * abs(high):  # a constant
        low = min(low, 0.0)
        high = max(high, 0.0) if high else 1.0
    return Scale("viridis", *_rounded(low, high))


def _rounded(low: float, high: float) -> tuple[float, float]:
    size = 10.0 ** np.floor(np.log10(high - low))  # the locator takes tiny ranges for empty ones
    slack = _SLACK * (high - low)
    locator = MaxNLocator(10, steps=[1, 2, 5, 10])
    ticks = size * locator.tick_values((low + slack) / size, (high - slack) / size)
    return float(ticks[0]), float(ticks[-1])
