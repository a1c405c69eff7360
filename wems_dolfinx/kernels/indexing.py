"""Gathers and scatters the rows of a block."""

from __future__ import annotations

import numpy as np

from .arrays import Block, Ints
from .jit import kernel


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
    if values.shape[1] == 1:
        for j in range(len(rows)):
            result[rows[j], 0] += values[j, 0]
        return
    for j in range(len(rows)):
        for c in range(values.shape[1]):
            result[rows[j], c] += values[j, c]
