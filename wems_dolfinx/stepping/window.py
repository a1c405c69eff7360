"""A *window* is a stretch of time steps in one Krylov space, which grows when the error bound asks.

A field is a vector of the space plus *lifts*, which carry the Dirichlet data. After the space has
grown, all steps of the window are taken again, so that old errors shrink too.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Reals
from ..linalg.memory import memory_per_rank
from ..linalg.vectors import length, padded
from .data import Data, DataBases, Outputs
from .functionals import Functionals
from .krylov_space import KrylovSpace, ShiftAdvisor
from .reduced_model import Frequencies, ModelState, ReducedModel
from .scheme import Step
from .shifted_solver import ShiftedSolver
from .tolerance import Measurement

MOST_STEPS = 4096
_CAPACITY = (32, 400)  # vectors; between these, a third of the free memory decides
_BATCH = 64  # for so many vectors that it has, the space grows by one more between two replays


class _Record(NamedTuple):
    """A step, the coordinates of its load and Dirichlet data, and the space's load amplitudes."""

    step: Step
    load: Reals
    boundary: Reals
    amplitudes: Reals


class Checkpoint(NamedTuple):
    """The window after some steps. It stays valid however the space grows.

    Attributes:
        records: The steps.
        model, state: The reduced model that has taken them, and its state.
        fields: The coordinates in the space of the last field and of the one before.
        boundaries: The weights of their lifts.
        totals: Their masses and outflows.
        measurement: The measurement of the last field.
        bound: The error that more vectors can lower.
        fixed: The error that they cannot lower.
    """

    records: tuple[_Record, ...]
    model: ReducedModel
    state: ModelState
    fields: list[Reals]
    boundaries: list[Reals]
    totals: list[Reals]
    measurement: Measurement
    bound: float
    fixed: float

    @property
    def error(self) -> float:
        """A bound for the norm of the error that the window has added."""
        return self.bound + self.fixed


class _Lift(NamedTuple):
    """A solution without load for some shift, and which of the space's loads is `M` times it."""

    vector: Reals
    shift: float
    load: int


class Window:
    """Takes steps from any of its checkpoints.

    All methods but `fields` and `past_steps` are collective.

    Args:
        solver: Solves with the shifted matrix.
        fields: The last two fields, the later one first.
        center: The value about which the variation of a field is measured.
        shift: The first shift.
        data: The data of the first step.
        settled: The number of steps for which the shift stays the same.
    """

    def __init__(
        self,
        solver: ShiftedSolver,
        fields: list[Reals],
        center: float,
        shift: float,
        data: Data,
        settled: int = 0,
    ) -> None:
        self._settled = settled
        self._pencil = pencil = solver.pencil
        self._comm = pencil.comm
        self._operator = data.operator
        self._slot_count = len(data.loads)
        self._center = center
        room = memory_per_rank(self._comm) / (24 * max(len(fields[0]), 1))
        capacity = int(np.clip(self._comm.min(room), *_CAPACITY))
        self._space = KrylovSpace(solver, shift, capacity)
        self._bases = DataBases(pencil, shift, data)
        self._lifts: list[_Lift] = []
        self._sources: list[int] = []  # which of the space's loads each shape of the load is
        self._advisor = ShiftAdvisor(shift)
        self._frequencies = Frequencies()
        self._is_consistent = True

        boundaries = [self._bases.of_boundary(u[pencil.fine.dirichlet.flags]) for u in fields]
        self._add_data()
        self._first_boundaries = [
            padded(boundary, len(self._lifts)) for boundary in boundaries if boundary is not None
        ]
        self._start = [
            self._space.add_state((u - self._lifted(boundary)) * pencil.free)
            for u, boundary in zip(fields, self._first_boundaries, strict=True)
        ]
        self._functionals = self._measure(data.outputs)
        self._model = self._project()

    @property
    def solve_count(self) -> int:
        """The fine solves that the window has taken."""
        return self._space.solve_count

    @property
    def shift(self) -> float:
        """The present shift."""
        return self._space.shift

    def slope(self, checkpoint: Checkpoint) -> float:
        """Return a bound for the norm of the error's change in a checkpoint's last step."""
        later, earlier = checkpoint.state.errors
        return self._comm.max(checkpoint.model.bound(later - earlier))

    def fields(self, checkpoint: Checkpoint, count: int = 2) -> list[Reals]:
        """Return a checkpoint's last fields, the later one first."""
        pairs = zip(checkpoint.fields[:count], checkpoint.boundaries, strict=False)
        return [self._space.field(inner) + self._lifted(boundary) for inner, boundary in pairs]

    def past_steps(
        self, checkpoint: Checkpoint, first: int, outputs: Outputs
    ) -> Iterator[tuple[Step, Data]]:
        """Yield a checkpoint's steps from number `first` on, with their data."""
        bases = [self._bases.loads.basis_vector(j) for j in range(len(checkpoint.records[-1].load))]
        # The user's loads keep their slots, and so their known coordinates.
        loads: list[Reals | None] = [*[None] * self._slot_count, *bases]
        for record in checkpoint.records[first:]:
            factors = np.concatenate([np.zeros(self._slot_count), padded(record.load, len(bases))])
            dirichlet = self._bases.boundaries.vector(record.boundary)
            yield record.step, Data(self._operator, factors, loads, dirichlet, outputs)

    def _lifted(self, boundary: Reals) -> Reals:
        pairs = zip(boundary, self._lifts, strict=False)
        zero = np.zeros(len(self._pencil.free))
        return sum((weight * lift.vector for weight, lift in pairs), zero)

    def _add_data(self) -> None:
        space = self._space
        bases = self._bases
        for index in range(len(self._sources), bases.loads.basis.count):
            space.add_load(bases.loads.basis_vector(index))
            self._sources.append(len(self._sources) + len(self._lifts))
        for index in range(len(self._lifts), bases.boundaries.basis.count):
            vector = space.solve(
                np.zeros(len(self._pencil.free)), bases.boundaries.basis_vector(index)
            )
            space.add_load(self._pencil.mass_times(vector))
            self._lifts.append(_Lift(vector, space.shift, len(self._sources) + index))

    def _measure(self, outputs: Outputs) -> Functionals:
        lifts = [lift.vector for lift in self._lifts]
        return Functionals(self._pencil, self._space.vectors, lifts, outputs)

    def _project(self) -> ReducedModel:
        balance = self._functionals.balance(self._space.shift)
        return ReducedModel(self._space, balance, self._frequencies)

    def step(
        self,
        checkpoint: Checkpoint | None,
        step: Step,
        data: Data,
        allowed: Callable[[Measurement], float],
    ) -> Checkpoint | None:
        """Return the checkpoint after one more step, or None if the window cannot take it.

        Args:
            checkpoint: Where to step from. None is the start of the window.
            step: The weights of the scheme.
            data: The data at the step's stage.
            allowed: Gives the error that the window may have added, for the new field's
                measurement.
        """
        if not self._is_consistent or (
            checkpoint is not None and len(checkpoint.records) == MOST_STEPS
        ):
            return None
        # After an exception, only the fields and the steps can be trusted.
        self._is_consistent = False
        found = self._coordinates(data)
        after = None if found is None else self._accepted(checkpoint, step, *found, allowed)
        self._is_consistent = found is not None
        return after

    def _coordinates(self, data: Data) -> tuple[Reals, Reals] | None:
        """Return the coordinates of the load and the Dirichlet data, and extend the model."""
        found = self._bases.of(data)
        missing = self._bases.count - len(self._sources) - len(self._lifts)
        if found is None or missing > self._space.vectors.free_slots:
            return None
        if missing:
            self._add_data()
        if missing or self._functionals.outputs is not data.outputs:
            self._functionals = self._measure(data.outputs)
        if missing:
            self._model = self._project()
        return found

    def _accepted(
        self,
        checkpoint: Checkpoint | None,
        step: Step,
        load: Reals,
        boundary: Reals,
        allowed: Callable[[Measurement], float],
    ) -> Checkpoint | None:
        boundaries = [
            padded(each, len(boundary))
            for each in (checkpoint.boundaries if checkpoint else self._first_boundaries)
        ]
        if self._frequencies.include(len(checkpoint.records) if checkpoint else 0, step):
            self._model = self._project()
        stage = step.stage(boundary, boundaries[0])
        slopes = step.rate * stage - step.past(boundaries)
        amplitudes = np.zeros(len(load) + len(boundary))
        amplitudes[self._sources] = load
        for lift, value, slope in zip(self._lifts, stage, slopes, strict=True):
            amplitudes[lift.load] = lift.shift * value - slope
        record = _Record(step, load, boundary, amplitudes)
        while True:
            with np.errstate(all="ignore"):  # a small space can be unstable; the bound rejects it
                trial = self._try(checkpoint, record, boundaries)
            if np.isfinite(trial.error) and trial.error <= allowed(trial.measurement):
                return trial
            if trial.fixed > trial.bound or not self._grow(trial):
                return None

    def _try(
        self, checkpoint: Checkpoint | None, record: _Record, boundaries: list[Reals]
    ) -> Checkpoint:
        model = self._model
        functionals = self._functionals
        step = record.step
        records = checkpoint.records if checkpoint else ()
        before = (
            checkpoint.state if checkpoint and checkpoint.model is model else self._replay(records)
        )
        state = model.step(before, step, record.amplitudes)
        # A replay revises the past outflow, but the user has got the old one. A small
        # change keeps the mass in balance with that.
        earlier = [model.known @ each for each in before.coefficients]
        totals = [functionals.totals(*pair) for pair in zip(earlier, boundaries, strict=True)]
        committed = checkpoint.totals if checkpoint else totals
        lacking, lacking_outflow = np.subtract(committed, totals).T
        amount = (step.past(lacking) - step.reach * lacking_outflow[0]) / step.rate
        change = functionals.least_change(amount, 1 / step.rate)
        inner = model.known @ state.coefficients[0] + change
        measurement = functionals.read(np.concatenate([inner, record.boundary]), self._center)
        errors = model.bound(state.errors[0]), length(change)
        figures = np.array([*errors, measurement.size, measurement.variation, *measurement.outputs])
        if not np.isfinite(figures).all():
            figures[:] = np.inf
        figures = self._comm.max(figures)  # so that all ranks decide alike
        bound, fixed, size, variation = figures[:4].tolist()
        return Checkpoint(
            (*records, record),
            model,
            state,
            [inner, earlier[0] + functionals.least_change(lacking[0], 0.0)],
            [record.boundary, boundaries[0]],
            [functionals.totals(inner, record.boundary), committed[0]],
            Measurement(size, variation, figures[4:], measurement.sensitivities),
            bound,
            fixed,
        )

    def _grow(self, trial: Checkpoint) -> bool:
        """Add to the space what a checkpoint lacks most. Return False if nothing can be added."""
        space = self._space
        if not space.can_grow:
            return False
        direction, frequency = self._model.worst(trial.state)
        elapsed = sum(record.step.dt for record in trial.records)
        frequency = min(max(frequency, 10 / elapsed), trial.records[-1].step.rate)
        number = len(trial.records)
        for _ in range(1 + space.vectors.count // _BATCH):
            shift = self._comm.max(self._advisor.advise(number - 1, frequency))
            has_room = space.vectors.free_slots > space.frontier.shape[1]
            if shift and has_room and number > self._settled:
                space.change_shift(shift)
                self._advisor = ShiftAdvisor(shift)
                break
            space.expand(direction)
            if not space.can_grow:
                break
            direction = space.frontier[:, -1]
        self._functionals.update()
        self._model = self._project()
        return True

    def _replay(self, records: tuple[_Record, ...]) -> ModelState:
        state = self._model.start(self._start)
        for record in records:
            state = self._model.step(state, record.step, record.amplitudes)
        return state
