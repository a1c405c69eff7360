"""The Galerkin projection Phi^T A Phi, one block row for each neighborhood."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..geometry.hats import nodes_over_any
from ..geometry.neighborhoods import Neighborhood
from ..kernels.arrays import Block, Ints, Longs, joined, offsets, ranges
from ..kernels.indexing import address
from ..kernels.threads import Scratch, in_threads
from ..parallel.sparse_rows import Rows
from .basis import Basis
from .block_row import CHUNK, left_product, right_product


class _Request(NamedTuple):
    node: int
    dofs: Ints


def project(basis: Basis) -> Rows:
    """Return this rank's rows of the coarse matrix, with global columns. Collective."""
    cover = basis.system.cover
    owner = cover.overlap.owner
    widths = np.zeros(len(owner), dtype=np.int64)
    widths[[each.node for each in cover.neighborhoods]] = np.diff(basis.starts())
    widths = cover.overlap.comm.sum(widths)
    by_rank = np.argsort(owner, kind="stable")
    first = np.empty_like(widths)
    first[by_rank] = offsets(widths[by_rank])[:-1]
    widths = widths[cover.nodes]
    first = first[cover.nodes]

    lengths = []
    columns = []
    values = []
    for near, block in _block_rows(basis, widths):
        lengths.append(np.full(len(block), block.shape[1]))
        columns.append(np.tile(ranges(first[near], widths[near]).astype(np.int32), len(block)))
        values.append(block.ravel())
    starts = offsets(joined(lengths, np.int64))
    return Rows(starts, joined(columns, np.int32), joined(values, np.float64))


def _block_rows(basis: Basis, widths: Longs) -> list[tuple[Longs, Block]]:
    """Return for each neighborhood the places of the nodes that it is coupled to, and its rows."""
    partition = basis.partition
    cover = partition.cover
    sparse = basis.system.matrix.sparse
    cliques = basis.system.matrix.cliques
    size = sparse.shape[0]
    bases = _bases(basis)  # keeps alive what the addresses point to
    addresses = np.zeros(len(widths), dtype=np.int64)
    addresses[list(bases)] = [address(block) for block in bases.values()]
    members = (np.ones(len(cliques.dofs), np.bool_), cliques.dofs, cliques.starts)
    cliques_of = csr_array(members, shape=(len(cliques.starts) - 1, size)).tocsc()
    incidence = cliques_of.indptr.astype(np.int32), cliques_of.indices.astype(np.int32)
    matrix = sparse.indptr, sparse.indices, sparse.data, *cliques, *incidence
    shape = np.array(cover.overlap.grid.nodes)
    widest = widths.max(initial=0)
    scratch = Scratch(lambda: (np.full(size, -1, dtype=np.int32), np.empty(2 * CHUNK * widest)))

    def block_row(each: Neighborhood) -> tuple[Longs, Block]:
        place, room = scratch()
        reached, image = left_product(*matrix, partition.support(each), basis.blocks[each], place)
        over = np.unique(nodes_over_any(partition.positions, reached, shape))
        near = np.minimum(np.searchsorted(cover.nodes, over), len(widths) - 1)
        near = near[cover.nodes[near] == over]  # the others lie over Dirichlet dofs alone
        supports = partition.starts, partition.dofs
        result = right_product(image, place, near, *supports, addresses, widths, room)
        place[reached] = -1
        return result

    work = widest * np.diff(partition.starts).max(initial=0) * len(shape) ** 3
    return in_threads(block_row, cover.neighborhoods, work)


def _bases(basis: Basis) -> dict[int, Block]:
    """Return the bases of the nodes at this rank's dofs, asking other ranks for theirs."""
    partition = basis.partition
    cover = partition.cover
    comm = basis.system.comm
    dofs = basis.system.halo.dofs
    mine = {each.node: each for each in cover.neighborhoods}
    bases = {place: basis.blocks[each] for each, place in partition.places.items()}
    asked: list[list[int]] = [[] for _ in range(comm.size)]
    for place, node in enumerate(cover.nodes):
        if place not in bases and len(partition.support_at(place)):
            asked[cover.overlap.owner[node]].append(place)
    requests = [
        [_Request(cover.nodes[p], dofs[partition.support_at(p)]) for p in ps] for ps in asked
    ]

    def answer(request: _Request) -> Block:
        each = mine[request.node]
        own = dofs[partition.support(each)]
        order = np.argsort(own)
        return basis.blocks[each][order[np.searchsorted(own, request.dofs, sorter=order)]]

    comm.barrier()
    answers = comm.alltoall([[answer(r) for r in rs] for rs in comm.alltoall(requests)])
    for rank_places, blocks in zip(asked, answers, strict=True):
        bases.update(zip(rank_places, blocks, strict=True))
    return bases
