"""A stretch of steps in one Krylov space, which grows whenever the error bound asks for it.

A field is a vector of the space plus *lifts*, which carry the shapes of the Dirichlet data. After
the space has grown, all steps of the window are taken again, so that old errors shrink too.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Reals
from ..multiscale.memory import spare_share
from .data import Data, DataShapes
from .functionals import Functionals
from .krylov_space import KrylovSpace
from .reduced_model import ReducedModel, State
from .scheme import Step
from .shift_choice import ShiftAdvisor
from .shifted_solver import ShiftedSolver
from .vectors import padded

MOST_STEPS = 4096
_CAPACITY = (32, 320)  # vectors; between these, a third of the free memory decides
_SOLVE_SHARE = 3e-4  # of the window's error, for each solve: theirs add up over the steps


class _Record(NamedTuple):
    """A step, the amplitudes of the space's loads, and how the largest field grew in it."""

    step: Step
    amplitudes: Reals
    growth: float


class _Trial(NamedTuple):
    """A step that may be accepted.

    Attributes:
        fields, masses: The coordinates and the masses after it and before it.
        size: The largest norm of a field so far.
        bound, fixed: The errors that more vectors can and cannot lower.
        magnification: Of the relative error in the outputs.
    """

    model: ReducedModel
    state: State
    fields: list[Reals]
    masses: list[float]
    outputs: Reals
    size: float
    bound: float
    fixed: float
    magnification: float


class _Lift(NamedTuple):
    """A solution without load for some shift, and which of the space's loads is `M` times it."""

    vector: Reals
    shift: float
    load: int


class Window:
    """All methods but `fields` are collective.

    Args:
        solver: Solves with the shifted matrix.
        fields: The last two fields, the later one first.
        size: The largest norm of a field so far.
        shift: The first shift.
        allowed: The relative error that the window may add.
        data: Those of the first step.

    Attributes:
        error, slope: Bounds for the relative error that it has added, and for its last change.
    """

    def __init__(
        self,
        solver: ShiftedSolver,
        fields: list[Reals],
        size: float,
        shift: float,
        allowed: float,
        data: Data,
    ) -> None:
        self._pencil = pencil = solver.pencil
        self._comm, self._scales, length = pencil.comm, pencil.scales, len(fields[0])
        self.size, self.error, self._allowed = size, 0.0, allowed
        room = spare_share(self._comm) / (24 * max(length, 1))
        capacity = int(np.clip(-self._comm.max(-room), *_CAPACITY))
        self._space = KrylovSpace(solver, shift, _SOLVE_SHARE * allowed, capacity)
        self._shapes = DataShapes(self._comm, length, data)
        self._lifts: list[_Lift] = []
        self._sources: list[int] = []  # which of the space's loads each shape of the load is
        self._records: list[_Record] = []
        self._elapsed, self._advisor = 0.0, ShiftAdvisor(shift)

        walls = [self._shapes.of_wall(u[pencil.fine.dirichlet.flags]) for u in fields]
        self._add_shapes()
        self._walls = [padded(wall, len(self._lifts)) for wall in walls if wall is not None]
        self._start = [
            self._space.add_state((u - self._lifted(wall)) * pencil.free)
            for u, wall in zip(fields, self._walls, strict=True)
        ]
        self._first_fields = fields

    @property
    def steps(self) -> int:
        """The steps that have been taken."""
        return len(self._records)

    @property
    def slope(self) -> float:
        """A bound for the change of the relative error in the last step."""
        if not self._records or not self.size:
            return 0.0
        model, (later, earlier) = self._accepted.model, self._accepted.state.errors
        return self._comm.max(model.bound(later - earlier)) / self.size

    def fields(self, count: int = 2) -> list[Reals]:
        """Return the last fields, the later one first."""
        if not self._records:
            return self._first_fields[:count]
        pairs = zip(self._accepted.fields[:count], self._walls, strict=False)
        return [self._space.field(inner) + self._lifted(wall) for inner, wall in pairs]

    def _lifted(self, wall: Reals) -> Reals:
        pairs = zip(wall, self._lifts, strict=False)
        return sum((weight * lift.vector for weight, lift in pairs), np.zeros(len(self._scales)))

    def _add_shapes(self) -> None:
        space, pencil, shapes = self._space, self._pencil, self._shapes
        for index in range(len(self._sources), shapes.loads.basis.count):
            space.add_load(shapes.loads.shape(index))
            self._sources.append(len(self._sources) + len(self._lifts))
        for index in range(len(self._lifts), shapes.walls.basis.count):
            guess = pencil.fine.dirichlet.lift(shapes.walls.shape(index))[:, 0]
            vector = space.solve(np.zeros(len(guess)), guess)
            space.add_load(pencil.mass_times(vector))
            self._lifts.append(_Lift(vector, space.shift, len(self._sources) + index))

    def step(self, step: Step, data: Data, largest: Reals) -> Reals | None:
        """Take a step and return the outputs, or None if the window is over.

        Args:
            step: The scheme.
            data: Those at its end.
            largest: The largest magnitude of each output so far.
        """
        if self.steps == MOST_STEPS or (found := self._coordinates(data)) is None:
            return None
        load, wall = found
        walls = [padded(each, len(wall)) for each in self._walls]
        amplitudes, slopes = np.zeros(len(load) + len(wall)), step.rate * wall - step.past(walls)
        amplitudes[self._sources] = load
        for lift, value, slope in zip(self._lifts, wall, slopes, strict=True):
            amplitudes[lift.load] = lift.shift * value - slope

        while True:
            with np.errstate(all="ignore"):  # a small space can be unstable; the bound rejects it
                trial = self._try(step, amplitudes, wall, largest)
            if (
                trial.bound * trial.magnification + trial.fixed
                <= self._allowed * trial.size
                < np.inf
            ):
                break
            if trial.fixed > trial.bound * trial.magnification or not self._grow(step, trial.state):
                return None
        growth = trial.size / self.size if self.size else 1.0
        self._records.append(_Record(step, amplitudes, growth))
        self._state, self._accepted = trial.state, trial
        self._walls, self._first_fields = [wall, walls[0]], []
        self.size, self._elapsed = trial.size, self._elapsed + step.dt
        self.error = (trial.bound + trial.fixed) / trial.size if trial.size else 0.0
        return trial.outputs

    def _coordinates(self, data: Data) -> tuple[Reals, Reals] | None:
        """Return those of the load and the wall, once the model knows their shapes."""
        found, space = self._shapes.of(data), self._space
        missing = self._shapes.count - len(self._sources) - len(self._lifts)
        if found is None or missing > space.vectors.room:
            return None
        if missing:
            self._add_shapes()
        if missing or not self._records or self._functionals.outputs is not data.outputs:
            lifts = [lift.vector for lift in self._lifts]
            self._functionals: Functionals = Functionals(
                self._pencil, space.vectors, lifts, data.outputs
            )
        if missing or not self._records:
            self._replay()
        return found

    def _try(self, step: Step, amplitudes: Reals, wall: Reals, largest: Reals) -> _Trial:
        model, functionals = self._model, self._functionals
        state = model.step(self._state, step, amplitudes)
        # A replay revises the past outflow, but the user has been told the old one. A small change
        # keeps the mass in balance with that.
        earlier = [model.known @ each for each in self._state.coefficients]
        masses = [functionals.mass(*pair) for pair in zip(earlier, self._walls, strict=True)]
        told = self._accepted.masses if self._records else masses
        lacking = np.subtract(told, masses)
        change = functionals.least_change(step.past(lacking) / step.rate, 1 / step.rate)
        inner = model.known @ state.coefficients[0] + change
        field = np.concatenate([inner, wall])
        size, outputs = max(functionals.norm(field), self.size), functionals.values(field)
        if size > self.size > 0:  # earlier errors may grow as the field does
            state = model.step(self._state.scaled(size / self.size), step, amplitudes)
        magnification = functionals.magnification(np.maximum(largest, np.abs(outputs)), size)
        fixed = state.drift + math.sqrt(change @ change)
        figures = np.array([size, model.bound(state.errors[0]), fixed, max(magnification, 1)])
        if np.isnan(figures).any():
            figures[:] = np.inf
        fields = [inner, earlier[0] + functionals.least_change(lacking[0], 0.0)]
        masses = [functionals.mass(inner, wall), told[0]]
        # The reduction makes all ranks decide alike.
        return _Trial(model, state, fields, masses, outputs, *self._comm.max(figures).tolist())

    def _grow(self, step: Step, state: State) -> bool:
        """Add to the space what the state lacks most. Return False if nothing can be added."""
        space, width = self._space, self._space.frontier.shape[1]
        if not width or not space.vectors.room:
            return False
        direction, frequency = self._model.worst(state)
        frequency = min(max(frequency, 10 / (self._elapsed + step.dt)), step.rate)
        shift = self._comm.max(self._advisor.advise(self.steps, frequency))
        if shift and space.vectors.room > width:
            space.change_shift(shift)
            self._advisor = ShiftAdvisor(shift)
        else:
            space.expand(direction)
        self._functionals.update()
        self._replay()
        return True

    def _replay(self) -> None:
        model = ReducedModel(self._space, self._functionals.balance(self._space.shift))
        state = model.start(self._start)
        with np.errstate(all="ignore"):
            for step, amplitudes, growth in self._records:
                state = model.step(state.scaled(growth) if growth > 1 else state, step, amplitudes)
        self._model, self._state = model, state
