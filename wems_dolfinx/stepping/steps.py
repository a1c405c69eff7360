"""Takes one step, in the Krylov space of a window or on the fine mesh.

The state of a run is one value. A step returns a new one, and leaves the old one as it was.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import EPS, Reals
from ..monitoring import log, stage
from .data import Data, DataBases, Outputs
from .krylov_space import KnownShift, first_shift
from .pencil import Pencil
from .scheme import Clock, Step
from .shifted_solver import ShiftedSolver
from .tolerance import (
    FINE_FLOOR,
    USUAL_RUN,
    Budget,
    ErrorBound,
    Measurement,
    Scales,
    Target,
    check_field,
    check_outputs,
    check_outputs_by_bound,
)
from .window import MOST_STEPS, Checkpoint, Window

_LEAST_SHARE = 1e-10  # a window that may add less than this to the relative error does not pay
_QUIET_STEPS = 4  # quiet steps before a window opens; it doubles whenever one has not paid
_LONGEST_PAUSE = 64
_SAFETY = 10  # a residual at the level of rounding shows the size of an error, but not its sign


class RunState(NamedTuple):
    """A run after some steps.

    Attributes:
        fields: The last two fields before the window, the later one first.
        accumulated: The bound for the errors so far, without the errors of the window.
        window: The open window.
        checkpoint: Its last step, if it has taken one.
        target: The accuracy that this step was to reach.
        origin: The state from which the window has started.
        committed: The last state whose outputs are final, if that is not this one.
        propagated: The errors themselves, while they are being propagated.
        outputs: The values of the outputs after this step.
    """

    fields: list[Reals]
    scales: Scales
    clock: Clock
    step_count: int = 0
    window_count: int = 0
    accumulated: ErrorBound = ErrorBound()
    window: Window | None = None
    checkpoint: Checkpoint | None = None
    target: Target = Target(0.0, 0.0)
    origin: RunState | None = None
    committed: RunState | None = None
    propagated: PropagatedError | None = None
    outputs: Reals = np.empty(0)

    @property
    def error(self) -> float:
        """A bound for the error of the field."""
        return self.accumulated.error + (
            self.target.charged(self.checkpoint.error) if self.checkpoint else 0.0
        )

    def expected_steps(self, ahead: int) -> int:
        """Return the length to expect of the run, if so many steps are known to come."""
        return max(self.step_count + ahead, USUAL_RUN)


class StepRequest(NamedTuple):
    """A step with its data, the number of steps known to come, and its error budget."""

    step: Step
    data: Data
    ahead: int
    budget: Budget


class Steps:
    """The ways to take a step. All methods are collective.

    Args:
        solver: Solves with the shifted matrix.
        field: The initial state, about whose mean the variation of a field is measured.
        known: The shift with which windows start, while the steps have its length.

    Attributes:
        trigger: Tells when a window may open.
        last_shift: That of the last window that has been closed, or 0.
    """

    def __init__(self, solver: ShiftedSolver, field: Reals, known: KnownShift) -> None:
        self.known = known
        self.last_shift = 0.0
        self._solver = solver
        self._pencil = pencil = solver.pencil
        self._comm = pencil.comm
        total, volume = self._comm.sum([pencil.volumes @ field, pencil.volumes.sum()])
        self._center = float(total / volume)
        self.trigger = WindowTrigger(pencil)

    def advanced(self, state: RunState, request: StepRequest) -> RunState:
        """Step in the window, or in a new one, or else on the fine mesh."""
        for _ in range(2):
            state = self.opened(state, request)
            if after := self.in_window(state, request):
                return after
            state = self.closed(state)
        return self._on_fine_mesh(state, request)

    def opened(self, state: RunState, request: StepRequest) -> RunState:
        """Return the state with an open window, if one is worthwhile."""
        budget = request.budget
        if state.window or not self.trigger.is_ready:
            return state
        if budget.tol / (2 + 2 * state.window_count) / budget.distortion < _LEAST_SHARE:
            return state
        shift = first_shift(request.step.dt, min(max(request.ahead, state.step_count), MOST_STEPS))
        known = self.known if self.known.dt == request.step.dt else KnownShift()
        opened = state._replace(window_count=state.window_count + 1, origin=state, propagated=None)
        window = Window(
            self._solver,
            state.fields,
            self._center,
            known.shift or shift,
            request.data,
            known.steps,
        )
        self.trigger.release_bases()
        log(self._comm, "step %d starts Krylov space %d", state.step_count + 1, opened.window_count)
        return opened._replace(window=window)

    def in_window(self, state: RunState, request: StepRequest) -> RunState | None:
        """Step in the open window. Return None if there is none, or it cannot take the step."""
        if state.window is None:
            return None
        accumulated = state.accumulated.after(request.step)
        fraction = 1 / (2 * state.window_count)

        def allowed(measurement: Measurement) -> float:
            scales = state.scales.including(measurement)
            return request.budget.target(scales, accumulated, fraction).accuracy * scales.size

        checkpoint = state.window.step(state.checkpoint, request.step, request.data, allowed)
        if checkpoint is None:
            return None
        scales = state.scales.including(checkpoint.measurement)
        target = request.budget.target(scales, accumulated, fraction)
        after = state._replace(
            scales=scales, accumulated=accumulated, checkpoint=checkpoint, target=target
        )
        return self._finished(after, request, checkpoint.measurement)

    def closed(self, state: RunState) -> RunState:
        """Return the state with its fields on the fine mesh, and no window."""
        window = state.window
        if window is None:
            return state
        self.last_shift = window.shift
        self.trigger.note_window(
            len(state.checkpoint.records) if state.checkpoint else 0, window.solve_count
        )
        if state.checkpoint:
            slope = state.accumulated.slope + state.target.charged(window.slope(state.checkpoint))
            fields = window.fields(state.checkpoint)
            state = state._replace(fields=fields, accumulated=ErrorBound(state.error, slope))
        return state._replace(window=None, checkpoint=None, origin=None)

    def _on_fine_mesh(self, state: RunState, request: StepRequest) -> RunState:
        with stage("fine steps"):
            middle = self._fine_stage(state, request, grows=False)[1]
            self.trigger.note_fine_step(request.step, request.data, state.step_count)
        after = state._replace(accumulated=state.accumulated.after(request.step), propagated=None)
        return self._with_stage(after, request, middle)

    def under_growth(self, state: RunState, request: StepRequest) -> RunState:
        """Step on the fine mesh, and carry the error itself along."""
        pencil = self._pencil
        known = max(
            state.accumulated.error, FINE_FLOOR * state.scales.size * bool(state.step_count)
        )
        propagated = state.propagated or PropagatedError.even(pencil, known)
        with stage("fine steps"):
            load, middle = self._fine_stage(state, request, grows=True)
            propagated = propagated.after(self._solver, request.step, load, middle)
            later, earlier = propagated.errors
            sizes = (
                request.budget.distortion * pencil.norm(each) for each in (later, later - earlier)
            )
            after = state._replace(accumulated=ErrorBound(*sizes), propagated=propagated)
        return self._with_stage(after, request, middle)

    def _fine_stage(
        self, state: RunState, request: StepRequest, grows: bool
    ) -> tuple[Reals, Reals]:
        """Return the load of a fine step's stage, and its solution."""
        load = self._pencil.mass_times(request.step.past(state.fields))
        for factor, vector in zip(request.data.factors, request.data.loads, strict=True):
            if vector is not None:
                load += factor * vector
        before = state.fields[0][self._pencil.fine.dirichlet.flags]
        self._solver.prepare(request.step.rate, many_solves=False)
        boundaries = request.step.stage(request.data.dirichlet, before)
        return load, self._solver.solve_step(load, boundaries, grows)

    def _with_stage(self, state: RunState, request: StepRequest, middle: Reals) -> RunState:
        """Return the state at the end of a fine step, given its stage."""
        with stage("fine steps"):
            u = request.step.end(middle, state.fields[0])
            u[self._pencil.fine.dirichlet.flags] = request.data.dirichlet
            measurement = self.read(u, request.data.outputs)
        log(self._comm, "step %d on the fine mesh", state.step_count + 1)
        scales = state.scales.including(measurement)
        after = state._replace(fields=[u, state.fields[0]], scales=scales)
        return self._finished(after, request, measurement)

    def read(self, u: Reals, outputs: Outputs) -> Measurement:
        """Return the measurement of a fine field."""
        size = self._pencil.norm(u)
        variation = self._pencil.norm(u - self._center) if self._center else size
        return Measurement(size, variation, self._comm.sum(outputs.rows @ u), outputs.sensitivities)

    def _finished(
        self, state: RunState, request: StepRequest, measurement: Measurement
    ) -> RunState:
        """Count a step and keep its outputs, unless its error is too large."""
        budget = request.budget
        scales = state.scales
        check_field(budget, scales, state.error, self._solver.noise, state.propagated is not None)
        if state.propagated is None:
            check_outputs_by_bound(budget, scales, state.accumulated.error)
        else:
            errors = self._comm.sum(request.data.outputs.rows @ state.propagated.errors[0])
            check_outputs(budget, scales, errors)
        return state._replace(step_count=state.step_count + 1, outputs=measurement.outputs)


class WindowTrigger:
    """Decides when the data have been quiet for long enough that a window should pay.

    It counts the fine steps in a row that have brought neither a new operator nor a new basis
    vector of the data.
    """

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._needed = _QUIET_STEPS
        self._quiet = _QUIET_STEPS  # while it is negative, the bases are not looked at
        self._bases: DataBases | None = None

    @property
    def is_ready(self) -> bool:
        """Whether a window may open."""
        return self._quiet >= self._needed

    def reset(self) -> None:
        """Start again, as after a new operator."""
        self._quiet = -1

    def release_bases(self) -> None:
        """Free the snapshot bases, once a window keeps its own."""
        self._bases = None

    def note_window(self, step_count: int, solve_count: int) -> None:
        """Take note of what a window has given and cost."""
        if step_count < solve_count:
            self._quiet = 0
            self._needed *= 2

    def note_fine_step(self, step: Step, data: Data, earlier_count: int) -> None:
        """Take note of a fine step that has that many steps before it. Collective."""
        bases = self._bases
        self._bases = None
        if self._quiet < 0:
            self._quiet += 1
            return
        bases = bases or DataBases(self._pencil, step.rate, data)
        before = bases.count
        if bases.of(data) is None:  # the bases do not settle, so it is not worth looking soon
            self._quiet = -min(1 + earlier_count, _LONGEST_PAUSE)
            return
        self._bases = bases
        self._quiet = self._quiet + 1 if bases.count == before else 0


class PropagatedError(NamedTuple):
    """The errors of the last field and of the one before, carried through the fine steps.

    Under an operator that lets solutions grow, no useful bound is known beforehand: an error may
    grow where the field is still tiny. All methods are collective.
    """

    errors: list[Reals]

    @classmethod
    def even(cls, pencil: Pencil, error: float) -> PropagatedError:
        """Return constant errors of that norm, in place of unknown ones. They seed any growth."""
        even = pencil.free * (error / (pencil.norm(pencil.free) or 1.0))
        return cls([even, even])

    def after(self, solver: ShiftedSolver, step: Step, load: Reals, u: Reals) -> PropagatedError:
        """Return the errors after the step whose stage `u` the solver has just found."""
        pencil = solver.pencil
        # The residual may miss a growing mode by chance. Rounding errors of one sign cannot.
        rounding = EPS / 2 * pencil.operator.sizes(step.rate) * np.abs(u)
        seed = _SAFETY * solver.residual(load, u) + rounding
        load = pencil.mass_times(step.past(self.errors)) + seed
        error = solver.solve(load, 0.0)
        return PropagatedError([step.end(error, self.errors[0]), self.errors[0]])
