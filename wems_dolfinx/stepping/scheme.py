"""The time schemes, with steps of any length, and the time that they reach."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Clock(NamedTuple):
    """The time of a state. Equal steps are counted, so that their rounding does not add up.

    Attributes:
        origin: The initial time.
        start: The time at which the steps have taken their present length.
        step_count: The steps since then.
        dt: Their length; 0 before the first step.
    """

    origin: float
    start: float
    step_count: int = 0
    dt: float = 0.0

    @property
    def t(self) -> float:
        """The time."""
        return self.start + self.step_count * self.dt

    @property
    def elapsed(self) -> float:
        """The length of the run."""
        return self.t - self.origin

    def after(self, dt: float) -> Clock:
        """Return the time after one more step."""
        if dt == self.dt:
            return self._replace(step_count=self.step_count + 1)
        return Clock(self.origin, self.t, 1, dt)


class Step(NamedTuple):
    """One time step. It solves for a *stage* u, at which `du/dt = rate * u - past(earlier states)`.

    Attributes:
        dt: The length of the step.
        rate: The weight of the stage.
        weights: The weights of the two earlier states, the later one first.
        reach: The step goes on beyond its stage by this multiple of the way there. If that is 1,
            the stage is in the middle of the step, and takes the mean of the data at both ends.
    """

    dt: float
    rate: float
    weights: tuple[float, float]
    reach: float = 0.0

    def stage(self, end: Any, start: Any) -> Any:
        """Return the stage between two states."""
        return (end + self.reach * start) / (1 + self.reach) if self.reach else end

    def end(self, stage: Any, start: Any) -> Any:
        """Return the state that a stage leads to."""
        return stage + self.reach * (stage - start) if self.reach else stage

    def past(self, states: Sequence[Any] | np.ndarray) -> Any:
        """Return the weighted sum of the two earlier states."""
        if not self.weights[1]:
            return self.weights[0] * states[0]
        return self.weights[0] * states[0] + self.weights[1] * states[1]

    @property
    def inertia(self) -> float:
        """The share of the last step's change that this step repeats when nothing acts."""
        return -self.weights[1] / self.rate


def euler(dt: float, earlier_dt: float) -> Step:
    """Return a step of implicit Euler."""
    return Step(dt, 1 / dt, (1 / dt, 0.0))


def bdf2(dt: float, earlier_dt: float) -> Step:
    """Return a step of BDF2: the slope of the parabola through the three states."""
    if not earlier_dt:
        return euler(dt, earlier_dt)
    ratio = dt / earlier_dt
    weights = (1 + ratio) / dt, -(ratio**2) / (1 + ratio) / dt
    return Step(dt, weights[0] + weights[1], weights)


def crank_nicolson(dt: float, earlier_dt: float) -> Step:
    """Return a step of Crank-Nicolson: half a step of implicit Euler, and as far again."""
    return euler(dt / 2, earlier_dt)._replace(dt=dt, reach=1.0)


# Each scheme gives a step from its length and that of the step before, which is 0 at the start.
SCHEMES = {"euler": euler, "bdf2": bdf2, "crank-nicolson": crank_nicolson}
