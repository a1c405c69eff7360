"""Exact factors of the Schur complement on the skeleton, for many loads with one matrix.

With the factors of the cells they are a nested dissection of the fine matrix, so a load takes one
pass. Each rank eliminates those of its primary dofs that are coupled to no other rank's. The rest,
its *border*, goes to the coarse solver. That is faster than MUMPS on all of them.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from ..errors import FactorizationError
from ..linalg.arrays import Block, Ints, Reals, take
from ..linalg.dissection import dissect
from ..linalg.matrix import Matrix
from ..linalg.multifrontal import SparseLu
from ..linalg.redistribution import Rows
from ..linalg.symbolic import symbolic_factors
from ..linalg.versions import new_version
from ..monitoring import log, stage
from .coarse_solver import PLANAR, CoarseSolver, petsc_matrix
from .settings import Settings
from .skeleton import find_lowest
from .skeleton_system import SkeletonSystem
from .space import SpaceSummary


class SkeletonFactors:
    """The factors for one system. Construction and `solve` are collective.

    Attributes:
        summary: The dimensions, with the whole skeleton as the coarse space.
    """

    def __init__(self, system: SkeletonSystem) -> None:
        self._system = system
        comm = system.comm
        if system.local.storage.keep is None:
            system.local.storage.keep = True
        with stage("local problems"):
            matrix = system.matrix
        with stage("coarse factorization"):
            sizes = matrix.row_sizes
            scales = np.divide(1.0, np.sqrt(sizes), np.zeros(len(sizes)), where=sizes > 0)
            primary = matrix.halo.primary
            is_border = matrix.coupled_to(~matrix.halo.is_primary & (sizes > 0))[primary]
            border = primary[is_border]
            self._dofs = np.append(primary[~is_border], border)
            self._scales = scales[self._dofs, None]  # they remove the units
            with comm.collective_errors():
                self._factors = self._factorize(matrix, scales, len(border))
            rows = _border_rows(matrix, border, scales, self._factors.schur)
            settings = Settings(petsc_options_prefix="wems_skeleton_")
            self._coarse = CoarseSolver(
                comm, petsc_matrix(comm, rows), settings, [PLANAR], shift=0.0
            )
        size, count = comm.sum([len(primary), len(system.cover.neighborhoods)]).tolist()
        self.summary = SpaceSummary(new_version(), count, count, system.class_count(), size)
        log(comm, "factorized the skeleton, with %d unknowns", size)

    def _factorize(self, matrix: Matrix, scales: Reals, border_count: int) -> SparseLu:
        dofs = self._dofs
        numbers = np.full(len(scales), -1, np.int32)
        numbers[dofs] = np.arange(len(dofs))
        rows = matrix.assembled(dofs, numbers, scales)
        starts = rows.starts.astype(np.int32)
        count = len(dofs) - border_count
        cells = np.floor(take(self._system.partition.positions, dofs))  # so all cuts are grid lines
        lowest = find_lowest(starts, rows.columns, cells, count)[1]
        symbolic = symbolic_factors(*dissect(cells[:count], lowest), starts, rows.columns)
        factors = SparseLu(symbolic, rows.values, np.ones(len(dofs)))
        if not factors.is_regular:
            raise FactorizationError("The matrix of the skeleton is singular, or nearly so.")
        return factors

    def solve(self, load: Block, transposed: bool = False) -> Block:
        """Return the solutions for fine loads."""
        system = self._system
        with stage("sweeps"):
            condensed = system.condense(load, transposed)
        with stage("coarse solve"):
            u = np.zeros(condensed.load.shape)
            scaled = self._scales * take(condensed.load, self._dofs)
            solved = self._factors.solve(scaled, transposed, self._coarse.solve)
            u[self._dofs] = self._scales * solved
        with stage("sweeps"):
            return system.expand(system.halo.spread_primary(u), condensed)


def _border_rows(matrix: Matrix, border: Ints, scales: Reals, schur: Block) -> Rows:
    """Return the Schur complement on a rank's border, with its couplings to the other borders."""
    starts = matrix.halo.comm.starts(len(border))
    own = starts[matrix.halo.comm.rank] + np.arange(len(border))
    numbers = np.zeros((len(scales), 1))  # one more than the global number
    numbers[border, 0] = own + 1
    matrix.halo.spread_primary(numbers)[border] = 0.0
    outer = matrix.assembled(border, numbers[:, 0].astype(np.int32) - 1, scales)
    shape = len(border), starts[-1]
    inner = schur.ravel(), np.tile(own, len(own)), len(own) * np.arange(len(own) + 1)
    rows = csr_array(inner, shape) + csr_array(outer[::-1], shape)
    return Rows(rows.indptr.astype(np.int64), rows.indices, rows.data)
