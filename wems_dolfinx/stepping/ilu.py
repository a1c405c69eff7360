"""PETSc's FGMRES with incomplete factors: the cheapest solver while the mass matrix dominates."""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from ..kernels.arrays import Reals
from ..support.options import options_set
from .pencil import Pencil

_RESTART = 15
_PREFIX = "wems_ilu_"
# In 3-D this takes a sixth fewer iterations than the mesh's own order.
ORDERING = {f"{block}pc_factor_mat_ordering_type": "rcm" for block in ("", "sub_")}


class IluSolver:
    """Solves with `shift M + A` at the free dofs. All methods are collective.

    The system is scaled so that the Euclidean norm of a residual bounds the pencil's norm of the
    error, if A does not make that norm grow.
    """

    def __init__(self, pencil: Pencil) -> None:
        self._pencil, comm, count = pencil, pencil.comm, pencil.fine.owned_count
        rows = pencil.rows(pencil.values[0])
        first = pencil.fine.space.dofmap.index_map.local_range[0]
        self._lengths = np.diff(rows.starts)
        numbers = np.repeat(np.arange(first, first + count, dtype=PETSc.IntType), self._lengths)
        self._walls = np.flatnonzero(
            (numbers == rows.columns) & np.repeat(pencil.fine.dirichlet.flags, self._lengths)
        )
        self._matrix = PETSc.Mat().create(comm.mpi)
        self._matrix.setSizes(((count, PETSc.DECIDE),) * 2)
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(numbers, rows.columns.astype(PETSc.IntType))
        self._x, self._b = self._matrix.createVecs()
        self._ksp = ksp = PETSc.KSP().create(comm.mpi)
        ksp.setType("fgmres")
        ksp.setGMRESRestart(_RESTART)
        ksp.getPC().setOptionsPrefix(_PREFIX)
        ksp.getPC().setType("ilu" if comm.size == 1 else "bjacobi")

    def update(self, matrix: csr_array, shift: float) -> None:
        """Take the owned rows of `shift M + A`."""
        pencil = self._pencil
        self._scales = pencil.free / (math.sqrt(shift) * pencil.scales)
        scaled = np.repeat(self._scales, self._lengths)
        scaled *= matrix.data
        scaled *= pencil.with_ghosts(self._scales)[matrix.indices]
        scaled[self._walls] = 1.0
        self._matrix.setValuesCOO(scaled)
        self._ksp.setOperators(self._matrix)
        with options_set(_PREFIX, ORDERING if pencil.fine.space.mesh.topology.dim == 3 else {}, {}):
            self._ksp.getPC().setFromOptions()
            self._ksp.setUp()
        self._root = math.sqrt(shift)

    def error_bound(self, residual: Reals) -> float:
        """Return a bound for the error that has this residual."""
        scaled = self._scales * residual
        return math.sqrt(self._pencil.comm.sum(scaled @ scaled)) / self._root

    def correct(self, residual: Reals, error: float, limit: int) -> tuple[Reals | None, float, int]:
        """Return a correction that leaves this error, the bound that it leaves, and the iterations.

        The correction is None if `limit` iterations do not suffice.
        """
        np.multiply(self._scales, residual, out=self._b.array_w)
        self._ksp.setTolerances(rtol=0.0, atol=error * self._root, max_it=limit)
        self._ksp.solve(self._b, self._x)
        step = self._scales * self._x.array_r if self._ksp.getConvergedReason() > 0 else None
        left, iterations = self._ksp.getResidualNorm(), self._ksp.getIterationNumber()
        return step, left / self._root, max(iterations, 1)
