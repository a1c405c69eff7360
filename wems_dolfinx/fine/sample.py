"""A random sample of a mesh's cells that is the same on any partition."""

from __future__ import annotations

import numpy as np
from dolfinx import mesh

from ..kernels.arrays import ConstInts, ConstReals, Flags, Ints
from ..kernels.jit import kernel


def sample_cells(domain: mesh.Mesh, count: int) -> Ints:
    """Return this rank's owned cells among about `count` of the mesh, or all if it has fewer."""
    cells = domain.topology.index_map(domain.topology.dim)
    if cells.size_global <= count:
        return np.arange(cells.size_local, dtype=np.int32)
    nodes = np.ascontiguousarray(domain.geometry.dofmaps[0][: cells.size_local])
    drawn = _drawn(
        domain.geometry.x.ravel(), nodes.ravel(), nodes.shape[1], count / cells.size_global
    )
    return np.flatnonzero(drawn).astype(np.int32)


@kernel
def _drawn(x: ConstReals, nodes: ConstInts, width: int, share: float) -> Flags:
    """Flag about that share of the cells, by a hash of the coordinates of their nodes."""
    bits, hashes = x.view(np.uint64), np.empty(len(x) // 3, np.uint64)
    for node in range(len(hashes)):
        digest = np.uint64(1)
        for j in range(5):
            digest ^= bits[3 * node + j % 3] ^ (digest >> np.uint64(31))
            digest *= np.uint64(0x9E3779B97F4A7C15)
        hashes[node] = digest
    flags = np.empty(len(nodes) // width, np.bool_)
    for cell in range(len(flags)):
        digest = np.uint64(0)
        for j in range(cell * width, (cell + 1) * width):
            digest += hashes[np.uint32(nodes[j])]
        flags[cell] = (digest >> np.uint64(11)) < share * 2.0**53
    return flags
