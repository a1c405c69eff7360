"""An orthonormal basis of long vectors that grows, at two passes over it for each new vector."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg.blas import dnrm2

from .arrays import Block, Reals
from .communicator import Communicator

_CACHE = 2**17  # numbers that stay in a core's cache


class Vectors:
    """Orthonormal vectors, spread over the ranks.

    One pass of Gram-Schmidt makes the stored rows nearly orthonormal. A small triangular matrix
    holds the second pass, which is never applied to them.

    Args:
        comm: The ranks.
        length: The number of this rank's entries in a vector.
        capacity: The most vectors. Their memory is taken only as they come.
        noise: A vector with no more than this share outside the span adds nothing.
    """

    def __init__(self, comm: Communicator, length: int, capacity: int, noise: float) -> None:
        self._comm = comm
        self._noise = noise
        self.capacity = capacity
        self.count = 0
        self._rows = np.empty((capacity, length))
        self._triangle = np.zeros((capacity, capacity))

    @property
    def free_slots(self) -> int:
        """How many vectors may still come."""
        return self.capacity - self.count

    def products(self, others: Block, first: int = 0) -> Block:
        """Return this rank's share of `others @ stored row`, from the row `first` on."""
        return others @ self._rows[first : self.count].T

    def orthonormalized(self, products: Block) -> Block:
        """Turn the products with all stored rows into those with the vectors."""
        return products @ self._triangle[: self.count, : self.count].T

    def combine(self, coordinates: Reals) -> Reals:
        """Return the vector with these coordinates; missing ones are zero."""
        count = len(coordinates)
        weights = coordinates @ self._triangle[:count, :count]
        sizes = np.abs(weights)
        first = int(np.argmax(sizes > 1e-14 * sizes.max())) if count else 0
        return weights[first:] @ self._rows[first:count]

    def combine_many(self, coordinates: Block) -> Block:
        """Return as rows the vectors whose coordinates are the rows of a block."""
        count = coordinates.shape[1]
        return coordinates @ self._triangle[:count, :count] @ self._rows[:count]

    def include(self, vector: Reals) -> Reals:
        """Add to the span what it lacks of a vector, and return its coordinates. Collective.

        There must be a free slot.
        """
        unit = self._comm.max(np.abs(vector).max(initial=0.0)) or 1.0  # squares stay in range
        return unit * self._include(vector / unit)

    def _include(self, vector: Reals) -> Reals:
        count = self.count
        comm = self._comm
        rows = self._rows[:count]
        triangle = self._triangle[:count, :count]
        coordinates = triangle @ comm.sum(rows @ vector)
        weights = coordinates @ triangle
        rest = self._rows[count]
        sums = np.zeros(count + 1)
        width = _CACHE // (count + 2)
        for first in range(0, len(rest), width):
            part = slice(first, first + width)
            np.subtract(vector[part], weights @ rows[:, part], out=rest[part])
            sums += self._rows[: count + 1, part] @ rest[part]
        sums = comm.sum(sums)
        second = triangle @ sums[:count]
        coordinates += second
        lacking = math.sqrt(max(sums[-1] - second @ second, 0.0))
        if not comm.any(
            lacking > self._noise * math.hypot(*coordinates) and lacking**2 > sums[-1] / 2
        ):
            return coordinates
        rest /= lacking
        self._triangle[count, : count + 1] = [*(second @ triangle / -lacking), 1.0]
        self.count += 1
        return np.append(coordinates, lacking)


def length(vector: Reals) -> float:
    """Return the Euclidean norm, also where its square would underflow or overflow."""
    with np.errstate(all="ignore"):
        square = vector @ vector
    return math.sqrt(square) if 1e-280 < square < 1e280 or not len(vector) else dnrm2(vector)


def norms(comm: Communicator, vectors: list[Reals]) -> Reals:
    """Return the `length` of vectors that are spread over the ranks. Collective."""
    own = np.array([length(vector) for vector in vectors])
    if comm.size == 1:
        return own
    own[np.isnan(own)] = np.inf  # a maximum could pass it over
    units = np.clip(comm.max(own), np.finfo(np.float64).tiny, np.finfo(np.float64).max)
    return units * np.sqrt(comm.sum((own / units) ** 2))


def norm(comm: Communicator, vector: Reals) -> float:
    """Return the `length` of one such vector. Collective."""
    return length(vector) if comm.size == 1 else float(norms(comm, [vector])[0])


def padded(array: np.ndarray, *shape: int) -> np.ndarray:
    """Return the array with zeros added up to a shape."""
    if array.shape == shape:
        return array
    result = np.zeros(shape, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result
