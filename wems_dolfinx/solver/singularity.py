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
from ..linalg.redistribution import Rows
from .preconditioner import Preconditioner

_MOST_COUPLING = 1e10  # of the diagonal entries
_ROUNDED = 1e-14  # of a row's size; a smaller sum of its entries counts as zero


def require_regular(layout: Layout, dofs: Dofs) -> None:
    """Raise if the matrix or its transpose maps a constant to zero. Collective.

    The constant may be that of a connected part of the domain, or that of one species.
    """
    matrix = layout.matrix
    if (count := dofs.count_species()) > 1:
        species = layout.species
        rows = layout.halo.primary
        diagonal = np.abs(matrix.diagonal()[rows])
        terms = diagonal, layout.row_sizes()[rows]
        require_diagonals(layout.comm, *terms, species[rows], count)
        if layout.comm.any(not terms[1].all()):
            raise empty_rows()
        sums = np.array([np.bincount(species[rows], each, count) for each in terms], np.float64)
        own, whole = layout.comm.sum(sums)
        for number in np.flatnonzero(whole > _MOST_COUPLING * own):
            raise SingularError(
                f"Species {number} has couplings of {whole[number] / own[number]:.0e} times its "
                "own terms, so rounding would take all its digits. Measure it in a larger unit."
            )
        for floating in _floating_species(layout, dofs):
            raise _singular(f"species {floating}")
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


def require_diagonals(
    comm: Communicator, diagonal: Reals, sizes: Reals, species: Ints, count: int
) -> None:
    """Raise if one of several species has equations, but a diagonal of zeros. Collective."""
    totals = [np.bincount(species[each != 0], minlength=count) for each in (sizes, diagonal)]
    present, held = comm.sum(totals) > 0
    if count > 1 and (present & ~held).any():
        raise saddle_point(f"Species {(present & ~held).argmax()} has no entry on the diagonal")


def _floating_species(layout: Layout, dofs: Dofs) -> Iterator[int]:
    """Yield the species whose constant the matrix or its transpose maps to zero."""
    count = dofs.count_species()
    with_data = layout.comm.sum(np.bincount(dofs.species[dofs.is_dirichlet], minlength=count))
    for number in np.flatnonzero(with_data == 0).tolist():
        is_own = layout.species == number
        found = _anchored(layout, is_own.astype(np.float64))
        if not all(layout.comm.any(anchored.any()) for anchored in found):
            yield number


def idle_dofs(preconditioner: Preconditioner, dofs: Dofs) -> Flags | None:
    """Flag the owned dofs at which zero solves a singular system, unless they have a load.

    These are the dofs with an empty equation, and those of a species that has no fixed level and
    is fed by no other. There must be several species. Collective.
    """
    layout = preconditioner.layout
    if (count := dofs.count_species()) == 1:
        return None
    sizes = layout.to_owners(preconditioner.matrix.species_sizes(layout.species, count))
    idle = ~sizes.any(axis=1) & ~dofs.is_dirichlet
    for number in range(count):
        is_own = dofs.species == number
        own = is_own[:, None].astype(np.float64)
        sums = (np.abs(layout.product(own, each)[is_own, 0]) for each in (False, True))
        has_level = [
            layout.comm.any((each > _ROUNDED * sizes[is_own, number]).any()) for each in sums
        ]
        is_fed = layout.comm.any(np.delete(sizes[is_own], number, axis=1).any())
        if not (all(has_level) or is_fed):
            idle |= is_own
    return idle if layout.comm.any(idle.any()) and layout.comm.any(not idle.all()) else None


def held_at_zero(comm: Communicator, rows: Rows, held: Flags) -> Rows:
    """Return some owned rows, with only a diagonal entry in the flagged ones. Collective."""
    row_of = np.repeat(np.arange(len(held)), np.diff(rows.starts))
    is_diagonal = rows.columns == comm.starts(len(held))[comm.rank] + row_of
    size = comm.max(np.abs(rows.values).max(initial=0.0))  # so that no coupling dwarfs it
    return rows._replace(values=np.where(held[row_of], size * is_diagonal, rows.values))


def empty_rows() -> SingularError:
    """Return the error for free dofs whose equations have no terms."""
    return SingularError(
        "The problem is singular: the matrix has rows of zeros. Check that the bilinear form "
        "covers the whole mesh, and that its coefficients do not all vanish somewhere."
    )


def _anchored(layout: Layout, constant: Reals) -> Iterator[Flags]:
    """Flag the rows at which the matrix does not map a vector to zero, and then its transpose."""
    matrix = layout.matrix
    sizes = layout.row_sizes()
    column = constant[:, None]
    transposed = layout.halo.accumulate(matrix.T @ layout.without_copies(column))
    for sums in (matrix @ column, transposed):
        # A row of zeros is no part; its factorization fails with a message of its own.
        anchored = (np.abs(sums[:, 0]) > _ROUNDED * sizes) | (sizes == 0)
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
