"""Sparse matrix rows in transit between the mesh's numbering and a rank's own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels.arrays import ConstInts, ConstLongs, ConstReals, Ints, Longs, Reals, offsets, ranges
from ..kernels.jit import long_kernel
from ..kernels.pointers import at
from ..kernels.simd import prefetch
from ..kernels.threads import in_ranges
from .numbering import PAGE, Numbering

_AHEAD = 8  # rows; they are read in no order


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

        def renumber(part: range) -> None:
            target = result._replace(starts=result.starts[part.start :])
            chosen = rows[part.start : part.stop]
            for source, first in zip(sources, (0, len(lengths[0])), strict=False):
                _renumber(*source, first, chosen, numbering.pages, numbering.local, *target)

        in_ranges(renumber, len(rows), len(result.columns) / max(len(rows), 1))
        return result


@long_kernel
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
