"""Sends matrix rows from their owners to the ranks that need them, and renumbers their columns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .arrays import ConstInts, ConstLongs, ConstReals, Flags, Ints, Longs, Reals, offsets, ranges
from .communicator import Communicator
from .jit import kernel
from .numba_internals import at, prefetch

PAGE = 10  # `Numbering` stores 2^PAGE consecutive global dofs together
_AHEAD = 8  # rows; they are read in no order


class Numbering:
    """The local numbers of a set of global dofs, in memory proportional to the set.

    Args:
        size: The number of global dofs.
        lists: Arrays of global dofs, which may repeat. `dofs` becomes their union.
    """

    def __init__(self, size: int, *lists: Ints) -> None:
        used = np.zeros((size >> PAGE) + 1, dtype=np.bool_)
        for dofs in lists:
            _mark_pages(dofs, used)
        self.pages: Ints = ((np.cumsum(used) - 1) << PAGE).astype(np.int32)
        self.local: Ints = np.full(used.sum() << PAGE, -1, dtype=np.int32)
        for dofs in lists:
            _mark_dofs(dofs, self.pages, self.local)
        self.dofs: Ints = self.local[self.local >= 0]
        _number(self.dofs, self.pages, self.local)

    def reorder(self, order: Ints) -> None:
        """Give local number j to the dof that now has `order[j]`."""
        self.dofs = self.dofs.take(order)
        _number(self.dofs, self.pages, self.local)

    def __getitem__(self, dofs: Ints) -> Ints:
        """Return the local numbers of global dofs of the set."""
        return self.local[self.pages[dofs >> PAGE] + (dofs & (2**PAGE - 1))]

    def find(self, dofs: np.ndarray) -> Ints:
        """Return the local numbers of any global dofs, with -1 for those outside the set."""
        if not len(self.dofs):
            return np.full(dofs.shape, -1, dtype=np.int32)
        local = self[dofs]  # an unused page reads as its predecessor
        return np.where(self.dofs[local] == dofs, local, -1)


@kernel
def _mark_pages(dofs: ConstInts, used: Flags) -> None:
    for dof in dofs:
        used[dof >> PAGE] = True


@kernel
def _mark_dofs(dofs: ConstInts, pages: Ints, local: Ints) -> None:
    for dof in dofs:
        local[pages[dof >> PAGE] + (dof & (2**PAGE - 1))] = dof


@kernel
def _number(dofs: Ints, pages: Ints, local: Ints) -> None:
    for j in range(len(dofs)):
        local[pages[dofs[j] >> PAGE] + (dofs[j] & (2**PAGE - 1))] = j


class Rows(NamedTuple):
    """Compressed rows of a matrix."""

    starts: Longs
    columns: Ints
    values: Reals

    def select(self, rows: Ints) -> Rows:
        """Return the given rows, in that order."""
        lengths = self.starts[rows + 1] - self.starts[rows]
        entries = ranges(self.starts[rows], lengths)
        return Rows(offsets(lengths), self.columns[entries], self.values[entries])

    def renumbered(self, rows: Ints, numbering: Numbering, more: Rows | None = None) -> Rows:
        """Return the given rows with local columns in increasing order. `more` follow our own."""
        sources = [self] if more is None or len(more.starts) == 1 else [self, more]
        lengths = [np.diff(source.starts) for source in sources]
        starts = offsets(np.concatenate(lengths)[rows])
        result = Rows(starts, np.empty(starts[-1], np.int32), np.empty(starts[-1]))
        for source, first in zip(sources, (0, len(lengths[0])), strict=False):
            _renumber(*source, first, rows, numbering.pages, numbering.local, *result)
        return result


@kernel
def _renumber(
    starts: ConstLongs,
    columns: ConstInts,
    values: ConstReals,
    first: int,
    rows: Ints,
    pages: Ints,
    local: Ints,
    new_starts: Longs,
    new_columns: Ints,
    new_values: Reals,
) -> None:
    """Fill in those of the new rows that the old ones have, which are counted from `first`."""
    longest = 0
    last = len(starts) - 2
    for r in range(len(rows)):
        longest = max(longest, new_starts[r + 1] - new_starts[r])
    order = np.empty(longest, np.int32)
    known = 0
    for r in range(len(rows)):
        if not 0 <= rows[r] - first <= last:
            continue
        ahead = starts[min(max(rows[min(r + _AHEAD, len(rows) - 1)] - first, 0), last)]
        prefetch(at(columns, ahead), longest + 15)
        prefetch(at(values, ahead), longest + 7)
        source = starts[rows[r] - first]
        count = new_starts[r + 1] - new_starts[r]
        old = at(columns, source)
        old_values = at(values, source)
        new = at(new_columns, new_starts[r])
        new_row = at(new_values, new_starts[r])
        if count != known:
            known = count
            for e in range(count):
                order[e] = e
        # An insertion sort from the order of the row before, which is often right already.
        for e in range(count):
            entry = order[e]
            place = e
            column = at(local, at(pages, old[entry] >> PAGE)[0])[old[entry] & (2**PAGE - 1)]
            while place > 0 and new[place - 1] > column:
                new[place] = new[place - 1]
                at(order, place)[0] = at(order, place)[-1]
                place -= 1
            new[place] = column
            at(order, place)[0] = entry
        for e in range(count):
            new_row[e] = old_values[order[e]]


class RowTransfer(NamedTuple):
    """The rows that a rank needs, with global columns. The rows that it owns are not copied.

    Attributes:
        own: All rows that it owns.
        received: The rows that it has got from other ranks.
        first: The global dof of the first own row.
        kept: The own rows that it needs.
        dofs: The global dofs of the kept rows, followed by those of the received rows.
    """

    own: Rows
    received: Rows
    first: int
    kept: Ints
    dofs: Ints

    def numbering(self, size: int) -> Numbering:
        """Return a numbering of the rows' dofs and their columns, among `size` global dofs."""
        columns = _columns_of(self.own.starts, self.own.columns, self.kept, self.first)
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


def send_rows(
    comm: Communicator, rows: Rows, first: int, bounds: Longs, sent: Ints, only: Flags | None = None
) -> RowTransfer:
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
    return RowTransfer(rows, received, first, kept, dofs)


@kernel
def _columns_of(
    starts: ConstLongs, columns: ConstInts, rows: Ints, first: int
) -> tuple[Ints, Ints]:
    """Return the columns of some owned rows: the owned ones once, and the others repeating."""
    count = len(starts) - 1
    # Only the part of this workspace that is used gets memory.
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
