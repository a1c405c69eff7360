"""The goals of a solve within a time step, one for each preconditioner.

Neither spends a round on measuring the error. Their caller audits their claims now and then.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ..kernels.arrays import Reals
from .damped import Damped
from .goals import REDUCTION
from .krylov import DEEPEST
from .method import Method
from .refinement import Aim, Iterate, Verdict

_ROUNDS = 6  # beyond these, only rounding is left
_LAG = 10  # the error may fall this much less than the residual
_FAILURE = "The iteration for a time step did not converge. Stabilize the forms, or shorten it."


class Demand(NamedTuple):
    """An error within `accuracy` times the solution's `norm`, or times `size` if that is more."""

    accuracy: float
    norm: Callable[[Reals], float]
    size: float


class Scrutiny(NamedTuple):
    """The relative error down to which the probe looks, and whether it does so for old factors."""

    floor: float = 1e-6
    tests_old_factors: bool = True


class Bounded:
    """The goal that the residual's norm, which bounds the error, meets a demand.

    `gain` is the expected norm of the solution over that of its load.

    Attributes:
        first: The bound for the error of the first guess.
    """

    def __init__(self, demand: Demand, gain: float) -> None:
        self._demand = demand
        self._gain = gain
        self.first = math.nan
        self._before = math.inf

    def judge(self, iterate: Iterate[Damped]) -> Verdict:
        """Give up after a round that was too slow, or that has not lowered the true residual."""
        factor = iterate.corrector.error_factor
        error = factor * float(iterate.residual_norms[0])
        if iterate.last is None:
            self.first = error
        if not error < self._before or (iterate.last is not None and not iterate.last.converged):
            return Verdict(failure=_FAILURE)
        self._before = error
        accuracy = self._demand.accuracy
        scale = self._demand.size
        if error > accuracy * scale:
            scale = max(scale, self._demand.norm(iterate.owned[:, 0]))
        if error <= accuracy * scale:
            return Verdict(error=error)
        bound = 0.8 * accuracy * (scale or self._gain * error)
        return Verdict(Aim(bound=max(bound, DEEPEST * error) / factor), _FAILURE)


class Predicted:
    """The goal that the error which a round should leave, by the probe's word, meets a demand.

    `guess_error` is the expected error of the first guess, relative to the demand's size.
    """

    def __init__(self, demand: Demand, guess_error: float, scrutiny: Scrutiny) -> None:
        self._scrutiny = scrutiny
        self._demand = demand
        # The error that the next round may leave, relative to its correction.
        self._wanted = demand.accuracy
        if demand.size:
            self._wanted *= max(1 / guess_error, 1.0) / 2
        self._promised = math.nan  # the same for the last round
        self._expected = math.inf  # the norm of the next correction
        self._round_count = 0

    def judge(self, iterate: Iterate[Method]) -> Verdict:
        """Take the error to be the promised share of the last correction."""
        method = iterate.corrector
        if iterate.last is not None and iterate.last.converged:
            self._round_count += 1
            accuracy, norm, size = self._demand
            length = scale = norm(iterate.owned[:, 0])
            if iterate.last.correction is not iterate.guess:  # as it is after a start from zero
                length = norm(method.layout.to_owners(iterate.last.correction)[:, 0])
            error = self._promised * length
            allowed = accuracy * max(size, scale)
            if not error > 1.01 * allowed or self._round_count == _ROUNDS:
                return Verdict(error=error)
            # A correction far beyond the error that was left is rounding, and will come again.
            self._expected = length if length > 2 * self._expected else error
            self._wanted = allowed / self._expected
        safe: float | None = REDUCTION
        if self._scrutiny.tests_old_factors or not method.is_outdated:
            safe = method.safe_reduction(REDUCTION, self._scrutiny.floor, iterate.effort)
        if safe is None:
            return Verdict(failure=_FAILURE)
        lag = _LAG * REDUCTION / safe
        reduction = min(max(self._wanted / lag, DEEPEST), safe)
        self._promised = lag * reduction
        return Verdict(Aim(reduction), _FAILURE)
