"""The fine matrices M and A of `M du/dt + A u = f`, and bounds for the growth of its solutions.

Vectors in this folder are flat arrays over the dofs that a rank owns.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..errors import OutOfMemoryError
from ..fem.coefficients import STABLE_PECLET, CoefficientCheck
from ..fem.controls import Datum
from ..fem.dolfinx_internals import Compiled
from ..fem.linear_hats import LinearHats
from ..fem.stacked import AnySystem
from ..fem.submeshes import shifted_sum
from ..fem.tracking import TrackedForm
from ..linalg.arrays import SUM_ROUNDING, Flags, Ints, Reals
from ..linalg.communicator import Communicator
from ..linalg.exchange import Exchange
from ..linalg.redistribution import Rows
from ..linalg.sparse import row_sizes
from ..linalg.vectors import norm
from ..monitoring import stage
from ..multiscale.coarse_grid import CoarseGrid
from ..solver.singularity import require_diagonals

_NEGLIGIBLE = 0.1  # a growth by this share is within the margins of the bounds
_OUTLAST = 10  # a reserve is for a run that many times as long as expected
_LEAST_CAPACITY = 1e-6  # of the largest; where there is none, the norm must still see the field


class Growth(NamedTuple):
    """Bounds for the exponential growth of solutions without data, and so of errors.

    With a positive diffusion, growth can only come from the lower terms. The sum of a row of A is
    the reaction c, and bounds the growth of the peak. The sum of a column is `c - div b`, and
    bounds the growth of the total. Their mean bounds the growth of the L2 norm. Robin terms and an
    inflow count in the same way.

    Attributes:
        norm_rate: The rate for the norm.
        lasting_rate: The least of the rates for the norm, the peak and the total.
        concentration: The most that the norm can grow while the peak or the total does not.
    """

    norm_rate: float
    lasting_rate: float
    concentration: float

    def lasts(self, duration: float) -> bool:
        """Return whether a growth that does not end by itself can matter in a run that long."""
        return self.lasting_rate * duration > _NEGLIGIBLE

    def reserve(self, duration: float) -> float:
        """Return the factor by which the norm of an error may grow, unless the growth `lasts`."""
        exponent = _OUTLAST * self.norm_rate * duration
        return math.exp(min(exponent, math.log(self.concentration)))


class RowBlock(NamedTuple):
    """The owned rows of M or of A.

    Attributes:
        matrix: The rows, for `Pencil.product`.
        sizes: The sum of the magnitudes in each row.
        balance: The sum of the free rows, which belongs to the mass balance.
    """

    matrix: csr_array
    sizes: Reals
    balance: Reals


class Norm(NamedTuple):
    """The norm of the lumped M, divided by the largest capacity. It never exceeds the L2 norm.

    Attributes:
        scales: The norm of u is the Euclidean norm of `scales * u`.
        capacity: The largest capacity.
        distortion: By how much the L2 norm can exceed this one.
    """

    scales: Reals
    capacity: float
    distortion: float


@dataclass(frozen=True, eq=False)
class Operator:
    """M and A at one time."""

    mass: RowBlock
    stiffness: RowBlock
    norm: Norm
    growth: Growth

    def sizes(self, shift: float) -> Reals:
        """Return about the row sizes of `shift M + A`."""
        return shift * self.mass.sizes + self.stiffness.sizes


class Pencil:
    """Assembles M and A with one pattern, and keeps them up to date. All methods are collective.

    Attributes:
        operator: The operator with which the solvers work. The stepper replaces it by the `latest`.
        free: A vector that is 1 at the free dofs and 0 at the Dirichlet dofs.
        volumes: The volume of each dof.
        coefficients: Checks the coefficients of A.
        tracked: The forms of M and of A.
        buffer: A matrix with the pattern of both, into which they are assembled.
    """

    def __init__(self, fine: AnySystem, m: TrackedForm, a: TrackedForm, grid: CoarseGrid) -> None:
        self.fine = fine
        self.comm = fine.comm
        self.free = (~fine.dirichlet.flags).astype(np.float64)
        self._lines = lambda: grid.lines
        with stage("compilation"):
            self.tracked = [m, a]
            self._forms = [each.compiled for each in self.tracked]
            self.coefficients = CoefficientCheck(a.compiled.source, fine)
        with stage("assembly"):
            self.volumes = fine.volumes()
            self.buffer: Any = fine.new_matrix(self._forms)
            self._pattern = fine.rows(self.buffer)
            self._hats = LinearHats(fine)
        if self.comm.any(len(self._pattern.columns) >= 2**31):
            raise OutOfMemoryError("A rank would hold over 2^31 matrix entries. Use more ranks.")
        self._starts = self._pattern.starts.astype(np.int32)
        self._columns, self._ghost_count, self._ghosts = _with_ghosts(self.comm, self._pattern)
        self._versions = [each.version for each in self.tracked]  # those of the last assembly
        self.coefficients.check(self._lines)
        with stage("assembly"):
            mass, stiffness = (self._part(self._entries(form)) for form in self._forms)
            diagonal = np.abs(mass.matrix.diagonal()) + np.abs(stiffness.matrix.diagonal())
            species = fine.species_of_dofs, fine.species.count
            require_diagonals(self.comm, diagonal, np.ones(len(diagonal)), *species)
            self._latest = self._operator(mass, stiffness, self._norm(mass))
        self.operator = self._latest

    @property
    def is_current(self) -> bool:
        """Whether the last assembly has the values that the tracker has last seen."""
        return self._versions == [each.version for each in self.tracked]

    def latest(self) -> Operator:
        """Return the operator for the present data. It is the same object until it changes."""
        if self.is_current:
            self.coefficients.note_pause(self._lines)
            return self._latest
        self.coefficients.note_change(self._lines)
        versions = [each.version for each in self.tracked]
        with stage("assembly"):
            self._latest = self._assembled(np.not_equal(versions, self._versions))
        self._versions = versions
        return self._latest

    def _assembled(self, changed: Flags) -> Operator:
        old = self._latest
        parts = [old.mass, old.stiffness]
        for j in np.flatnonzero(changed):
            values = self._entries(self._forms[j])
            # The time may stand in a form that seldom changes, as in a pump that starts.
            if self.comm.any(not np.array_equal(values, parts[j].matrix.data)):
                parts[j] = self._part(values)
        mass, stiffness = parts
        if mass is old.mass and stiffness is old.stiffness:
            return old
        return self._operator(mass, stiffness, old.norm if mass is old.mass else self._norm(mass))

    def mean(self, first: Operator, second: Operator) -> Operator:
        """Return the operator whose matrices are the means of two others'."""
        if first is second:
            return first
        mass, stiffness = (
            one if one is other else self._part((one.matrix.data + other.matrix.data) / 2)
            for one, other in ((first.mass, second.mass), (first.stiffness, second.stiffness))
        )
        return self._operator(
            mass, stiffness, first.norm if mass is first.mass else self._norm(mass)
        )

    def _entries(self, form: Any) -> Reals:
        return self.fine.entries(self.buffer, form).copy()

    def shifted_form(self, shift: Datum) -> Compiled | None:
        """Return one form for `shift M + A`, or None if no single form gives that matrix."""
        return shifted_sum(self.fine.members[0], self._forms, self.buffer, shift)

    def _part(self, values: Reals) -> RowBlock:
        matrix = self.matrix(values)
        sizes = row_sizes(self._starts, values, np.arange(len(self.free), dtype=np.int32))
        return RowBlock(matrix, sizes, self.transposed_product(matrix, self.free))

    def _norm(self, mass: RowBlock) -> Norm:
        magnitudes = self.matrix(np.abs(mass.matrix.data))
        capacities = self.transposed_product(magnitudes, np.ones(len(self.free))) / self.volumes
        if (largest := self.comm.max(capacities.max(initial=0.0))) == 0:
            raise ValueError("The form `m` is zero. For a steady problem use `MultiscaleProblem`.")
        if self.comm.sum(mass.matrix.data.sum()) < 0:
            raise ValueError("The form `m` is negative. Check its sign, and that of the capacity.")
        shares = np.maximum(capacities / largest, _LEAST_CAPACITY)
        least = self.comm.min(shares.min(initial=1.0))
        return Norm(np.sqrt(shares * self.volumes), largest, 1 / math.sqrt(least))

    def _operator(self, mass: RowBlock, stiffness: RowBlock, norm: Norm) -> Operator:
        constants = np.zeros((self.fine.species.count, len(self.free)))
        for ones, dofs in zip(constants, self.fine.selections, strict=True):
            ones[dofs] = 1.0
        rows = np.array([self.product(stiffness.matrix, ones) for ones in constants])
        columns = np.array([self.transposed_product(stiffness.matrix, ones) for ones in constants])
        weights = norm.scales**2
        masses = norm.capacity * weights
        rates = self._hats.rates(rows, columns, stiffness.sizes, masses)
        # The sums take the rest of A, and M, to be positive. The diagonals show a gross breach.
        breach = (
            stiffness.matrix.diagonal() < -(rates[0] * masses + SUM_ROUNDING * stiffness.sizes)
        ) | (mass.matrix.diagonal() < 0)
        if self.comm.any((breach * self.free).any()):
            rates = [math.inf]
        # The peak and the total obey their rates only where the scheme does not oscillate.
        is_stable = self.coefficients.bounds.stabilized_peclet <= STABLE_PECLET
        lasting = min(rates) if is_stable else rates[0]
        lightest = self.comm.min(weights.min(initial=math.inf))
        concentration = math.sqrt(self.comm.sum(weights.sum()) / lightest)
        return Operator(mass, stiffness, norm, Growth(rates[0], lasting, concentration))

    def matrix(self, values: Reals) -> csr_array:
        """Return the owned rows with these values, for `product`. Their memory is shared."""
        matrix = csr_array((self.fine.owned_count, self.fine.owned_count + self._ghost_count))
        matrix.indptr = self._starts
        matrix.indices = self._columns
        matrix.data = values
        return matrix

    def rows(self, values: Reals) -> Rows:
        """Return the owned rows with these values, and global columns."""
        return self._pattern._replace(values=values)

    def product(self, matrix: csr_array, u: np.ndarray) -> np.ndarray:
        """Return the product of one of our matrices with a vector or a block."""
        if self.comm.size > 1:
            ghosts = self._ghosts.from_owners(u if u.ndim > 1 else u[:, None])
            u = np.concatenate([u, ghosts if u.ndim > 1 else ghosts[:, 0]])
        return matrix @ u

    def mass_times(self, u: Reals) -> Reals:
        """Return `M u`."""
        return self.product(self.operator.mass.matrix, u)

    def transposed_product(self, matrix: csr_array, u: np.ndarray) -> np.ndarray:
        """Return the product of the transpose of one of our matrices with a vector or a block."""
        own, ghosts = np.split(matrix.T @ u, [len(u)])
        if self.comm.size > 1:
            own += self._ghosts.add_up(ghosts if u.ndim > 1 else ghosts[:, None]).reshape(own.shape)
        return own

    def norm(self, u: Reals) -> float:
        """Return the norm of a vector."""
        return norm(self.comm, self.operator.norm.scales * u)


def _with_ghosts(comm: Communicator, rows: Rows) -> tuple[Ints, int, Exchange]:
    """Return local columns for some owned rows, the number of ghosts, and their exchange."""
    count = len(rows.starts) - 1
    starts = comm.starts(count)
    columns = rows.columns - np.int32(starts[comm.rank]) if comm.size > 1 else rows.columns
    outside = np.flatnonzero((columns < 0) | (columns >= count))
    ghosts, places = np.unique(rows.columns[outside], return_inverse=True)
    if len(outside):
        columns[outside] = count + places
    return columns, len(ghosts), Exchange(comm, starts, ghosts.astype(np.int32))
