"""A run with a fixed operator, in the form in which its gradient is taken.

The state is a sum of known fields, which hold the initial state and the Dirichlet data, and of a
rest v. That starts from zero, vanishes at the Dirichlet dofs, and is driven by *sources*: fixed
vectors times signals in time. The misfit J is linear in the outputs. With the adjoint `z_n` of
step n, its gradient is that of `sum_n z_n . (f_n - M dv/dt - A v)` at fixed z and v.
"""

from __future__ import annotations

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Block, Reals
from .scheme import Step
from .shifted_solver import ShiftedSolver


class Signal(NamedTuple):
    """A number for each step, counted from 0. It is zero but for `values`, from step `first` on."""

    first: int
    values: Reals

    @property
    def steps(self) -> slice:
        """The steps of the values."""
        return slice(self.first, self.first + len(self.values))


class Schedule:
    """All steps of a run.

    Args:
        scheme: One of `SCHEMES`.
        lengths: The length of each step.
        earlier: That of the step before the first, or 0.

    Attributes:
        rates: The `Step.rate` of each.
        duration: The sum of their lengths.
    """

    def __init__(
        self, scheme: Callable[[float, float], Step], lengths: Sequence[float], earlier: float
    ) -> None:
        known = functools.cache(scheme)
        self._steps = list(map(known, lengths, [earlier, *lengths]))
        table = [(each.rate, *each.weights, each.reach) for each in self._steps]
        self._table = np.reshape(table, (-1, 4)).T
        self.duration = math.fsum(lengths)
        self.rates = self._table[0]

    def __len__(self) -> int:
        """Return the number of steps."""
        return len(self._steps)

    def __getitem__(self, number: int) -> Step:
        """Return a step."""
        return self._steps[number]

    def signals(self, first: int, values: Reals) -> tuple[Signal, Signal]:
        """Return what the stages and their time derivatives make of a number that changes in time.

        It has these values after `first` steps and so on, and is otherwise zero. The state before
        the initial one comes after -1 steps.
        """
        steps = slice(max(first - 1, 0), min(first + len(values) + 1, len(self)))
        rate, _, earlier, reach = self._table[:, steps]
        wide = np.pad(values, 2)[steps.start - first + 1 :]
        before, start, end = (wide[j : j + len(rate)] for j in range(3))
        stage = (end + reach * start) / (1 + reach)
        slope = rate * (stage - start) + earlier * (start - before)  # the weights sum to the rate
        return Signal(steps.start, stage), Signal(steps.start, slope)


class Totals(abc.ABC):
    """Sums up a gradient from what the adjoint gives. All methods are collective."""

    @abc.abstractmethod
    def add_pairs(self, adjoints: Block, slopes: Block, stages: Block) -> None:
        """Add the derivative of `-z . (M slope + A stage)` for each column."""

    @abc.abstractmethod
    def add_state(self, output: int, state: Reals) -> None:
        """Add the derivative of an output's form, at the sum of the states times its weights."""


class Source[T: Totals](NamedTuple):
    """One term of the load of v.

    Attributes:
        vector: Returns the vector that the signal multiplies. It is None if that is zero.
        pull_back: Adds the derivative of the term, given the sum of the adjoints times the signal.
            It is None if the term has no control.
    """

    signal: Signal
    vector: Callable[[], Reals] | None
    pull_back: Callable[[T, Reals], None] | None


class LinearRun(NamedTuple):
    """A run and its misfit.

    Attributes:
        solver: Solves with the shifted matrix, and has M and A.
        rows: The owned row of each output.
        weights: The derivative of the misfit by each output, with a row for each step.
        needs_pairs: Whether M or A has a control.
        needed_states: The outputs whose forms have a control.
    """

    solver: ShiftedSolver
    schedule: Schedule
    sources: list[Source]
    rows: Block
    weights: Block
    needs_pairs: bool
    needed_states: list[int]

    @property
    def needs_states(self) -> bool:
        """Whether the gradient needs v, beside the adjoint."""
        return self.needs_pairs or bool(self.needed_states)

    @property
    def grows(self) -> bool:
        """Whether solutions can grow within the run."""
        return self.solver.pencil.operator.growth.lasts(self.schedule.duration)
