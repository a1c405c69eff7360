"""Passes through the factors that the substructures of one kind share.

Their loads stand side by side as the columns of one block, so that the factors are read once for
all of them. Every kernel starts with the arguments of `forward`, and ends with those of `scratch`.
"""

from __future__ import annotations

import numpy as np

from ...kernels.arrays import Block, Ints, Longs, Reals, Table
from ...kernels.jit import helper, long_kernel
from ...kernels.pointers import at
from ...kernels.simd import clear, copy_rows, gather, scatter
from .numeric import backward, forward

_WIDTH = 16  # the columns of a block, unless one substructure has more


def scratch(longest: int, k: int) -> tuple[Reals, Reals]:
    """Return the work space for k loads, on substructures of at most `longest` dofs."""
    return np.empty(longest * max(k, _WIDTH)), np.empty(longest * max(k, _WIDTH))


@helper
def as_block(room: Reals, rows: int, columns: int) -> Block:
    """Return the start of a work space as a block."""
    return room[: rows * columns].reshape((rows, columns))


@long_kernel
def eliminate(
    panels: Table,
    index: Ints,
    factors: Reals,
    dofs: Ints,
    count: int,
    border_starts: Longs,
    loads: Block,
    result: Block,
    borders: Block,
    room: Reals,
    spare: Reals,
) -> None:
    """Eliminate cells from the loads. Their rows go to `result`, and their updates to `borders`.

    `dofs` has the ordered dofs of each cell in turn, of which the first `count` are interior.
    """
    k, cells = loads.shape[1], len(border_starts)
    n, step = len(dofs) // cells, max(_WIDTH // k, 1)
    for first in range(0, cells, step):
        width = min(step, cells - first) * k
        for c in range(width // k):
            gather(at(loads, 0), at(dofs, (first + c) * n), count, k, (at(room, c * k), width))
        clear(at(room, count * width), (n - count) * width)
        forward(panels, index, factors, as_block(room, n, width), spare)
        for c in range(width // k):
            scatter((at(room, c * k), width), at(dofs, (first + c) * n), count, k, at(result, 0))
            border = at(borders, border_starts[first + c] * k), k
            copy_rows((at(room, count * width + c * k), width), border, n - count, k)


@long_kernel
def substitute(
    panels: Table,
    index: Ints,
    factors: Reals,
    dofs: Ints,
    count: int,
    cells: int,
    u: Block,
    room: Reals,
    spare: Reals,
) -> None:
    """Finish `eliminate` in place, once its `result` has the solution on the borders."""
    k = u.shape[1]
    n, step = len(dofs) // cells, max(_WIDTH // k, 1)
    for first in range(0, cells, step):
        width = min(step, cells - first) * k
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
def solve(
    panels: Table,
    index: Ints,
    factors: Reals,
    n: int,
    starts: Longs,
    x: Block,
    room: Reals,
    spare: Reals,
) -> None:
    """Solve in place on crosses of n dofs, whose rows in `x` begin at `starts`."""
    k = x.shape[1]
    step = max(_WIDTH // k, 1)
    for first in range(0, len(starts), step):
        width = min(step, len(starts) - first) * k
        for c in range(width // k):
            copy_rows((at(x, starts[first + c] * k), k), (at(room, c * k), width), n, k)
        solve_in_place(panels, index, factors, as_block(room, n, width), spare)
        for c in range(width // k):
            copy_rows((at(room, c * k), width), (at(x, starts[first + c] * k), k), n, k)
