"""The Galerkin projection Phi^T A Phi, as dense products over the entities of the coarse grid."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..kernels.arrays import Block, Flags, Ints, Longs, Reals, Table, joined, offsets
from ..kernels.jit import kernel
from ..kernels.simd import LANES, at, axpy, clear, copy, fma, gemm, load, spread, store
from ..parallel.sparse_rows import Rows
from .basis import Basis

_CHUNK = 512  # rows of an entity that are multiplied together

# Columns of the table of nodes.
_WIDTH, _RESULT, _LENGTH = range(3)


class _Request(NamedTuple):
    node: int
    dofs: Ints


class Projection:
    """This rank's rows of the coarse matrix of one fine matrix, kept as a block for each node."""

    def __init__(self, basis: Basis, matrix: csr_array) -> None:
        self._basis, self._matrix = basis, matrix
        cover = basis.cover
        overlap, entity_starts = cover.overlap, cover.overlap.entity_starts
        self._entity_of = np.full(overlap.dof_count, -1, dtype=np.int32)
        self._entity_of[: overlap.free_count] = np.repeat(
            np.arange(len(entity_starts) - 1), np.diff(entity_starts)
        )
        starts, columns = _adjacent_entities(
            matrix.indptr, matrix.indices, entity_starts, self._entity_of
        )
        adjacent = csr_array(
            (np.ones(len(columns)), columns, starts), (len(entity_starts) - 1,) * 2
        )
        self._neighbors = cover.supports @ adjacent @ cover.supports.T
        self._neighbors.sort_indices()
        self._places = np.searchsorted(cover.nodes, [each.node for each in cover.neighborhoods])
        self._revisions = np.full(len(self._places), -1)
        self._blocks: dict[int, Block] = {}

    def rows(self) -> Rows:
        """Return the rows, with global columns. Collective.

        Only the blocks that involve a changed neighborhood, of any rank, are computed again.
        """
        cover, places = self._basis.cover, self._places
        overlap = cover.overlap
        sizes = np.diff(self._basis.starts())
        known = np.zeros((2, len(overlap.owner)), dtype=np.int64)
        known[0, cover.nodes[places]] = sizes
        revisions = np.array(list(self._basis.revisions.values()), dtype=np.int64)
        known[1, cover.nodes[places]] = revisions != self._revisions
        self._revisions = revisions
        widths, renewed = overlap.comm.sum(known)
        by_rank = np.argsort(overlap.owner, kind="stable")
        first = np.empty_like(widths)
        first[by_rank] = offsets(widths[by_rank])[:-1]
        widths, first = widths[cover.nodes], first[cover.nodes]

        neighbors = self._neighbors
        outdated = places[(neighbors @ renewed[cover.nodes])[places] > 0]
        self._compute(outdated, widths)

        columns = []
        for place in places:
            others = neighbors.indices[neighbors.indptr[place] : neighbors.indptr[place + 1]]
            columns.append(_tiled_columns(first[others], widths[others], widths[place]))
        blocks = [self._blocks[place] for place in places]
        starts = offsets(np.repeat(np.array([b.shape[1] for b in blocks], dtype=np.int64), sizes))
        values = joined([block.ravel() for block in blocks], np.float64)
        for place, block, start in zip(places, blocks, starts[offsets(sizes)], strict=False):
            self._blocks[place] = values[start : start + block.size].reshape(block.shape)
        return Rows(starts, joined(columns, np.int32), values)

    def _compute(self, targets: Longs, widths: Longs) -> None:
        cover, neighbors, matrix = self._basis.cover, self._neighbors, self._matrix
        entity_starts = cover.overlap.entity_starts
        bases = self._bases(np.unique(neighbors[targets].indices))

        # Where a neighbor's columns start within a node's block.
        ends = offsets(widths[neighbors.indices])
        columns = ends[:-1] - np.repeat(ends[neighbors.indptr[:-1]], np.diff(neighbors.indptr))
        nodes = np.zeros((len(widths), 3), dtype=np.int64)
        nodes[:, _WIDTH], nodes[:, _LENGTH] = widths, np.diff(ends[neighbors.indptr])
        for place in targets:
            self._blocks[place] = np.zeros((widths[place], nodes[place, _LENGTH]))
            nodes[place, _RESULT] = self._blocks[place].ctypes.data

        # For each entity and node over it, the address of that entity's rows of the node's basis.
        supports = cover.supports
        base = np.zeros(len(widths), dtype=np.int64)
        base[list(bases)] = [block.ctypes.data for block in bases.values()]
        node = np.repeat(np.arange(len(widths)), np.diff(supports.indptr))
        rows = offsets(np.diff(entity_starts)[supports.indices])
        addresses = base[node] + 8 * widths[node] * (rows[:-1] - rows[supports.indptr[node]])
        by_piece = np.argsort(supports.indices, kind="stable")
        over_starts = offsets(np.bincount(supports.indices, minlength=len(entity_starts) - 1))
        _project(
            matrix.indptr,
            matrix.indices,
            matrix.data,
            entity_starts,
            self._entity_of,
            over_starts,
            np.column_stack([node, addresses])[by_piece],
            nodes,
            neighbors.indptr.astype(np.int64),
            neighbors.indices.astype(np.int64),
            columns,
        )

    def _bases(self, places: Longs) -> dict[int, Block]:
        """Return the bases of the nodes at their overlap dofs, asking other ranks for theirs."""
        cover = self._basis.cover
        overlap, comm = cover.overlap, cover.overlap.comm
        mine = {each.node: each for each in cover.neighborhoods}
        bases = dict(zip(self._places, self._basis.blocks.values(), strict=True))
        asked: list[list[int]] = [[] for _ in range(comm.size)]
        for place in places:
            if place not in bases:
                asked[overlap.owner[cover.nodes[place]]].append(place)
        dofs = overlap.numbering.dofs
        requests = [[_Request(cover.nodes[p], dofs[cover.support(p)]) for p in ps] for ps in asked]

        def answer(request: _Request) -> Block:
            each = mine[request.node]
            rows = np.searchsorted(each.unknowns, overlap.numbering[request.dofs])
            return self._basis.blocks[each][rows]

        comm.barrier()
        answers = comm.alltoall([[answer(r) for r in rs] for rs in comm.alltoall(requests)])
        for rank_places, blocks in zip(asked, answers, strict=True):
            bases.update(zip(rank_places, blocks, strict=True))
        return bases


@kernel
def _tiled_columns(first: Longs, widths: Longs, rows: int) -> Ints:
    length = widths.sum()
    columns = np.empty(rows * length, np.int32)
    count = 0
    for _ in range(rows):
        for j in range(len(first)):
            for c in range(widths[j]):
                columns[count + c] = first[j] + c
            count += widths[j]
    return columns


@kernel
def _adjacent_entities(
    indptr: Ints, indices: Ints, entity_starts: Longs, entity_of: Ints
) -> tuple[Longs, Ints]:
    """Return, as compressed rows, the entities to which the rows of each entity are coupled."""
    count = len(entity_starts) - 1
    starts, columns = np.zeros(count + 1, np.int64), np.empty(len(indices), np.int32)
    seen = np.full(count + 1, -1, np.int32)
    found = 0
    for entity in range(count):
        for e in range(
            np.uint32(indptr[entity_starts[entity]]), np.uint32(indptr[entity_starts[entity + 1]])
        ):
            other = entity_of[np.uint32(indices[e])]
            if other >= 0 and seen[other] != entity:
                seen[other], columns[found] = entity, other
                found += 1
        starts[entity + 1] = found
    return starts, columns[:found].copy()


@kernel
def _row_groups(
    indptr: Ints,
    indices: Ints,
    entity_of: Ints,
    over_starts: Longs,
    over: Table,
    start: int,
    stop: int,
    own: Flags,
    rows: Ints,
) -> int:
    """Sort rows of one entity into `rows`: first those that only meet the entity's own nodes.

    Returns how many do. On a grid that cuts cells they are most, and their product is narrow.
    """
    entity, narrow, wide = entity_of[start], 0, stop - start
    for o in range(over_starts[entity], over_starts[entity + 1]):
        own[over[o, 0]] = True
    for row in range(start, stop):
        inside = True
        for e in range(np.uint32(indptr[row]), np.uint32(indptr[row + 1])):
            other = entity_of[np.uint32(indices[e])]
            if other != entity and other >= 0:
                for o in range(over_starts[other], over_starts[other + 1]):
                    inside &= own[over[o, 0]]
                if not inside:
                    break
        if inside:
            rows[narrow] = row
            narrow += 1
        else:
            wide -= 1
            rows[wide] = row
    for o in range(over_starts[entity], over_starts[entity + 1]):
        own[over[o, 0]] = False
    return narrow


@kernel
def _project(
    indptr: Ints,
    indices: Ints,
    data: Reals,
    entity_starts: Longs,
    entity_of: Ints,
    over_starts: Longs,
    over: Table,
    nodes: Table,
    neighbor_starts: Longs,
    neighbors: Longs,
    neighbor_columns: Longs,
) -> None:
    """Add Phi^T A Phi to the blocks of the nodes that have a result address.

    `over` lists, by entity, pairs (node, address of the entity's rows of that node's basis).
    """
    local, column = np.full(len(entity_of), -1, np.int32), np.full(len(nodes), -1, np.int64)
    dofs, met = np.empty(len(entity_of), np.int32), np.empty(len(nodes), np.int64)
    own, seen = np.zeros(len(nodes), np.bool_), np.zeros(len(entity_starts), np.bool_)
    sorted_rows, buffer = np.empty(_CHUNK, np.int32), np.empty(0)
    for entity in range(len(entity_starts) - 1):
        wanted = False
        for o in range(over_starts[entity], over_starts[entity + 1]):
            wanted |= nodes[over[o, 0], _RESULT] != 0
        length = entity_starts[entity + 1] - entity_starts[entity]
        chunks = (length + _CHUNK - 1) // _CHUNK if wanted else 0
        for half in range(2 * chunks):
            start = entity_starts[entity] + length * (half // 2) // chunks
            stop = entity_starts[entity] + length * (half // 2 + 1) // chunks
            if half % 2 == 0:
                narrow = _row_groups(
                    indptr, indices, entity_of, over_starts, over, start, stop, own, sorted_rows
                )
            rows = sorted_rows[narrow : stop - start] if half % 2 else sorted_rows[:narrow]
            if not len(rows):
                continue

            # Number the dofs that the rows meet, and their nodes. The rows' own come first.
            count = len(rows)
            for j in range(count):
                local[rows[j]], dofs[j] = j, rows[j]
            for row in rows:
                for e in range(np.uint32(indptr[row]), np.uint32(indptr[row + 1])):
                    dof = np.uint32(indices[e])
                    if local[dof] < 0:
                        local[dof], dofs[count] = count, dof
                        count += 1
            width = found = left = 0
            for j in range(count):
                other = entity_of[dofs[j]]
                if other >= 0 and not seen[other]:
                    seen[other] = True
                    for o in range(over_starts[other], over_starts[other + 1]):
                        if column[over[o, 0]] < 0:
                            column[over[o, 0]], met[found] = width, over[o, 0]
                            width += nodes[over[o, 0], _WIDTH]
                            found += 1
                    left = width if j == 0 else left
            if (count + len(rows) + left) * width > len(buffer):
                buffer = np.empty(2 * (count + len(rows) + left) * width)
            basis, image = at(buffer, 0), at(buffer, count * width)
            product = at(image, len(rows) * width)

            for j in range(count):
                other, line = entity_of[dofs[j]], at(basis, j * width)
                if other != entity or left < width:
                    clear(line, width)
                if other >= 0:
                    seen[other] = False
                    for o in range(over_starts[other], over_starts[other + 1]):
                        m = nodes[over[o, 0], _WIDTH]
                        source = at(over[o, 1], (dofs[j] - entity_starts[other]) * m)
                        copy(source, at(line, column[over[o, 0]]), m)
            for j in range(len(rows)):
                for c in range(0, width, 2 * LANES):
                    low = high = spread(0.0)
                    for e in range(indptr[rows[j]], indptr[rows[j] + 1]):
                        value = spread(at(data, e)[0])
                        source = at(basis, at(local, at(indices, e)[0])[0] * width + c)
                        low = fma(value, load(source, width - c), low)
                        high = fma(value, load(at(source, LANES), width - c - LANES), high)
                    store(at(image, j * width + c), low, width - c)
                    store(at(image, j * width + c + LANES), high, width - c - LANES)
            if left:
                shape = left, width, len(rows)
                gemm(True, shape, 1.0, (basis, width), (image, width), 0.0, (product, width))

            for o in range(over_starts[entity], over_starts[entity + 1]):
                node = over[o, 0]
                if not nodes[node, _RESULT]:
                    continue
                for n in range(neighbor_starts[node], neighbor_starts[node + 1]):
                    if column[neighbors[n]] >= 0:
                        for i in range(nodes[node, _WIDTH]):
                            source = at(product, (column[node] + i) * width + column[neighbors[n]])
                            target = at(
                                nodes[node, _RESULT], i * nodes[node, _LENGTH] + neighbor_columns[n]
                            )
                            axpy(1.0, source, target, nodes[neighbors[n], _WIDTH])
            for j in range(count):
                local[dofs[j]] = -1
            for j in range(found):
                column[met[j]] = -1
