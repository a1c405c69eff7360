"""Random samples of a mesh's cells that are the same on any partition."""

from __future__ import annotations

import numpy as np

from ..kernels.arrays import ConstInts, ConstReals, Ints, Longs
from ..kernels.jit import kernel

LOTS = 2**31


def draw_lots(x: np.ndarray, nodes: np.ndarray) -> Ints:
    """Return a number below `LOTS` for each cell: a hash of the coordinates of its nodes."""
    lots = np.empty(len(nodes), np.int32)
    _draw(x.ravel(), nodes.ravel(), nodes.shape[1], np.empty(len(x), np.int64), lots)
    return lots


@kernel
def _draw(x: ConstReals, nodes: ConstInts, width: int, room: Longs, lots: Ints) -> None:
    bits = x.view(np.uint64)
    hashes = room.view(np.uint64)
    for node in range(len(hashes)):
        digest = np.uint64(1)
        for j in range(5):
            digest ^= bits[3 * node + j % 3] ^ (digest >> np.uint64(31))
            digest *= np.uint64(0x9E3779B97F4A7C15)
        hashes[node] = digest
    for cell in range(len(lots)):
        digest = np.uint64(0)
        for j in range(cell * width, (cell + 1) * width):
            digest += hashes[np.uint32(nodes[j])]
        lots[cell] = digest >> np.uint64(33)
