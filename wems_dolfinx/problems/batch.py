"""Solves a stream of loads a few at a time, with blocked local and coarse solves."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
import ufl
from dolfinx import fem

from ..kernels.arrays import Block, Reals
from ..kernels.simd import LANES
from ..kernels.threads import serial_blas
from ..multiscale.algorithm import Algorithm
from .solver import Solver
from .tracked_operator import TrackedOperator

# In the loads of one batch, on one rank. The C library does not reuse blocks beyond 32 MiB.
_MOST_VALUES = 4 * 10**6
_WIDEST = 64
_ROWS = 2048  # of a block, which stay in the cache while its columns are filled


@dataclass
class _Batch:
    """Owned load vectors that share an operator and Dirichlet data: at their dofs, and lifted."""

    algorithm: Algorithm
    version: int
    dirichlet: Reals
    lifted: Block
    vectors: list[Block] = field(default_factory=list)


def solve_in_batches(
    operator: TrackedOperator, solver: Solver, loads: Iterable[ufl.Form], blank: fem.Function
) -> Iterator[fem.Function]:
    """Yield the solution for each form, with all data as they were when it was drawn.

    The solutions are written into copies of `blank`.
    """
    fine, comm = operator.fine, operator.comm
    width = int(np.clip(_MOST_VALUES // comm.max(fine.owned_count + 1), 1, _WIDEST))
    width = width // LANES * LANES or width
    known = compiled = batch = None
    for form in loads:
        if form is not known:
            known, compiled = form, operator.compiler.form(form)
        stale = batch is not None and operator.stale()  # before the conditions are read
        vector, dirichlet = operator.vector(compiled), fine.dirichlet_values()
        finished: list[fem.Function] = []
        if batch and comm.any(stale or not np.array_equal(dirichlet, batch.dirichlet)):
            finished, batch = _solve(operator, solver, batch, blank), None
        if batch is None:
            algorithm = serial_blas(solver.algorithm)()
            batch = _Batch(algorithm, operator.version, dirichlet, fine.dirichlet.lift(dirichlet))
        batch.vectors.append(vector)
        if len(batch.vectors) == width:
            finished, batch = finished + _solve(operator, solver, batch, blank), None
        yield from finished
    if batch:
        yield from _solve(operator, solver, batch, blank)


def _side_by_side(vectors: list[Block]) -> Block:
    block = np.empty((len(vectors[0]), len(vectors)))
    for first in range(0, len(block), _ROWS):
        rows = slice(first, first + _ROWS)
        np.concatenate([each[rows] for each in vectors], axis=1, out=block[rows])
    return block


@serial_blas
def _solve(
    operator: TrackedOperator, solver: Solver, batch: _Batch, blank: fem.Function
) -> list[fem.Function]:
    if operator.version != batch.version:
        raise RuntimeError(
            "The problem was solved with another operator while `solve_many` had loads waiting. "
            "Use a second problem for that."
        )
    fine, algorithm, overlap = operator.fine, batch.algorithm, batch.algorithm.overlap
    dirichlet, functions = batch.lifted, []
    load = algorithm.free_load(_side_by_side(batch.vectors), dirichlet)
    for column in overlap.columns_to_owners(solver.solve(algorithm, load, dirichlet)):
        # Each new function takes two of MPI's few communicators. Its copies share them.
        functions.append(fine.store_solution(column, dirichlet, blank.copy()))
        functions[-1].name = "u"
    return functions
