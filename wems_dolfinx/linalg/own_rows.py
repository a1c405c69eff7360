"""The layout in which each rank keeps the rows of its own free dofs, and of those beside them."""

from __future__ import annotations

import numpy as np

from .arrays import Block, Flags, Ints, Reals, offsets
from .communicator import Communicator
from .ilu import IncompleteFactors, incomplete_factors, solve_incomplete
from .layout import Dofs, Layout, ReceivedRows, Route
from .redistribution import Rows, RowTransfer


class OwnRows(Layout):
    """A layout for ILU, in the reverse of DOLFINx's order. Construction is collective.

    DOLFINx numbers the dofs in fronts, as the Cuthill-McKee order does. Incomplete factors drop
    less in the reverse order, which halves their iterations with quadratic elements. A row of
    another rank stands among the rows that it is coupled to, so that the fronts run on across the
    border. Without those rows, flat cells take four times the iterations on two ranks.

    Args:
        dofs: The owned dofs.
        rows: Their rows.
        direction: If it is given, the fronts are the planes across it instead.

    Attributes:
        owned: The owned dof of each of the rank's own rows, which are the halo's primary ones.
        follows_flow: Whether a direction was given.
    """

    def __init__(self, dofs: Dofs, rows: Rows, direction: Reals | None = None) -> None:
        comm = dofs.comm
        is_dirichlet = dofs.is_dirichlet
        species = dofs.species
        received = ReceivedRows(comm, is_dirichlet, rows, _route(comm, is_dirichlet, rows))
        transfer = received.transfer
        keys = np.arange(len(species)) if direction is None else dofs.places @ direction
        places = np.append(keys[transfer.kept], _mean_keys(transfer, keys))
        turns = np.argsort(-places, kind="stable")
        others = np.flatnonzero(received.groups)
        others = others[np.argsort(received.groups[others], kind="stable")]
        order = np.append(received.numbering[transfer.dofs][turns], others).astype(np.int32)
        is_own = turns < len(transfer.kept)
        super().__init__(received, order, np.pad(is_own, (0, len(others))))
        self.follows_flow = direction is not None
        self.owned: Ints = transfer.kept[turns[is_own]]
        self.species = species[:0]
        if comm.any(species.any()):
            self.species = self.from_owners(species[:, None].astype(float))[:, 0].astype(np.int32)

    def of_species(self, chosen: tuple[int, ...]) -> Flags:
        """Flag the dofs of some species."""
        species = self.species
        return np.isin(species, chosen) if len(species) else np.full(self.dof_count, 0 in chosen)

    def factors(
        self,
        relaxation: float = 0.0,
        shift: float = 0.0,
        keeps_pivot: Flags | None = None,
        raises: bool = True,
        fills: bool = False,
    ) -> IncompleteFactors:
        """Return the incomplete factors of this rank's block of the matrix. Collective.

        The dofs flagged in `keeps_pivot` are exempt from the rule that raises pivots. If there are
        any, there is no relaxation. Nor is there with several species, since the fill between them
        has the wrong unit.
        """
        matrix = self.matrix
        starts = matrix.indptr[: self.row_count + 1]
        species = self.species
        if keeps_pivot is not None and keeps_pivot.any():
            species = np.where(keeps_pivot, np.int32(-1), species if len(species) else 0)
        rules = 0.0 if len(species) else relaxation, shift, species, raises, fills
        with self.comm.collective_errors():
            return incomplete_factors(starts, matrix.indices, matrix.data, *rules)

    def solve_transposed(self, transposes: IncompleteFactors, residual: Block) -> Block:
        """Apply in place the transpose of solving on all rows and keeping the primary results."""
        residual[self.halo.others] = 0.0
        solve_incomplete(*transposes, residual)
        return self.halo.accumulate(residual)

    def owned_rows(self) -> Rows:
        """Return the matrix as it came, but with empty rows at the Dirichlet dofs."""
        rows = self.matrix[self.halo.primary[np.argsort(self.owned, kind="stable")]]
        lengths = np.zeros(self.starts[self.comm.rank + 1] - self.starts[self.comm.rank], np.int64)
        lengths[self.owned] = np.diff(self.matrix.indptr)[self.halo.primary]
        return Rows(offsets(lengths), self.numbering.dofs[rows.indices], rows.data)


def _route(comm: Communicator, is_dirichlet: Flags, rows: Rows) -> Route:
    """Return for each rank the free rows that it owns or that have a column there."""
    starts = comm.starts(len(is_dirichlet))
    first, stop = starts[comm.rank : comm.rank + 2].tolist()
    columns = rows.columns if comm.size > 1 else rows.columns[:0]
    entries = np.flatnonzero((columns < first) | (columns >= stop))
    border = np.searchsorted(rows.starts, entries, "right") - 1
    neighbors = np.searchsorted(starts, columns[entries], "right") - 1
    count = max(len(is_dirichlet), 1)
    ranks, sent = np.divmod(np.unique((neighbors * count + border)[~is_dirichlet[border]]), count)
    free = np.flatnonzero(~is_dirichlet)
    counts = np.bincount(ranks, minlength=comm.size)
    counts[comm.rank] = len(free)
    bounds = offsets(counts)
    before, after = np.split(sent, [bounds[comm.rank]])
    return bounds, np.concatenate([before, free, after], dtype=np.int32)


def _mean_keys(transfer: RowTransfer, keys: np.ndarray) -> Reals:
    """Return for each received row the mean key of the owned dofs that it is coupled to."""
    received = transfer.received
    dofs = received.columns - transfer.first
    is_owned = (dofs >= 0) & (dofs < len(transfer.own.starts) - 1)
    rows = np.repeat(np.arange(len(received.starts) - 1), np.diff(received.starts))[is_owned]
    return np.bincount(rows, keys[dofs[is_owned]]) / np.bincount(rows)
