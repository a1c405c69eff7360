"""Detects a singular problem, in which a part of the domain or a species has no fixed level."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from ..errors import SingularError
from ..fem.validation import saddle_point
from ..linalg.arrays import Flags, Ints, Reals
from ..linalg.communicator import Communicator
from ..linalg.layout import Dofs, Layout

_MOST_COUPLING = 1e10  # of the diagonal entries


def require_regular(layout: Layout, dofs: Dofs) -> None:
    """Raise if the matrix or its transpose maps a constant to zero. Collective.

    The constant may be that of a connected part of the domain, or that of one species.
    """
    matrix = layout.matrix
    if (count := dofs.count_species()) > 1:
        species = layout.species
        rows = layout.halo.primary
        diagonal = np.abs(matrix.diagonal()[rows])
        require_diagonals(layout.comm, diagonal, species[rows], count)
        terms = diagonal, layout.row_sizes()[rows]
        sums = np.array([np.bincount(species[rows], each, count) for each in terms], np.float64)
        own, whole = layout.comm.sum(sums)
        for number in np.flatnonzero(whole > _MOST_COUPLING * own):
            raise SingularError(
                f"Species {number} has couplings of {whole[number] / own[number]:.0e} times its "
                "own terms, so rounding would take all its digits. Measure it in a larger unit."
            )
        dirichlet_counts = layout.comm.sum(
            np.bincount(dofs.species[dofs.is_dirichlet], minlength=count)
        )
        for number in np.flatnonzero(dirichlet_counts == 0):
            for anchored in _anchored(layout, (species == number).astype(np.float64)):
                if not layout.comm.any(anchored.any()):
                    raise _singular(f"species {number}")
    # The Dirichlet dofs are numbered last, and the columns of a row increase.
    ends = matrix.indptr[1 : layout.row_count + 1]
    at_dirichlet = np.zeros(layout.dof_count, dtype=np.bool_)
    if matrix.nnz:
        at_dirichlet[: layout.row_count] = matrix.indices[ends - 1] >= layout.free_count
    parts = layout.connected_parts
    if _reaches_all(layout, parts, at_dirichlet):
        return
    for anchored in _anchored(layout, np.ones(layout.dof_count)):
        if not _reaches_all(layout, parts, at_dirichlet | anchored):
            raise _singular("the domain, or a separate part of it,")


def require_diagonals(comm: Communicator, diagonal: Reals, species: Ints, count: int) -> None:
    """Raise if one of several species has only zeros on the diagonal. Collective."""
    totals = [np.bincount(each, minlength=count) for each in (species, species[diagonal != 0])]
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


def _singular(what: str) -> SingularError:
    return SingularError(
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
        shared = layout.halo.accumulate(flags[:, None].astype(np.float64))[:, 0]
        matrix = layout.matrix
        pattern = csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
        flags = shared + pattern @ shared > 0
        before = count
