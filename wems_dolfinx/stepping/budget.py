"""Shares out the tolerance among the windows of a run. Fine steps are solved to rounding.

Each gets a fraction of what is left, so no run uses it up. Errors are absolute, in L2.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .scheme import Step
from .yardstick import Yardstick

USUAL_RUN = 300  # the steps to expect, unless more are asked for or have been taken
FINE_FLOOR = 1e-14  # the errors, relative to the field, that rounding lets a fine step reach
_WINDOW_FLOOR = 1e-12  # and a window
_LEAST_TOLERANCE = 1e-9  # of the field's size: so much is allowed even if the field is constant


class Spent(NamedTuple):
    """A bound for the error that steps have left behind, and for its change in the last step."""

    error: float = 0.0
    slope: float = 0.0

    def after(self, step: Step) -> Spent:
        """Return the bounds after a step, which carries on the earlier errors."""
        slope = step.inertia * self.slope
        return Spent(self.error + slope, slope)


class Aim(NamedTuple):
    """What a window is to reach.

    Attributes:
        accuracy: The error in the operator's norm, relative to the field.
        charge: What each unit of that norm takes from the tolerance.
        most: The most that is taken. What the floor forces beyond is rounding, and is let off.
    """

    accuracy: float
    charge: float
    most: float = math.inf

    def charged(self, error: float) -> float:
        """Return what an error in the operator's norm takes from the tolerance."""
        return min(self.charge * error, self.most)


class Budget(NamedTuple):
    """The terms on which one step is taken.

    Attributes:
        tol: The relative error of the field and of the outputs.
        distortion: That of the operator's norm.
        reserve: The factor by which an error may grow later.
        assumed: A value that `Yardstick.for_outputs` is taken to reach before they are told.
        to_rounding: Whether to aim at the floor, however much is left.
    """

    tol: float
    distortion: float
    reserve: float
    assumed: float = 0.0
    to_rounding: bool = False

    def scale(self, yardstick: Yardstick) -> float:
        """Return the norm against which the field's error must stay below `tol`."""
        least = min(_LEAST_TOLERANCE / self.tol, 1.0) * yardstick.size
        return max(yardstick.for_field, least)

    def aim(self, yardstick: Yardstick, spent: Spent, fraction: float) -> Aim:
        """Return the aim of a window that may use this fraction of what is left."""
        for_outputs = max(yardstick.for_outputs, self.assumed)
        if yardstick.size:
            left = self.tol * min(yardstick.for_field, for_outputs) - spent.error
            share = fraction * max(left, 0.0) / yardstick.size
        else:  # the first field that is not zero will be its own variation
            share = fraction * self.tol * (for_outputs == math.inf)
        reachable = _WINDOW_FLOOR * self.distortion
        if fraction * self.tol < reachable:  # `tol` itself is too near to rounding to be let off
            return Aim(_WINDOW_FLOOR, self.distortion)
        wanted = 0.0 if self.to_rounding else share / self.reserve
        if wanted > reachable:
            return Aim(wanted / self.distortion, self.reserve * self.distortion)
        return Aim(_WINDOW_FLOOR, self.reserve * self.distortion, share * yardstick.size)
