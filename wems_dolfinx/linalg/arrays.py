"""Names for the array types of the package. All are C-contiguous.

`jit.kernel` reads these names from annotations to fix a kernel's signature.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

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
