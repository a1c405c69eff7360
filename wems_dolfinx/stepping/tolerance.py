"""What the tolerance of a run refers to, how it is shared out, and the checks after each step.

`tol` is relative to the variation of the field and to the range of each output. Each window gets a
fraction of what is left of it, so that no run uses it up. Fine steps are solved to rounding. Errors
are absolute here, and are measured in L2.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..errors import IllConditionedError
from ..linalg.arrays import Reals
from ..monitoring import warn
from ..solver.refinement import ROUNDING
from .scheme import Step

USUAL_RUN = 300  # the steps to expect, unless more are asked for or have been taken
FINE_FLOOR = 1e-14  # the errors, relative to the field, that rounding lets a fine step reach
_WINDOW_FLOOR = 1e-12  # and a window
_LEAST_TOLERANCE = 1e-9  # of the field's size: so much is allowed even if the field is constant
MOST_NOISE = 1e-6  # of the field; less rounding than this is let pass even beyond `tol`
_OUTPUT_FLOOR = 1e-10  # of the field; a smaller error is no reason for a warning
_SPECIES_FLOOR = 1e-12  # of the largest species


class Measurement(NamedTuple):
    """The norms and the outputs of one field.

    Attributes:
        size: The norm of the field.
        variation: The norm of its difference from the initial mean.
        outputs: The values of the outputs.
        sensitivities: The most that each output gives for an error whose L2 norm is 1.
    """

    size: float
    variation: float
    outputs: Reals
    sensitivities: Reals


class Scales(NamedTuple):
    """The reference scales of `tol`: the extremes of all measurements so far."""

    size: float
    variation: float
    lows: Reals
    highs: Reals
    sensitivities: Reals

    @classmethod
    def of(cls, first: Measurement) -> Scales:
        """Return the scales of the initial state."""
        return cls(first.size, first.variation, first.outputs, first.outputs, first.sensitivities)

    def including(self, measurement: Measurement) -> Scales:
        """Return the scales with one more measurement."""
        size = max(self.size, measurement.size)
        variation = max(self.variation, measurement.variation)
        if not len(self.lows):
            return self._replace(size=size, variation=variation)
        lows = np.minimum(self.lows, measurement.outputs)
        highs = np.maximum(self.highs, measurement.outputs)
        sensitivities = np.maximum(self.sensitivities, measurement.sensitivities)
        return Scales(size, variation, lows, highs, sensitivities)

    @property
    def for_field(self) -> float:
        """The L2 norm to which the field's error is relative. An offset does not add to it."""
        return min(self.size, self.variation)

    def for_last(self, count: int) -> Scales:
        """Return the scales whose variation is no more than what the last outputs allow."""
        first = len(self.lows) - count
        last = Scales(self.size, self.variation, *(each[first:] for each in self[2:]))
        return last._replace(variation=min(self.variation, last.for_outputs))

    @property
    def ranges(self) -> Reals:
        """The scale of each output's error: its range, or its peak if that is smaller."""
        return np.minimum(self.highs - self.lows, np.maximum(self.highs, -self.lows))

    @property
    def for_outputs(self) -> float:
        """The L2 norm of the least error that could be as large as some output's range."""
        if not len(self.lows):
            return math.inf
        pairs = zip(self.ranges.tolist(), self.sensitivities.tolist(), strict=True)
        return min((span / each for span, each in pairs if each > 0), default=math.inf)


class ErrorBound(NamedTuple):
    """A bound for the error that steps have left behind, and for its change in the last step."""

    error: float = 0.0
    slope: float = 0.0

    def after(self, step: Step) -> ErrorBound:
        """Return the extremes after a step, which carries on the earlier errors."""
        slope = step.inertia * self.slope
        return ErrorBound(self.error + slope, slope)


class Target(NamedTuple):
    """The accuracy that a window is to reach.

    Attributes:
        accuracy: The error in the operator's norm, relative to the field.
        charge: What each unit of that norm takes from the tolerance.
        most: The most that is taken. Any error beyond it is forced by rounding, and is not counted.
    """

    accuracy: float
    charge: float
    most: float = math.inf

    def charged(self, error: float) -> float:
        """Return what an error in the operator's norm takes from the tolerance."""
        return min(self.charge * error, self.most)


class Budget(NamedTuple):
    """The error budget of one step.

    Attributes:
        tol: The relative error allowed in the field and in the outputs.
        distortion: By how much the L2 norm can exceed the operator's norm.
        reserve: The factor by which an error may grow later.
        assumed: The value that `Scales.for_outputs` is assumed to reach before the outputs are
            returned.
        to_rounding: Whether to aim at the level of rounding, however much of the budget is left.
    """

    tol: float
    distortion: float
    reserve: float
    assumed: float = 0.0
    to_rounding: bool = False

    def scale(self, scales: Scales) -> float:
        """Return the norm against which the field's error must stay below `tol`."""
        least = min(_LEAST_TOLERANCE / self.tol, 1.0) * scales.size
        return max(scales.for_field, least)

    def target(self, scales: Scales, accumulated: ErrorBound, fraction: float) -> Target:
        """Return the target of a window that may use this fraction of what is left."""
        for_outputs = max(scales.for_outputs, self.assumed)
        if scales.size:
            left = self.tol * min(scales.for_field, for_outputs) - accumulated.error
            share = fraction * max(left, 0.0) / scales.size
        else:  # the first field that is not zero will be its own variation
            share = fraction * self.tol * (for_outputs == math.inf)
        reachable = _WINDOW_FLOOR * self.distortion
        if (
            fraction * self.tol < reachable
        ):  # `tol` itself is so near to rounding that this must count
            return Target(_WINDOW_FLOOR, self.distortion)
        wanted = 0.0 if self.to_rounding else share / self.reserve
        if wanted > reachable:
            return Target(wanted / self.distortion, self.reserve * self.distortion)
        return Target(_WINDOW_FLOOR, self.reserve * self.distortion, share * scales.size)


def check_field(
    budget: Budget, scales: Scales, error: float, noise: float, has_grown: bool
) -> None:
    """Raise unless the field is within `tol`.

    Args:
        budget: The error budget of the step.
        scales: The reference scales, with this step.
        error: The bound for the field's error.
        noise: The relative error that rounding leaves in one solve.
        has_grown: Whether the step's operator lets errors grow.
    """
    tol = budget.tol
    allowed = tol * budget.scale(scales)
    if not error <= allowed and has_grown:
        raise IllConditionedError(
            f"The error estimate has reached `tol` = {tol:.2g}: under this operator, the errors of "
            "earlier steps, or rounding errors, grow much faster than the field. Choose a larger "
            "`tol`, or accept the current state and start a new `TransientProblem` from it."
        )
    if not error <= allowed:
        raise IllConditionedError(
            f"The error estimate has reached `tol` = {tol:.2g}, through rounding errors or a "
            "sudden rise of `dt`. Choose a larger `tol`, or raise `dt` by smaller factors."
        )
    noise = noise if noise > MOST_NOISE else ROUNDING  # a smaller figure is only an upper bound
    if noise * scales.size > allowed:
        raise IllConditionedError(
            f"`tol` is {tol:.2g}, but rounding errors alone change a step by {noise:.1e} of the "
            "field. A high contrast does that, or a huge coefficient that ends within a cell. "
            "Lower it, or choose a larger `tol`."
        )


def check_outputs_by_bound(budget: Budget, scales: Scales, error: float) -> None:
    """Warn if an error of that norm could take an output beyond `tol`."""
    scale = max(scales.for_outputs, budget.assumed)
    if error > max(budget.tol * scale, _OUTPUT_FLOOR * scales.size):
        _warn()


def check_outputs(budget: Budget, scales: Scales, errors: Reals) -> None:
    """Warn if one of the outputs' own errors is beyond `tol`."""
    floors = _OUTPUT_FLOOR * scales.size * scales.sensitivities
    if (np.abs(errors) > np.maximum(budget.tol * scales.ranges, floors)).any():
        _warn()


def check_species(budget: Budget, scales: Scales, count: int) -> None:
    """Warn if a species is tiny beside the others, but not zero. They have the last outputs."""
    peaks = np.maximum(scales.highs, -scales.lows) / scales.sensitivities
    shares = peaks[-count:] / (peaks[-count:].max() or 1.0)
    for species in np.flatnonzero((shares > 0) & (budget.tol * shares < _SPECIES_FLOOR)):
        warn(
            f"Species {species} has stayed so small that rounding in the others may take it beyond "
            "`tol`. Unless it is zero, measure it in a smaller unit."
        )


def _warn() -> None:
    warn(
        "An output may be off by more than `tol`, or a small species: a form or `dt` has changed "
        "so much that the earlier steps are not exact enough for it. Choose a smaller `tol`."
    )
