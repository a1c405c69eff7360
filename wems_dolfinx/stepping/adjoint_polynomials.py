"""The gradient of a long run from polynomials in `G = (shift M + A)^-1 M`, in few solves.

The sources have a few distinct signals. With the solution `y_i` for the vector of signal i, the
misfit is `sum_ij c_j . psi_ij(G) y_i`, where the `c_j` are the outputs and the `psi_ij` are scalar
functions that the scheme gives. Arnoldi's method on the `y_i`, stacked into one vector, gives
polynomials that interpolate them. We then differentiate its recurrence backwards.

Polynomials that fit only the `y_i` would have a useless derivative. So the stack has one more
column, which starts as random noise and makes them fit the whole spectrum. The other columns feed
it as in a Jordan block, so that they also fit the slopes of the `psi_ij` at isolated eigenvalues.
"""

from __future__ import annotations

import functools
import math

import numpy as np
import scipy.linalg

from ..linalg.arrays import Block
from ..linalg.memory import memory_per_rank
from ..linalg.vectors import Vectors, norms, padded
from ..linalg.versions import Cache
from ..monitoring import stage
from .linear_run import LinearRun, Totals

MOST_DEGREE = 400
_FIRST_DEGREE = 12
_GROWTH = 1.12  # of the degree, from one comparison to the next
_MOST_SOURCES = 200
_DEPENDENT = 1e-13
_NOISE = 1e-14
_ROUNDING = 1e-13  # of the coefficients of an output
_BLOCK = 16  # degrees whose long recurrences are one matrix product
_STEPS_AT_ONCE = 256


class AdjointPolynomials:
    """Polynomials of a degree that grows on demand. All methods are collective.

    Args:
        run: The run and its misfit. It must be one that the polynomials `suit`.
        shift: The shift of G.

    Attributes:
        degree: The number of polynomials in use.
        accuracy: The share by which its last rise has changed their coefficients.
    """

    def __init__(self, run: LinearRun, shift: float) -> None:
        self._run = run
        self._shift = shift
        self._pencil = pencil = run.solver.pencil
        self._scales = pencil.operator.norm.scales[:, None]
        self._signals, self._mixing = _distinct_signals(run)
        count = self._signals.shape[1]
        self._width = 1 + count * run.needs_states
        # It stops at the solves that the steps take, and at a third of the free memory.
        columns = self._width + 2 * count
        fitting = memory_per_rank(pencil.comm) / (24 * columns * max(len(self._scales), 1))
        worthwhile = (3 if run.needs_states else 1) * len(run.schedule) / columns
        self._most = int(min(pencil.comm.min(fitting), worthwhile, MOST_DEGREE))
        self._vectors = Vectors(
            pencil.comm, self._scales.size * self._width, self._most + 2, _NOISE
        )
        self._hessenberg = np.zeros((self._most + 1, self._most))
        self._sizes = np.ones(self._width)  # of the columns of the first vector
        # A slope is up to `shift * duration` times its function. Unequal shares never cancel.
        self._feeding = 1 / (shift * run.schedule.duration * np.sqrt(np.arange(1, self._width)))
        self._sensitivities = norms(pencil.comm, list(run.rows * pencil.free / self._scales.T))
        self._coefficients = self._earlier = np.zeros((0, count, len(run.rows)))
        self.degree = 0
        self.accuracy = math.inf

    @staticmethod
    def suit(run: LinearRun) -> bool:
        """Return whether they are worth a try."""
        return len(run.sources) <= _MOST_SOURCES and not run.grows

    def extend(self, accuracy: float) -> bool:
        """Raise the degree until that changes the coefficients by less than `accuracy`.

        Return False if the steps are the cheaper way, or the memory does not suffice.
        """
        if self._most < 2 * _FIRST_DEGREE:
            return False
        self._run.solver.prepare(self._shift, many_solves=True)
        if not self._vectors.count:
            self._start()
        while self.degree < self._most and self.degree < self._vectors.count:
            degree = min(
                max(int(_GROWTH * self.degree), self.degree + 4, _FIRST_DEGREE), self._most
            )
            while self.degree < min(degree, self._vectors.count):
                self._add_vector()
            self._earlier = self._coefficients
            with np.errstate(all="ignore"):  # a low degree can be unstable
                self._coefficients = self._interpolated()
                if self.degree == self._vectors.count:  # the space is invariant
                    self._earlier = self._coefficients
                change = self._relative_change()
            self.accuracy = self._pencil.comm.max(change if change < math.inf else math.inf)
            if self.accuracy <= accuracy:
                return True
        return False

    def _start(self) -> None:
        run = self._run
        comm = self._pencil.comm
        loads = np.zeros((len(self._scales), self._width - 1))
        for source, shares in zip(run.sources, self._mixing.T, strict=True):
            if source.vector is not None and run.needs_states:
                loads += np.outer(source.vector(), shares)
        noise = np.random.default_rng(comm.rank).normal(size=len(loads)) * self._pencil.free
        solutions = run.solver.solve_block(loads, False) if run.needs_states else loads
        first = np.column_stack([noise, self._scales * solutions])
        self._sizes = norms(comm, list(first.T))
        first = np.divide(first, self._sizes, first, where=self._sizes > 0)
        self._sizes *= self._vectors.include(first.ravel()).sum()

    def _add_vector(self) -> None:
        """Apply G to the newest vector."""
        pencil = self._pencil
        with stage("Krylov space"):
            newest = self._vectors.combine(np.eye(self.degree + 1)[-1]).reshape(-1, self._width)
            newest[:, 0] += newest[:, 1:] @ self._feeding
            loads = pencil.product(pencil.operator.mass.matrix, newest / self._scales)
        image = self._run.solver.solve_block(loads, transposed=False)
        with stage("Krylov space"):
            column = self._vectors.include(np.multiply(image, self._scales, out=image).ravel())
        self._hessenberg[: len(column), self.degree] = column
        self.degree += 1

    def _interpolated(self) -> np.ndarray:
        """Return the coefficients of the `psi_ij`, shape (degree, signals, outputs).

        They come from the scheme itself, with the Hessenberg matrix in the place of G.
        """
        run = self._run
        small = self._hessenberg[: self.degree, : self.degree]
        identity = np.eye(self.degree)
        maps = Cache[Block]()

        def propagator(rate: float) -> Block:
            matrix = (rate - self._shift) * small + identity
            return np.linalg.solve(matrix, np.column_stack([small, identity[0]]))

        states = [np.zeros((self.degree, self._signals.shape[1]))] * 2
        total = np.zeros((*states[0].shape, len(run.rows)))
        for first in range(0, len(run.schedule), _STEPS_AT_ONCE):
            weights = run.weights[first : first + _STEPS_AT_ONCE]
            course = np.empty((len(weights), *states[0].shape))
            for n, state in enumerate(course, first):
                step = run.schedule[n]
                known = np.vstack([step.past(states), self._signals[n]])
                middle = maps.get(step.rate, functools.partial(propagator, step.rate)) @ known
                state[:] = step.end(middle, states[0])
                states = [state, states[0]]
            total += np.tensordot(course, weights, (0, 0))
        return total

    def _change(self) -> np.ndarray:
        return self._coefficients - padded(self._earlier, *self._coefficients.shape)

    def _relative_change(self) -> float:
        """Return the largest share by which the last rise of the degree has changed a signal's."""
        change, size = (
            np.abs(each * self._sensitivities).max(axis=(0, 2), initial=0.0)
            for each in (self._change(), self._coefficients)
        )
        return float(np.divide(change, size, change, where=size != 0).max(initial=0.0))

    def add_to(self, gradient: Totals, change: Totals) -> None:
        """Add the gradient, and what the last rise of the degree has changed in it.

        That change gets random errors on top, so that it shows a gradient that is only rounding.
        """
        run = self._run
        rounding = np.random.default_rng(0).normal(size=self._coefficients.shape)
        rounding *= _ROUNDING * np.abs(self._coefficients).max(axis=(0, 1))
        both = np.concatenate([self._coefficients, self._change() + rounding], axis=1)
        adjoints = np.hsplit(self._backwards(both, [gradient, change]), 2)
        pairs = zip((gradient, change), adjoints, np.split(both, 2, axis=1), strict=True)
        for totals, adjoint, coefficients in pairs:
            if run.needs_pairs:
                first = self._fields(np.eye(1))
                totals.add_pairs(adjoint, self._shift * first, first)
            for source, shares in zip(run.sources, self._mixing.T, strict=True):
                if source.pull_back is not None:
                    source.pull_back(totals, adjoint @ shares)
            for j in run.needed_states:
                fields = self._fields(coefficients[:, :, j].T)
                totals.add_state(j, fields[:, :: len(adjoint.T) + 1].sum(axis=1))

    def _fields(self, coordinates: Block) -> Block:
        """Return some polynomials of G times each `y_i`, as columns in which i runs fastest."""
        shape = len(coordinates), len(self._scales), self._width
        with stage("Krylov space"):
            stacked = self._vectors.combine_many(coordinates).reshape(shape)[:, :, 1:]
            fields = np.moveaxis(stacked, 0, 1).reshape(shape[1], shape[0] * (shape[2] - 1))
            return fields * np.tile(self._sizes[1:], len(coordinates)) / self._scales

    def _backwards(self, coefficients: np.ndarray, totals: list[Totals]) -> Block:
        """Differentiate Arnoldi's recurrence. Return the derivatives by the signals' vectors.

        The columns of the coefficients, and so of the result, are those for each total in turn.
        """
        run = self._run
        pencil = self._pencil
        small = self._hessenberg
        shape = len(self._scales), coefficients.shape[1]
        # The derivative by G times each vector. The last vector has no such image.
        by_images = np.empty((self.degree - 1, math.prod(shape)))
        by_next = run.rows.T @ coefficients[-1].T
        for stop in range(self.degree - 1, 0, -_BLOCK):
            block = range(max(stop - _BLOCK, 0), stop)
            with stage("Krylov space"):
                from_later = small[block.start : stop, stop : self.degree - 1] @ by_images[stop:]
            adjoints = np.empty((len(block), *shape))
            for j in reversed(block):
                by_images[j] = by_next.ravel() / small[j + 1, j]
                adjoint = run.solver.solve_block(by_images[j].reshape(shape), transposed=True)
                adjoints[j - block.start] = adjoint
                with stage("Krylov space"):
                    taken = from_later[j - block.start] + small[j, j:stop] @ by_images[j:stop]
                    by_next = pencil.transposed_product(pencil.operator.mass.matrix, adjoint)
                    by_next += run.rows.T @ coefficients[j].T - taken.reshape(shape)
            if run.needs_pairs:
                self._add_pairs(block, adjoints, totals)
        return run.solver.solve_block(by_next, transposed=True)

    def _add_pairs(self, block: range, adjoints: np.ndarray, totals: list[Totals]) -> None:
        """Add the derivatives of G, between some vectors and the adjoints of their images."""
        images = self._hessenberg[: block.stop + 1, block.start : block.stop].T
        vectors = np.eye(len(block), block.stop + 1, block.start)
        stages = self._fields(images)
        slopes = self._fields(self._shift * images - vectors)
        for each, own in zip(totals, np.split(adjoints, len(totals), axis=2), strict=True):
            each.add_pairs(np.moveaxis(own, 0, 1).reshape(stages.shape), slopes, stages)


def _distinct_signals(run: LinearRun) -> tuple[Block, Block]:
    """Return as few signals as span those of the sources, and the share of each in each."""
    signals = np.zeros((len(run.schedule), len(run.sources)))
    for column, source in zip(signals.T, run.sources, strict=True):
        column[source.signal.steps] = source.signal.values
    units = np.abs(signals).max(axis=0)
    basis, triangle, order = scipy.linalg.qr(signals / units, mode="economic", pivoting=True)
    sizes = np.abs(np.diag(triangle))
    rank = run.solver.pencil.comm.max(np.count_nonzero(sizes > _DEPENDENT * sizes[0]))
    shares = triangle[:rank, np.argsort(order)] * units
    # The signs of the factors may depend on the processor.
    comm = run.solver.pencil.comm
    return comm.sum(basis[:, :rank] * (comm.rank == 0)), comm.sum(shares * (comm.rank == 0))
