"""The multiscale space: its basis Phi, stored as one dense block for each neighborhood."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ..geometry.neighborhoods import Cover, Neighborhood
from ..kernels.arrays import Block, Ints, Longs, Reals, offsets
from ..kernels.jit import kernel
from ..kernels.simd import LANES, add_rows_times, at, axpy, copy, fma, gemm, load, spread, store

_RANK_CUT = 1e-7  # singular values below this fraction of the largest are dropped
_SAFE_GRAM = 1e-9  # above this ratio of its eigenvalues, a Gram matrix is accurate enough
_CHUNK = 256  # rows that are gathered for one matrix product


class Basis:
    """The basis functions of the neighborhoods that this rank owns.

    Each block is orthonormal in the inner product that has `weights` at the overlap rows. With
    the row sizes as weights, the coarse matrix is free of units and of contrast.

    Attributes:
        blocks: For each neighborhood, its basis functions at its unknowns.
        revisions: For each neighborhood, how often its block has changed.
    """

    def __init__(self, cover: Cover) -> None:
        self.cover = cover
        self.revisions = dict.fromkeys(cover.neighborhoods, 0)
        self._room = np.empty(0)
        self.blocks: dict[Neighborhood, Block] = {
            each: np.empty((len(each.unknowns), 0)) for each in cover.neighborhoods
        }

    def starts(self) -> Longs:
        """Return where each neighborhood's coefficients start in this rank's coarse vector."""
        return offsets([block.shape[1] for block in self.blocks.values()])

    def assign(self, neighborhood: Neighborhood, local: Block, weights: Reals) -> None:
        """Make hat times the local functions (unknowns, k) a neighborhood's basis."""
        root = np.sqrt(weights[neighborhood.unknowns])
        hat = self.cover.hat(neighborhood)
        weighted = _scaled_rows(local, hat * root)
        transform = _orthonormalizer(weighted)
        block = np.matmul(weighted, transform, out=self._allocate(len(root), transform.shape[1]))
        self.blocks[neighborhood] = _scaled_rows(block, 1.0 / root)
        self.revisions[neighborhood] += 1

    def reserve(self, count: int) -> None:
        """Set aside room for the next blocks. One allocation has fewer page faults than many."""
        self._room = np.empty(count)

    def _allocate(self, rows: int, columns: int) -> Block:
        if rows * columns > len(self._room):
            return np.empty((rows, columns))
        block, self._room = self._room[: rows * columns], self._room[rows * columns :]
        return block.reshape(rows, columns)

    def append(self, neighborhood: Neighborhood, local: Block, weights: Reals) -> bool:
        """Add what the basis lacks of hat times the local functions. Return whether it grew.

        The functions come scaled so that a part with a mean size below 1 is not worth adding.
        """
        root = np.sqrt(weights[neighborhood.unknowns])[:, None]
        old = root * self.blocks[neighborhood]
        hat = root * self.cover.hat(neighborhood)[:, None]
        new = hat / np.linalg.norm(hat) * local
        least = max(1.0, _RANK_CUT * np.linalg.norm(new))
        for _ in range(2):  # one pass leaves rounding errors that normalizing would blow up
            new -= old @ (old.T @ new)
        if np.linalg.norm(new) <= least:
            return False
        vectors, values, _ = np.linalg.svd(new, full_matrices=False)
        block = np.hstack([self.blocks[neighborhood], vectors[:, values > least] / root])
        self.blocks[neighborhood] = np.ascontiguousarray(block)
        self.revisions[neighborhood] += 1
        return bool(values[0] > least)

    def restrict(self, load: Block) -> Block:
        """Return this rank's rows of Phi^T load."""
        starts, k = self.starts().tolist(), load.shape[1]
        result, spare = np.zeros((starts[-1], k)), np.empty((_CHUNK, k))
        for (each, block), start, stop in zip(
            self.blocks.items(), starts, starts[1:], strict=False
        ):
            _restrict(block, each.unknowns, load, result[start:stop], spare)
        return result

    def extend(self, coefficients: Block) -> Block:
        """Return the overlap vector Phi coefficients. Collective."""
        starts, k = self.starts().tolist(), coefficients.shape[1]
        result, spare = np.zeros((self.cover.overlap.dof_count, k)), np.empty((_CHUNK, k))
        for (each, block), start, stop in zip(
            self.blocks.items(), starts, starts[1:], strict=False
        ):
            _extend(block, each.unknowns, coefficients[start:stop], result, spare)
        return self.cover.overlap.accumulate(result)


def _orthonormalizer(columns: Block) -> Block:
    """Return T such that `columns @ T` is orthonormal and spans their numerical range."""
    if not columns.size:
        return np.empty((columns.shape[1], 0))
    squares, vectors, failed = lapack.dsyev(_gram(columns))
    if not failed and squares[0] > _SAFE_GRAM * squares[-1]:
        return vectors / np.sqrt(squares)
    _, values, rows = np.linalg.svd(np.linalg.qr(columns, mode="r"), full_matrices=False)
    kept = values > _RANK_CUT * values[0]
    return rows[kept].T / values[kept]


@kernel
def _gram(columns: Block) -> Block:
    n, m = columns.shape
    gram = np.zeros((m, m))
    for first in range(0, n, _CHUNK):
        rows = at(columns, first * m)
        gemm(True, (m, m, min(_CHUNK, n - first)), 1.0, (rows, m), (rows, m), 1.0, (at(gram, 0), m))
    return gram


@kernel
def _scaled_rows(block: Block, scales: Reals) -> Block:
    """Scale the rows of a block in place, and return it."""
    m = block.shape[1]
    for j in range(len(block)):
        for c in range(0, m, LANES):
            row = at(block, j * m + c)
            store(row, fma(spread(scales[j]), load(row, m - c), spread(0.0)), m - c)
    return block


@kernel
def _restrict(block: Block, dofs: Ints, loads: Block, result: Block, spare: Block) -> None:
    m, k = result.shape
    for first in range(0, len(dofs) if m else 0, _CHUNK):
        count, rows = min(_CHUNK, len(dofs) - first), at(block, first * m)
        if k == 1:
            for j in range(count):
                spare[j, 0] = at(loads, dofs[first + j])[0]
            add_rows_times(at(spare, 0), rows, count, m, at(result, 0))
            continue
        for j in range(count):
            copy(at(loads, dofs[first + j] * k), at(spare, j * k), k)
        gemm(True, (m, k, count), 1.0, (rows, m), (at(spare, 0), k), 1.0, (at(result, 0), k))


@kernel
def _extend(block: Block, dofs: Ints, coefficients: Block, result: Block, spare: Block) -> None:
    m, k = coefficients.shape
    for first in range(0, len(dofs) if m else 0, _CHUNK):
        count, rows = min(_CHUNK, len(dofs) - first), at(block, first * m)
        gemm(False, (count, k, m), 1.0, (rows, m), (at(coefficients, 0), k), 0.0, (at(spare, 0), k))
        if k == 1:
            for j in range(count):
                at(result, dofs[first + j])[0] += spare[j, 0]
            continue
        for j in range(count):
            axpy(1.0, at(spare, j * k), at(result, dofs[first + j] * k), k)
