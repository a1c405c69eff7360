"""A matrix that is the sum of sparse rows and dense cliques, as a Schur complement is."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..kernels.arrays import Block, Ints, Longs, Reals
from ..kernels.indexing import add_rows
from ..kernels.jit import long_kernel
from ..kernels.pointers import at
from ..kernels.rows import copy_rows, dot, gather
from ..kernels.simd import gemm, prefetch
from ..kernels.sparse import subtract_product
from ..kernels.threads import in_threads

_WIDTH = 32  # cliques that share their values are multiplied together, up to so many columns
_PART = 64  # cliques in one task


class Cliques(NamedTuple):
    """Square dense matrices: clique c couples `dofs[starts[c]:starts[c + 1]]` among themselves.

    Its values start at `value_starts[c]`. Cliques may share them.
    """

    starts: Longs = np.zeros(1, np.int64)
    dofs: Ints = np.empty(0, np.int32)
    value_starts: Longs = np.zeros(0, np.int64)
    values: Reals = np.empty(0)


class Matrix(NamedTuple):
    """One rank's rows of a matrix."""

    sparse: csr_array
    cliques: Cliques = Cliques()

    def residual(self, load: Block, u: Block) -> Block:
        """Return `load - A u`."""
        sparse, result = self.sparse, np.empty(load.shape)
        subtract_product(sparse.indptr, sparse.indices, sparse.data, load, u, result)
        starts, dofs, value_starts, _ = cliques = self.cliques
        if not len(dofs):
            return result
        k, order = u.shape[1], np.argsort(value_starts, kind="stable")
        images, widest = np.empty((len(dofs), k)), np.diff(starts).max()

        def multiply(part: Longs) -> None:
            _multiply(*cliques, part, u, images, np.empty(2 * widest * max(k, _WIDTH)))

        parts = [order[first : first + _PART] for first in range(0, len(order), _PART)]
        in_threads(multiply, parts, min(_PART, len(order)) * widest**2 * k)
        add_rows(images, dofs, result)
        return result


@long_kernel
def _multiply(
    starts: Longs,
    dofs: Ints,
    value_starts: Longs,
    values: Reals,
    order: Longs,
    x: Block,
    out: Block,
    room: Reals,
) -> None:
    """Put minus the products of the cliques in `order` with `x` into their rows of `out`."""
    k, first = x.shape[1], 0
    while first < len(order):
        c, count = order[first], 1
        n, matrix = starts[c + 1] - starts[c], at(values, value_starts[c])
        while n and first + count < len(order) and (count + 1) * k <= _WIDTH:
            other = order[first + count]
            if value_starts[other] != value_starts[c] or starts[other + 1] - starts[other] != n:
                break
            count += 1
        width = count * k
        given, image = at(room, 0), at(room, n * width)
        for j in range(count):
            gather(at(x, 0), at(dofs, starts[order[first + j]]), n, k, (at(given, j * k), width))
        if width == 1:
            for i in range(n):
                prefetch(at(matrix, i * n + 512), n)
                image[i] = -dot(at(matrix, i * n), given, n)
        elif n:
            gemm(False, (n, width, n), -1.0, (matrix, n), (given, width), 0.0, (image, width))
        for j in range(count):
            copy_rows((at(image, j * k), width), (at(out, starts[order[first + j]] * k), k), n, k)
        first += count
