"""Passes through the factors of many substructures, in few calls.

Substructures of one kind share their factors. Their loads stand side by side as the columns of one
block, so that the factors are read once for all of them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...kernels.arrays import Block, Ints, Longs, Reals, Table
from ...kernels.jit import helper, long_kernel
from ...kernels.pointers import array_at, at, ints_at
from ...kernels.rows import clear, copy_rows, gather, scatter
from ...kernels.threads import in_ranges, in_threads
from .factors import FACTORIZATION, Factors
from .numeric import backward, forward
from .substructures import Substructure

_WIDTH = 16  # the columns of a block, unless one substructure has more
# The columns of the table of the groups: addresses, each followed by a length, and two counts.
_PANELS, _INDEX, _FACTORS, _DOFS, _STARTS = range(0, 10, 2)
_SIZE, _ELIMINATED = 10, 11


class Group(NamedTuple):
    """The substructures of one kind.

    Attributes:
        first: The one whose factors serve all.
        dofs: For cells, the ordered dofs of each in turn.
        starts: Where each cell starts in the list of all borders, or each cross in the stack.
    """

    first: Substructure
    dofs: Ints
    starts: Longs


class Passes:
    """Runs `eliminate`, `substitute` or `solve` for some groups, in threads."""

    def __init__(self, factors: Factors, groups: list[Group]) -> None:
        self._factors, self._groups, self._revision = factors, groups, -1
        self._mean_size = sum(len(each.starts) for each in groups) / max(len(groups), 1)

    def run(
        self,
        action: Callable[..., None],
        *blocks: Block,
        factorize: Callable[[Substructure], None] | None = None,
    ) -> None:
        """Run a pass on its blocks. With `factorize`, each group's factors are computed first."""
        factors, k = self._factors, blocks[0].shape[1]
        work = k * self._mean_size * factors.largest_size

        def on_table(table: Table) -> None:
            action(table, *blocks, *scratch(factors.longest, k))

        if factorize is not None:

            def afresh(group: Group) -> None:
                factorize(group.first)
                on_table(self._tabulated([group]))
                factors.release(group.first)

            in_threads(afresh, self._groups, work + FACTORIZATION * factors.largest_size)
            return
        if self._revision != factors.revision:
            self._table, self._revision = self._tabulated(self._groups), factors.revision
        in_ranges(
            lambda part: on_table(self._table[part.start : part.stop]), len(self._table), work
        )

    def _tabulated(self, groups: list[Group]) -> Table:
        rows = []
        for first, dofs, starts in groups:
            for array in (*self._factors[first], dofs, starts):
                rows += [array.ctypes.data, len(array)]
            rows += [len(first.dofs), first.eliminated_count]
        return np.array(rows, np.int64).reshape(-1, 12)


def scratch(longest: int, k: int) -> tuple[Reals, Reals]:
    """Return the work space for k loads, on substructures of at most `longest` dofs."""
    return np.empty(longest * max(k, _WIDTH)), np.empty(longest * max(k, _WIDTH))


@helper
def as_block(room: Reals, rows: int, columns: int) -> Block:
    """Return the start of a work space as a block."""
    return room[: rows * columns].reshape((rows, columns))


@helper
def _arrays(row: Longs) -> tuple[Table, Ints, Reals, Longs]:
    """Return a group's arguments for `forward` and `backward`, and its starts."""
    return (
        array_at(row[_PANELS], (row[_PANELS + 1], 6), np.int64),
        array_at(row[_INDEX], (row[_INDEX + 1],), np.int32),
        array_at(row[_FACTORS], (row[_FACTORS + 1],), np.float64),
        array_at(row[_STARTS], (row[_STARTS + 1],), np.int64),
    )


@long_kernel
def eliminate(
    groups: Table, loads: Block, result: Block, borders: Block, room: Reals, spare: Reals
) -> None:
    """Eliminate cells from the loads. Their rows go to `result`, and their updates to `borders`."""
    k = loads.shape[1]
    step = max(_WIDTH // k, 1)
    for row in groups:
        panels, index, factors, starts = _arrays(row)
        dofs, n, count = ints_at(row[_DOFS], row[_DOFS + 1]), row[_SIZE], row[_ELIMINATED]
        for first in range(0, len(starts), step):
            width = min(step, len(starts) - first) * k
            for c in range(width // k):
                gather(at(loads, 0), at(dofs, (first + c) * n), count, k, (at(room, c * k), width))
            clear(at(room, count * width), (n - count) * width)
            forward(panels, index, factors, as_block(room, n, width), spare)
            for c in range(width // k):
                own = at(dofs, (first + c) * n)
                scatter((at(room, c * k), width), own, count, k, at(result, 0))
                border = at(borders, starts[first + c] * k), k
                copy_rows((at(room, count * width + c * k), width), border, n - count, k)


@long_kernel
def substitute(groups: Table, u: Block, room: Reals, spare: Reals) -> None:
    """Finish `eliminate` in place, once its `result` has the solution on the borders."""
    k = u.shape[1]
    step = max(_WIDTH // k, 1)
    for row in groups:
        panels, index, factors, starts = _arrays(row)
        dofs, n, count = ints_at(row[_DOFS], row[_DOFS + 1]), row[_SIZE], row[_ELIMINATED]
        for first in range(0, len(starts), step):
            width = min(step, len(starts) - first) * k
            for c in range(width // k):
                gather(at(u, 0), at(dofs, (first + c) * n), n, k, (at(room, c * k), width))
            backward(panels, index, factors, as_block(room, n, width), spare)
            for c in range(width // k):
                scatter((at(room, c * k), width), at(dofs, (first + c) * n), count, k, at(u, 0))


@long_kernel
def solve_in_place(panels: Table, index: Ints, factors: Reals, x: Block, spare: Reals) -> None:
    """Solve on one cross, whose rows are `x`."""
    forward(panels, index, factors, x, spare)
    backward(panels, index, factors, x, spare)


@long_kernel
def solve(groups: Table, x: Block, room: Reals, spare: Reals) -> None:
    """Solve in place on crosses, whose rows in `x` begin at their groups' starts."""
    k = x.shape[1]
    step = max(_WIDTH // k, 1)
    for row in groups:
        panels, index, factors, starts = _arrays(row)
        n = row[_SIZE]
        for first in range(0, len(starts), step):
            width = min(step, len(starts) - first) * k
            for c in range(width // k):
                copy_rows((at(x, starts[first + c] * k), k), (at(room, c * k), width), n, k)
            solve_in_place(panels, index, factors, as_block(room, n, width), spare)
            for c in range(width // k):
                copy_rows((at(room, c * k), width), (at(x, starts[first + c] * k), k), n, k)
