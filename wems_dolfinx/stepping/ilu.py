"""FGMRES with incomplete factors: the cheapest solver while the mass matrix dominates."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..control.krylov import shell_fgmres, shell_solve
from ..kernels.arrays import Ints, Longs, Reals
from ..kernels.incomplete import incomplete_factors, solve_incomplete
from ..kernels.jit import kernel
from ..kernels.sparse import multiply
from ..parallel.numbering import Numbering
from ..parallel.sparse_rows import Rows
from .pencil import Pencil
from .vectors import norms

_RESTART = 15


class IluSolver:
    """Solves with `shift M + A` at the free dofs. All methods are collective.

    The system is scaled so that the Euclidean norm of a residual bounds the pencil's norm of the
    error, if M is near its lumped form and A does not make that norm grow. Each rank factorizes the
    block of its own dofs.
    """

    def __init__(self, pencil: Pencil) -> None:
        self._pencil, count = pencil, pencil.fine.owned_count
        pattern = pencil.operator.mass.matrix
        order = np.arange(pattern.shape[1], dtype=np.int32)
        self._numbering = Numbering(len(order), order)
        if pencil.fine.space.mesh.topology.dim == 3 and count:  # saves a sixth of the iterations
            square = pattern if count == len(order) else pattern[:, :count]
            order[:count] = reverse_cuthill_mckee(square, symmetric_mode=True)
            self._numbering.reorder(order)
        self._order, self._places = order[:count], self._numbering[np.arange(count, dtype=np.int32)]
        self._system = _System(pencil, self._places)
        self._ksp = shell_fgmres(pencil.comm, count, self._system, self._system, _RESTART)
        self._x, self._b = self._ksp.getOperators()[0].createVecs()

    def update(self, matrix: csr_array, shift: float) -> None:
        """Take the owned rows of `shift M + A`."""
        pencil = self._pencil
        scales, capacity, _ = pencil.operator.norm
        self._root = math.sqrt(shift * capacity)
        self._scales = pencil.free / (self._root * scales)
        rows = Rows(matrix.indptr.astype(np.int64), matrix.indices, matrix.data)
        rows = rows.renumbered(self._order, self._numbering)
        _scale(*rows, pencil.with_ghosts(self._scales)[self._numbering.dofs])
        self._system.update(rows)

    def error_bound(self, residual: Reals) -> float:
        """Return a bound for the error that has this residual."""
        return float(norms(self._pencil.comm, [self._scales * residual])[0]) / self._root

    def correct(self, residual: Reals, error: float, limit: int) -> tuple[Reals | None, int]:
        """Return a correction that should leave this error, and the iterations.

        The correction is None if `limit` iterations do not suffice.
        """
        ksp = self._ksp
        self._b.array_w[:] = (self._scales * residual)[self._order] / (error * self._root)
        ksp.setTolerances(rtol=0.0, atol=1.0, max_it=limit)
        shell_solve(ksp, self._b, self._x)
        converged = ksp.getConvergedReason() > 0
        scales = error * self._root * self._scales
        step = scales * self._x.array_r[self._places] if converged else None
        return step, max(ksp.getIterationNumber(), 1)


class _System:
    """The reordered rows and their factors, as the context of a PETSc matrix and preconditioner."""

    def __init__(self, pencil: Pencil, places: Ints) -> None:
        self._pencil, self._places = pencil, places

    def update(self, rows: Rows) -> None:
        vars(self).pop("_factors", None)  # they make room for the new ones
        self._rows, self._factors = rows, incomplete_factors(*rows)

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        values = x.array_r
        if self._pencil.comm.size > 1:
            values = self._pencil.with_ghosts(values[self._places])
            values[: len(self._places)] = x.array_r
        multiply(*self._rows, values, y.array_w)

    def apply(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        x.copy(y)
        solve_incomplete(*self._factors, y.array_w)


@kernel
def _scale(starts: Longs, columns: Ints, values: Reals, scales: Reals) -> None:
    """Scale rows and columns. A row whose scale is zero becomes that of the identity."""
    for row in range(len(starts) - 1):
        for e in range(np.uint32(starts[row]), np.uint32(starts[row + 1])):
            values[e] *= scales[row] * scales[np.uint32(columns[e])]
            if scales[row] == 0.0 and columns[e] == row:
                values[e] = 1.0
