"""Leads a run from step to step, and repeats steps where they must be more exact.

That is needed if the outputs turn out to be small, or if a new operator lets errors grow. So steps
are provisional until they are *committed*, which is before their outputs are returned. A step
replaces the state at its very end, so an exception loses nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..linalg.arrays import Block, Reals
from ..monitoring import log
from .data import Data, Outputs
from .krylov_space import KnownShift
from .scheme import Clock, Step
from .shifted_solver import ShiftedSolver
from .steps import RunState, StepRequest, Steps
from .tolerance import Budget, Scales, check_species


class Stepper:
    """Takes the steps of one run. All methods but `fields` and `outputs` are collective.

    Args:
        solver: Solves with the shifted matrix.
        fields: The initial state, and the one before it if there is one.
        clock: The initial time.
        outputs: The outputs at that time.
        tol: The relative error allowed in every step.
        known: The shift of an earlier run.
    """

    def __init__(
        self,
        solver: ShiftedSolver,
        fields: list[Reals],
        clock: Clock,
        outputs: Outputs,
        tol: float,
        known: KnownShift,
    ) -> None:
        self._pencil = solver.pencil
        self._steps = Steps(solver, fields[0], known)
        self._state = RunState(
            [fields[0], fields[-1]], Scales.of(self._steps.read(fields[0], outputs)), clock
        )
        self._budget = Budget(tol, self._pencil.operator.norm.distortion, 1.0)
        self._outputs = outputs
        count = self._pencil.fine.species.count
        self._species_count = count if count > 1 else 0  # they have the last outputs
        self._values: dict[int, Reals] = {}  # the outputs after the steps of these numbers

    @property
    def clock(self) -> Clock:
        """The time of the current field."""
        return self._state.clock

    @property
    def error(self) -> float:
        """A bound for the error of the current field, in the sense of `tol`."""
        scale = self._budget.scale(self._state.scales.for_last(self._species_count))
        return self._state.error / scale if scale else 0.0

    @property
    def step_count(self) -> int:
        """The number of steps so far."""
        return self._state.step_count

    @property
    def known_shift(self) -> KnownShift:
        """The shift of the last window. If there has been none, it is that of the earlier run."""
        state = self._state
        shift = state.window.shift if state.window else self._steps.last_shift
        return KnownShift(shift, state.clock.dt, state.step_count) if shift else self._steps.known

    @property
    def used(self) -> float:
        """How much of `tol` the steps have used, for the field or for an output."""
        state = self._state
        scale = min(self._budget.scale(state.scales), state.scales.for_outputs)
        return min(state.error / scale, self._budget.tol) if scale else 0.0

    def check_species(self) -> None:
        """Warn if a species has stayed so small that rounding may take it beyond `tol`."""
        if self._species_count and self._state.step_count:
            check_species(self._budget, self._state.scales, self._species_count)

    def fields(self, count: int) -> list[Reals]:
        """Return the current field, and if `count` is 2 the one before it."""
        state = self._state
        if state.window and state.checkpoint:
            return state.window.fields(state.checkpoint, count)
        return state.fields[:count]

    def outputs(self, count: int) -> Block:
        """Return the outputs of the last steps, once. They must have been committed."""
        last = self._state.step_count
        values = [self._values[number] for number in range(last - count + 1, last + 1)]
        self._values.clear()
        return np.reshape(values, (count, len(self._outputs.rows)))

    def step(self, step: Step, clock: Clock, data: Data, ahead: int, unsteady: bool) -> None:
        """Take a step. An exception keeps the state.

        Args:
            step: The weights of the scheme.
            clock: The time at the end of the step.
            data: The data at the step's stage.
            ahead: The number of steps that are known to come, with this one. Until the last of
                them, the outputs may be revised.
            unsteady: Whether a load has just changed by more than its scalar factor.
        """
        steps = self._steps
        duration = clock.elapsed + step.dt * self._state.expected_steps(ahead)
        grows = data.operator.growth.lasts(duration)
        self._follow(data, duration, grows)
        if unsteady and not self._state.step_count:
            steps.trigger.reset()
        request = StepRequest(step, data, ahead, self._budget)
        after = None
        if not grows and len(data.outputs.rows) and (ahead > 1 or self._state.committed):
            after = self._provisional(request)
        if after is None:
            self._commit()
            after = (steps.under_growth if grows else steps.advanced)(self._state, request)
        self._values[after.step_count] = after.outputs
        self._state = after._replace(clock=clock)
        if ahead == 1:
            self._commit()

    def _follow(self, data: Data, duration: float, grows: bool) -> None:
        """Adopt a step's operator and outputs, after finishing what needs the old ones."""
        steps = self._steps
        pencil = self._pencil
        old = self._budget
        operator = data.operator
        changed = operator is not pencil.operator
        reserve = old.reserve if grows else max(old.reserve, operator.growth.reserve(duration))
        budget = Budget(old.tol, operator.norm.distortion, reserve, 0.0, old.to_rounding or grows)
        if changed or grows or data.outputs is not self._outputs:
            self._commit()
        if changed or grows:
            worse = grows or reserve * budget.distortion > 2 * old.reserve * old.distortion
            if worse and not old.to_rounding:
                self._redo_window()
            self._state = steps.closed(self._state)
            steps.trigger.reset()
        pencil.operator = operator
        self._budget = budget
        self._outputs = data.outputs

    def _provisional(self, request: StepRequest) -> RunState | None:
        """Step in a window for the field's accuracy alone, since the outputs' ranges are open."""
        lenient = request._replace(budget=request.budget._replace(assumed=math.inf))
        self._state = state = self._steps.opened(self._state, lenient)
        committed = state.committed or state
        after = self._steps.in_window(state, lenient)
        return None if after is None else after._replace(committed=committed)

    def _commit(self) -> None:
        """Repeat the provisional steps until their outputs are within `tol`, and commit them."""
        last = state = self._state
        first = last.committed
        if first is None:
            return
        assumed = state.scales.for_field
        while state.scales.for_outputs < assumed:
            assumed = state.scales.for_outputs / 2
            budget = self._budget._replace(assumed=assumed)
            again = None
            start = first
            if first.origin is not None and not first.checkpoint:
                # If the window cannot do it, replace it whole. A new one from the middle of a run
                # would need far more vectors than one from the old origin.
                again = self._again(first, last, budget, self._steps.in_window, self._values)
                start = first.origin
            state = again or self._again(start, last, budget, self._steps.advanced, self._values)
        self._state = state._replace(committed=None)

    def _redo_window(self) -> None:
        """Take all steps of the open window again, as exactly as rounding allows."""
        last = self._state
        if last.origin is None:
            return
        number = last.window_count
        log(self._pencil.comm, "errors may grow now, so Krylov space %d is rebuilt", number)
        budget = self._budget._replace(to_rounding=True)
        state = self._again(last.origin, last, budget, self._steps.advanced, {})
        self._state = state._replace(scales=last.scales)  # the outputs stay as they were committed

    def _again[S: RunState | None](
        self,
        first: RunState,
        last: RunState,
        budget: Budget,
        advance: Callable[[RunState, StepRequest], S],
        values: dict[int, Reals],
    ) -> RunState | S:
        """Repeat the steps from `first` to `last` with another budget. Return None if that fails.

        The window of `last` has all steps between the two. Their new outputs go into `values`.
        """
        if last.window is None or last.checkpoint is None:
            return last
        count = last.step_count - first.step_count
        past = last.window.past_steps(
            last.checkpoint, len(last.checkpoint.records) - count, self._outputs
        )
        state = first
        for done, (step, data) in enumerate(past):
            after = advance(state, StepRequest(step, data, count - done, budget))
            if after is None:
                return after
            state = after
            values[state.step_count] = state.outputs
        return state._replace(clock=last.clock)
