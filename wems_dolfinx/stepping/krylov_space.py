"""A rational Krylov space of `G = (shift M + A)^-1 M`, and the choice of its shift.

All small arrays are in the coordinates of the space's orthonormal vectors. The space has two parts.
On the *known* part, the solves so far give G. The *frontier* holds the newest vectors, to which G
has not been applied yet.

With the shift s, frequencies up to omega take vectors at a rate in proportion to `s + omega^2 / s`,
which is least at `s = omega`. So m vectors cover a time T best with a shift near `m / T`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..linalg.arrays import Block, Reals
from ..linalg.vectors import Vectors, length, padded
from ..monitoring import stage
from ..solver.choice import COSTS
from .shifted_solver import ShiftedSolver

_NOISE = 1e-14
_USUAL_VECTORS = 100
_USUAL_STEPS = 500  # unless more are known of
_BUILD = COSTS["skeleton"]  # a new shift needs new factors, and each vector one solve
_RECENT = 8


class KrylovSpace:
    """Vectors that vanish at the Dirichlet dofs. All methods but `field` are collective.

    Args:
        solver: Solves with the shifted matrix.
        shift: The first shift.
        capacity: The most vectors.

    Attributes:
        known, frontier: Orthonormal columns that span the two parts.
        images: `G @ known`.
    """

    def __init__(self, solver: ShiftedSolver, shift: float, capacity: int) -> None:
        self._solver = solver
        self._pencil = solver.pencil
        self._scales = self._pencil.operator.norm.scales
        self._responses: list[tuple[float, Reals]] = []
        self.shift = shift
        self.solve_count = 0
        self.vectors = Vectors(self._pencil.comm, len(self._scales), capacity, _NOISE)
        self.known, self.images, self.frontier = (np.empty((0, 0)) for _ in range(3))

    @property
    def can_grow(self) -> bool:
        """Whether there is a frontier, and room for another vector. Not collective."""
        return bool(self.frontier.shape[1] and self.vectors.free_slots)

    def field(self, coordinates: Reals) -> Reals:
        """Return the fine vector with these coordinates."""
        return self.vectors.combine(coordinates) / self._scales

    def solve(self, load: Reals, boundaries: Reals | float = 0.0) -> Reals:
        """Return the fine solution for the current shift, with these Dirichlet values."""
        self._solver.prepare(self.shift, many_solves=True)
        self.solve_count += 1
        return self._solver.solve(load, boundaries)

    def _include(self, u: Reals) -> Reals:
        before = self.vectors.count
        with stage("Krylov space"):
            coordinates = self.vectors.include(u * self._scales)
        if (count := self.vectors.count) > before:
            self.known = padded(self.known, count, self.known.shape[1])
            self.images = padded(self.images, count, self.images.shape[1])
            self.frontier = padded(self.frontier, count, self.frontier.shape[1] + 1)
            self.frontier[-1, -1] = 1.0
        return coordinates

    def add_load(self, load: Reals) -> None:
        """Add the solution for a basis vector of the loads. This takes one free slot."""
        self._responses.append((self.shift, self._include(self.solve(load))))

    def responses(self) -> Block:
        """Return as columns the solutions for the loads, at the current shift."""
        columns = np.zeros((self.vectors.count, len(self._responses)))
        for column, (shift, response) in zip(columns.T, self._responses, strict=True):
            column[: len(response)] = response
            if shift != self.shift:
                column += (shift - self.shift) * (self.images @ (column @ self.known))
        return columns

    def add_state(self, u: Reals) -> Reals:
        """Add a vector to the known part, and return its coordinates. This takes two slots."""
        coordinates = self._include(u)
        direction = coordinates @ self.frontier
        if self._pencil.comm.any(length(direction) > _NOISE * length(coordinates)):
            self.expand(self.frontier @ direction)
        return coordinates

    def expand(self, direction: Reals) -> None:
        """Apply G to a direction in the frontier. This takes one solve and one slot."""
        comm = self._pencil.comm
        # The sign of a singular vector may depend on the processor.
        direction = comm.sum(direction / length(direction) * (comm.rank == 0))
        with stage("Krylov space"):
            load = self._pencil.mass_times(self.field(direction))
        solution = self.solve(load)
        self.frontier = self.frontier @ scipy.linalg.null_space([direction @ self.frontier])
        self.known = np.column_stack([self.known, direction])
        image = self._include(solution)
        self.images = np.column_stack(
            [padded(self.images, len(image), self.images.shape[1]), image]
        )

    def change_shift(self, shift: float) -> None:
        """Go on with another shift. This takes a solve for each direction of the frontier."""
        # If the old G maps x to y, the new one maps x + (new shift - old shift) y to y.
        count = self.known.shape[1]
        basis, triangle = np.linalg.qr(self.known + (shift - self.shift) * self.images, "complete")
        self.images = scipy.linalg.solve_triangular(triangle[:count], self.images.T, trans="T").T
        self.known = basis[:, :count]
        self.frontier = basis[:, count:]
        self.shift = shift
        for direction in basis[:, count:].T:  # so that all earlier vectors are known
            self.expand(padded(direction, self.vectors.count))


def first_shift(dt: float, steps: int) -> float:
    """Return the shift for a run of at least that many steps."""
    return _USUAL_VECTORS / (max(steps, _USUAL_STEPS) * dt)


class KnownShift(NamedTuple):
    """The last shift of an earlier run, whose factors are still there.

    Attributes:
        dt: The length of that run's last step.
        steps: For so many steps a window keeps the shift, since it has served that long.
    """

    shift: float = 0.0
    dt: float = 0.0
    steps: int = 0


class ShiftAdvisor:
    """Records the frequencies for which vectors were needed, and proposes a better shift."""

    def __init__(self, shift: float) -> None:
        self._shift = shift
        self._steps: list[int] = []
        self._frequencies: list[float] = []

    def advise(self, step: int, frequency: float) -> float:
        """Note that a step lacks a frequency. Return a new shift if it would pay, or else 0."""
        self._steps.append(step)
        self._frequencies.append(frequency)
        shift = self._shift
        better = math.exp(np.log(self._frequencies[-_RECENT:]).mean())
        # The run is taken to last as long again, and to need vectors as in its later half.
        expected = 2 * sum(2 * each >= step for each in self._steps)
        if better > shift:  # high frequencies often fade, so meet them half way
            better = math.sqrt(better * shift)
            expected = expected // 2
        saving = 1 - 2 * shift * better / (shift**2 + better**2)
        return (
            better
            if expected * saving * _BUILD.solve > _BUILD.set_up and len(self._steps) >= _RECENT
            else 0.0
        )
