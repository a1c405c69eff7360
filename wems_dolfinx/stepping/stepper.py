"""Takes each step in a Krylov window or on the fine mesh.

The state of a run is one value, which a step replaces at its very end. So an exception loses
nothing, and steps can be taken again: more exactly, if the outputs turn out to be faint or a new
operator lets errors grow.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Block, Reals
from ..support.log import log
from ..support.timing import stage
from .budget import FINE_FLOOR, WINDOW_FLOOR, Aim, Budget, Spent
from .data import Data, Outputs
from .extrapolation import Extrapolation
from .patience import Patience
from .scheme import Clock, Step
from .shadow import Shadow
from .shift_choice import first_shift
from .shifted_solver import ShiftedSolver
from .verdict import check_field, check_outputs, check_outputs_by_bound
from .window import MOST_STEPS, Mark, Window
from .yardstick import Reading, Yardstick

_USUAL_RUN = 300  # the steps to expect, unless more are asked for or have been taken
_LEAST_SHARE = 1e-10  # a window that may add less than this to the relative error does not pay
_SOLVE_SHARE = 3e-4  # of a window's error, for each solve: theirs add up over the steps
_HOPED_RANGE = 1e-2  # of the field: what the first solves take the outputs to reach
_UNDER_GROWTH = 1e-20  # below rounding, so that where the field is faint its error is too


class _State(NamedTuple):
    """A run after some steps.

    Attributes:
        fields: The last two fields before the window, the later one first.
        spent: The errors, without those of the window.
        window, mark: The open window, and its last step if it has taken one.
        aim: That of this step.
        origin: The state from which the window has started.
        told: The last state with final outputs, if that is not this one.
        shadow: The errors, while they are being followed.
    """

    fields: list[Reals]
    yardstick: Yardstick
    clock: Clock
    step_count: int = 0
    window_count: int = 0
    spent: Spent = Spent()
    window: Window | None = None
    mark: Mark | None = None
    aim: Aim = Aim(0.0, 0.0)
    origin: _State | None = None
    told: _State | None = None
    shadow: Shadow | None = None

    @property
    def error(self) -> float:
        return self.spent.error + (self.aim.charged(self.mark.error) if self.mark else 0.0)


class _Job(NamedTuple):
    """A step, the data at its end, the steps known to come with this one, and its terms."""

    step: Step
    data: Data
    ahead: int
    budget: Budget


class Stepper:
    """All methods but `field` and `outputs` are collective.

    Args:
        solver: Solves with the shifted matrix.
        field: The initial state.
        clock: Its time.
        outputs: Those at that time.
        tol: The relative error of every step.
    """

    def __init__(
        self, solver: ShiftedSolver, field: Reals, clock: Clock, outputs: Outputs, tol: float
    ) -> None:
        self._solver = solver
        self._pencil = pencil = solver.pencil
        self._comm = pencil.comm
        total, volume = self._comm.sum([pencil.volumes @ field, pencil.volumes.sum()])
        self._center = float(total / volume)
        self._state = _State([field, field], Yardstick.of(self._read(field, outputs)), clock)
        self._budget = Budget(tol, pencil.operator.norm.distortion, 1.0)
        self._outputs = outputs
        self._values: dict[int, Reals] = {}  # the outputs after the steps of these numbers
        self._patience = Patience(pencil)
        self._guesses: Extrapolation | None = None
        self._is_wary = False  # whether a change of the operator has shown that growth may come

    @property
    def clock(self) -> Clock:
        """The time of the current field."""
        return self._state.clock

    @property
    def error(self) -> float:
        """A bound for the error of the current field, in the sense of `tol`."""
        scale = self._budget.scale(self._state.yardstick)
        return self._state.error / scale if scale else 0.0

    def field(self) -> Reals:
        """Return the current field."""
        state = self._state
        if state.window and state.mark:
            return state.window.fields(state.mark, 1)[0]
        return state.fields[0]

    def outputs(self, count: int) -> Block:
        """Return the outputs of the last steps, once. None may be known to come after them."""
        last = self._state.step_count
        values = [self._values[number] for number in range(last - count + 1, last + 1)]
        self._values.clear()
        return np.reshape(values, (count, len(self._outputs.rows)))

    def step(self, step: Step, clock: Clock, data: Data, ahead: int, unsteady: bool) -> None:
        """Take a step. An exception keeps the state.

        Args:
            step: The scheme.
            clock: The time at its end.
            data: Those at its end.
            ahead: The steps that are known to come, with this one. Until the last of them, the
                outputs may be revised.
            unsteady: Whether a shape of the load has just changed.
        """
        duration = clock.elapsed + step.dt * self._expected(self._state, ahead)
        grows = data.operator.growth.lasts(duration)
        self._follow(data, duration, grows)
        if unsteady and not self._state.step_count:
            self._patience.disturb()
        job = _Job(step, data, ahead, self._budget)
        after = None
        if not grows and len(data.outputs.rows) and (ahead > 1 or self._state.told):
            after = self._provisional(job)
        if after is None:
            self._settle()
            advance = self._under_growth if grows else self._advanced
            after = advance(self._state, job)
        self._state = after._replace(clock=clock)
        if ahead == 1:
            self._settle()

    def _expected(self, state: _State, ahead: int) -> int:
        return max(state.step_count + ahead, _USUAL_RUN)

    def _follow(self, data: Data, duration: float, grows: bool) -> None:
        """Adopt a step's operator and outputs, after finishing what needs the old ones."""
        old = self._budget
        operator = data.operator
        changed = operator is not self._pencil.operator
        reserve = old.reserve if grows else max(old.reserve, operator.growth.reserve(duration))
        budget = Budget(old.tol, operator.norm.distortion, reserve, 0.0, old.to_rounding or grows)
        if changed or grows or data.outputs is not self._outputs:
            self._settle()
        if changed or grows:
            worse = grows or reserve * budget.distortion > 2 * old.reserve * old.distortion
            if worse and not old.to_rounding:
                self._redo_window()
            if not self._is_wary:
                self._is_wary = worse or self._pencil.differ_in_reaction(
                    self._pencil.operator, operator
                )
            self._state = self._closed(self._state)
            self._patience.disturb()
        self._pencil.operator = operator
        self._budget = budget
        self._outputs = data.outputs

    def _provisional(self, job: _Job) -> _State | None:
        """Step in a window with a view to the field alone. The outputs' ranges are yet to show."""
        lenient = job._replace(budget=job.budget._replace(assumed=math.inf))
        self._state = state = self._opened(self._state, lenient)
        told = state.told or state
        after = self._in_window(state, lenient, self._solve_accuracy(told, lenient))
        return None if after is None else after._replace(told=told)

    def _settle(self) -> None:
        """Take the provisional steps again, until their outputs are within `tol`."""
        last = state = self._state
        if last.told is None:
            return
        assumed = state.yardstick.for_field
        while state.yardstick.for_outputs < assumed:
            assumed = state.yardstick.for_outputs / 2
            state = self._sharpened(last.told, last, self._budget._replace(assumed=assumed))
        self._state = state._replace(told=None)

    def _redo_window(self) -> None:
        """Take all steps of the open window again, as exactly as rounding allows."""
        last = self._state
        if last.origin is None:
            return
        log(self._comm, "errors may grow now, so Krylov space %d is rebuilt", last.window_count)
        values = self._values
        self._values = {}  # the outputs stay as they were told
        try:
            state = self._again(last.origin, last, self._budget._replace(to_rounding=True))
        finally:
            self._values = values
        self._state = state._replace(yardstick=last.yardstick)

    def _sharpened(self, first: _State, last: _State, budget: Budget) -> _State:
        """Return `_again`. If a window's solves are too rough, replace it whole where possible.

        A new window from the middle of a run needs far more vectors than one from the old origin.
        """
        if first.mark or first.origin is None:
            return self._again(first, last, budget)
        state = first
        for job in self._jobs(first, last, budget):
            after = self._in_window(state, job, self._solve_accuracy(state, job))
            if after is None:
                return self._again(first.origin, last, budget)
            state = after
        return state._replace(clock=last.clock)

    def _again(self, first: _State, last: _State, budget: Budget) -> _State:
        """Return `last` as it comes out from `first` on other terms. Its window has all steps."""
        if last.mark is None:
            return last
        state = first
        for job in self._jobs(first, last, budget):
            state = self._advanced(state, job)
        return state._replace(clock=last.clock)

    def _jobs(self, first: _State, last: _State, budget: Budget) -> Iterator[_Job]:
        """Yield the steps that lead from `first` to `last`, on other terms."""
        assert last.window and last.mark
        count = last.step_count - first.step_count
        steps = last.window.past_steps(last.mark, len(last.mark.records) - count, self._outputs)
        for done, (step, data) in enumerate(steps):
            yield _Job(step, data, count - done, budget)

    def _advanced(self, state: _State, job: _Job) -> _State:
        """Step in the window, or in a new one, or else on the fine mesh."""
        for _ in range(2):
            state = self._opened(state, job)
            if after := self._in_window(state, job, self._solve_accuracy(state, job)):
                return after
            state = self._closed(state)
        return self._on_fine_mesh(state, job)

    def _opened(self, state: _State, job: _Job) -> _State:
        """Return the state with an open window, if one is worthwhile."""
        budget = job.budget
        if state.window or not self._patience.is_rested:
            return state
        if budget.tol / (2 + 2 * state.window_count) / budget.distortion < _LEAST_SHARE:
            return state
        shift = first_shift(job.step.dt, min(max(job.ahead, state.step_count), MOST_STEPS))
        opened = state._replace(window_count=state.window_count + 1, origin=state, shadow=None)
        accuracy = self._solve_accuracy(opened, job)
        window = Window(self._solver, state.fields, self._center, shift, accuracy, job.data)
        self._guesses = None
        self._patience.forget_shapes()
        log(self._comm, "step %d starts Krylov space %d", state.step_count + 1, opened.window_count)
        return opened._replace(window=window)

    def _solve_accuracy(self, state: _State, job: _Job) -> float:
        """Return that of a window's solves, for the ranges that the outputs have shown so far.

        The first steps know no ranges, and hope for usual ones. If the outputs stay fainter, the
        window's bound shows it, and a more exact window takes the steps again.
        """
        fraction = 1 / (2 * max(state.window_count, 1))
        hopes = job.budget.assumed == math.inf and not state.step_count
        budget = job.budget if hopes else job.budget._replace(assumed=0.0)
        aim = budget.aim(state.yardstick, state.spent, fraction, WINDOW_FLOOR)
        return _SOLVE_SHARE * aim.accuracy * (_HOPED_RANGE if hopes else 1.0)

    def _in_window(self, state: _State, job: _Job, accuracy: float) -> _State | None:
        if state.window is None:
            return None
        spent = state.spent.after(job.step)
        fraction = 1 / (2 * state.window_count)

        def allowed(reading: Reading) -> float:
            yardstick = state.yardstick.including(reading)
            return (
                job.budget.aim(yardstick, spent, fraction, WINDOW_FLOOR).accuracy * yardstick.size
            )

        mark = state.window.step(state.mark, job.step, job.data, allowed, accuracy)
        if mark is None:
            return None
        yardstick = state.yardstick.including(mark.reading)
        aim = job.budget.aim(yardstick, spent, fraction, WINDOW_FLOOR)
        after = state._replace(yardstick=yardstick, spent=spent, mark=mark, aim=aim)
        return self._finished(after, job, mark.reading)

    def _closed(self, state: _State) -> _State:
        window = state.window
        if window is None:
            return state
        self._patience.note_window(len(state.mark.records) if state.mark else 0, window.solve_count)
        if state.mark:
            slope = state.spent.slope + state.aim.charged(window.slope(state.mark))
            fields = window.fields(state.mark)
            state = state._replace(fields=fields, spent=Spent(state.error, slope))
        return state._replace(window=None, mark=None, origin=None)

    def _on_fine_mesh(self, state: _State, job: _Job) -> _State:
        budget = job.budget._replace(to_rounding=job.budget.to_rounding or self._is_wary)
        spent = state.spent.after(job.step)
        fraction = 1 / (2 * self._expected(state, job.ahead))
        with stage(self._pencil.report, "fine steps"):
            load, u = self._fine_problem(state, job)
            yardstick = state.yardstick
            aim = budget.aim(yardstick, spent, fraction, FINE_FLOOR)
            accuracy = math.inf
            while aim.accuracy < accuracy / 2:  # the field may have outgrown its outputs
                accuracy = aim.accuracy
                u, _, error = self._solver.solve(load, accuracy, u, yardstick.size)
                reading = self._read(u, job.data.outputs)
                yardstick = state.yardstick.including(reading)
                aim = budget.aim(yardstick, spent, fraction, FINE_FLOOR)
            self._patience.note_fine_step(job.step, job.data, state.step_count)
        spent = state.spent.after(job.step, aim.charged(error))
        after = state._replace(yardstick=yardstick, spent=spent, shadow=None)
        return self._finished(self._with_field(after, job, u), job, reading)

    def _under_growth(self, state: _State, job: _Job) -> _State:
        pencil = self._pencil
        known = max(state.spent.error, FINE_FLOOR * state.yardstick.size * bool(state.step_count))
        shadow = state.shadow or Shadow.even(pencil, known)
        with stage(pencil.report, "fine steps"):
            load, guess = self._fine_problem(state, job)
            u = self._solver.solve(load, _UNDER_GROWTH, guess, state.yardstick.size).u
            shadow = shadow.after(self._solver, job.step, load, u)
            reading = self._read(u, job.data.outputs)
            later, earlier = shadow.errors
            sizes = (job.budget.distortion * pencil.norm(each) for each in (later, later - earlier))
            spent = Spent(*sizes)
        yardstick = state.yardstick.including(reading)
        after = state._replace(yardstick=yardstick, spent=spent, shadow=shadow)
        return self._finished(self._with_field(after, job, u), job, reading)

    def _fine_problem(self, state: _State, job: _Job) -> tuple[Reals, Reals]:
        """Prepare the solver for a fine step. Return its load, and a guess with its walls."""
        load = self._pencil.mass_times(job.step.past(state.fields))
        for factor, vector in zip(job.data.factors, job.data.loads, strict=True):
            if vector is not None:
                load += factor * vector
        if self._guesses is None or self._guesses.last is not state.fields[0]:
            self._guesses = Extrapolation(self._comm, state.fields[0])
        guess = self._guesses.guess(job.step.dt)
        guess[self._pencil.fine.dirichlet.flags] = job.data.dirichlet
        self._solver.prepare(job.step.rate, lasting=False)
        return load, guess

    def _with_field(self, state: _State, job: _Job, u: Reals) -> _State:
        assert self._guesses is not None
        with stage(self._pencil.report, "fine steps"):
            self._guesses.add(u, job.step.dt)
        log(self._comm, "step %d on the fine mesh", state.step_count + 1)
        return state._replace(fields=[u, state.fields[0]])

    def _read(self, u: Reals, outputs: Outputs) -> Reading:
        size = self._pencil.norm(u)
        variation = self._pencil.norm(u - self._center) if self._center else size
        return Reading(size, variation, self._comm.sum(outputs.rows @ u), outputs.sensitivities)

    def _finished(self, state: _State, job: _Job, reading: Reading) -> _State:
        """Count a step and keep its outputs, unless its error is too large."""
        budget = job.budget
        yardstick = state.yardstick
        check_field(budget, yardstick, state.error, self._solver.noise, state.shadow is not None)
        if state.shadow is None:
            check_outputs_by_bound(budget, yardstick, state.spent.error)
        else:
            errors = self._comm.sum(job.data.outputs.rows @ state.shadow.errors[0])
            check_outputs(budget, yardstick, errors)
        self._values[state.step_count + 1] = reading.outputs
        return state._replace(step_count=state.step_count + 1)
