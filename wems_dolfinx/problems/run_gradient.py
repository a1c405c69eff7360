"""The gradient of a run: what it refuses, and the choice between the two ways to it."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import NotFiniteError
from ..fem.blocks import Blocks
from ..fem.controls import Datum, Gradient, among, norms_of, require_used
from ..fem.initial import initial_data, initial_state, pull_back_initial
from ..fem.tracking import Tracker
from ..linalg.arrays import Block
from ..linalg.versions import Cache, Same
from ..monitoring import log
from ..stepping.adjoint_polynomials import AdjointPolynomials
from ..stepping.adjoint_steps import AdjointSteps
from ..stepping.linear_run import LinearRun, Schedule
from ..stepping.shifted_solver import ShiftedSolver
from .journal import DIRICHLET, MOST_BYTES
from .run_sources import (
    KnownField,
    Role,
    RunDerivatives,
    RunTotals,
    dirichlet_fields,
    field_sources,
    load_sources,
)
from .start import Start, at_time
from .transient_data import DataReader

_MARGIN = 30  # the coefficients of the polynomials are first made that much more exact than `tol`
_SAFETY = 0.5  # the share of `tol` that the last rise of the degree may change in a gradient
_LEAST_ACCURACY = 1e-13
_STATES = Role.INITIAL, Role.PREVIOUS  # in the order of `Start.states`


class RunGradient:
    """Keeps the compiled derivatives from one gradient to the next. All methods are collective.

    Args:
        blocks: The user's spaces.
        solver: Solves with the shifted matrix.
        reader: Has the forms of the load and of the outputs, and the record of the run.
        tracker: Watches their data.
        time: The constant that stands for the time, if there is one.
    """

    def __init__(
        self, blocks: Blocks, solver: ShiftedSolver, reader: DataReader, tracker: Tracker, time: Any
    ) -> None:
        self._blocks = blocks
        self._solver = solver
        self._pencil = solver.pencil
        self._fine = solver.pencil.fine
        self._reader = reader
        self._tracker = tracker
        self._time = time
        self._derivatives = Cache[RunDerivatives]()

    def checked_weights(self, weights: Any, count: int) -> Block:
        """Return the argument `weights` for a run of so many steps."""
        shape = count, self._reader.output_count
        comm = self._fine.comm
        with comm.collective_errors():
            given = np.asarray(weights)
            if given.dtype.kind not in "fiub" or given.shape != shape:
                raise ValueError(
                    f"`weights` must be real numbers of the shape {shape}, as are the outputs of "
                    f"all steps since the start or the last reset. They have {given.shape}."
                )
            if not np.isfinite(given).all():
                raise ValueError("`weights` has NaN or infinite values. Give a missing datum a 0.")
        given = given.astype(np.float64)
        if comm.any((comm.max(given) != given).any()):
            raise ValueError("`weights` differ between the ranks. All must pass the same.")
        return given

    def check(self, controls: list[Datum], start: Start) -> None:
        """Raise unless the record of the run gives the derivatives by these controls."""
        reader = self._reader
        journal = reader.journal
        inputs = self._tracker.inputs
        initial = initial_data(start.states)
        data = [*inputs, *initial, *(bc.g for bc in self._fine.dirichlet.known), *journal.replaced]
        require_used(controls, data, "`u0`, `m`, `a`, `L`, `outputs`, `bcs` or `point_sources`")
        comm = self._fine.comm
        if not journal.has_fixed_operator:
            raise RuntimeError(
                "There is no gradient of this run, since a value in `m`, `a` or `outputs` has "
                "changed within it. Change those only before a `reset`."
            )
        if comm.any(not journal.is_whole):
            raise RuntimeError(
                f"There is no gradient of this run, since the changes of its data took over "
                f"{MOST_BYTES >> 20} MiB to record. Write a source that changes as constants times "
                "fixed functions, as in `sin(t) * f`."
            )
        self._require_current(start, bool(among(controls, initial)))
        changed = [each for each, values in inputs.items() if journal.has_changed(values)]
        for j, control in enumerate(controls):
            has_changed = among([control], [*changed, *journal.replaced])
            if comm.any(bool(has_changed) or self._has_changed_at_boundary(control)):
                raise RuntimeError(
                    f"`controls[{j}]` has changed within the run, so there is no derivative by it. "
                    "Write what changes as a fixed control times a function of the time."
                )

    def _has_changed_at_boundary(self, control: Datum) -> bool:
        reader = self._reader
        dirichlet = self._fine.dirichlet
        if not among([control], [bc.g for bc in dirichlet.known]):
            return False
        places = dirichlet.sources(control)[0]
        spans = reader.journal.spans([DIRICHLET], len(reader.journal.lengths))
        earlier = (
            reader.journal.value_at(DIRICHLET, each.start, reader.dirichlet) for each in spans
        )
        return any((each[places] != reader.dirichlet[places]).any() for each in earlier)

    def _require_current(self, start: Start, has_initial_control: bool) -> None:
        fine = self._fine
        dirichlet = fine.dirichlet
        self._reader.require_same_mesh()
        inputs = (values for each, values in self._tracker.inputs.items() if each is not self._time)
        is_stale = any(each.has_changed() for each in inputs) or dirichlet.replaced()
        is_stale |= not np.array_equal(dirichlet.values(), self._reader.dirichlet)
        if has_initial_control:
            with at_time(self._time, start.clock.t):
                fields = [initial_state(fine, self._blocks, each) for each in start.states]
            is_stale |= not all(map(np.array_equal, fields, start.fields))
        if fine.comm.any(is_stale):
            raise RuntimeError(
                "The data have changed since the run, so its gradient would be stale. Call `reset` "
                "and `advance` again first."
            )

    def __call__(
        self,
        weights: Block,
        controls: list[Datum],
        start: Start,
        schedule: Schedule,
        shift: float,
        tol: float,
    ) -> list[Gradient]:
        """Return the gradients, within `tol` of those of the fine scheme."""
        comm = self._fine.comm
        derivatives = self._derivatives.get(
            Same(*controls), lambda: RunDerivatives(self._pencil, self._reader, controls)
        )
        fields = self._known_fields(controls, start, len(schedule))
        run = self._linear_run(weights, fields, schedule, derivatives)

        def started() -> RunTotals:
            """Return totals with what the outputs read off the known fields."""
            totals = RunTotals(derivatives)
            for first, values, vector, role in (each for each in fields if each.first > 0):
                shares = values @ weights[first - 1 : first - 1 + len(values)]
                if role is not None:
                    totals.by_fields[role] += shares @ run.rows
                if vector is not None:
                    for j in run.needed_states:
                        totals.add_state(j, shares[j] * vector())
            return totals

        def finished(totals: RunTotals) -> list[Gradient]:
            totals.assemble_pairs()
            with at_time(self._time, start.clock.t):
                for state, role in zip(start.states, _STATES, strict=False):
                    slopes = totals.by_fields[role]
                    pull_back_initial(
                        self._fine, self._blocks, state, slopes, controls, totals.sums
                    )
            self._fine.dirichlet.pull_back(totals.by_fields[Role.DIRICHLET], controls, totals.sums)
            return totals.sums.gradients(controls)

        if not run.sources:
            return finished(started())
        polynomials = AdjointPolynomials(run, shift) if AdjointPolynomials.suit(run) else None
        accuracy = tol / _MARGIN
        while polynomials and accuracy > _LEAST_ACCURACY and polynomials.extend(accuracy):
            totals = started(), RunTotals(derivatives)
            polynomials.add_to(*totals)
            gradients, changes = map(finished, totals)
            allowed = _SAFETY * tol * norms_of(comm, gradients)
            errors = norms_of(comm, changes)
            if (errors <= allowed).all():
                log(comm, "the gradient has taken polynomials of degree %d", polynomials.degree)
                return gradients
            lacking = (allowed[errors > 0] / errors[errors > 0]).min()
            accuracy = polynomials.accuracy * lacking / _MARGIN
        del polynomials  # their vectors make room for the states
        log(comm, "the gradient takes %d steps on the fine mesh", len(schedule))
        total = started()
        AdjointSteps(run).add_to(total)
        return finished(total)

    def _known_fields(self, controls: list[Datum], start: Start, count: int) -> list[KnownField]:
        fine = self._fine
        fields = dirichlet_fields(self._reader, fine, count)
        if among(controls, [bc.g for bc in fine.dirichlet.known]):
            fields.append(KnownField(1, np.ones(count), None, Role.DIRICHLET))
        for j, (state, field) in enumerate(zip(start.states, start.fields, strict=True)):
            vector = field.copy if fine.comm.any(field.any()) else None
            role = _STATES[j] if among(controls, initial_data(state)) else None
            fields.append(KnownField(-j, np.ones(1), vector, role))
        return fields

    def _linear_run(
        self,
        weights: Block,
        fields: list[KnownField],
        schedule: Schedule,
        derivatives: RunDerivatives,
    ) -> LinearRun:
        reader = self._reader
        sources = list(load_sources(reader, self._tracker, schedule, derivatives))
        for field in fields:
            sources += field_sources(field, schedule, self._pencil, derivatives)
        if not all(np.isfinite(each.signal.values).all() for each in sources):
            raise NotFiniteError(
                "A factor of the load has no derivative by a control at some time."
            )
        needs_pairs = bool(derivatives.mass or derivatives.stiffness)
        needs_states = needs_pairs or bool(derivatives.outputs)
        sources = [
            each
            for each in sources
            if each.signal.values.any() and (each.pull_back or (each.vector and needs_states))
        ]
        rows = reader.outputs.rows[: reader.output_count]
        return LinearRun(
            self._solver, schedule, sources, rows, weights, needs_pairs, list(derivatives.outputs)
        )
