"""Takes one step, in a Krylov window or on the fine mesh.

The state of a run is one value. A step returns a new one, and leaves the old one as it was.

Decides when the data of a run have been quiet for long enough that a window should pay.

Follows the error itself through the steps of an operator under which solutions can grow.

No bound of use is known beforehand then: an error may grow where the field is still faint.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Reals
from ..monitoring import log, stage
from .data import Data, DataShapes, Outputs
from .krylov_space import first_shift
from .pencil import Pencil
from .scheme import Clock, Step
from .shifted_solver import ShiftedSolver
from .tolerance import (
    FINE_FLOOR,
    USUAL_RUN,
    Aim,
    Budget,
    Reading,
    Spent,
    Yardstick,
    check_field,
    check_outputs,
    check_outputs_by_bound,
)
from .window import MOST_STEPS, Mark, Window

_LEAST_SHARE = 1e-10  # a window that may add less than this to the relative error does not pay
_PATIENCE = 4  # quiet steps before a window opens; it doubles whenever one has not paid
_LONGEST_REST = 64
_SAFETY = 10  # a residual at the level of rounding shows the size of an error, but not its sign
_ROUNDING = np.finfo(np.float64).eps / 2


class RunState(NamedTuple):
    """A run after some steps.

    Attributes:
        fields: The last two fields before the window, the later one first.
        spent: The errors, without those of the window.
        window, mark: The open window, and its last step if it has taken one.
        aim: That of this step.
        origin: The state from which the window has started.
        told: The last state with final outputs, if that is not this one.
        shadow: The errors, while they are being followed.
        outputs: Their values after this step.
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
    origin: RunState | None = None
    told: RunState | None = None
    shadow: Shadow | None = None
    outputs: Reals = np.empty(0)

    @property
    def error(self) -> float:
        """A bound for the error of the field."""
        return self.spent.error + (self.aim.charged(self.mark.error) if self.mark else 0.0)

    def expected_steps(self, ahead: int) -> int:
        """Return the length to expect of the run, if so many steps are known to come."""
        return max(self.step_count + ahead, USUAL_RUN)


class Job(NamedTuple):
    """A step, its data, the steps known to come with this one, and its terms."""

    step: Step
    data: Data
    ahead: int
    budget: Budget


class Steps:
    """The ways to take a step. All methods are collective.

    Args:
        solver: Solves with the shifted matrix.
        field: The initial state, about whose mean the variation of a field is measured.

    Attributes:
        patience: Tells when a window may open.
    """

    def __init__(self, solver: ShiftedSolver, field: Reals) -> None:
        self._solver = solver
        self._pencil = pencil = solver.pencil
        self._comm = pencil.comm
        total, volume = self._comm.sum([pencil.volumes @ field, pencil.volumes.sum()])
        self._center = float(total / volume)
        self.patience = Patience(pencil)

    def advanced(self, state: RunState, job: Job) -> RunState:
        """Step in the window, or in a new one, or else on the fine mesh."""
        for _ in range(2):
            state = self.opened(state, job)
            if after := self.in_window(state, job):
                return after
            state = self.closed(state)
        return self._on_fine_mesh(state, job)

    def opened(self, state: RunState, job: Job) -> RunState:
        """Return the state with an open window, if one is worthwhile."""
        budget = job.budget
        if state.window or not self.patience.is_rested:
            return state
        if budget.tol / (2 + 2 * state.window_count) / budget.distortion < _LEAST_SHARE:
            return state
        shift = first_shift(job.step.dt, min(max(job.ahead, state.step_count), MOST_STEPS))
        opened = state._replace(window_count=state.window_count + 1, origin=state, shadow=None)
        window = Window(self._solver, state.fields, self._center, shift, job.data)
        self.patience.forget_shapes()
        log(self._comm, "step %d starts Krylov space %d", state.step_count + 1, opened.window_count)
        return opened._replace(window=window)

    def in_window(self, state: RunState, job: Job) -> RunState | None:
        """Step in the open window. Return None if there is none, or it cannot take the step."""
        if state.window is None:
            return None
        spent = state.spent.after(job.step)
        fraction = 1 / (2 * state.window_count)

        def allowed(reading: Reading) -> float:
            yardstick = state.yardstick.including(reading)
            return job.budget.aim(yardstick, spent, fraction).accuracy * yardstick.size

        mark = state.window.step(state.mark, job.step, job.data, allowed)
        if mark is None:
            return None
        yardstick = state.yardstick.including(mark.reading)
        aim = job.budget.aim(yardstick, spent, fraction)
        after = state._replace(yardstick=yardstick, spent=spent, mark=mark, aim=aim)
        return self._finished(after, job, mark.reading)

    def closed(self, state: RunState) -> RunState:
        """Return the state with its fields on the fine mesh, and no window."""
        window = state.window
        if window is None:
            return state
        self.patience.note_window(len(state.mark.records) if state.mark else 0, window.solve_count)
        if state.mark:
            slope = state.spent.slope + state.aim.charged(window.slope(state.mark))
            fields = window.fields(state.mark)
            state = state._replace(fields=fields, spent=Spent(state.error, slope))
        return state._replace(window=None, mark=None, origin=None)

    def _on_fine_mesh(self, state: RunState, job: Job) -> RunState:
        with stage("fine steps"):
            middle = self._fine_stage(state, job, grows=False)[1]
            self.patience.note_fine_step(job.step, job.data, state.step_count)
        after = state._replace(spent=state.spent.after(job.step), shadow=None)
        return self._with_stage(after, job, middle)

    def under_growth(self, state: RunState, job: Job) -> RunState:
        """Step on the fine mesh, and carry the error itself along."""
        pencil = self._pencil
        known = max(state.spent.error, FINE_FLOOR * state.yardstick.size * bool(state.step_count))
        shadow = state.shadow or Shadow.even(pencil, known)
        with stage("fine steps"):
            load, middle = self._fine_stage(state, job, grows=True)
            shadow = shadow.after(self._solver, job.step, load, middle)
            later, earlier = shadow.errors
            sizes = (job.budget.distortion * pencil.norm(each) for each in (later, later - earlier))
            after = state._replace(spent=Spent(*sizes), shadow=shadow)
        return self._with_stage(after, job, middle)

    def _fine_stage(self, state: RunState, job: Job, grows: bool) -> tuple[Reals, Reals]:
        """Return the load of a fine step's stage, and its solution."""
        load = self._pencil.mass_times(job.step.past(state.fields))
        for factor, vector in zip(job.data.factors, job.data.loads, strict=True):
            if vector is not None:
                load += factor * vector
        before = state.fields[0][self._pencil.fine.dirichlet.flags]
        self._solver.prepare(job.step.rate, lasting=False)
        walls = job.step.stage(job.data.dirichlet, before)
        return load, self._solver.solve_step(load, walls, grows)

    def _with_stage(self, state: RunState, job: Job, middle: Reals) -> RunState:
        """Return the state at the end of a fine step, given its stage."""
        with stage("fine steps"):
            u = job.step.end(middle, state.fields[0])
            u[self._pencil.fine.dirichlet.flags] = job.data.dirichlet
            reading = self.read(u, job.data.outputs)
        log(self._comm, "step %d on the fine mesh", state.step_count + 1)
        yardstick = state.yardstick.including(reading)
        after = state._replace(fields=[u, state.fields[0]], yardstick=yardstick)
        return self._finished(after, job, reading)

    def read(self, u: Reals, outputs: Outputs) -> Reading:
        """Return the reading of a fine field."""
        size = self._pencil.norm(u)
        variation = self._pencil.norm(u - self._center) if self._center else size
        return Reading(size, variation, self._comm.sum(outputs.rows @ u), outputs.sensitivities)

    def _finished(self, state: RunState, job: Job, reading: Reading) -> RunState:
        """Count a step and keep its outputs, unless its error is too large."""
        budget = job.budget
        yardstick = state.yardstick
        check_field(budget, yardstick, state.error, self._solver.noise, state.shadow is not None)
        if state.shadow is None:
            check_outputs_by_bound(budget, yardstick, state.spent.error)
        else:
            errors = self._comm.sum(job.data.outputs.rows @ state.shadow.errors[0])
            check_outputs(budget, yardstick, errors)
        return state._replace(step_count=state.step_count + 1, outputs=reading.outputs)


class Patience:
    """Counts the fine steps in a row that have brought neither a new operator nor a new shape."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._needed = _PATIENCE
        self._quiet = _PATIENCE  # while it is negative, the shapes are not looked at
        self._shapes: DataShapes | None = None

    @property
    def is_rested(self) -> bool:
        """Whether a window may open."""
        return self._quiet >= self._needed

    def disturb(self) -> None:
        """Start again, as after a new operator."""
        self._quiet = -1

    def forget_shapes(self) -> None:
        """Free the shapes, once a window keeps its own."""
        self._shapes = None

    def note_window(self, step_count: int, solve_count: int) -> None:
        """Take note of what a window has given and cost."""
        if step_count < solve_count:
            self._quiet = 0
            self._needed *= 2

    def note_fine_step(self, step: Step, data: Data, earlier_count: int) -> None:
        """Take note of a fine step that has that many steps before it. Collective."""
        shapes = self._shapes
        self._shapes = None
        if self._quiet < 0:
            self._quiet += 1
            return
        shapes = shapes or DataShapes(self._pencil, step.rate, data)
        before = shapes.count
        if shapes.of(data) is None:  # the shapes do not settle, so it is not worth looking soon
            self._quiet = -min(1 + earlier_count, _LONGEST_REST)
            return
        self._shapes = shapes
        self._quiet = self._quiet + 1 if shapes.count == before else 0


class Shadow(NamedTuple):
    """The errors of the last field and of the one before. All methods are collective."""

    errors: list[Reals]

    @classmethod
    def even(cls, pencil: Pencil, error: float) -> Shadow:
        """Return errors of that norm and of unknown shape. Being even, they seed any growth."""
        even = pencil.free * (error / (pencil.norm(pencil.free) or 1.0))
        return cls([even, even])

    def after(self, solver: ShiftedSolver, step: Step, load: Reals, u: Reals) -> Shadow:
        """Return the errors after the step whose stage `u` the solver has just found."""
        pencil = solver.pencil
        # The residual may miss a growing mode by chance. Rounding errors of one sign cannot.
        rounding = _ROUNDING * pencil.operator.sizes(step.rate) * np.abs(u)
        seed = _SAFETY * solver.residual(load, u) + rounding
        load = pencil.mass_times(step.past(self.errors)) + seed
        error = solver.solve(load, 0.0)
        return Shadow([step.end(error, self.errors[0]), self.errors[0]])
