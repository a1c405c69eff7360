"""The multiscale space: its basis Phi, stored as one dense block for each neighborhood."""

from __future__ import annotations

import numpy as np

from ..geometry.neighborhoods import Neighborhood
from ..kernels.arrays import Block, Ints, Longs, Reals, offsets
from ..kernels.indexing import scale_rows
from ..kernels.jit import kernel
from ..kernels.simd import add_rows_times, at, axpy, copy, gemm
from .dense import RANK_CUT, leading_vectors, orthonormalizer, outside_span
from .system import System

_CHUNK = 256  # rows that are gathered for one matrix product


class Basis:
    """The basis functions of the neighborhoods that this rank owns.

    Each block is orthonormal in the inner product that weights a dof by its row size. That leaves
    the span alone, and makes the coarse matrix free of units and of contrast.

    Attributes:
        blocks: For each neighborhood, its basis functions on its support.
        revisions: For each neighborhood, how often its block has changed.
    """

    def __init__(self, system: System) -> None:
        self.system, self.partition = system, system.partition
        self.revisions = dict.fromkeys(system.cover.neighborhoods, 0)
        self._room = np.empty(0)
        self.blocks: dict[Neighborhood, Block] = {
            each: np.empty((len(self.partition.support(each)), 0)) for each in self.revisions
        }

    def starts(self) -> Longs:
        """Return where each neighborhood's coefficients start in this rank's coarse vector."""
        return offsets([block.shape[1] for block in self.blocks.values()])

    def row_scales(self, neighborhood: Neighborhood) -> Reals:
        """Return the factors on a support that turn the inner product into the Euclidean one."""
        return np.sqrt(self.system.row_sizes[self.partition.support(neighborhood)])

    def assign(self, neighborhood: Neighborhood, local: Block) -> None:
        """Make weight times the local functions (support, k) a neighborhood's basis."""
        scales = self.row_scales(neighborhood)
        scaled = scale_rows(local, self.partition.weights(neighborhood) * scales)
        transform = orthonormalizer(scaled)
        room = self._allocate(len(scales), transform.shape[1])
        self.assign_orthonormal(neighborhood, np.matmul(scaled, transform, out=room))

    def assign_orthonormal(self, neighborhood: Neighborhood, scaled: Block) -> None:
        """Take over a neighborhood's basis functions, given times `row_scales` and orthonormal."""
        scales = self.row_scales(neighborhood)
        self.blocks[neighborhood] = scale_rows(np.ascontiguousarray(scaled), 1.0 / scales)
        self.revisions[neighborhood] += 1

    def reserve(self, count: int) -> None:
        """Set aside room for the next blocks. One allocation has fewer page faults than many."""
        self._room = np.empty(count)

    def _allocate(self, rows: int, columns: int) -> Block:
        if rows * columns > len(self._room):
            return np.empty((rows, columns))
        block, self._room = self._room[: rows * columns], self._room[rows * columns :]
        return block.reshape(rows, columns)

    def append(self, neighborhood: Neighborhood, local: Block) -> bool:
        """Add what the basis lacks of weight times the local functions. Return whether it grew.

        The functions come scaled so that a part with a mean size below 1 is not worth adding.
        """
        scales = self.row_scales(neighborhood)[:, None]
        old = scales * self.blocks[neighborhood]
        weights = scales * self.partition.weights(neighborhood)[:, None]
        new = weights / np.linalg.norm(weights) * local
        least = max(1.0, RANK_CUT * float(np.linalg.norm(new)))
        added = leading_vectors(outside_span(new, old), least)
        if added.size:
            self.assign_orthonormal(neighborhood, np.hstack([old, added]))
        return bool(added.size)

    def restrict(self, load: Block) -> Block:
        """Return this rank's rows of Phi^T load."""
        starts, k = self.starts().tolist(), load.shape[1]
        result, spare = np.zeros((starts[-1], k)), np.empty((_CHUNK, k))
        for (each, block), start, stop in zip(
            self.blocks.items(), starts, starts[1:], strict=False
        ):
            _restrict(block, self.partition.support(each), load, result[start:stop], spare)
        return result

    def extend(self, coefficients: Block) -> Block:
        """Return the vector `Phi coefficients` of the system. Collective."""
        starts, k = self.starts().tolist(), coefficients.shape[1]
        result, spare = np.zeros((self.system.halo.dof_count, k)), np.empty((_CHUNK, k))
        for (each, block), start, stop in zip(
            self.blocks.items(), starts, starts[1:], strict=False
        ):
            _extend(block, self.partition.support(each), coefficients[start:stop], result, spare)
        return self.system.halo.accumulate(result)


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
