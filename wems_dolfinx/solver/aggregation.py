"""Two-level aggregation with ILU smoothing, which users know as the incomplete engine.

A cycle is a Galerkin coarse correction, followed by two ILU smoothing steps. With only one, the
coarse solves and the Krylov vectors would cost more than the second step does.

In a fast flow, smoothing can amplify a rough error a little in each cell that it carries it
through. On a fine mesh that adds up, until no iteration converges. Larger pivots stop it, but they
slow the iteration where they are not needed. So they are shifted only if a test shows such growth.
"""

from __future__ import annotations

import math

import numpy as np

from ..linalg.arrays import Block, Flags, Ints
from ..linalg.exchange import Exchange
from ..linalg.ilu import IncompleteFactors, in_pairs, solve_incomplete
from ..linalg.krylov import Gmres
from ..linalg.layout import Dofs
from ..linalg.matrix import Matrix
from ..linalg.memory import require_memory, tightest
from ..linalg.own_rows import OwnRows
from ..linalg.redistribution import Rows
from ..linalg.versions import Cache, new_version
from ..monitoring import log, stage
from ..multiscale.coarse_grid import CoarseGrid
from ..multiscale.coarse_solver import CoarseSolver, is_chosen, petsc_matrix
from ..multiscale.settings import Settings
from ..multiscale.space import SpaceSummary
from .aggregates import aggregates_of
from .decoupling import exchanging
from .preconditioner import Preconditioner
from .prolongation import WIDTH, Prolongation, orthonormalize, times_prolongation

_RELAXATIONS = 3
_DAMPING = 0.7
_SHIFTS = 0.0, 0.03, 0.06, 0.12
_MOST_GROWTH = 10  # in the two sweeps of a cycle


class Aggregation(Preconditioner[OwnRows]):
    """The incomplete engine: ILU smoothing, and a coarse space on aggregates of the dofs.

    Args:
        dofs: The owned dofs.
        grid: The coarse grid, over which the aggregates are laid.
        layout: The rows of the matrix.
        settings: The user's choices of grid and coarse solver.
    """

    def __init__(self, dofs: Dofs, grid: CoarseGrid, layout: OwnRows, settings: Settings) -> None:
        # A coarse solver that iterates is not linear. Without one, half of the vectors will do.
        super().__init__("incomplete", layout, Gmres(100, flexible=is_chosen(settings)))
        self._settings = settings
        self._grid = grid
        self._dofs = dofs
        self._cycle = Cache[_Cycle]()
        self._summary: SpaceSummary | None = None

    def summary(self) -> SpaceSummary | None:
        """Return the dimensions of the coarse space, with the aggregates as its neighborhoods."""
        return self._summary

    def set_up(self) -> _Cycle:
        """Return the factors and the coarse space, which are built anew for each matrix."""
        return self._cycle.get(self.matrix.version, self._new_cycle)

    def release(self) -> None:
        """Free the factors and the coarse space."""
        self._cycle = Cache()

    def apply(self, residual: Block) -> Block:
        """Return the result of one cycle."""
        return in_pairs(self.set_up().apply, residual)

    def _new_cycle(self) -> _Cycle:
        layout = self.layout
        dofs = self._dofs
        with stage("neighborhoods"):
            # The factors and their work space take 16 bytes for each entry; a solve, 60 vectors.
            need = 16 * layout.matrix.nnz + 8 * 60 * layout.dof_count
            require_memory(*tightest(layout.comm, need), "coarsen the mesh, or ")
            groups = aggregates_of(dofs, self._grid, layout, self.matrix, self._settings.has_grid)
            positions = layout.from_owners(self._grid.positions(dofs.points))
        with stage("local problems"):
            keeps_pivot = exchanging(dofs, layout) | layout.of_species(dofs.discontinuous)
            factors = _stable_factors(layout, self.matrix, keeps_pivot)
        relax = not self.is_mild
        cycle = _Cycle(layout, self.matrix, factors, groups, positions, self._settings, relax)
        self._summary = cycle.summary
        return cycle


class _Cycle:
    """The smoother and the coarse space of one matrix. Construction and `apply` are collective.

    Args:
        layout, matrix: The rows.
        factors: Their incomplete factors.
        own_groups: The aggregate of each of the rank's own rows, or -1.
        positions: The coordinates of the layout's dofs in the coarse grid. They and the constant
            are the coarse functions of each aggregate.
        settings: The user's choice of the coarse solver.
        relax: Whether the coordinates are first relaxed towards solutions of `A e = 0`. That bends
            them at the jumps of a coefficient, and gains nothing without such jumps.
    """

    def __init__(
        self,
        layout: OwnRows,
        matrix: Matrix,
        factors: IncompleteFactors,
        own_groups: Ints,
        positions: Block,
        settings: Settings,
        relax: bool,
    ) -> None:
        comm = layout.comm
        self._layout = layout
        self._matrix = matrix
        self._factors = factors
        self._count = count = int(own_groups.max(initial=-1)) + 1
        groups = np.full(layout.row_count, -1, np.int32)
        groups[layout.halo.primary] = own_groups
        with stage("local problems"):
            values = np.zeros((layout.dof_count, WIDTH))
            values[:, 0] = 1.0
            values[:, 1 : 1 + positions.shape[1]] = (
                in_pairs(self._relaxed, positions) if relax else positions
            )
            orthonormalize(groups, count, matrix.row_sizes, values)
        with stage("projection"):
            self._prolongation = Prolongation(groups, values)
            self._kept = (
                Prolongation(groups, np.abs(values)).restrict(np.ones((len(groups), 1)), count)[0]
                > 0
            )
            starts = comm.starts(count)
            everywhere, self._wanted = _with_ghosts(layout, groups, starts[comm.rank], count)
            self._exchange = Exchange(comm, starts, self._wanted)
            values = layout.halo.spread_primary(values)
            arguments = everywhere, values, len(self._wanted)
            self._matrix_prolongation = times_prolongation(
                matrix.sparse, layout.row_count, *arguments
            )
            coarse = petsc_matrix(comm, self._coarse_rows())
        size = coarse.getSize()[0]
        with stage("coarse factorization"):
            self._solver = CoarseSolver(comm, coarse, settings)
        total = int(starts[-1])
        self.summary = SpaceSummary(new_version(), total, total, 0, size)
        log(comm, "built incomplete factors and %d aggregates, with %d functions", total, size)

    def _relaxed(self, positions: Block) -> Block:
        smooth = positions.copy()
        smooth[self._layout.free_count :] = 0.0
        for _ in range(_RELAXATIONS):
            smooth += _DAMPING * _smoothing_step(
                self._matrix, self._factors, np.zeros(smooth.shape), smooth
            )
            self._layout.halo.spread_primary(smooth)
        return smooth

    def _coarse_rows(self) -> Rows:
        """Return this rank's rows of the Galerkin matrix, without the functions that are zero."""
        comm = self._layout.comm
        counts = comm.starts(int(self._kept.sum()))
        numbers = np.where(self._kept, counts[comm.rank] + np.cumsum(self._kept) - 1, -1.0)
        numbers = self._exchange.from_owners(numbers.reshape(-1, WIDTH)).ravel().astype(np.int32)
        full = self._matrix_prolongation.tested_by(
            self._prolongation, (self._count, len(self._wanted))
        )
        columns = np.argsort(numbers)[np.count_nonzero(numbers < 0) :]
        rows = full[self._kept][:, columns].sorted_indices()
        return Rows(rows.indptr.astype(np.int64), numbers[columns][rows.indices], rows.data)

    def apply(self, load: Block) -> Block:
        """Apply the coarse correction, and then smooth twice. `load` has one column or two."""
        halo = self._layout.halo
        k = load.shape[1]
        with stage("coarse solve"):
            restricted = self._prolongation.restrict(load, self._count).T
            weights = np.zeros(restricted.shape)
            weights[self._kept] = self._solver.solve(restricted[self._kept])
            weights = self._exchange.from_owners(weights.reshape(-1, WIDTH * k))
            weights = weights.reshape(-1, k).T.copy()
        with stage("sweeps"):
            u = load.copy()
            u[self._layout.row_count :] = 0.0
            self._matrix_prolongation.add_to(u, -weights)
            solve_incomplete(*self._factors, u)
            self._prolongation.add_to(u, weights)
            u += _smoothing_step(self._matrix, self._factors, load, halo.spread_primary(u))
            return halo.spread_primary(u)


def _with_ghosts(layout: OwnRows, groups: Ints, first: int, count: int) -> tuple[Ints, Ints]:
    """Return the aggregate of every dof of a layout, and the global number of each aggregate.

    This rank's own come first. Collective.
    """
    numbers = np.zeros((layout.dof_count, 1))  # one more than the global number
    numbers[: len(groups), 0] = np.where(groups >= 0, first + groups + 1, 0)
    layout.halo.spread_primary(numbers)
    ghosts = np.flatnonzero(~layout.halo.is_primary & (numbers[:, 0] > 0))
    others, places = np.unique(numbers[ghosts, 0].astype(np.int64) - 1, return_inverse=True)
    everywhere = np.pad(groups, (0, layout.dof_count - len(groups)), constant_values=-1)
    everywhere[ghosts] = count + places
    return everywhere, np.append(first + np.arange(count), others).astype(np.int32)


def _smoothing_step(matrix: Matrix, factors: IncompleteFactors, load: Block, u: Block) -> Block:
    """Return what one ILU step adds to `u` at the rows: the factors' solution for its residual."""
    rest = matrix.own_residual(load, u, np.empty(u.shape))
    solve_incomplete(*factors, rest)
    return rest


def _stable_factors(layout: OwnRows, matrix: Matrix, keeps_pivot: Flags) -> IncompleteFactors:
    """Return the factors with the least shift that is enough, or that still helps. Collective.

    Some dofs keep their plain pivots. The slow part of a fast exchange between species is what
    remains when large entries cancel, and a raised pivot would swamp it. With DG, it would spoil
    the elimination within each cell, which is exact.
    """
    before = math.inf
    for shift in _SHIFTS:
        factors = None  # they make room for the next
        factors = layout.factors(shift=shift, keeps_pivot=keeps_pivot)
        found = _error_growth(layout, matrix, factors, keeps_pivot)
        if shift:
            log(layout.comm, "sweeps let an error grow %.2g-fold; shifted by %g", before, shift)
        if found <= _MOST_GROWTH or found > before / 2:
            break
        before = found
    assert factors is not None
    return factors


def _error_growth(
    layout: OwnRows, matrix: Matrix, factors: IncompleteFactors, keeps_pivot: Flags
) -> float:
    """Return the peak of an error with random signs after two smoothing steps. Collective.

    The dofs that keep their pivots do not count, since no shift would help them.
    """
    load = np.zeros((layout.dof_count, 1))
    error = load.copy()
    random = np.random.default_rng(layout.comm.rank)
    error[: layout.row_count, 0] = 2.0 * random.integers(2, size=layout.row_count) - 1.0
    error[keeps_pivot] = 0.0
    with np.errstate(all="ignore"):
        for _ in range(2):
            error += _smoothing_step(matrix, factors, load, layout.halo.spread_primary(error))
    error[keeps_pivot] = 0.0
    peak = np.abs(error[: layout.row_count]).max(initial=0.0)
    return float(layout.comm.max(peak if peak < math.inf else math.inf))
