"""A matrix that is the sum of sparse rows and dense cliques, as a Schur complement is."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..kernels.arrays import Block, Ints, Longs, Reals
from ..kernels.jit import kernel
from ..kernels.simd import at, axpy, gather, gemm, prefetch
from ..kernels.sparse import subtract_product


class Cliques(NamedTuple):
    """Square dense matrices: clique c couples `dofs[starts[c]:starts[c + 1]]` among themselves."""

    starts: Longs = np.zeros(1, np.int64)
    dofs: Ints = np.empty(0, np.int32)
    value_starts: Longs = np.zeros(1, np.int64)
    values: Reals = np.empty(0)


class Matrix(NamedTuple):
    """One rank's rows of a matrix."""

    sparse: csr_array
    cliques: Cliques = Cliques()

    def residual(self, load: Block, u: Block) -> Block:
        """Return `load - A u`."""
        sparse, result = self.sparse, np.empty(load.shape)
        subtract_product(sparse.indptr, sparse.indices, sparse.data, load, u, result)
        room = np.empty(2 * np.diff(self.cliques.starts).max(initial=0) * u.shape[1])
        _subtract_cliques(*self.cliques, u, result, room)
        return result


@kernel
def _subtract_cliques(
    starts: Longs, dofs: Ints, value_starts: Longs, values: Reals, x: Block, out: Block, room: Reals
) -> None:
    k = x.shape[1]
    for c in range(len(starts) - 1):
        n, members = starts[c + 1] - starts[c], at(dofs, starts[c])
        matrix, given, image = at(values, value_starts[c]), at(room, 0), at(room, n * k)
        gather(at(x, 0), members, n, k, given)
        if k == 1:
            for i in range(n):
                row, product = at(matrix, i * n), 0.0
                prefetch(at(row, 512), n)
                for j in range(n):
                    product += row[j] * given[j]
                out[members[i], 0] -= product
        elif n:
            gemm(False, (n, k, n), 1.0, (matrix, n), (given, k), 0.0, (image, k))
            for i in range(n):
                axpy(-1.0, at(image, i * k), at(out, members[i] * k), k)
