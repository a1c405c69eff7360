"""The goals of steady solves: a small residual, or a small error in L2, in H1 and in the flux."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..fine.norms import Comparison
from ..kernels.arrays import Reals
from ..support.log import log
from .krylov import ROUNDING
from .method import Method
from .probe import beneath_offset
from .refinement import Aim, Goal, Iterate, Verdict

REDUCTION = 1e-2  # of the residual, for a correction to stand for the error
_MARGIN = 0.5
_MILD_FLOOR = 1e-2
_MOST_STALLS = 3

# Compares an error with a solution, at the owned dofs. See `Gauges.bound`.
Norm = Callable[[Reals, Reals, float, bool], Comparison]


class Residual:
    """The goal that the residual of one load falls by `rtol`, or to the level of rounding.

    Args:
        rtol: The factor.
        noise: The norm of a vector that the solution corrects, whose rounding is in the load.
        required: If not, it counts as met once no more rounds can follow.
    """

    def __init__(self, rtol: float, noise: float = 0.0, required: bool = True) -> None:
        self._rtol = rtol
        self._noise = noise
        self._required = required

    def judge(self, iterate: Iterate[Method]) -> Verdict:
        """Compare the true residual with the load."""
        matrix = iterate.corrector.matrix
        initial = _finite(matrix.load_norms(iterate.load))[0]
        size = iterate.residual_norms[0]
        rounding = ROUNDING * (self._noise + matrix.halo.norms(iterate.u)[0])
        target = max(self._rtol * initial, rounding)
        can_go_on = np.isfinite(size) and iterate.effort.left > 0
        if size <= target or not (can_go_on or self._required):
            return Verdict()
        return Verdict(
            Aim(bound=target) if can_go_on else None,
            f"The iteration did not converge: after {iterate.effort.spent} iterations the relative "
            f"residual is {size / (initial or 1.0):.2g}, and `rtol` is {self._rtol:.2g}. Pass "
            "`tol`, raise `level`, stabilize the forms, or raise `max_iterations`.",
        )


class _Check(NamedTuple):
    """A round that measures an error: its reduction, its first residuals, and if it follows one."""

    reduction: float
    before: Reals
    follows: bool


class Tolerance:
    """The goal that the relative errors are below `tol`.

    A round's correction is the error of the solution before it. If the probe vouches for the round,
    it is therefore, with a wide margin, a bound for the error after it.
    """

    def __init__(self, tol: float, norm: Norm) -> None:
        self._tol = tol
        self._norm = norm
        self._offset = 1.0  # by which an offset of the solution lowers the probe's floor
        self._check: _Check | None = None
        self._worst: Comparison | None = None
        self._stall_count = 0

    def judge(self, iterate: Iterate[Method]) -> Verdict:
        """Measure the last correction, and ask for another round unless it is small."""
        method = iterate.corrector
        follows = iterate.last is not None and iterate.last.converged
        if iterate.last is None:  # another engine may have taken over
            self._stall_count = 0
        if iterate.guess is None:
            if method.is_outdated:  # if it fails the probe, no iteration is spent on it
                method.safe_reduction(REDUCTION, self._tol, iterate.effort)
            return self._unmet(iterate, Aim(self._tol, floor=self._floor(method)))
        verdict = self._measured(iterate) if follows else None
        if verdict is not None:
            return verdict
        if iterate.effort.left <= 0:
            return self._unmet(iterate, None)
        before = _finite(iterate.residual_norms)
        reduction = self._safe_reduction(iterate, follows)
        if reduction is None:
            return self._unmet(iterate, None)
        self._check = _Check(reduction, before, follows)
        return self._unmet(iterate, Aim(reduction))

    def _floor(self, method: Method) -> float:
        """Return the probe's floor. With mild coefficients little can hide, so it is higher."""
        return self._offset * (min(10 * self._tol, _MILD_FLOOR) if method.is_mild else self._tol)

    def _safe_reduction(self, iterate: Iterate[Method], follows: bool) -> float | None:
        method = iterate.corrector
        return method.safe_reduction(REDUCTION, self._floor(method), iterate.effort, follows)

    def _measured(self, iterate: Iterate[Method]) -> Verdict | None:
        """Return the verdict if the last round settles the matter."""
        assert iterate.last is not None
        method = iterate.corrector
        check = self._check
        correction = iterate.last.correction
        if iterate.last.watched is not None:
            correction = iterate.last.watched
            check = _Check(0.0, np.full(correction.shape[1], np.inf), follows=True)
        if check is None:
            return None
        allowed = _MARGIN * self._tol
        errors = np.ascontiguousarray(method.layout.to_owners(correction).T)
        pairs = list(zip(errors, np.ascontiguousarray(iterate.owned.T), strict=True))
        found = [self._norm(*pair, allowed, method.is_mild) for pair in pairs]
        # A first guess that was far larger than the solution acts like an offset.
        spread = min(each.spread / max(each.l2, 1.0) or 1.0 for each in found)
        offset = self._offset
        self._offset = min(offset, beneath_offset(1.0, spread))
        if iterate.last.watched is not None and self._offset < offset:
            return None  # the probe has not watched far enough
        safe = self._safe_reduction(iterate, check.follows)
        if not safe or safe < check.reduction:
            return None

        stalled = np.zeros(len(found), dtype=np.bool_)
        if not all(each.without_offset.worst <= allowed for each in found):
            stalled = iterate.residual_norms >= 0.3 * check.before  # only rounding does that
        for j in np.flatnonzero(stalled):  # no round would make up for a rough estimate
            found[j] = self._norm(*pairs[j], 0.0, False)
        found = list(map(judged, found, stalled.tolist()))
        estimates = np.array([each.worst for each in found])
        progress = iterate.effort.spent, estimates.max()
        log(
            method.layout.comm, "a round has ended at iteration %d; estimated error %.2g", *progress
        )
        missed = ~(estimates <= allowed)
        if not missed.any():
            return Verdict(error=float(estimates.max()))
        self._worst = worst = found[estimates.argmax()]
        if stalled[missed].all() and not method.sharpen():
            self._stall_count += 1
        if self._stall_count < _MOST_STALLS:
            return None
        return Verdict(
            failure=f"`tol` is {self._tol:.2g}, but rounding errors alone change the solution by "
            f"{_described(worst)}. A high contrast does that, or a large constant part of the "
            f"solution. Choose `tol` above {5 * worst.worst:.1g}."
        )

    def _unmet(self, iterate: Iterate[Method], aim: Aim | None) -> Verdict:
        state = "no estimate holds yet"
        if self._worst is not None:
            state = f"the last estimate was {_described(self._worst)}"
        return Verdict(
            aim,
            f"The iteration did not reach `tol` = {self._tol:.2g} in {iterate.effort.spent} "
            f"iterations: {state}. Stabilize the forms, or raise `max_iterations`.",
        )


class InTurn:
    """The goal to meet some goals one after the other. Its error is that of the last with one."""

    def __init__(self, *goals: Goal[Method]) -> None:
        self._goals = list(goals)
        self._error = math.nan

    def judge(self, iterate: Iterate[Method]) -> Verdict:
        """Return the verdict of the first goal that is not met."""
        while self._goals:
            verdict = self._goals[0].judge(iterate)
            if verdict.failure:
                return verdict
            self._error = self._error if math.isnan(verdict.error) else verdict.error
            del self._goals[0]
        return Verdict(error=self._error)


def steady_goal(tol: float | None, rtol: float | None, norm: Norm) -> Goal[Method] | None:
    """Return the goal of a solve to an error, to a residual, or to both. Without either, None."""
    if tol is None:
        return None if rtol is None else Residual(rtol)
    if rtol is None:
        return Tolerance(tol, norm)
    # The round that checks `tol` gains the last two digits of `rtol`.
    start = Residual(min(rtol / REDUCTION, tol), required=False)
    return InTurn(start, Tolerance(tol, norm), Residual(rtol))


def judged(found: Comparison, at_rounding: bool) -> Comparison:
    """Return the errors that must be within a tolerance.

    An offset of the solution does not count in L2, unless rounding is all that is left. Then a
    constant species has no error in its gradient either.
    """
    if not at_rounding:
        return found.without_offset
    return found._replace(h1=found.sloped_h1, flux=found.sloped_flux)


def _described(found: Comparison) -> str:
    return f"{found.l2:.1e} in L2, {found.h1:.1e} in H1 and {found.flux:.1e} in the flux"


def _finite(norms: Reals) -> Reals:
    if not np.isfinite(norms).all():
        raise ValueError("The solution has NaN or infinite values. Check the sizes of the data.")
    return norms
