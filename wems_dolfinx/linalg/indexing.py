"""Gathers and scatters the rows of a block, and follows the links of a union-find."""

from __future__ import annotations

import numpy as np

from .arrays import Block, Ints, Longs, Reals
from .jit import kernel
from .numba_internals import LANES, at, fma, load, spread, store


def take(values: Block, rows: Ints | Longs) -> Block:
    """Return `values[rows]`. Plain indexing is several times slower for short rows."""
    return values.take(rows, axis=0)


def add_at(size: int, rows: Ints, values: Block) -> Block:
    """Return `size` rows of zeros, with `values[j]` added to row `rows[j]`."""
    result = np.zeros((size, values.shape[1]))
    add_rows(values, rows, result)
    return result


def add_rows(values: Block, rows: Ints, result: Block) -> None:
    """Add `values[j]` to `result[rows[j]]`. NumPy is fast at that only for one column."""
    for column, added in zip(result.T, values.T, strict=True):
        np.add.at(column, rows, added)


@kernel
def address(block: Block) -> int:
    """Return where a block's data start, faster than `block.ctypes.data` does from Python."""
    return block.ctypes.data


@kernel
def scale_rows(block: Block, scales: Reals) -> Block:
    """Scale the rows of a block in place, and return it."""
    m = block.shape[1]
    for j in range(len(block)):
        for c in range(0, m, LANES):
            row = at(block, j * m + c)
            store(row, fma(spread(scales[j]), load(row, m - c), spread(0.0)), m - c)
    return block
