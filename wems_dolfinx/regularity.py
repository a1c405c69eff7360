"""Detects a singular problem: a connected part of the domain that nothing holds in place."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from .arrays import Flags, Ints
from .kernels import kernel
from .layout import Layout


def require_regular(layout: Layout, matrix: csr_array) -> None:
    """Raise if, on some connected part, the matrix or its transpose maps constants to zero."""
    parts, at_wall = _connected_parts(matrix.indptr, matrix.indices, layout.rows, layout.free)
    if _reaches_all(layout, parts, at_wall):
        return
    ones = np.ones((layout.size, 1))
    sizes = (abs(matrix) @ ones)[:, 0]
    for sums in (matrix @ ones, layout.accumulate(matrix.T @ layout.once(ones))):
        held = np.abs(sums[:, 0]) > 1e-14 * sizes
        held[layout.rows :] = False
        # A row of zeros is no part; its factorization fails with a message of its own.
        held[: layout.rows] |= sizes[: layout.rows] == 0
        if not _reaches_all(layout, parts, at_wall | held):
            raise ValueError(
                "The problem is singular: the domain, or a separate part of it, has no Dirichlet "
                "data, Robin term or reaction, so the solution is not unique. Pass `bcs`, or add "
                "one of those terms to `a`."
            )


def _reaches_all(layout: Layout, parts: Ints, flags: Flags) -> bool:
    """Return whether every row is connected, through any ranks, to a flagged dof. Collective."""
    team, before = layout.team, -1
    while True:
        reached = np.zeros(layout.size, dtype=np.bool_)
        reached[parts[flags]] = True
        flags = reached[parts]
        count, missing = team.sum([flags.sum(), layout.rows - flags[: layout.rows].sum()])
        if not missing or count == before:
            return not missing
        flags, before = layout.accumulate(flags[:, None].astype(np.float64))[:, 0] > 0, count


@kernel
def _connected_parts(indptr: Ints, indices: Ints, rows: int, free: int) -> tuple[Ints, Flags]:
    """Return a representative of each held dof's part, and which rows meet a Dirichlet dof."""
    size = len(indptr) - 1
    parent, at_wall = np.empty(size, np.int32), np.zeros(size, np.bool_)
    for dof in range(size):
        parent[dof] = dof
    for row in range(rows):
        root = row
        while parent[root] != root:
            root = parent[root]
        for e in range(np.uint32(indptr[row]), np.uint32(indptr[row + 1])):
            dof = int(indices[e])
            if dof >= free:
                at_wall[row] = True
            elif parent[dof] != root:
                other = dof
                while parent[other] != other:
                    parent[other] = parent[parent[other]]
                    other = parent[other]
                parent[max(root, other)] = root = min(root, other)
                parent[dof] = root
    for dof in range(size):  # a parent is never above its child, so one pass finds the roots
        parent[dof] = parent[parent[dof]]
    return parent, at_wall
