"""GMRES for several loads at once, and the type of every solve's result.

The basis is orthonormal in a random sketch, as Balabanov and Grigori (2022) propose. An iteration
then reads the earlier vectors once, where Gram-Schmidt reads them twice.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .arrays import EPS, Block, Reals
from .communicator import Communicator
from .exchange import Halo
from .matrix import Matrix
from .memory import memory_per_rank
from .versions import Cache

DEEPEST = 1e-12  # the most that one run is asked to gain: beyond it, the recurrence drifts
_SKETCH = 2039  # ten times the longest restart; a prime, so that no period of the dofs meets it

Apply = Callable[[Block], Block]
Inverse = Callable[[Block, bool], Block]  # solves with a matrix, or if asked with its transpose


class Result(NamedTuple):
    """The result of a solve.

    Attributes:
        u: The solutions, one in each column.
        iterations: The Krylov iterations that they have taken.
        converged: Whether they have the accuracy that was asked for.
        error: An estimate of their relative error, if there is one.
        engines: The names of the preconditioners that have worked, in their order.
    """

    u: Block
    iterations: int = 0
    converged: bool = True
    error: float = math.nan
    engines: tuple[str, ...] = ()

    def after(self, earlier: Result) -> Result:
        """Return this result, with the work of an earlier solve added."""
        engines = tuple(dict.fromkeys(earlier.engines + self.engines))
        return self._replace(iterations=earlier.iterations + self.iterations, engines=engines)


class Stop(NamedTuple):
    """The conditions that end a Krylov iteration.

    Attributes:
        targets: For each load, the `Matrix.load_norms` of the residual to reach.
        limit: The most iterations.
        allowance: The iterations within which the targets should be met. The iteration is given up
            as soon as it is a whole digit behind the rate that this implies.
    """

    targets: Reals
    limit: int
    allowance: float = math.inf


class Sketch:
    """Maps a long vector to a few sums with random signs, whose norm is about that of the vector.

    Construction and calls are collective. A vector no longer than the sketch keeps its norm.

    Args:
        comm: The ranks.
        length: The number of this rank's entries.
        size: The number of sums.

    Attributes:
        size: The number of sums, which is less for a shorter vector.
        signs: The sign of each entry.
    """

    def __init__(self, comm: Communicator, length: int, size: int) -> None:
        starts = comm.starts(length)
        self._comm = comm
        self._first = int(starts[comm.rank])
        self.size = int(np.clip(starts[-1], 1, size))
        random = np.random.default_rng(comm.rank)
        self.signs = 1 - 2 * random.integers(2, size=length, dtype=np.int8)

    def __call__(self, vector: Reals, factors: Reals) -> Reals:
        """Return the sketch of a weighted vector. `factors` are the weights times the `signs`."""
        size = self.size
        whole = len(vector) // size * size
        sums = np.einsum("ij,ij->j", *(x[:whole].reshape(-1, size) for x in (vector, factors)))
        sums[: len(vector) - whole] += vector[whole:] * factors[whole:]
        return self._comm.sum(np.roll(sums, self._first) if self._first else sums)


class Gmres:
    """Restarted GMRES, preconditioned from the right. All methods are collective.

    The loads are stacked into one vector, so that each step works on whole blocks. The rows are
    divided by their sizes, so that the units of the equations do not matter.

    Args:
        restart: The most iterations between two restarts. There are fewer if memory is short.
        flexible: Whether to use FGMRES. It takes twice the memory, but the preconditioner need not
            be linear, and is applied once less.
    """

    def __init__(self, restart: int = 200, flexible: bool = True) -> None:
        self._restart = restart
        self._flexible = flexible
        self._plan = Cache[tuple[Sketch, int]]()

    def solve(self, matrix: Matrix, precondition: Apply, load: Block, stop: Stop) -> Result:
        """Iterate from zero, until the recurrence puts the residuals' norms below the targets.

        One iteration is always taken, since only the preconditioner sees the errors that leave
        next to no residual.
        """
        sizes = matrix.load_norms(load)
        if not np.isfinite(sizes).all():
            return Result(np.full(load.shape, np.nan), converged=False)
        if not sizes.any():
            return Result(np.zeros(load.shape))
        targets = np.where(sizes > 0, np.clip(stop.targets, DEEPEST * sizes, sizes / 2), 1.0)
        halo = matrix.halo
        sketch, restart = self._plan.get((load.shape[1], halo), lambda: self._planned(halo, load))
        rows = np.empty((restart + 1, load.size))  # they take memory only as they are used
        shares = targets.min() / targets  # so that one norm serves all loads
        factors = (sketch.signs.reshape(load.shape) * matrix.weights * shares).ravel()
        unit = math.hypot(*(sizes * shares))
        target = targets.min() / unit
        load = load / unit
        u = np.zeros(load.shape)
        count = 0
        goes_on = True
        while goes_on:
            residual = matrix.residual(load, u) if count else load
            arnoldi = _Arnoldi(matrix, residual, partial(sketch, factors=factors), rows)
            directions = []
            while goes_on and not arnoldi.is_full:
                direction = precondition(arnoldi.next_vector())
                norm = arnoldi.extend(direction)
                directions += [direction] if self._flexible else []
                count += 1
                scheduled = 10 * target ** (count / max(stop.allowance, 1.0))
                goes_on = target < norm <= scheduled and count < stop.limit
            weights = arnoldi.least_squares()
            if self._flexible:
                for weight, direction in zip(weights, directions, strict=True):
                    u += np.multiply(direction, weight, out=direction)
            else:
                u += precondition(arnoldi.combination(weights))
        u *= unit
        return Result(halo.spread_primary(u), count, norm <= target)

    def _planned(self, halo: Halo, load: Block) -> tuple[Sketch, int]:
        """Return the sketch, and the iterations between restarts."""
        comm = halo.comm
        fitting = comm.min(memory_per_rank(comm) / (6 * max(load.nbytes, 1)))  # in a third of it
        return Sketch(comm, load.size, _SKETCH), int(np.clip(fitting, 5, self._restart))


class _Arnoldi:
    """The basis V and the Hessenberg matrix H of `-A Z = V H`. All methods are collective.

    Args:
        matrix: The matrix A.
        residual: The first vector, but for its scale.
        sketch: Gives the inner product.
        rows: Room for the vector that is being orthogonalized, and then for the basis.
    """

    def __init__(
        self, matrix: Matrix, residual: Block, sketch: Callable[[Reals], Reals], rows: Block
    ) -> None:
        self._matrix = matrix
        self._sketch = sketch
        self._rows = rows
        self._newest = rows[0].reshape(residual.shape)
        self._newest[:] = residual
        self._newest[matrix.halo.others] = 0.0
        first = sketch(rows[0])
        self._first_norm = float(np.linalg.norm(first))
        self._sketches = np.empty((len(rows), len(first)))
        self._sketches[0] = first / self._first_norm
        self._columns: list[Reals] = []  # of H
        self._coefficients = np.array([1 / self._first_norm])  # of the next vector, in the rows
        self._normal = np.ones(1)  # spans the left null space of H

    @property
    def is_full(self) -> bool:
        """Whether there is no room for another vector."""
        return len(self._columns) + 1 == len(self._rows)

    def next_vector(self) -> Block:
        """Form the newest vector of the basis, and return it."""
        count = len(self._coefficients)
        np.dot(self._coefficients, self._rows[:count], out=self._rows[count])
        return self._matrix.halo.spread_primary(self._rows[count].reshape(self._newest.shape))

    def extend(self, direction: Block) -> float:
        """Add a column to Z and to H. Return the norm of the least residual."""
        image = self._newest
        image[:] = 0.0
        self._matrix.own_residual(image, direction, image)
        image[self._matrix.halo.others] = 0.0
        rest = self._sketch(image.ravel())
        basis = self._sketches[: len(self._columns) + 1]
        column = np.zeros(len(basis))
        for _ in range(2):
            products = basis @ rest
            rest -= products @ basis
            column += products
        length = np.linalg.norm(rest)
        self._columns.append(np.append(column, length))
        with np.errstate(all="ignore"):  # a length of zero means that the solution is exact
            self._sketches[len(basis)] = rest / length
            self._coefficients = np.append(1.0, -column) / length
            self._normal = np.append(self._normal, -(self._normal @ column) / length)
            norm = self._first_norm / np.linalg.norm(self._normal)
        # All ranks must decide alike, whatever their processors.
        return float(self._matrix.halo.comm.max(norm if norm < math.inf else math.inf))

    def least_squares(self) -> Reals:
        """Return the weights of the columns of Z that leave the least residual."""
        count = len(self._columns)
        hessenberg = np.zeros((count + 1, count))
        for j, column in enumerate(self._columns):
            hessenberg[: j + 2, j] = column
        units = np.linalg.norm(hessenberg, axis=0)
        if not ((units > 0) & (units < math.inf)).all():
            return np.full(count, np.nan)
        load = -self._first_norm * np.eye(1, count + 1)[0]
        return np.linalg.lstsq(hessenberg / units, load, EPS)[0] / units

    def combination(self, weights: Reals) -> Block:
        """Return the sum of the basis vectors times some weights."""
        return (weights @ self._rows[1 : len(weights) + 1]).reshape(self._newest.shape)
