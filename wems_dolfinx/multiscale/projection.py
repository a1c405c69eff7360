"""The Galerkin matrix Phi^T A Phi. Each neighborhood i gives one block row, `(A^T Phi_i)^T Phi`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Block, Ints, Longs, Reals, address, joined, offsets, ranges
from ..linalg.jit import helper, kernel
from ..linalg.multigrid import CoarseSystem
from ..linalg.numba_internals import at, doubles_at, gemm
from ..linalg.prolongation import WIDTH
from ..linalg.redistribution import Rows
from ..linalg.short_rows import CHUNK, axpy, copy
from .basis import Basis
from .neighborhoods import Neighborhood
from .overlap import nodes_over_any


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


def coarse_system(basis: Basis, rows: Rows) -> CoarseSystem:
    """Return the coarse matrix with all that multigrid needs to coarsen it.

    That is the best fit of each neighborhood's basis to its weight, and to that times a coordinate.
    """
    partition = basis.partition
    grid = partition.cover.overlap.grid
    starts = basis.starts()
    functions = np.zeros((starts[-1], WIDTH))
    for first, (each, block) in zip(starts, basis.blocks.items(), strict=False):
        weights = basis.system.row_sizes(each) * partition.weights(each)
        points = np.column_stack(
            [np.ones(len(block)), partition.positions[partition.support(each)]]
        )
        functions[first : first + block.shape[1], : points.shape[1]] = (block.T * weights) @ points
    centers = np.array([each.center for each in basis.blocks]).reshape(-1, grid.dimension)
    species = np.zeros(len(centers), np.int32)
    return CoarseSystem(rows, functions, starts, species, centers + 0.5, np.array(grid.nodes))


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
    matrix = sparse.indptr, sparse.indices, sparse.data, *cliques, *cliques.of_dofs(size)
    shape = np.array(cover.overlap.grid.nodes)
    place = np.full(size, -1, dtype=np.int32)
    workspace = np.empty(2 * CHUNK * widths.max(initial=0))

    def block_row(each: Neighborhood) -> tuple[Longs, Block]:
        reached, image = left_product(*matrix, partition.support(each), basis.blocks[each], place)
        over = np.unique(nodes_over_any(partition.positions, reached, shape))
        near = np.minimum(np.searchsorted(cover.nodes, over), len(widths) - 1)
        near = near[cover.nodes[near] == over]  # the others lie over Dirichlet dofs alone
        supports = partition.starts, partition.dofs
        result = right_product(image, place, near, *supports, addresses, widths, workspace)
        place[reached] = -1
        return result

    return list(map(block_row, cover.neighborhoods))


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

    comm.wait_asleep()
    answers = comm.alltoall([[answer(r) for r in rs] for rs in comm.alltoall(requests)])
    for rank_places, blocks in zip(asked, answers, strict=True):
        bases.update(zip(rank_places, blocks, strict=True))
    return bases


@kernel
def left_product(
    indptr: Ints,
    indices: Ints,
    data: Reals,
    starts: Longs,
    members: Ints,
    value_starts: Longs,
    values: Reals,
    clique_starts: Ints,
    cliques_of: Ints,
    support: Ints,
    block: Block,
    place: Ints,
) -> tuple[Ints, Block]:
    """Return the dofs at which `A^T block` is not zero, and its rows there.

    `place` comes all -1, and is left with the row of each of those dofs. The support is first.
    """
    n, m = block.shape
    touched = np.empty(len(value_starts), np.int32)
    found = 0
    bound = n
    for j in range(n):
        dof = support[j]
        place[support[j]] = j
        bound += indptr[dof + 1] - indptr[dof]
        for c in cliques_of[clique_starts[dof] : clique_starts[dof + 1]]:
            new = True
            for i in range(found):
                new &= touched[i] != c
            if new:
                touched[found] = c
                found = found + 1
                bound += starts[c + 1] - starts[c]
    reached = np.empty(bound, np.int32)
    count = n
    for j in range(n):
        reached[j] = support[j]
        for e in range(np.uint32(indptr[support[j]]), np.uint32(indptr[support[j] + 1])):
            if place[np.uint32(indices[e])] < 0:
                place[indices[e]] = count
                reached[count] = indices[e]
                count += 1
    for c in touched[:found]:
        for dof in members[starts[c] : starts[c + 1]]:
            if place[dof] < 0:
                place[dof] = count
                reached[count] = dof
                count += 1

    image = np.zeros((count, m))
    for j in range(n):
        for e in range(np.uint32(indptr[support[j]]), np.uint32(indptr[support[j] + 1])):
            target = at(image, at(place, at(indices, e)[0])[0] * m)
            axpy(at(data, e)[0], at(block, j * m), target, m)
    for c in touched[: found if m else 0]:
        size = starts[c + 1] - starts[c]
        dofs = at(members, starts[c])
        rows = 0
        left = np.empty((size, size))
        right = np.empty((size, m))
        product = np.empty((size, m))
        for i in range(size):
            if place[dofs[i]] < n:
                copy(at(values, value_starts[c] + i * size), at(left, rows * size), size)
                copy(at(block, place[dofs[i]] * m), at(right, rows * m), m)
                rows += 1
        _transposed_product(left, right, rows, product)
        for i in range(size):
            axpy(1.0, at(product, i * m), at(image, place[dofs[i]] * m), m)
    return reached[:count], image


@helper
def _transposed_product(left: Block, right: Block, rows: int, product: Block) -> None:
    """Set `product` to `left[:rows].T @ right[:rows]`. As arguments, the arrays stay alive."""
    n, m = product.shape
    gemm(True, (n, m, rows), 1.0, (at(left, 0), n), (at(right, 0), m), 0.0, (at(product, 0), m))


@kernel
def right_product(
    image: Block,
    place: Ints,
    near: Longs,
    starts: Longs,
    supports: Ints,
    addresses: Longs,
    widths: Longs,
    workspace: Reals,
) -> tuple[Longs, Block]:
    """Return those of the nodes `near` whose bases meet the image, and `image^T` times them."""
    m = image.shape[1]
    neighbors = np.empty(len(near), np.int64)
    found = 0
    length = 0
    for node in near:
        for e in range(starts[node], starts[node + 1]):
            if place[supports[e]] >= 0:
                neighbors[found] = node
                found = found + 1
                length = length + widths[node]
                break
    result = np.zeros((m, length))
    column = 0
    for j in range(found):
        other = neighbors[j]
        rows = 0
        width = widths[other]
        left = at(workspace, 0)
        right = at(workspace, CHUNK * m)
        target = at(result, column)
        if m * width == 0:
            continue
        count = starts[other + 1] - starts[other]
        dofs = at(supports, starts[other])
        basis = doubles_at(addresses[other], count * width)
        for e in range(count):
            row = at(place, dofs[e])[0]
            if row >= 0:
                copy(at(image, row * m), at(left, rows * m), m)
                copy(at(basis, e * width), at(right, rows * width), width)
                rows += 1
            if rows == CHUNK or (rows > 0 and e == count - 1):
                gemm(True, (m, width, rows), 1.0, (left, m), (right, width), 1.0, (target, length))
                rows = 0
        column += width
    return neighbors[:found], result
