"""The data of a time step: the operator, the loads, the Dirichlet values and the outputs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Block, Reals
from ..linalg.communicator import Communicator
from ..linalg.vectors import Vectors, norms, padded
from .pencil import Operator, Pencil

_NOISE = 1e-13
_SPARE = 12  # the vectors of a basis, beyond one for each term


class Outputs(NamedTuple):
    """The rows whose products with a field are recorded, and their `Measurement.sensitivities`."""

    rows: Block
    sensitivities: Reals

    @classmethod
    def of(cls, rows: Block, pencil: Pencil) -> Outputs:
        """Return the outputs with these owned rows. Collective."""
        weights = pencil.free / np.sqrt(pencil.volumes)  # there is no error at Dirichlet dofs
        sensitivities = norms(pencil.comm, [row * weights for row in rows])
        if (count := pencil.fine.species.count) > 1:  # the last outputs stand for the species
            sensitivities[-count:] *= 2
        # An output that is switched off awaits its signal, like one that has not been reached.
        sensitivities[norms(pencil.comm, list(rows)) == 0] = np.finfo(np.float64).tiny
        return cls(rows, sensitivities)


class Data(NamedTuple):
    """What a step needs of the user's forms. What has not changed is the same object as before.

    Attributes:
        factors, loads: The load is the sum of their products. A load is None if its factor is 0.
        dirichlet: The values at this rank's Dirichlet dofs.
    """

    operator: Operator
    factors: Reals
    loads: list[Reals | None]
    dirichlet: Reals
    outputs: Outputs

    def mean_with(self, start: Data, pencil: Pencil) -> Data:
        """Return these data, with the means of their operator and load and those at the start."""
        factors = np.concatenate([self.factors, start.factors]) / 2
        operator = pencil.mean(self.operator, start.operator)
        return Data(operator, factors, self.loads + start.loads, self.dirichlet, self.outputs)


class SnapshotBasis:
    """An orthonormal basis of the values that some changing vectors have had so far.

    Args:
        comm: The ranks.
        units: What counts as 1 in each entry. An entry whose unit is 0 is dropped.
        slot_count: The number of changing vectors.
    """

    def __init__(self, comm: Communicator, units: Reals, slot_count: int) -> None:
        self.basis = Vectors(comm, len(units), slot_count + _SPARE, _NOISE)
        self._units = units
        self._last: dict[int, tuple[Reals, Reals]] = {}

    def coordinates(self, factors: Reals, vectors: list[Reals | None]) -> Reals | None:
        """Return the coordinates of a combination, or None if the basis is full. Collective."""
        total = np.zeros(self.basis.capacity)
        for slot, (factor, vector) in enumerate(zip(factors, vectors, strict=True)):
            if vector is None:
                continue
            if slot not in self._last or self._last[slot][0] is not vector:
                if not self.basis.free_slots:
                    return None
                units = self._units
                scaled = np.divide(vector, units, np.zeros(len(units)), where=units > 0)
                self._last[slot] = vector, padded(self.basis.include(scaled), len(total))
            total += factor * self._last[slot][1]
        return total[: self.basis.count]

    def vector(self, coordinates: Reals) -> Reals:
        """Return the vector with these coordinates."""
        return self.basis.combine(coordinates) * self._units

    def basis_vector(self, index: int) -> Reals:
        """Return a vector of the basis."""
        return self.vector(np.eye(index + 1)[index])


class DataBases:
    """The snapshot bases of the loads and of the Dirichlet data, for steps with `shift M + A`.

    Loads are divided by the row sizes. Otherwise a source would be only rounding beside a penalty.
    """

    def __init__(self, pencil: Pencil, shift: float, data: Data) -> None:
        units = pencil.free * data.operator.sizes(shift)
        self.loads = SnapshotBasis(pencil.comm, units, len(data.loads))
        self.boundaries = SnapshotBasis(pencil.comm, np.ones(len(data.dirichlet)), 1)

    @property
    def count(self) -> int:
        """The number of vectors in both bases."""
        return self.loads.basis.count + self.boundaries.basis.count

    def of_boundary(self, dirichlet: Reals) -> Reals | None:
        """Return the coordinates of Dirichlet data, or None if the basis is full. Collective."""
        return self.boundaries.coordinates(np.ones(1), [dirichlet])

    def of(self, data: Data) -> tuple[Reals, Reals] | None:
        """Return the coordinates of load and Dirichlet data, or None if a basis is full."""
        load = self.loads.coordinates(data.factors, data.loads)
        boundary = self.of_boundary(data.dirichlet)
        return None if load is None or boundary is None else (load, boundary)
