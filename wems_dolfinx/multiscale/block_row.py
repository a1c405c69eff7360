"""The kernels for one block row of the coarse matrix, `(A^T Phi_i)^T Phi`."""

from __future__ import annotations

import numpy as np

from ..kernels.arrays import Block, Ints, Longs, Reals
from ..kernels.jit import helper, long_kernel
from ..kernels.pointers import at, doubles_at
from ..kernels.rows import axpy, copy
from ..kernels.simd import gemm

CHUNK = 256  # rows that are gathered for one matrix product


@long_kernel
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


@long_kernel
def right_product(
    image: Block,
    place: Ints,
    near: Longs,
    starts: Longs,
    supports: Ints,
    addresses: Longs,
    widths: Longs,
    room: Reals,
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
        left = at(room, 0)
        right = at(room, CHUNK * m)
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
