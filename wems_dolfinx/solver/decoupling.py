"""Combines the equations at each node, so that a stiff reaction no longer drowns the transport.

Beside a fast reaction, the slow part of the solution hardly shows in a residual, and the functions
that span it are the wrong ones to test with. So each equation gets those multiples of the others at
its node that remove their species there: A becomes `W A`. That is the alternate block factorization
of Bank, Chan, Coughran and Smith (1989), with a unit diagonal. The solution stays the same.

Only exact local problems need this. Incomplete factors eliminate within each node anyway, and in
single precision they could not bear the rounding errors that W magnifies.
"""

from __future__ import annotations

import numpy as np

from ..linalg.arrays import Block, ConstInts, ConstLongs, ConstReals, Flags, Longs, Reals, Table
from ..linalg.jit import helper, kernel
from ..linalg.layout import Dofs
from ..linalg.numba_internals import at
from ..linalg.own_rows import OwnRows
from ..linalg.redistribution import Rows

_STIFF = 0.5  # a coupling of this share of a diagonal entry
_EXCHANGING = 2.0  # the other species at a node leave one over this of a pivot
_SHIFT = 1e-5  # of the diagonal. W magnifies rounding errors by up to its reciprocal.
_LEAST_PIVOT = 1e-12  # of its diagonal entry


def exchanging(dofs: Dofs, layout: OwnRows) -> Flags:
    """Flag a layout's dofs whose pivots mostly cancel against other species at their node.

    A fast reaction both ways does that. Collective.
    """
    if dofs.nodes is None:
        return np.zeros(layout.dof_count, dtype=np.bool_)
    flags = Decoupling(dofs).fitted(layout.owned_rows())[2]
    return layout.from_owners(flags[:, None].astype(float))[:, 0] > 0


class Decoupling:
    """The matrix W, with a block for each node. All methods are collective.

    It is the identity until a matrix has a stiff reaction. Dirichlet rows are never combined.
    """

    def __init__(self, dofs: Dofs) -> None:
        self._comm = dofs.comm
        self._first = int(dofs.comm.starts(len(dofs.species))[dofs.comm.rank])
        self._nodes: Table | None = None  # the dof of each species, or -1
        self._blocks: Block | None = None
        if dofs.nodes is not None:
            free = np.flatnonzero(~dofs.is_dirichlet)
            is_shared = np.bincount(dofs.nodes[free]) > 1
            free = free[is_shared[dofs.nodes[free]]]
            self._nodes = np.full((np.count_nonzero(is_shared), dofs.count_species()), -1)
            self._nodes[(np.cumsum(is_shared) - 1)[dofs.nodes[free]], dofs.species[free]] = free

    def fitted(self, rows: Rows) -> tuple[float, Block, Flags]:
        """Return this rank's strongest coupling, the blocks of W, and the exchanging dofs."""
        assert self._nodes is not None
        flags = np.zeros(len(rows.starts) - 1, dtype=np.bool_)
        blocks = np.zeros((len(self._nodes), self._nodes.shape[1] ** 2))
        return _fit(*rows, self._first, self._nodes, blocks, flags), blocks, flags

    def rows(self, rows: Rows) -> Rows:
        """Fit W to a matrix, and return `W A`. That is the same object if W is the identity."""
        if self._nodes is None:
            return rows
        strength, blocks, _ = self.fitted(rows)
        if not self._comm.any(strength > _STIFF) and self._blocks is None:
            return rows
        self._blocks = blocks
        return rows._replace(values=self._times(blocks, rows.starts, rows.values))

    def load(self, load: Block, transposed: bool = False) -> Block:
        """Return `W f`, or `W^T f`."""
        if self._nodes is None or (blocks := self._blocks) is None:
            return load
        if transposed:
            count = self._nodes.shape[1]
            blocks = blocks.reshape(-1, count, count).mT.reshape(blocks.shape)
        starts = load.shape[1] * np.arange(len(load) + 1)
        return self._times(blocks, starts, np.ascontiguousarray(load).ravel()).reshape(load.shape)

    def _times(self, blocks: Block, starts: Longs, values: Reals) -> Reals:
        assert self._nodes is not None
        result = values.copy()
        _combine_rows(starts, values, self._nodes, blocks, result)
        return result


@helper
def _invert(block: Reals, m: int) -> bool:
    """Invert in place, with no exchange of rows, so that a species that is zero stays so."""
    for k in range(m):
        pivot = block[k * m + k]
        if not abs(pivot) > 0.0:
            return False
        block[k * m + k] = 1.0
        for j in range(m):
            block[k * m + j] /= pivot
        for i in range(m):
            multiple = block[i * m + k]
            if i != k:
                block[i * m + k] = 0.0
                for j in range(m):
                    block[i * m + j] -= multiple * block[k * m + j]
    return True


@kernel
def _fit(
    starts: ConstLongs,
    columns: ConstInts,
    values: ConstReals,
    first: int,
    nodes: Table,
    w: Block,
    is_exchanging: Flags,
) -> float:
    """Fill in W and the flags. Return the largest ratio of a coupling to a diagonal entry.

    A node keeps the identity if its rows differ in their patterns, or its block is singular.
    """
    m = nodes.shape[1]
    diagonal = np.empty(m)
    places = np.empty(m, np.int64)  # of the node's own columns in a row
    strength = 0.0
    for node in range(len(nodes)):
        block = w[node]
        lead = nodes[node].max()
        length = starts[lead + 1] - starts[lead]
        known = at(columns, starts[lead])
        for j in range(m):
            places[j] = -1
            for e in range(length if nodes[node, j] >= 0 else 0):
                places[j] = e if known[e] == first + nodes[node, j] else places[j]
        is_fit = True
        for i in range(m):
            row = nodes[node, i]
            block[i * m + i] = row < 0
            if row >= 0 and is_fit:
                is_fit = starts[row + 1] - starts[row] == length
                for e in range(length if is_fit else 0):
                    is_fit &= at(columns, starts[row])[e] == known[e]
                for j in range(m if is_fit else 0):
                    block[i * m + j] = values[starts[row] + places[j]] if places[j] >= 0 else 0.0
            diagonal[i] = abs(block[i * m + i])
            block[i * m + i] *= 1.0 + _SHIFT
        own = 0.0
        for i in range(m):
            for j in range(m):
                if i != j and block[i * m + j] != 0.0:
                    own = max(own, abs(block[i * m + j]) / min(diagonal[i], diagonal[j]))
        is_fit = is_fit and _invert(block, m)
        for i in range(m):
            is_fit = (
                is_fit and _LEAST_PIVOT < abs(block[i * m + i]) * diagonal[i] < 1 / _LEAST_PIVOT
            )
        for i in range(m):
            scale = block[i * m + i]
            if is_fit and abs(scale) * diagonal[i] > _EXCHANGING:
                is_exchanging[nodes[node, i]] = True
            for j in range(m):
                block[i * m + j] = block[i * m + j] / scale if is_fit else 1.0 * (i == j)
        strength = max(strength, own if is_fit else 0.0)
    return strength


@kernel
def _combine_rows(
    starts: ConstLongs, values: ConstReals, nodes: Table, w: Block, result: Reals
) -> None:
    """Put each node's block times its rows into `result`, which starts as a copy of the values."""
    m = nodes.shape[1]
    for node in range(len(nodes)):
        for i in range(m):
            row = nodes[node, i]
            if row < 0:
                continue
            target = result[starts[row] : starts[row + 1]]
            target[:] = 0.0
            for j in range(m):
                weight = w[node, i * m + j]
                if weight != 0.0:
                    source = values[starts[nodes[node, j]] : starts[nodes[node, j] + 1]]
                    for e in range(len(target)):
                        target[e] += weight * source[e]
