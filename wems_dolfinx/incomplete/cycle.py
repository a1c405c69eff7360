"""One application of the incomplete engine: a Galerkin coarse solve, and then two sweeps.

With one sweep, the coarse solves and the Krylov vectors would cost more than the second one does.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..kernels.arrays import Block, Ints, offsets
from ..kernels.incomplete import IncompleteFactors, solve_incomplete
from ..kernels.versions import new_version
from ..multiscale.coarse_solver import CoarseSolver, petsc_matrix
from ..multiscale.settings import Settings
from ..multiscale.space import Build
from ..parallel.exchange import Exchange
from ..parallel.matrix import Matrix
from ..parallel.own_rows import OwnRows
from ..parallel.sparse_rows import Rows
from ..support.log import log
from ..support.timing import stage
from .functions import WIDTH, Basis, image, orthonormalize
from .sweeps import step

_RELAXATIONS = 3
_DAMPING = 0.7


class Cycle:
    """The factors and the coarse space of one matrix. Construction and `apply` are collective.

    Args:
        layout, matrix: The rows.
        factors: Their incomplete factors.
        own_groups: The aggregate of each of the rank's own rows, or -1.
        positions: Those of the layout's dofs in the coarse grid. With the constant, they are the
            functions of each aggregate.
        settings: They choose the coarse solver.
        relax: Whether the positions are first relaxed towards solutions of `A e = 0`. That bends
            them to the jumps of a coefficient, and gains nothing without such.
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
                _in_pairs(self._relaxed, positions) if relax else positions
            )
            orthonormalize(groups, count, matrix.row_sizes, values)
        with stage("projection"):
            self._basis = Basis(groups, values)
            self._kept = Basis(groups, np.abs(values)).test(np.ones((len(groups), 1)), count)[0] > 0
            starts = offsets(comm.mpi.allgather(count))
            everywhere, self._wanted = _with_ghosts(layout, groups, starts[comm.rank], count)
            self._exchange = Exchange(comm, starts, self._wanted)
            values = layout.halo.spread_primary(values)
            arguments = everywhere, values, len(self._wanted)
            self._image = image(matrix.sparse, layout.row_count, *arguments)
            coarse = petsc_matrix(comm, self._coarse_rows())
        size = coarse.getSize()[0]
        with stage("coarse factorization"):
            self._solver = CoarseSolver(comm, coarse, settings)
        total = int(starts[-1])
        self.figures = Build(new_version(), total, total, 0, size)
        log(comm, "built incomplete factors and %d aggregates, with %d functions", total, size)

    @property
    def is_linear(self) -> bool:
        """Whether `apply` is a linear map. It is not if the user's coarse solver iterates."""
        return self._solver.is_linear

    def _relaxed(self, positions: Block) -> Block:
        smooth = positions.copy()
        smooth[self._layout.free_count :] = 0.0
        for _ in range(_RELAXATIONS):
            smooth += _DAMPING * step(self._matrix, self._factors, np.zeros(smooth.shape), smooth)
            self._layout.halo.spread_primary(smooth)
        return smooth

    def _coarse_rows(self) -> Rows:
        """Return this rank's rows of the Galerkin matrix, without the functions that are zero."""
        comm = self._layout.comm
        counts = offsets(comm.mpi.allgather(np.count_nonzero(self._kept)))
        numbers = np.where(self._kept, counts[comm.rank] + np.cumsum(self._kept) - 1, -1.0)
        numbers = self._exchange.from_owners(numbers.reshape(-1, WIDTH)).ravel().astype(np.int32)
        full = self._image.tested_by(self._basis, (self._count, len(self._wanted)))
        columns = np.argsort(numbers)[np.count_nonzero(numbers < 0) :]
        rows = full[self._kept][:, columns].sorted_indices()
        return Rows(rows.indptr.astype(np.int64), numbers[columns][rows.indices], rows.data)

    def apply(self, load: Block) -> Block:
        """Return the approximate solutions for loads that are valid at this rank's own rows."""
        return _in_pairs(self._apply, load)

    def _apply(self, load: Block) -> Block:
        halo = self._layout.halo
        k = load.shape[1]
        with stage("coarse solve"):
            tested = self._basis.test(load, self._count).T
            weights = np.zeros(tested.shape)
            weights[self._kept] = self._solver.solve(tested[self._kept])
            weights = self._exchange.from_owners(weights.reshape(-1, WIDTH * k))
            weights = weights.reshape(-1, k).T.copy()
        with stage("sweeps"):
            u = halo.spread_primary(load).copy()
            u[self._layout.row_count :] = 0.0
            self._image.add_to(u, -weights)
            solve_incomplete(*self._factors, u)
            self._basis.add_to(u, weights)
            u += step(self._matrix, self._factors, load, halo.spread_primary(u))
            return halo.spread_primary(u)


def _in_pairs(task: Callable[[Block], Block], block: Block) -> Block:
    """Run a task on two columns at a time. They take little longer than one."""
    if block.shape[1] <= 2:
        return task(block)
    return np.hstack([task(block[:, j : j + 2].copy()) for j in range(0, block.shape[1], 2)])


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
