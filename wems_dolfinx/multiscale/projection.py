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
from ..kernels.versions import new_version
from ..parallel.matrix import Matrix
from ..parallel.sparse_rows import Rows
from .basis import Basis
from .block_row import CHUNK, left_product, right_product


class _Request(NamedTuple):
    node: int
    dofs: Ints


class Projection:
    """This rank's rows of the coarse matrix of a basis."""

    def __init__(self, basis: Basis) -> None:
        self._basis = basis
        self._version = 0  # the blocks of the basis that are older than this have been projected
        # For each neighborhood: the places of the nodes that it is coupled to, and its rows.
        self._neighbors: dict[Neighborhood, Longs] = {}
        self._blocks: dict[Neighborhood, Block] = {}

    def rows(self) -> Rows:
        """Return the rows, with global columns. Collective.

        Only the blocks that involve a changed neighborhood, of any rank, are computed again. That
        makes a solve after a local change cheaper.
        """
        basis = self._basis
        cover = basis.system.cover
        owner = cover.overlap.owner
        sizes = np.diff(basis.starts())
        nodes = [each.node for each in cover.neighborhoods]
        known = np.zeros((2, len(owner)), dtype=np.int64)
        known[0, nodes] = sizes
        known[1, nodes] = [basis.versions[each] > self._version for each in cover.neighborhoods]
        widths, renewed = cover.overlap.comm.sum(known)
        by_rank = np.argsort(owner, kind="stable")
        first = np.empty_like(widths)
        first[by_rank] = offsets(widths[by_rank])[:-1]
        widths = widths[cover.nodes]
        first = first[cover.nodes]
        renewed = renewed[cover.nodes]

        everyone = np.arange(len(widths))
        outdated = [
            each
            for each, place in basis.partition.places.items()
            if renewed[place] or renewed[self._neighbors[each]].any()
        ]
        needed = [self._neighbors[each] for each in outdated if each in self._neighbors]
        places = np.unique(joined(needed, np.int64)) if len(needed) == len(outdated) else everyone
        self._compute(basis.system.matrix, outdated, self._bases(places), widths)
        self._version = new_version()

        columns = [
            np.tile(ranges(first[near], widths[near]).astype(np.int32), size)
            for near, size in zip(map(self._neighbors.get, cover.neighborhoods), sizes, strict=True)
        ]
        blocks = [self._blocks[each] for each in cover.neighborhoods]
        starts = offsets(np.repeat(np.array([b.shape[1] for b in blocks], dtype=np.int64), sizes))
        values = joined([block.ravel() for block in blocks], np.float64)
        for each, block, start in zip(
            cover.neighborhoods, blocks, starts[offsets(sizes)], strict=False
        ):
            self._blocks[each] = values[start : start + block.size].reshape(block.shape)
        return Rows(starts, joined(columns, np.int32), values)

    def _compute(
        self, matrix: Matrix, targets: list[Neighborhood], bases: dict[int, Block], widths: Longs
    ) -> None:
        partition = self._basis.partition
        sparse = matrix.sparse
        cliques = matrix.cliques
        size = sparse.shape[0]
        cover = partition.cover
        addresses = np.zeros(len(widths), dtype=np.int64)
        addresses[list(bases)] = [address(block) for block in bases.values()]
        members = (np.ones(len(cliques.dofs), np.bool_), cliques.dofs, cliques.starts)
        cliques_of = csr_array(members, shape=(len(cliques.starts) - 1, size)).tocsc()
        incidence = cliques_of.indptr.astype(np.int32), cliques_of.indices.astype(np.int32)
        shape = np.array(cover.overlap.grid.nodes)
        widest = widths.max(initial=0)
        scratch = Scratch(lambda: (np.full(size, -1, dtype=np.int32), np.empty(2 * CHUNK * widest)))

        def project(each: Neighborhood) -> None:
            place, room = scratch()
            support = partition.support(each)
            block = self._basis.blocks[each]
            arrays = sparse.indptr, sparse.indices, sparse.data, *cliques, *incidence
            reached, image = left_product(*arrays, support, block, place)
            over = np.unique(nodes_over_any(partition.positions, reached, shape))
            near = np.minimum(np.searchsorted(cover.nodes, over), len(widths) - 1)
            near = near[cover.nodes[near] == over]  # the others lie over Dirichlet dofs alone
            self._neighbors[each], self._blocks[each] = right_product(
                image, place, near, partition.starts, partition.dofs, addresses, widths, room
            )
            place[reached] = -1

        in_threads(
            project, targets, widest * np.diff(partition.starts).max(initial=0) * len(shape) ** 3
        )

    def _bases(self, places: Longs) -> dict[int, Block]:
        """Return the bases of the nodes at this rank's dofs, asking other ranks for theirs."""
        basis = self._basis
        partition = self._basis.partition
        cover = partition.cover
        comm = basis.system.comm
        dofs = basis.system.halo.dofs
        mine = {each.node: each for each in cover.neighborhoods}
        bases = {place: basis.blocks[each] for each, place in partition.places.items()}
        asked: list[list[int]] = [[] for _ in range(comm.size)]
        for place in places.tolist():
            if place not in bases and len(partition.support_at(place)):
                asked[cover.overlap.owner[cover.nodes[place]]].append(place)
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
