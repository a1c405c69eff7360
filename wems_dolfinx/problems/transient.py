"""Time stepping in the multiscale space alone."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import ufl
from dolfinx import fem

from ..fine import validation
from ..fine.norms import Norms
from ..fine.points import point_weights
from ..fine.separation import Factor, separate
from ..fine.watch import Watch
from ..geometry.coarse_grid import Coarse
from ..kernels.arrays import Block, Reals
from ..multiscale.settings import Settings
from ..support.progress import progress
from ..support.report import Report
from ..support.threads import single_threaded
from ..support.timing import stage
from ..support.warn import warn
from .reduced_system import ReducedSystem, State, Term
from .tracked_operator import TrackedOperator

# dt du/dt is about `new` times the new state, less the earlier ones times `old`, latest first.
_SCHEMES = {1: (1.0, (1.0,)), 2: (1.5, (2.0, -0.5))}
_POOR_START = 0.05


class TransientProblem:
    """Steps `m(du/dt, v) + a(u, v) = L(v)` in the multiscale space of `a`.

    The space also holds the local bubbles of the sources, the Dirichlet data and the initial
    state. A step does no fine work while the data change only by factors that are made of
    constants, as in `sin(time) * f`. Every other change is seen too, at a higher cost. All methods
    are collective.

    Args:
        m: The bilinear form of the time derivative; see `mass_form`.
        a: The bilinear form of the steady problem.
        L: The linear form.
        bcs: Dirichlet conditions.
        u0: The initial state: a function, a number, a UFL expression or a callable of `x`.
        dt: The time step.
        scheme: `"euler"` is implicit Euler. `"bdf2"` is of second order, and starts with Euler.
        coarse: The coarse grid, as for `MultiscaleProblem`.
        level: The level of the traces.
        time: A constant that the forms use as the time. Its value is the initial time, and it is
            set to the end of each step.
        update: Called with the time at the end of each step, before that step is taken. Set
            boundary values here.
        outputs: What `advance` records: linear forms, and points at which to take the value.
        engine: As for `MultiscaleProblem`.
        petsc_options: Options for the coarse solver.
        petsc_options_prefix: Their prefix in PETSc's database.
    """

    def __init__(
        self,
        m: ufl.Form,
        a: ufl.Form,
        L: ufl.Form,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u0: Any,
        dt: float,
        scheme: Literal["euler", "bdf2"] = "euler",
        coarse: Coarse,
        level: int = 1,
        time: fem.Constant | None = None,
        update: Callable[[float], Any] | None = None,
        outputs: Sequence[Any] = (),
        engine: Literal["condensed", "submesh"] = "condensed",
        petsc_options: dict[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        space = validation.space_of(a)
        validation.check_form("m", m, 2, space)
        validation.check_form("L", L, 1, space)
        validation.check_positive("dt", dt)
        validation.check_choice("scheme", scheme, ("euler", "bdf2"))
        if time is not None and (not isinstance(time, fem.Constant) or time.ufl_shape):
            raise TypeError(f"`time` must be a scalar fem.Constant, not {time!r}.")
        if update is not None and not callable(update):
            raise TypeError(f"`update` must be a function of the time, not {update!r}.")
        if isinstance(outputs, ufl.BaseForm):
            raise TypeError("`outputs` must be a list of linear forms and points.")
        settings = Settings(
            level, "default", engine, None, petsc_options, petsc_options_prefix, interiors=True
        )
        self._operator = operator = TrackedOperator({"a": a, "mass": m}, bcs, coarse, settings)
        self._fine, self._comm = operator.fine, operator.comm
        self._dt, self._order = float(dt), 1 if scheme == "euler" else 2
        self._time, self._update = time, update
        self._start, self._steps = 0.0 if time is None else float(time.value), 0
        self._loads = [self._term(factor, form) for factor, form in separate(L)]
        self._outputs = [self._output(output) for output in outputs]
        self._terms = [each for each in (*self._loads, *self._outputs) if isinstance(each, Term)]
        self._u = fem.Function(space, name="u")
        self._set_initial(u0)
        # The states of the last steps, latest first; as fine vectors whenever the basis changes.
        self._history: list[State | Block] = [
            self._u.x.array[: self._fine.owned_count, None].copy()
        ]
        self._reduced: ReducedSystem | None = None
        self._initial_error: float | None = None
        self._prepare(self._fine.dirichlet_values(), functions=True)

    def _term(self, factor: Factor, form: ufl.Form) -> Term:
        compiled = self._operator.compiler.form(form)
        return Term(factor, compiled, Watch([compiled]))

    def _output(self, output: Any) -> Term | Block:
        if not isinstance(output, ufl.BaseForm):
            return point_weights(self._fine, output)
        validation.check_form("outputs", output, 1, self._fine.space)
        return self._term(Factor(ufl.as_ufl(1)), output)

    def _set_initial(self, u0: Any) -> None:
        u, space = self._u, self._fine.space
        if isinstance(u0, fem.Function):
            validation.check_function("u0", u0, space)
            u.x.array[:] = u0.x.array
        elif isinstance(u0, (numbers.Real, fem.Constant)):
            u.x.array[:] = float(u0)
        elif isinstance(u0, ufl.core.expr.Expr):
            u.interpolate(
                self._operator.compiler.expression(u0, space.element.interpolation_points)
            )
        elif callable(u0):
            with self._comm.collective_errors():
                u.interpolate(u0)
        else:
            raise TypeError(f"`u0` is {u0!r}; give a function, a number, UFL or a callable of x.")
        self._fine.require_finite(u.x.array, "The initial state", "`u0`")

    @property
    def t(self) -> float:
        """The time of the current state."""
        return self._start + self._steps * self._dt

    @property
    def initial_error(self) -> float:
        """The relative L2 distance of the initial state from the space, as a fraction."""
        assert self._initial_error is not None
        return self._initial_error

    @property
    def report(self) -> Report:
        """Dimensions, Peclet numbers and times."""
        return self._operator.report

    @single_threaded
    def advance(self, steps: int = 1) -> Block:
        """Take steps, and return the outputs after each: shape (steps, outputs), on all ranks.

        If a step raises an error, the state and `t` are those after the step before.
        """
        validation.check_count("steps", steps)
        outputs = np.zeros((steps, len(self._outputs)))
        with stage(self.report, "steps"):
            for j in progress(self._comm, range(steps), steps, "steps"):
                t = self._start + (self._steps + 1) * self._dt
                if self._time is not None:
                    self._time.value = t
                if self._update is not None:
                    self._update(t)
                outputs[j] = self._step(functions=j == 0 or self._update is not None)
        return self._comm.sum(outputs)

    def _step(self, functions: bool) -> Reals:
        factors = np.array([term.factor() for term in self._loads]).reshape(-1, 1)
        dirichlet = self._fine.dirichlet_values(checked=False)
        # In the usual step nothing but the factors has changed, and one reduction tells so.
        unusual = self._reduced is None or any(self._changes(functions))
        unusual = (
            unusual
            or not np.isfinite(factors).all()
            or not np.array_equal(dirichlet, self._dirichlet)
        )
        if self._comm.any(unusual):
            self._fine.require_finite(factors, "The load", "the constants in `L`")
            self._prepare(self._fine.dirichlet_values(), functions)
        reduced = self._reduced
        assert reduced is not None

        new, old = _SCHEMES[len(self._moments)]
        dirichlet_moment, dirichlet_image = self._dirichlet_images
        earlier = sum(weight * moment for weight, moment in zip(old, self._moments, strict=True))
        load = (
            reduced.loads @ factors
            - dirichlet_image
            + (earlier - new * dirichlet_moment) / self._dt
        )
        state = State(reduced.solve(new / self._dt, load), dirichlet)

        moment = reduced.mass_times(state.coefficients) + dirichlet_moment
        self._moments: list[Block] = [moment, *self._moments][: self._order]
        self._history = [state, *self._history][: self._order]
        self._steps += 1
        return reduced.outputs(state)

    def _changes(self, functions: bool) -> list[bool]:
        """Return whether, on this rank, the matrices and each linear form are out of date."""
        terms = (term.vector is None or term.watch.changed(functions) for term in self._terms)
        return [self._operator.stale(functions), *terms]

    @single_threaded
    def _prepare(self, dirichlet: Reals, functions: bool) -> None:
        """Bring the reduced system up to the current data."""
        reduced = self._reduced
        rebuild, *changed = self._comm.max(np.array(self._changes(functions), dtype=np.int64))
        new_dirichlet = reduced is None or reduced.new_shape(dirichlet) is not None
        if reduced is None or rebuild or any(changed) or new_dirichlet:
            reduced = self._reduce(dirichlet, reduced is None or rebuild, changed, new_dirichlet)
        self._dirichlet, self._dirichlet_images = dirichlet, reduced.dirichlet_images(dirichlet)
        self._reduced = reduced

    def _reduce(
        self, dirichlet: Reals, rebuild: bool, changed: list, new_dirichlet: bool
    ) -> ReducedSystem:
        """Do the fine work: assemble what has changed, add its bubbles, and project it."""
        operator, reduced, terms = self._operator, self._reduced, self._terms
        self._require_same_mesh()
        fresh = [
            (t, operator.vector(t.form)) for t, stale in zip(terms, changed, strict=True) if stale
        ]
        fields = [self._field(state) for state in self._history]
        self._history = list(fields)
        self._reduced = None  # until it is whole again
        for term, vector in fresh:
            term.renew(vector)
        if reduced is None or rebuild:
            algorithm = operator.current()
            if reduced is None or reduced.algorithm is not algorithm:
                reduced = ReducedSystem(operator, algorithm)
        overlap, loads = reduced.algorithm.overlap, self._columns(self._loads)
        sources = (
            [overlap.from_owners(loads)] if rebuild or any(changed[: len(self._loads)]) else []
        )
        if rebuild:
            states = np.hstack([np.ones_like(fields[0]), fields[0]])
            sources.append(operator.matrices["mass"] @ overlap.from_owners(states))
        grown = bool(sources) and reduced.add_bubbles(loads=np.hstack(sources))
        if rebuild or new_dirichlet:
            grown |= reduced.add_bubbles(dirichlet=dirichlet)
        if rebuild or grown:
            reduced.project()
        reduced.restrict(loads, self._columns(self._outputs))
        self._moments = [reduced.moment_of(field) for field in fields]
        if self._initial_error is None:
            self._judge_start(reduced, fields[0])
        return reduced

    def _columns(self, items: Sequence[Term | Block]) -> Block:
        vectors = [item.vector if isinstance(item, Term) else item for item in items]
        return np.hstack(
            [np.empty((self._fine.owned_count, 0)), *(v for v in vectors if v is not None)]
        )

    def _judge_start(self, reduced: ReducedSystem, start: Block) -> None:
        self._initial_error = 0.0
        if self._comm.any(start.any()):
            norms = Norms(self._fine.space, self._operator.compiler)
            lost = start - reduced.field(reduced.nearest(start))
            self._initial_error = norms.compare(lost, start).l2
        if self._initial_error > _POOR_START:
            warn(
                f"The space holds the initial state poorly: {self._initial_error:.1%} of its L2 "
                "norm is lost, so early times will be inaccurate. Raise `coarse` or `level`."
            )

    def _field(self, state: State | Block) -> Block:
        if not isinstance(state, State):
            return state
        assert self._reduced is not None
        return self._reduced.field(state)

    def _require_same_mesh(self) -> None:
        if self._operator.moved():
            raise RuntimeError("The mesh has moved. Create a new `TransientProblem` on it.")

    @single_threaded
    def solution(self) -> fem.Function:
        """Return the fine field at the current time. Every call fills the same function."""
        self._require_same_mesh()
        return self._fine.store(self._field(self._history[0]), self._u)
