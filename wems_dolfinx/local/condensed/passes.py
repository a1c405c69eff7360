"""Passes through the factors of many substructures.

Substructures of one kind share their factors. Their loads stand side by side as the columns of one
block, so that the factors are read once for all of them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...kernels.arrays import Block, Ints, Longs, Reals, Table
from ...kernels.jit import helper, long_kernel
from ...kernels.pointers import at
from ...kernels.rows import clear, copy_rows, gather, scatter
from ...kernels.threads import in_ranges
from .factors import Factors
from .numeric import backward, forward
from .substructures import Substructure

_WIDTH = 16  # the columns of a block, unless one substructure has more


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


def run_pass(
    action: Callable[..., None],
    factors: Factors,
    factorize: Callable[[Substructure], None],
    groups: list[Group],
    *blocks: Block,
) -> None:
    """Run `eliminate`, `substitute` or `solve` on its blocks for each group, in threads.

    Factors that are not kept are computed by `factorize`, and dropped after their use.
    """
    k = blocks[0].shape[1]

    def run(part: range) -> None:
        room, spare = np.empty((2, factors.longest * max(k, _WIDTH)))
        for first, dofs, starts in groups[part.start : part.stop]:
            with factors.using(first, factorize):
                action(*factors[first], dofs, starts, first.eliminated_count, *blocks, room, spare)

    mean_size = sum(len(each.starts) for each in groups) / max(len(groups), 1)
    in_ranges(run, len(groups), k * mean_size * factors.largest_size)


@helper
def _as_block(room: Reals, rows: int, columns: int) -> Block:
    """Return the start of a work space as a block."""
    return room[: rows * columns].reshape((rows, columns))


@long_kernel
def eliminate(
    panels: Table,
    index: Ints,
    factors: Reals,
    dofs: Ints,
    starts: Longs,
    count: int,
    loads: Block,
    result: Block,
    borders: Block,
    room: Reals,
    spare: Reals,
) -> None:
    """Eliminate `count` dofs of each cell. Their rows go to `result`, the updates to `borders`."""
    k = loads.shape[1]
    n = len(dofs) // len(starts)
    step = max(_WIDTH // k, 1)
    for first in range(0, len(starts), step):
        width = min(step, len(starts) - first) * k
        for c in range(width // k):
            gather(at(loads, 0), at(dofs, (first + c) * n), count, k, (at(room, c * k), width))
        clear(at(room, count * width), (n - count) * width)
        forward(panels, index, factors, _as_block(room, n, width), spare)
        for c in range(width // k):
            scatter((at(room, c * k), width), at(dofs, (first + c) * n), count, k, at(result, 0))
            border = at(borders, starts[first + c] * k), k
            copy_rows((at(room, count * width + c * k), width), border, n - count, k)


@long_kernel
def substitute(
    panels: Table,
    index: Ints,
    factors: Reals,
    dofs: Ints,
    starts: Longs,
    count: int,
    u: Block,
    borders: Block,
    room: Reals,
    spare: Reals,
) -> None:
    """Finish `eliminate` in place on its `result`, given the solution on the borders."""
    k = u.shape[1]
    n = len(dofs) // len(starts)
    step = max(_WIDTH // k, 1)
    for first in range(0, len(starts), step):
        width = min(step, len(starts) - first) * k
        for c in range(width // k):
            gather(at(u, 0), at(dofs, (first + c) * n), count, k, (at(room, c * k), width))
            border = at(borders, starts[first + c] * k), k
            copy_rows(border, (at(room, count * width + c * k), width), n - count, k)
        backward(panels, index, factors, _as_block(room, n, width), spare)
        for c in range(width // k):
            scatter((at(room, c * k), width), at(dofs, (first + c) * n), count, k, at(u, 0))


@long_kernel
def solve(
    panels: Table,
    index: Ints,
    factors: Reals,
    dofs: Ints,
    starts: Longs,
    count: int,
    x: Block,
    room: Reals,
    spare: Reals,
) -> None:
    """Solve in place on crosses of `count` dofs, whose rows in `x` begin at `starts`."""
    k = x.shape[1]
    step = max(_WIDTH // k, 1)
    for first in range(0, len(starts), step):
        width = min(step, len(starts) - first) * k
        for c in range(width // k):
            copy_rows((at(x, starts[first + c] * k), k), (at(room, c * k), width), count, k)
        solve_in_place(panels, index, factors, _as_block(room, count, width), spare)
        for c in range(width // k):
            copy_rows((at(room, c * k), width), (at(x, starts[first + c] * k), k), count, k)


@long_kernel
def solve_in_place(panels: Table, index: Ints, factors: Reals, x: Block, spare: Reals) -> None:
    """Solve on one cross, whose rows are `x`."""
    forward(panels, index, factors, x, spare)
    backward(panels, index, factors, x, spare)
