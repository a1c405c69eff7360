"""The loads, the Dirichlet data and the outputs of a step, and the shapes that they take."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Block, Reals
from ..parallel.communicator import Communicator
from .vectors import Vectors, padded

_NOISE = 1e-13
_SPARE = 12  # the shapes that are held, beyond one for each term


class Data(NamedTuple):
    """What a step needs of the user's forms. An array that has not changed is the same object.

    Attributes:
        factors, loads: The load is the sum of their products. A load is None if its factor is 0.
        dirichlet: The values at this rank's Dirichlet dofs.
        outputs: Rows whose products with a field are recorded.
    """

    factors: Reals
    loads: list[Reals | None]
    dirichlet: Reals
    outputs: Block


class Shapes:
    """Writes some changing vectors, one in each slot, in a basis of those seen so far."""

    def __init__(self, comm: Communicator, length: int, slots: int) -> None:
        self.basis = Vectors(comm, length, slots + _SPARE, _NOISE)
        self._last: dict[int, tuple[Reals, Reals]] = {}

    def coordinates(self, factors: Reals, vectors: list[Reals | None]) -> Reals | None:
        """Return those of a combination, or None if the basis is full. Collective."""
        total = np.zeros(self.basis.capacity)
        for slot, (factor, vector) in enumerate(zip(factors, vectors, strict=True)):
            if vector is None:
                continue
            if slot not in self._last or self._last[slot][0] is not vector:
                if not self.basis.room:
                    return None
                self._last[slot] = vector, padded(self.basis.include(vector), len(total))
            total += factor * self._last[slot][1]
        return total[: self.basis.count]

    def shape(self, index: int) -> Reals:
        """Return a vector of the basis."""
        return self.basis.combine(np.eye(index + 1)[index])


class DataShapes:
    """The shapes of the loads and of the Dirichlet data."""

    def __init__(self, comm: Communicator, length: int, data: Data) -> None:
        self.loads = Shapes(comm, length, len(data.loads))
        self.walls = Shapes(comm, len(data.dirichlet), 1)

    @property
    def count(self) -> int:
        """The shapes of both kinds."""
        return self.loads.basis.count + self.walls.basis.count

    def of_wall(self, dirichlet: Reals) -> Reals | None:
        """Return the coordinates of Dirichlet data, or None if the basis is full. Collective."""
        return self.walls.coordinates(np.ones(1), [dirichlet])

    def of(self, data: Data) -> tuple[Reals, Reals] | None:
        """Return the coordinates of load and wall, or None if a basis is full. Collective."""
        load, wall = self.loads.coordinates(data.factors, data.loads), self.of_wall(data.dirichlet)
        return None if load is None or wall is None else (load, wall)
