"""Gathers and scatters the rows of a block."""

from __future__ import annotations

import numpy as np

from .arrays import Block, Ints, Reals
from .jit import kernel
from .pointers import at
from .rows import axpy
from .simd import LANES, fma, load, spread, store


def take(values: Block, rows: Ints) -> Block:
    """Return `values[rows]`, several times faster than NumPy does for short rows."""
    result = np.empty((len(rows), values.shape[1]))
    _take(values, rows, result)
    return result


def add_at(size: int, rows: Ints, values: Block) -> Block:
    """Return `size` rows of zeros, with `values[j]` added to row `rows[j]`."""
    result = np.zeros((size, values.shape[1]))
    add_rows(values, rows, result)
    return result


@kernel
def _take(values: Block, rows: Ints, result: Block) -> None:
    if values.shape[1] == 1:
        for j in range(len(rows)):
            result[j, 0] = values[rows[j], 0]
        return
    for j in range(len(rows)):
        for c in range(values.shape[1]):
            result[j, c] = values[rows[j], c]


@kernel
def add_rows(values: Block, rows: Ints, result: Block) -> None:
    """Add `values[j]` to `result[rows[j]]`."""
    k = values.shape[1]
    if k == 1:
        for j in range(len(rows)):
            result[rows[j], 0] += values[j, 0]
        return
    for j in range(len(rows)):
        axpy(1.0, at(values, j * k), at(result, rows[j] * k), k)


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
