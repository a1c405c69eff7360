"""Detects a singular problem: a connected part of the domain that nothing holds in place."""

from __future__ import annotations

import numpy as np

from ..kernels.arrays import Flags, Ints
from ..kernels.indexing import root_of
from ..kernels.jit import kernel
from ..parallel.layout import Layout


def require_regular(layout: Layout) -> None:
    """Raise if, on some connected part, the matrix or its transpose maps constants to zero."""
    matrix = layout.matrix
    parts, at_dirichlet = _connected_parts(
        matrix.indptr, matrix.indices, layout.row_count, layout.free_count
    )
    if _reaches_all(layout, parts, at_dirichlet):
        return
    ones = np.ones((layout.dof_count, 1))
    sizes = (abs(matrix) @ ones)[:, 0]
    for sums in (matrix @ ones, layout.halo.accumulate(matrix.T @ layout.without_copies(ones))):
        anchored = np.abs(sums[:, 0]) > 1e-14 * sizes
        anchored[layout.row_count :] = False
        # A row of zeros is no part; its factorization fails with a message of its own.
        anchored[: layout.row_count] |= sizes[: layout.row_count] == 0
        if not _reaches_all(layout, parts, at_dirichlet | anchored):
            raise ValueError(
                "The problem is singular: the domain, or a separate part of it, has no Dirichlet "
                "data, Robin term or reaction, so the solution is not unique. Pass `bcs`, or add "
                "one of those terms to `a`."
            )


def _reaches_all(layout: Layout, parts: Ints, flags: Flags) -> bool:
    """Return whether every row is connected, through any ranks, to a flagged dof. Collective."""
    comm = layout.comm
    before = -1
    while True:
        reached = np.zeros(layout.dof_count, dtype=np.bool_)
        reached[parts[flags]] = True
        flags = reached[parts]
        count, missing = comm.sum([flags.sum(), layout.row_count - flags[: layout.row_count].sum()])
        if not missing or count == before:
            return not missing
        flags = layout.halo.accumulate(flags[:, None].astype(np.float64))[:, 0] > 0
        before = count


@kernel
def _connected_parts(
    indptr: Ints, indices: Ints, row_count: int, free_count: int
) -> tuple[Ints, Flags]:
    """Return a representative of each dof's part, and which rows meet a Dirichlet dof.

    This union-find is several times faster than SciPy's `connected_components`.
    """
    size = len(indptr) - 1
    parent = np.empty(size, np.int32)
    at_dirichlet = np.zeros(size, np.bool_)
    for dof in range(size):
        parent[dof] = dof
    for row in range(row_count):
        root = root_of(parent, row)
        for e in range(np.uint32(indptr[row]), np.uint32(indptr[row + 1])):
            dof = int(indices[e])
            if dof >= free_count:
                at_dirichlet[row] = True
            elif parent[dof] != root:
                other = root_of(parent, dof)
                parent[max(root, other)] = root = min(root, other)
                parent[dof] = root
    for dof in range(size):  # a parent is never above its child, so one pass finds the roots
        parent[dof] = parent[parent[dof]]
    return parent, at_dirichlet
