"""A stretch of steps in one Krylov space, which grows whenever the error bound asks for it.

A field is a vector of the space plus *lifts*, which carry the shapes of the Dirichlet data. After
the space has grown, all steps of the window are taken again, so that old errors shrink too.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Reals
from ..linalg.memory import spare_share
from ..linalg.vectors import length, padded
from .data import Data, DataShapes, Outputs
from .functionals import Functionals
from .krylov_space import KrylovSpace, ShiftAdvisor
from .reduced_model import Frequencies, ModelState, ReducedModel
from .scheme import Step
from .shifted_solver import ShiftedSolver
from .tolerance import Reading

MOST_STEPS = 4096
_CAPACITY = (32, 320)  # vectors; between these, a third of the free memory decides


class _Record(NamedTuple):
    """A step, the coordinates of its load and its wall, and the amplitudes of the space's loads."""

    step: Step
    load: Reals
    wall: Reals
    amplitudes: Reals


class Mark(NamedTuple):
    """The window after some steps. It stays valid however the space grows.

    Attributes:
        records: The steps.
        model, state: The model that has taken them, and its state.
        fields, walls, totals: The two parts, and the mass and the outflow, of the last field and
            of the one before.
        reading: That of the last field.
        bound, fixed: The errors that more vectors can and cannot lower.
    """

    records: tuple[_Record, ...]
    model: ReducedModel
    state: ModelState
    fields: list[Reals]
    walls: list[Reals]
    totals: list[Reals]
    reading: Reading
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
    """Steps from any of its marks. All methods but `fields` and `past_steps` are collective.

    Args:
        solver: Solves with the shifted matrix.
        fields: The last two fields, the later one first.
        center: The value about which the variation of a field is measured.
        shift: The first shift.
        data: Those of the first step.
    """

    def __init__(
        self,
        solver: ShiftedSolver,
        fields: list[Reals],
        center: float,
        shift: float,
        data: Data,
    ) -> None:
        self._pencil = pencil = solver.pencil
        self._comm = pencil.comm
        self._operator = data.operator
        self._slot_count = len(data.loads)
        self._center = center
        room = spare_share(self._comm) / (24 * max(len(fields[0]), 1))
        capacity = int(np.clip(-self._comm.max(-room), *_CAPACITY))
        self._space = KrylovSpace(solver, shift, capacity)
        self._shapes = DataShapes(pencil, shift, data)
        self._lifts: list[_Lift] = []
        self._sources: list[int] = []  # which of the space's loads each shape of the load is
        self._advisor = ShiftAdvisor(shift)
        self._frequencies = Frequencies()
        self._is_whole = True

        walls = [self._shapes.of_wall(u[pencil.fine.dirichlet.flags]) for u in fields]
        self._add_shapes()
        self._first_walls = [padded(wall, len(self._lifts)) for wall in walls if wall is not None]
        self._start = [
            self._space.add_state((u - self._lifted(wall)) * pencil.free)
            for u, wall in zip(fields, self._first_walls, strict=True)
        ]
        self._functionals = self._measure(data.outputs)
        self._model = self._project()

    @property
    def solve_count(self) -> int:
        """The fine solves that the window has taken."""
        return self._space.solve_count

    def slope(self, mark: Mark) -> float:
        """Return a bound for the norm of the error's change in a mark's last step."""
        later, earlier = mark.state.errors
        return self._comm.max(mark.model.bound(later - earlier))

    def fields(self, mark: Mark, count: int = 2) -> list[Reals]:
        """Return a mark's last fields, the later one first."""
        pairs = zip(mark.fields[:count], mark.walls, strict=False)
        return [self._space.field(inner) + self._lifted(wall) for inner, wall in pairs]

    def past_steps(self, mark: Mark, first: int, outputs: Outputs) -> Iterator[tuple[Step, Data]]:
        """Yield a mark's steps from number `first` on, with their data."""
        shapes = [self._shapes.loads.shape(j) for j in range(len(mark.records[-1].load))]
        # The user's loads keep their slots, and so their known coordinates.
        loads: list[Reals | None] = [*[None] * self._slot_count, *shapes]
        for record in mark.records[first:]:
            factors = np.concatenate([np.zeros(self._slot_count), padded(record.load, len(shapes))])
            dirichlet = self._shapes.walls.vector(record.wall)
            yield record.step, Data(self._operator, factors, loads, dirichlet, outputs)

    def _lifted(self, wall: Reals) -> Reals:
        pairs = zip(wall, self._lifts, strict=False)
        zero = np.zeros(len(self._pencil.free))
        return sum((weight * lift.vector for weight, lift in pairs), zero)

    def _add_shapes(self) -> None:
        space = self._space
        shapes = self._shapes
        for index in range(len(self._sources), shapes.loads.basis.count):
            space.add_load(shapes.loads.shape(index))
            self._sources.append(len(self._sources) + len(self._lifts))
        for index in range(len(self._lifts), shapes.walls.basis.count):
            vector = space.solve(np.zeros(len(self._pencil.free)), shapes.walls.shape(index))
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
        mark: Mark | None,
        step: Step,
        data: Data,
        allowed: Callable[[Reading], float],
    ) -> Mark | None:
        """Return the mark after one more step, or None if the window cannot take it.

        Args:
            mark: Where to step from. None is the start.
            step: The scheme.
            data: Those at its end.
            allowed: Gives the error that the window may have added, for the new field's reading.
        """
        if not self._is_whole or (mark is not None and len(mark.records) == MOST_STEPS):
            return None
        self._is_whole = False  # after an exception, only the fields and the steps can be trusted
        found = self._coordinates(data)
        after = None if found is None else self._accepted(mark, step, *found, allowed)
        self._is_whole = found is not None
        return after

    def _coordinates(self, data: Data) -> tuple[Reals, Reals] | None:
        """Return those of the load and the wall, once the model knows their shapes."""
        found = self._shapes.of(data)
        missing = self._shapes.count - len(self._sources) - len(self._lifts)
        if found is None or missing > self._space.vectors.room:
            return None
        if missing:
            self._add_shapes()
        if missing or self._functionals.outputs is not data.outputs:
            self._functionals = self._measure(data.outputs)
        if missing:
            self._model = self._project()
        return found

    def _accepted(
        self,
        mark: Mark | None,
        step: Step,
        load: Reals,
        wall: Reals,
        allowed: Callable[[Reading], float],
    ) -> Mark | None:
        walls = [padded(each, len(wall)) for each in (mark.walls if mark else self._first_walls)]
        if self._frequencies.include(len(mark.records) if mark else 0, step):
            self._model = self._project()
        stage = step.stage(wall, walls[0])
        slopes = step.rate * stage - step.past(walls)
        amplitudes = np.zeros(len(load) + len(wall))
        amplitudes[self._sources] = load
        for lift, value, slope in zip(self._lifts, stage, slopes, strict=True):
            amplitudes[lift.load] = lift.shift * value - slope
        record = _Record(step, load, wall, amplitudes)
        while True:
            with np.errstate(all="ignore"):  # a small space can be unstable; the bound rejects it
                trial = self._try(mark, record, walls)
            if np.isfinite(trial.error) and trial.error <= allowed(trial.reading):
                return trial
            if trial.fixed > trial.bound or not self._grow(trial):
                return None

    def _try(self, mark: Mark | None, record: _Record, walls: list[Reals]) -> Mark:
        model = self._model
        functionals = self._functionals
        step = record.step
        records = mark.records if mark else ()
        before = mark.state if mark and mark.model is model else self._replay(records)
        state = model.step(before, step, record.amplitudes)
        # A replay revises the past outflow, but the user has been told the old one. A small change
        # keeps the mass in balance with that.
        earlier = [model.known @ each for each in before.coefficients]
        totals = [functionals.totals(*pair) for pair in zip(earlier, walls, strict=True)]
        told = mark.totals if mark else totals
        lacking, lacking_outflow = np.subtract(told, totals).T
        amount = (step.past(lacking) - step.reach * lacking_outflow[0]) / step.rate
        change = functionals.least_change(amount, 1 / step.rate)
        inner = model.known @ state.coefficients[0] + change
        reading = functionals.read(np.concatenate([inner, record.wall]), self._center)
        errors = model.bound(state.errors[0]), length(change)
        figures = np.array([*errors, reading.size, reading.variation, *reading.outputs])
        if not np.isfinite(figures).all():
            figures[:] = np.inf
        figures = self._comm.max(figures)  # so that all ranks decide alike
        bound, fixed, size, variation = figures[:4].tolist()
        return Mark(
            (*records, record),
            model,
            state,
            [inner, earlier[0] + functionals.least_change(lacking[0], 0.0)],
            [record.wall, walls[0]],
            [functionals.totals(inner, record.wall), told[0]],
            Reading(size, variation, figures[4:], reading.sensitivities),
            bound,
            fixed,
        )

    def _grow(self, trial: Mark) -> bool:
        """Add to the space what a mark lacks most. Return False if nothing can be added."""
        space = self._space
        width = space.frontier.shape[1]
        if not width or not space.vectors.room:
            return False
        direction, frequency = self._model.worst(trial.state)
        elapsed = sum(record.step.dt for record in trial.records)
        frequency = min(max(frequency, 10 / elapsed), trial.records[-1].step.rate)
        shift = self._comm.max(self._advisor.advise(len(trial.records) - 1, frequency))
        if shift and space.vectors.room > width:
            space.change_shift(shift)
            self._advisor = ShiftAdvisor(shift)
        else:
            space.expand(direction)
        self._functionals.update()
        self._model = self._project()
        return True

    def _replay(self, records: tuple[_Record, ...]) -> ModelState:
        state = self._model.start(self._start)
        for record in records:
            state = self._model.step(state, record.step, record.amplitudes)
        return state
