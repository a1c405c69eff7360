"""The adjoint of a run, step by step on the fine mesh. This is the plain way to its gradient.

The adjoint needs the states in reverse order. They are computed again from checkpoints, which lie
within each other, so that the memory grows only with the logarithm of the steps.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..linalg.arrays import Reals
from ..monitoring import progress
from .linear_run import LinearRun, Totals
from .scheme import Step

SLOTS = 48  # the most states at one depth of the checkpoints
_MANY = 25  # steps with one matrix

States = tuple[Reals, Reals]  # after a step and before it


class AdjointSteps:
    """Takes the steps of a run forwards and backwards. All methods are collective."""

    def __init__(self, run: LinearRun) -> None:
        self._run = run
        self._pencil = run.solver.pencil
        self._grows = run.grows
        spans = [(each.signal.steps.start, each.signal.steps.stop) for each in run.sources]
        self._firsts, self._stops = np.reshape(spans, (-1, 2)).T
        self._vectors: dict[int, Reals] = {}  # of the sources in the last step
        rates, counts = np.unique(run.schedule.rates, return_counts=True)
        self._common = set(rates[counts > max(_MANY, len(run.schedule) / 4)].tolist())

    def add_to(self, totals: Totals) -> None:
        """Add the gradient."""
        run = self._run
        pencil = self._pencil
        zero = np.zeros(len(pencil.free))
        count = len(run.schedule)
        states = self._reversed(range(count), (zero, zero)) if run.needs_states else None
        by_state = by_earlier = adjoint = zero  # the derivatives of the misfit, from later steps
        moments: dict[int, Reals] = {}
        weighted = dict.fromkeys(run.needed_states, zero)
        for n in progress(pencil.comm, reversed(range(count)), count, "steps back"):
            step = run.schedule[n]
            by_state = by_state + run.weights[n] @ run.rows
            adjoint = self._solve(step, (1 + step.reach) * by_state, adjoint, transposed=True)
            by_past = pencil.transposed_product(pencil.operator.mass.matrix, adjoint)
            by_state = by_earlier - step.reach * by_state + step.weights[0] * by_past
            by_earlier = step.weights[1] * by_past
            self._add_moments(n, adjoint, moments, totals)
            if states is None:
                continue
            after, before = next(states)
            for j in weighted:
                weighted[j] = weighted[j] + run.weights[n, j] * after
            if run.needs_pairs:
                stage = step.stage(after, before[0])
                slope = step.rate * stage - step.past(before)
                totals.add_pairs(adjoint[:, None], slope[:, None], stage[:, None])
        for j, state in weighted.items():
            totals.add_state(j, state)

    def _active(self, n: int) -> list[int]:
        """Return the sources whose signals have a value in a step."""
        return np.flatnonzero((self._firsts <= n) & (n < self._stops)).tolist()

    def _add_moments(
        self, n: int, adjoint: Reals, moments: dict[int, Reals], totals: Totals
    ) -> None:
        """Add the adjoint to the sums for the sources, and hand on those that begin here."""
        for j in self._active(n):
            signal, _, pull_back = self._run.sources[j]
            if pull_back is not None:
                moments[j] = moments.get(j, 0.0) + signal.values[n - signal.first] * adjoint
                if n == signal.first:
                    pull_back(totals, moments.pop(j))

    def _reversed(self, steps: range, states: States) -> Iterator[tuple[Reals, States]]:
        """Yield the state after each step and the two before it, from the last step on."""
        stride = math.ceil(len(steps) / SLOTS)
        if stride > 1:  # the innermost stretches are as long as they may be
            stride = SLOTS ** math.ceil(math.log(stride, SLOTS) - 1e-9)
        kept = []
        for first in steps[::stride]:
            kept.append(states)
            if stride == 1 or first + stride < steps.stop:
                for n in range(first, first + stride):
                    states = self._forward(n, states), states[0]
        for first in reversed(steps[::stride]):
            if stride > 1:
                yield from self._reversed(range(first, min(first + stride, steps.stop)), kept.pop())
            else:
                yield states[0], (states := kept.pop())

    def _forward(self, n: int, states: States) -> Reals:
        step = self._run.schedule[n]
        load = self._pencil.mass_times(step.past(states))
        vectors = {}
        for j in self._active(n):
            signal, vector, _ = self._run.sources[j]
            if vector is not None:
                vectors[j] = self._vectors[j] if j in self._vectors else vector()
                load += signal.values[n - signal.first] * vectors[j]
        self._vectors = vectors
        return step.end(self._solve(step, load, states[0], transposed=False), states[0])

    def _solve(self, step: Step, load: Reals, guess: Reals, transposed: bool) -> Reals:
        solver = self._run.solver
        solver.prepare(step.rate, many_solves=step.rate in self._common)
        return solver.solve_block(load[:, None], transposed, guess[:, None], self._grows)[:, 0]
