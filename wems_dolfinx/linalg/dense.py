"""Dense linear algebra on the functions of one neighborhood."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from scipy.linalg import lapack, svd
from threadpoolctl import ThreadpoolController

from .arrays import Block, Reals
from .jit import kernel
from .numba_internals import at, gemm
from .short_rows import CHUNK

RANK_CUT = 1e-7  # singular values below this fraction of the largest are dropped
_SAFE_GRAM = 1e-9  # above this ratio of its eigenvalues, a Gram matrix is accurate enough


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def serial_blas[F: Callable[..., Any]](function: F) -> F:
    """Run a function with one BLAS thread, since our products are small."""

    @functools.wraps(function)
    def limited(*args: Any, **kwargs: Any) -> Any:
        if all(each.num_threads == 1 for each in _blas().lib_controllers):
            return function(*args, **kwargs)  # setting the limit would slow a tiny problem down
        with _blas().limit(limits=1):
            return function(*args, **kwargs)

    return cast(F, limited)


def orthonormalizer(columns: Block) -> Block:
    """Return T such that `columns @ T` is orthonormal and spans their numerical range."""
    if not columns.size:
        return np.empty((columns.shape[1], 0))
    squares, vectors, failed = lapack.dsyev(gram_matrix(columns))
    if not failed and squares[0] > _SAFE_GRAM * squares[-1]:
        return vectors / np.sqrt(squares)
    _, values, rows = robust_svd(np.linalg.qr(columns, mode="r"))
    kept = values > RANK_CUT * values[0]
    return rows[kept].T / values[kept]


@kernel
def gram_matrix(columns: Block) -> Block:
    """Return `columns.T @ columns`."""
    n, m = columns.shape
    gram = np.zeros((m, m))
    for first in range(0, n, CHUNK):
        rows = at(columns, first * m)
        gemm(True, (m, m, min(CHUNK, n - first)), 1.0, (rows, m), (rows, m), 1.0, (at(gram, 0), m))
    return gram


def robust_svd(matrix: Block) -> tuple[Block, Reals, Block]:
    """Return the thin SVD. The fast driver can fail on many zero rows; the slow one steps in."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return svd(matrix, full_matrices=False, lapack_driver="gesvd")


def leading_vectors(columns: Block, least: float) -> Block:
    """Return the left singular vectors whose singular values exceed `least`."""
    if not columns.size:
        return np.empty((len(columns), 0))
    wide = columns.shape[1] > len(columns)
    gram = columns @ columns.T if wide else gram_matrix(columns)
    if (size := gram.trace()) <= least**2:
        return np.empty((len(columns), 0))
    if least**2 > _SAFE_GRAM * size:
        squares, vectors, failed = lapack.dsyevd(gram)
        if not failed:
            first = np.searchsorted(squares, least**2)
            vectors = vectors[:, first:]
            return vectors if wide else columns @ (vectors / np.sqrt(squares[first:]))
    vectors, values, _ = robust_svd(columns)
    return vectors[:, values > max(least, RANK_CUT * values[0])]


def outside_span(columns: Block, orthonormal: Block) -> Block:
    """Remove from the columns what the orthonormal ones span, in place."""
    for _ in range(2):  # one pass leaves rounding errors that normalizing would blow up
        columns -= orthonormal @ (orthonormal.T @ columns)
    return columns
