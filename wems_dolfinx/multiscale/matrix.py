"""A matrix that is the sum of sparse rows and dense cliques, as a Schur complement is."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..kernels.arrays import Block, Ints, Longs, Reals
from ..kernels.jit import kernel
from ..kernels.pointers import at
from ..kernels.simd import gather, gemm, prefetch, scatter_add
from ..kernels.sparse import subtract_product

_WIDTH = 32  # cliques that share their values are multiplied together, up to so many columns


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
        cliques, k = self.cliques, u.shape[1]
        room = np.empty(2 * np.diff(cliques.starts).max(initial=0) * max(k, _WIDTH))
        _subtract_cliques(
            *cliques, np.argsort(cliques.value_starts, kind="stable"), u, result, room
        )
        return result


@kernel
def _subtract_cliques(
    starts: Longs,
    dofs: Ints,
    value_starts: Longs,
    values: Reals,
    order: Longs,
    x: Block,
    out: Block,
    room: Reals,
) -> None:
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
                row, product = at(matrix, i * n), 0.0
                prefetch(at(row, 512), n)
                for j in range(n):
                    product += row[j] * given[j]
                image[i] = product
        elif n:
            gemm(False, (n, width, n), 1.0, (matrix, n), (given, width), 0.0, (image, width))
        for j in range(count):
            members = at(dofs, starts[order[first + j]])
            scatter_add(-1.0, (at(image, j * k), width), members, n, k, at(out, 0))
        first += count
