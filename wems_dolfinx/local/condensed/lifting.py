"""Moves the traces on a neighborhood's rim into the load of its local problem."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from ...kernels.arrays import Block, Ints, Reals
from ...kernels.jit import kernel
from ...kernels.pointers import at
from ...kernels.rows import axpy, copy
from ...kernels.simd import gemm

ELSEWHERE = np.iinfo(np.int32).min  # the place of a dof that is neither an unknown nor in the rim


def lifted(matrix: csr_array, unknowns: Ints, rim: Ints, place: Ints, traces: Block) -> Block:
    """Return the load (unknowns, k) that the sparse entries give.

    `place` is left with j at unknown j, and with -1 - j at rim dof j.
    """
    place[unknowns] = np.arange(len(unknowns))
    place[rim] = -1 - np.arange(len(rim))
    load = np.zeros((len(unknowns), traces.shape[1]))
    _lift_sparse(matrix.indptr, matrix.indices, matrix.data, unknowns, place, traces, load)
    return load


@kernel
def _lift_sparse(
    indptr: Ints, indices: Ints, data: Reals, dofs: Ints, place: Ints, traces: Block, load: Block
) -> None:
    k = load.shape[1]
    for j in range(len(dofs)):
        for e in range(indptr[dofs[j]], indptr[dofs[j] + 1]):
            if ELSEWHERE < place[indices[e]] < 0:
                axpy(-data[e], at(traces, (-1 - place[indices[e]]) * k), at(load, j * k), k)


@kernel
def lift_dense(
    schur: Block, border: Ints, place: Ints, traces: Block, load: Block, room: Reals
) -> None:
    """Move the traces to the load, through the Schur complement of a cell."""
    k = load.shape[1]
    size = len(border)
    rows = np.empty(size, np.uint32)
    columns = np.empty(size, np.uint32)
    m = n = 0
    for j in range(size):
        if place[border[j]] >= 0:
            rows[m] = j
            m += 1
        else:
            columns[n] = j
            n += 1
    if m == 0 or n == 0:
        return
    block = at(room, 0)
    given = at(room, m * n)
    lifted = at(room, m * n + n * k)
    for i in range(m):
        for j in range(n):
            block[i * n + j] = schur[rows[i], columns[j]]
    for j in range(n):
        copy(at(traces, (-1 - place[border[columns[j]]]) * k), at(given, j * k), k)
    gemm(False, (m, k, n), 1.0, (block, n), (given, k), 0.0, (lifted, k))
    for i in range(m):
        axpy(-1.0, at(lifted, i * k), at(load, place[border[rows[i]]] * k), k)
