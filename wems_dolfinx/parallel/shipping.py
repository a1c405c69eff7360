"""Sends matrix rows from the ranks that own them to those that need them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels.arrays import ConstInts, ConstLongs, Flags, Ints, Longs, offsets
from ..kernels.jit import kernel
from ..kernels.pointers import at
from .communicator import Communicator
from .numbering import Numbering
from .sparse_rows import Rows


class Shipment(NamedTuple):
    """The rows that a rank needs, with global columns. Its own are not copied.

    Attributes:
        own, received: All rows that it owns, and those that it has got from other ranks.
        first: The global dof of the first own row.
        kept: The own rows that it needs.
        dofs: The global dofs of those, then of the received rows.
    """

    own: Rows
    received: Rows
    first: int
    kept: Ints
    dofs: Ints

    def numbering(self, size: int) -> Numbering:
        """Return a numbering of the rows' dofs and their columns, among `size` global dofs."""
        columns = _columns(self.own.starts, self.own.columns, self.kept, self.first)
        return Numbering(size, self.dofs, *columns, self.received.columns)

    def renumbered(self, numbering: Numbering, places: Ints | None = None) -> Rows:
        """Return the rows with local columns, in the order of `dofs` or each at its place."""
        count = len(self.own.starts) - 1
        rows = np.append(
            self.kept, np.arange(len(self.received.starts) - 1, dtype=np.int32) + count
        )
        if places is not None:
            rows[places] = rows.copy()
        return self.own.renumbered(rows, numbering, self.received)


def ship(
    comm: Communicator, rows: Rows, first: int, bounds: Longs, sent: Ints, only: Flags | None = None
) -> Shipment:
    """Give each rank r the owned rows `sent[bounds[r]:bounds[r + 1]]`, or the flagged among them.

    Collective. `first` is the global dof of the first owned row.
    """
    if only is not None:
        flagged = np.flatnonzero(only[sent])
        bounds = np.searchsorted(flagged, bounds)
        sent = sent[flagged]
    start, stop = bounds[comm.rank : comm.rank + 2]
    kept = sent[start:stop]
    sent = np.append(sent[:start], sent[stop:])
    outgoing = np.diff(bounds)
    parcel = rows.select(sent)
    outgoing[comm.rank] = 0
    entries = np.diff(parcel.starts[offsets(outgoing)])
    by_row, by_entry = ((counts, comm.incoming_counts(counts)) for counts in (outgoing, entries))
    received = Rows(
        offsets(comm.alltoallv(np.diff(parcel.starts).astype(np.int32), *by_row)),
        comm.alltoallv(parcel.columns, *by_entry),
        comm.alltoallv(parcel.values, *by_entry),
    )
    dofs = np.append(kept + first, comm.alltoallv(sent + first, *by_row))
    return Shipment(rows, received, first, kept, dofs)


@kernel
def _columns(starts: ConstLongs, columns: ConstInts, rows: Ints, first: int) -> tuple[Ints, Ints]:
    """Return the columns of some owned rows: the owned ones once, and the others repeating."""
    count = len(starts) - 1
    # Only the part of this room that is used gets memory.
    used = np.zeros(count, np.bool_)
    others = np.empty(len(columns), np.int32)
    total = 0
    for row in rows:
        e = starts[row]
        while e < starts[row + 1]:
            column = at(columns, e)[0]
            e = e + 1
            if np.uint64(column - first) < np.uint64(count):
                used[np.uint64(column - first)] = True
            else:
                others[total] = column
                total = total + 1
    owned = np.empty(count + 1, np.int32)
    found = 0
    for row in range(count):
        owned[found] = first + row
        found += used[row]
    return owned[:found], others[:total]
