"""Detects a singular problem: a part of the domain, or a species, that nothing holds in place."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..fem.validation import saddle_point
from ..linalg.arrays import Flags, Ints, Reals
from ..linalg.communicator import Communicator
from ..linalg.indexing import root_of
from ..linalg.jit import kernel
from ..linalg.layout import Dofs, Layout

_MOST_COUPLING = 1e10  # of the diagonal entries


def require_regular(layout: Layout, dofs: Dofs) -> None:
    """Raise if the matrix or its transpose maps the constants to zero. Collective.

    Those are the constants of a connected part, or of a species.
    """
    matrix = layout.matrix
    if (count := dofs.count_fields()) > 1:
        fields = layout.from_owners(dofs.fields[:, None].astype(float))[:, 0].astype(np.int32)
        rows = layout.halo.primary
        diagonal = np.abs(matrix.diagonal()[rows])
        require_diagonals(layout.comm, diagonal, fields[rows], count)
        terms = diagonal, layout.row_sizes()[rows]
        sums = np.array([np.bincount(fields[rows], each, count) for each in terms], np.float64)
        own, whole = layout.comm.sum(sums)
        for field in np.flatnonzero(whole > _MOST_COUPLING * own):
            raise ValueError(
                f"Species {field} has couplings of {whole[field] / own[field]:.0e} times its own "
                "terms, so rounding would take all its digits. Measure it in a larger unit."
            )
        walls = layout.comm.sum(np.bincount(dofs.fields[dofs.is_dirichlet], minlength=count))
        for field in np.flatnonzero(walls == 0):
            for anchored in _anchored(layout, (fields == field).astype(np.float64)):
                if not layout.comm.any(anchored.any()):
                    raise _singular(f"species {field}")
    parts, at_dirichlet = _connected_parts(
        matrix.indptr, matrix.indices, layout.row_count, layout.free_count
    )
    if _reaches_all(layout, parts, at_dirichlet):
        return
    for anchored in _anchored(layout, np.ones(layout.dof_count)):
        if not _reaches_all(layout, parts, at_dirichlet | anchored):
            raise _singular("the domain, or a separate part of it,")


def require_diagonals(comm: Communicator, diagonal: Reals, fields: Ints, count: int) -> None:
    """Raise if one of several species has only zeros on the diagonal. Collective."""
    totals = [np.bincount(each, minlength=count) for each in (fields, fields[diagonal != 0])]
    present, held = comm.sum(totals) > 0
    if count > 1 and (present & ~held).any():
        raise saddle_point(f"Species {(present & ~held).argmax()} has no entry on the diagonal")


def _anchored(layout: Layout, constant: Reals) -> Iterator[Flags]:
    """Flag the rows at which the matrix does not map a vector to zero, and then its transpose."""
    matrix = layout.matrix
    sizes = layout.row_sizes()
    column = constant[:, None]
    transposed = layout.halo.accumulate(matrix.T @ layout.without_copies(column))
    for sums in (matrix @ column, transposed):
        # A row of zeros is no part; its factorization fails with a message of its own.
        anchored = (np.abs(sums[:, 0]) > 1e-14 * sizes) | (sizes == 0)
        anchored[layout.row_count :] = False
        yield anchored


def _singular(what: str) -> ValueError:
    return ValueError(
        f"The problem is singular: {what} has no Dirichlet data, Robin term or reaction, so the "
        "solution is not unique. Pass `bcs`, or add one of those terms to `a`. If it is known only "
        "up to one constant, pass `mean`."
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
