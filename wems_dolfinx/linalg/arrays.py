"""The array types of the package, and operations on their indices and rows.

All arrays are C-contiguous. `jit.kernel` reads the names of these types from a function's
annotations to fix its signature.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .jit import kernel
from .numba_internals import LANES, at, fma, load, spread, store

Flags = NDArray[np.bool_]  # one axis
Ints = NDArray[np.int32]  # one axis
Longs = NDArray[np.int64]  # one axis
Reals = NDArray[np.float64]  # one axis
Singles = NDArray[np.float32]  # one axis
Table = NDArray[np.int64]  # two axes
Block = NDArray[np.float64]  # two axes; as vectors, one row for a dof and one column for a load

# Arrays that may be read-only, such as those that DOLFINx lends.
ConstInts = NDArray[np.int32]
ConstLongs = NDArray[np.int64]
ConstReals = NDArray[np.float64]
ConstBlock = NDArray[np.float64]


EPS = float(np.finfo(np.float64).eps)
SUM_ROUNDING = 64 * EPS  # of a sum, relative to its row's size


def offsets(counts: NDArray[np.integer] | list[int]) -> Longs:
    """Return where consecutive runs of the given lengths start, and where the last one ends."""
    starts = np.zeros(len(counts) + 1, dtype=np.int64)
    np.cumsum(counts, out=starts[1:])
    return starts


def joined(parts: list[NDArray], dtype: type) -> NDArray:
    """Concatenate one-axis arrays, of which an empty rank has none."""
    return np.concatenate(parts, dtype=dtype) if parts else np.empty(0, dtype=dtype)


def ranges(firsts: NDArray[np.integer], counts: NDArray[np.integer]) -> Longs:
    """Return the numbers `first` to `first + count - 1` for each pair, one run after the other."""
    starts = offsets(counts)
    return np.arange(starts[-1]) + np.repeat(firsts - starts[:-1], counts)


def touching(table: NDArray[np.integer], flags: Flags) -> Flags:
    """Flag the rows of a table of indices that hold a flagged index."""
    result = np.zeros(len(table), dtype=np.bool_)
    for column in table.T:
        result |= flags[column]
    return result


def take(values: Block, rows: Ints | Longs) -> Block:
    """Return `values[rows]`. Plain indexing is several times slower for short rows."""
    return values.take(rows, axis=0)


def add_at(size: int, rows: Ints, values: Block) -> Block:
    """Return `size` rows of zeros, with `values[j]` added to row `rows[j]`."""
    result = np.zeros((size, values.shape[1]))
    add_rows(np.ascontiguousarray(values), rows, result)
    return result


@kernel
def add_rows(values: ConstBlock, rows: ConstInts, result: Block) -> None:
    """Add `values[j]` to `result[rows[j]]`. NumPy is fast at that only for one column."""
    k = result.shape[1]
    for j in range(len(rows)):
        target = at(result, k * rows[j])
        source = at(values, k * j)
        c = 0
        while c < k:
            target[c] += source[c]
            c += 1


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
