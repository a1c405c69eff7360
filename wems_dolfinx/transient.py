"""Time stepping, within a tolerance of the same scheme on the fine mesh."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import ufl
from dolfinx import fem, mesh

from .fem import validation
from .fem.blocks import Blocks, Forms
from .fem.controls import checked_controls
from .fem.norms import Errors, SolverErrors
from .fem.point_sources import PointSources
from .fem.stacked import new_system
from .fem.tracking import Tracker
from .linalg.arrays import Block
from .monitoring import progress, recording, stage
from .multiscale.coarse_grid import Coarse
from .multiscale.settings import Settings
from .problems.client import (
    check_literal,
    collective_call,
    describe_flow,
    describe_solver,
    is_small,
    new_solver,
)
from .problems.members import FixedArguments
from .problems.run_gradient import RunGradient
from .problems.start import Start, at_time, time_of
from .problems.transient_data import DataReader, StepInput
from .report import Report
from .stepping.data import Data
from .stepping.krylov_space import KnownShift, first_shift
from .stepping.linear_run import Schedule
from .stepping.pencil import Operator, Pencil
from .stepping.scheme import SCHEMES, Clock
from .stepping.shifted_solver import ShiftedSolver
from .stepping.stepper import Stepper

_TRUNCATION = 1e-6  # so many solves follow that a rich space pays


class TransientProblem(FixedArguments):
    """Steps `m(du/dt, v) + a(u, v) = L(v)`, within `tol` of the same scheme on the fine mesh.

    While `m` and `a` stay the same and the data are combinations of a few fixed functions, as in
    `sin(time) * f`, most steps are small dense products in a Krylov space. Any other step is taken
    on the fine mesh. The constructor assembles the matrices, and the first step builds the rest.

    `coarse`, `level`, `engine` and PETSc's options steer the multiscale solver. If none of them is
    given, ILU, the incomplete engine or exact factors take that solver's place where they are
    cheaper. All methods are collective. Of the arguments, only `dt` may be assigned later.

    Args:
        m: The bilinear form of the time derivative; see `mass_form`.
        a: The bilinear form of the steady problem. All spaces of `MultiscaleProblem` work, and `m`,
            `a` and `L` may be lists as there.
        L: The linear form.
        bcs: The Dirichlet conditions. Others on the same dofs may later take their places in the
            list.
        u0: The initial state: a function, a number, a UFL expression or a callable of `x`. With
            lists of forms it is a list of these, and on a blocked or mixed space it may be one.
            What `checkpoint` has returned continues that run, from its time.
        dt: The time step.
        scheme: `"euler"` is implicit Euler. `"bdf2"` is of second order, and starts with an Euler
            step. `"crank-nicolson"` is of second order too, and damps no fast mode. Its step takes
            the mean of each form at its two ends, so it first calls `update` for the initial time.
        tol: The error allowed in every step. The error of the field is measured in L2, relative to
            the field's largest difference so far from the initial mean. The error of an output is
            relative to its range. Each species is measured by itself.
        coarse: The coarse grid of the multiscale solver, as for `MultiscaleProblem`.
        level: The level of its edge basis.
        time: A constant that the forms use as the time. Its value is the initial time, and it is
            set to the end of each step.
        update: A function that is called with the time at the end of each step, before that step is
            taken. Set boundary values there.
        outputs: What `advance` records: linear forms, and points at which to take the value. A
            point gives a column for each species.
        engine: As for `MultiscaleProblem`.
        petsc_options: Options for the coarse solver.
        petsc_options_prefix: The coarse solver's prefix in PETSc's database.
        entity_maps, mpc, point_sources: As for `MultiscaleProblem`.

    Example:
        >>> import wems_dolfinx as wems
        >>> from wems_dolfinx import paper
        >>> V, bcs = paper.unit_box(2, 32)
        >>> transport = {"diffusion": 0.01, "velocity": (1, 0.5)}
        >>> a, L = wems.convection_diffusion(V, **transport, source=1)
        >>> m = wems.mass_form(V, **transport)
        >>> run = wems.TransientProblem(m, a, L, bcs=bcs, u0=0.0, dt=0.01, outputs=[(0.7, 0.6)])
        >>> values = run.advance(10)
        >>> print(f"{values[-1, 0]:.2f} at t = {run.t:.2f}")
        0.10 at t = 0.10
        >>> u = run.solution()
    """

    def __init__(
        self,
        m: Forms,
        a: Forms,
        L: Forms,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u0: Any,
        dt: float,
        scheme: Literal["euler", "bdf2", "crank-nicolson"] = "euler",
        tol: float = 1e-3,
        coarse: Coarse | None = None,
        level: int | None = None,
        time: fem.Constant | None = None,
        update: Callable[[float], Any] | None = None,
        outputs: Sequence[Any] = (),
        engine: Literal["condensed", "submesh", "incomplete"] | None = None,
        petsc_options: dict[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        entity_maps: Sequence[mesh.EntityMap] | None = None,
        mpc: Any = None,
        point_sources: Sequence[tuple[Any, Any]] | None = None,
    ) -> None:
        self._blocks = blocks = Blocks({"a": a, "m": m}, entity_maps, mpc)
        a = blocks.form("a", a, 2)
        m = blocks.form("m", m, 2)
        L = blocks.form("L", L, 1)
        blocks.refuse_saddle_point(m, a)
        validation.check_positive("dt", dt)
        validation.check_positive("tol", tol, below=1)
        validation.check_choice("scheme", scheme, list(SCHEMES))
        if time is not None and (not isinstance(time, fem.Constant) or time.ufl_shape):
            raise TypeError(f"`time` must be a scalar fem.Constant, not {time!r}.")
        if update is not None and not callable(update):
            raise TypeError(f"`update` must be a function of the time, not {update!r}.")
        if isinstance(outputs, ufl.BaseForm):
            raise TypeError("`outputs` must be a list of linear forms and points.")
        outputs = [blocks.output(o) if isinstance(o, ufl.BaseForm) else o for o in outputs]
        steered = (coarse, level, petsc_options, petsc_options_prefix)
        allows_ilu = engine in (None, "condensed") and all(each is None for each in steered)
        settings = Settings.chosen(
            engine,
            coarse,
            level,
            petsc_options=petsc_options,
            petsc_options_prefix=petsc_options_prefix,
            modes=True,
            allows_ilu=allows_ilu,
            truncation=_TRUNCATION,
        )
        is_direct = allows_ilu and engine is None and is_small(blocks.spaces)
        self._fine = fine = new_system(blocks, bcs, is_direct=is_direct)
        check_literal(fine.is_plain, engine=engine)
        self._report = Report(fine_dimension=fine.species.global_count, estimated_error=0.0)
        self._dt = float(dt)
        self._scheme = SCHEMES[scheme]
        self._time = time
        self._update = update
        self._ends: dict[Clock, Data] = {}  # the data at both ends of a step, if it needs them
        self._functions = blocks.functions()
        self._tol = tol
        points = PointSources(fine, point_sources)
        t = time_of(u0, 0.0 if time is None else float(time.value))
        with at_time(time, t):
            self._start = Start(fine, blocks, u0, t)
        self._set_time(t)
        tracker = Tracker(fine)
        shift = fem.Constant(blocks.spaces[0].mesh, 1.0)
        with recording(self._report.times):
            self._solver = new_solver(fine, coarse, settings)
            with stage("compilation"):
                tracked = tracker.track(m), tracker.track(a)
            pencil = Pencil(fine, *tracked, self._solver.grid)
            with stage("compilation"):
                self._reader = DataReader(pencil, L, outputs, points, tracker)
                if engine == "submesh":
                    # The other engine solves the same local problems, and needs no single form.
                    form = pencil.shifted_form(shift)
                    self._solver.configure(local_form=form, engine=engine if form else "condensed")
        self._shifted = ShiftedSolver(pencil, self._solver, shift)
        self._gradient = RunGradient(blocks, self._shifted, self._reader, tracker, time)
        self._stepper = self._new_stepper(self._reader.refresh(), KnownShift())
        self._fill_report()

    def _set_time(self, t: float) -> None:
        if self._time is not None:
            self._time.value = t

    def _new_stepper(self, operator: Operator, known: KnownShift) -> Stepper:
        start = self._start
        self._shifted.pencil.operator = operator
        self._reader.restart(first_level=0 if self._scheme(self._dt, 0.0).reach else 1)
        tol = start.tolerance(self._tol)
        return Stepper(self._shifted, start.fields, start.clock, self._reader.outputs, tol, known)

    @property
    def t(self) -> float:
        """The time of the current state."""
        return self._stepper.clock.t

    @property
    def dt(self) -> float:
        """The length of the coming steps. It may be set; each scheme keeps its order.

        If `update` sets it, it holds from the next step.
        """
        return self._dt

    @dt.setter
    def dt(self, dt: float) -> None:
        validation.check_positive("dt", dt)
        self._dt = float(dt)

    @property
    def report(self) -> Report:
        """Dimensions, Peclet numbers, the error bound, the steps with fine work, and times."""
        return self._report

    @collective_call
    def advance(self, steps: int = 1) -> Block:
        """Take steps, and return the outputs after each: shape (steps, outputs), on all ranks.

        After an exception, the state, `t` and the constant `time` are those of the last complete
        step, and the run can go on. The outputs of that call are lost.
        """
        validation.check_count("steps", steps)
        try:
            with stage("steps"):
                for j in progress(self._fine.comm, range(steps), steps, "steps"):
                    self._step(steps - j, functions=j == 0 or self._update is not None)
        finally:
            self._set_time(self.t)
            self._fill_report()
        return self._stepper.outputs(steps)[:, : self._reader.output_count]

    def _step(self, ahead: int, functions: bool) -> None:
        before = self._stepper.clock
        clock = before.after(self._dt)  # a `dt` that `update` sets is for the steps after this one
        step = self._scheme(clock.dt, before.dt)
        level = self._stepper.step_count
        self._reader.journal.note_step(level + 1, clock.dt)
        if step.reach and before not in self._ends:
            self._ends = {before: self._read(level, before.t, functions).data}
        data, assembled, unsteady = self._read(level + 1, clock.t, functions)
        if step.reach:
            self._ends = {before: self._ends[before], clock: data}
            data = data.mean_with(self._ends[before], self._shifted.pencil)
        solve_count = self._shifted.solve_count
        self._stepper.step(step, clock, data, ahead, unsteady)
        self._report.estimated_error = self._stepper.error
        if assembled or self._shifted.solve_count > solve_count:
            self._report.fine_steps += 1
            self._fill_report()

    def _read(self, level: int, t: float, functions: bool) -> StepInput:
        self._reader.journal.level = level
        self._set_time(t)
        if self._update is not None:
            self._update(t)
        return self._reader.read(functions)

    def _fill_report(self) -> None:
        shifted = self._shifted
        describe_flow(self._report, self._solver.grid, shifted.pencil.coefficients.bounds)
        describe_solver(self._report, self._solver, shifted.engines)
        self._report.estimated_error = self._stepper.error
        self._report.iterations = shifted.iterations

    def estimate_error(self) -> Errors:
        """Return as `.l2` a bound for the current error, in the sense of `tol`. It costs nothing.

        There is none for the gradient, so `.h1` is NaN. The error is against the same scheme on the
        fine mesh. It tells nothing of `dt`, nor of the mesh, for which a steady problem has
        `mesh_error`.
        """
        return SolverErrors(self._stepper.error, math.nan)

    @collective_call
    def solution(self) -> Any:
        """Return the fine field at the current time. Every call fills the same function or list."""
        self._reader.require_same_mesh()
        self._stepper.check_species()
        (field,) = self._stepper.fields(1)
        return self._blocks.as_given(self._fine.store_parts(field, self._functions))

    @collective_call
    def checkpoint(self) -> dict[str, Any]:
        """Return all that is needed to continue the run, as `u0` of a problem or of `reset`.

        It is a dictionary. "u" and "previous" are new functions, or lists of them, with the last
        two states. "t" is the time, "dt" the length of the last step, and "error" what the steps
        have used of `tol`.
        """
        self._reader.require_same_mesh()
        states = {}
        for name, field in zip(("u", "previous"), self._stepper.fields(2), strict=True):
            functions = self._fine.store_parts(field, [each.copy() for each in self._functions])
            for function in functions:
                function.name = name
            states[name] = self._blocks.as_given(functions)
        error = self._start.error + self._stepper.used
        return {**states, "t": self.t, "dt": self._stepper.clock.dt, "error": error}

    @collective_call
    def reset(self, u0: Any, t: float = 0.0) -> None:
        """Start again with the present data, and with the present `dt`.

        All that is still valid is kept. If only the sources or the Dirichlet data have changed, the
        same steps need no new factors. After an exception, the earlier run can go on.

        Args:
            u0: The initial state, as for the constructor.
            t: The initial time. A checkpoint has its own.
        """
        validation.check_finite("t", t)
        if t and time_of(u0, t) != t:
            raise ValueError(f"`t` is {t}, but the checkpoint has its own time. Leave out `t`.")
        t = time_of(u0, float(t))
        earlier = self._stepper
        self._reader.journal.level = earlier.step_count + 1
        with at_time(self._time, t):
            start = Start(self._fine, self._blocks, u0, t)
            operator = self._reader.refresh()
        self._set_time(t)
        is_same = operator is self._shifted.pencil.operator
        known = earlier.known_shift
        known = known if is_same else known._replace(steps=0)
        self._start = start
        self._ends = {}
        self._shifted.forget_run()
        self._stepper = self._new_stepper(operator, known)
        self._report.fine_steps = 0
        self._fill_report()

    @collective_call
    def gradient(self, weights: Any, controls: Sequence[Any]) -> list[Any]:
        """Return the derivatives of a misfit of the outputs, by the adjoint method.

        Each is within `tol` of that of the scheme on the fine mesh, relative to its own norm. The
        run can go on afterwards.

        Args:
            weights: The derivative of the misfit by all that `advance` has returned since the start
                or the last reset: shape (steps, outputs), the same on all ranks.
            controls: `Function`s and `Constant`s of `u0`, `m`, `a`, `L`, `outputs`, `bcs` or
                `point_sources`.

        Returns:
            For a `Function`, a new one on its space, with the derivative by each dof. For a
            `Constant`, an array of its shape.

        Raises:
            RuntimeError: If a control, or a value in `m`, `a` or `outputs`, has changed within the
                run, or if any data have changed after it.

        Example:
            >>> import numpy as np
            >>> import wems_dolfinx as wems
            >>> from dolfinx import fem
            >>> from wems_dolfinx import paper
            >>> V, bcs = paper.unit_box(2, 32)
            >>> transport = {"diffusion": 0.01, "velocity": (1, 0.5)}
            >>> source = fem.Constant(V.mesh, 1.0)
            >>> a, L = wems.convection_diffusion(V, **transport, source=source)
            >>> m = wems.mass_form(V, **transport)
            >>> run = wems.TransientProblem(m, a, L, bcs=bcs, u0=0, dt=0.01, outputs=[(0.7, 0.6)])
            >>> values = run.advance(10)
            >>> (slope,) = run.gradient(np.ones((10, 1)), [source])
            >>> print(f"{slope:.2f}")
            0.55
        """
        controls = checked_controls(controls)
        count = self._stepper.step_count
        weights = self._gradient.checked_weights(weights, count)
        if not weights.size:
            raise RuntimeError(
                "There are no outputs yet. Pass `outputs`, and call `advance` first."
            )
        self._gradient.check(controls, self._start)
        lengths = self._reader.journal.lengths[:count]
        schedule = Schedule(self._scheme, lengths, self._start.clock.dt)
        shift = self._stepper.known_shift.shift or first_shift(schedule.duration / count, count)
        with at_time(self._time, self.t):
            return self._gradient(weights, controls, self._start, schedule, shift, self._tol)
