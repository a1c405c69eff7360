"""Kernels for a basis whose rows are stored in single precision. They compute in double.

BLAS would sum in single precision, and lose the digits that an orthogonalization needs.
"""

from __future__ import annotations

import numpy as np

from .arrays import Block, Reals, Singles
from .jit import kernel
from .numba_internals import LANES, at, fma, load, prefetch, spread, store, total

_CHUNK = 2048  # entries of a vector, which stay in the cache while the basis passes by


@kernel
def unstack(vector: Singles, factors: Reals, result: Block) -> None:
    """Put a row of the basis into a block, whose rows get these factors."""
    k = result.shape[1]
    for row in range(len(factors)):
        for c in range(k):
            result[row, c] = factors[row] * vector[np.uint64(k * row + c)]


@kernel
def weigh_negated(block: Block, weights: Reals) -> None:
    """Multiply the rows of a block by minus their weights."""
    for row in range(len(weights)):
        for c in range(block.shape[1]):
            block[row, c] *= -weights[row]


@kernel
def products_with(basis: Singles, count: int, vector: Reals) -> Block:
    """Return the products of the basis's first rows with a vector, and with the last of them."""
    n = len(vector)
    sums = np.zeros((2, count))
    for first in range(0, n, _CHUNK):
        length = min(_CHUNK, n - first)
        for j in range(count):
            row = at(basis, j * n + first)
            last = at(basis, (count - 1) * n + first)
            products = overlaps = spread(0.0)
            for e in range(0, length, LANES):
                prefetch(at(row, e + _CHUNK), 1)
                entries = load(at(row, e), length - e)
                products = fma(entries, load(at(vector, first + e), length - e), products)
                overlaps = fma(entries, load(at(last, e), length - e), overlaps)
            sums[0, j] += total(products)
            sums[1, j] += total(overlaps)
    return sums


@kernel
def add_combination(basis: Singles, weights: Reals, vector: Reals) -> None:
    """Add the first rows of the basis to a vector, each times its weight."""
    n = len(vector)
    for first in range(0, n, _CHUNK):
        length = min(_CHUNK, n - first)
        for j in range(len(weights)):
            row = at(basis, j * n + first)
            for e in range(0, length, LANES):
                prefetch(at(row, e + _CHUNK), 1)
                part = at(vector, first + e)
                entries = load(at(row, e), length - e)
                store(part, fma(spread(weights[j]), entries, load(part, length - e)), length - e)
