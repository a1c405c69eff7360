"""The inner loops of the assembly: gather an entity's data, call FFCx's kernel, and add it up."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from ..kernels.arrays import ConstInts, ConstLongs, ConstReals, Ints, Reals, Table
from ..kernels.jit import inline, long_kernel
from ..kernels.pointers import Pointer, at, doubles_at, ints_at, operation
from ..kernels.simd import LANES

_VALUES, _VALUE_COUNT, _DOFS, _CELLS, _WIDTH, _BLOCK = range(6)  # the table of the coefficients


@operation
def _tabulate(_: Any, address: Any, arrays: Any) -> Any:
    """Call a UFCx kernel with the data of six arrays."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = [
            context.make_array(kind)(context, builder, builder.extract_value(values[1], j)).data
            for j, kind in enumerate(arrays)
        ]
        pointers.append(ir.Constant(pointers[0].type, None))
        prototype = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(values[0], prototype.as_pointer()), pointers)
        return context.get_dummy_value()

    return types.void(types.int64, arrays), emit


@inline
def _aligned(count: int) -> Reals:
    """Return zeros that start where a wide kernel's vectors must."""
    room = np.zeros(count + LANES)
    first = (LANES - np.int64(room.ctypes.data) // 8 % LANES) % LANES
    return room[first : first + count]


@inline
def _gather_points(x: ConstReals, nodes: Pointer, corners: int, to: Pointer, lanes: int) -> None:
    for j in range(corners):
        source = at(x, 3 * nodes[j])
        target = at(to, 3 * j * lanes)
        target[0] = source[0]
        target[lanes] = source[1]
        target[2 * lanes] = source[2]


@inline
def _gather_weights(functions: Table, cell: int, target: Pointer, lanes: int, other: int) -> None:
    """Each function takes room for one more cell if `other` is 1, or after one if it is -1."""
    for f in range(len(functions)):
        row = at(functions, 6 * f)
        count = row[_WIDTH]
        block = row[_BLOCK]
        j = 0
        target = at(target, count * block * (other < 0))
        own = at(ints_at(row[_DOFS], row[_CELLS] * count), cell * count)
        while j < count:
            source = at(doubles_at(row[_VALUES], row[_VALUE_COUNT]), own[j] * block)
            c = 0
            while c < block:
                target[c * lanes] = source[c]
                c = c + 1
            target = at(target, block * lanes)
            j = j + 1
        target = at(target, count * block * (other > 0))


@inline
def _scatter(
    tensor: Pointer,
    lanes: int,
    dofs: Pointer,
    n: int,
    first: int,
    stop: int,
    starts: ConstLongs,
    columns: ConstInts,
    values: Reals,
    place: Ints,
) -> None:
    """Add an element's vector, or with a pattern its matrix, to the rows `first` to `stop`."""
    for i in range(n):
        if not first <= dofs[i] < stop:
            continue
        if not len(starts):
            at(values, dofs[i] - first)[0] += tensor[i * lanes]
            continue
        bounds = at(starts, dofs[i] - first)
        known = at(columns, bounds[0])
        entries = at(values, bounds[0])
        j = 0
        while j < bounds[1] - bounds[0]:
            at(place, known[j])[0] = j
            j = j + 1
        row = at(tensor, i * n * lanes)
        j = 0
        while j < n:
            entries[at(place, dofs[j])[0]] += row[j * lanes]
            j += 1


@long_kernel
def loop(
    address: int,
    lanes: int,
    entities: ConstInts,
    width: int,
    x: ConstReals,
    nodes: ConstInts,
    corners: int,
    functions: Table,
    constants: Reals,
    dofmap: ConstInts,
    n: int,
    stride: int,
    first: int,
    stop: int,
    starts: ConstLongs,
    columns: ConstInts,
    values: Reals,
    place: Ints,
) -> None:
    """Tabulate `lanes` entities at a time. Their numbers are interleaved in the kernel's arrays."""
    total = 0
    for f in range(len(functions)):
        total += functions[f, _WIDTH] * functions[f, _BLOCK]
    tensor = _aligned(lanes * (n * n if len(starts) else n))
    weights = _aligned(lanes * total)
    points = _aligned(lanes * 3 * corners)
    spread = _aligned(lanes * len(constants))
    for j in range(len(spread)):
        spread[j] = constants[j // lanes]
    side = np.zeros(1, np.int32)
    turns = np.zeros(1, np.uint8)
    arguments = tensor, weights, spread, points, side, turns
    batch = np.empty(lanes, np.int64)
    entity = 0
    while entity < len(entities):
        count = 0
        while count < lanes and entity < len(entities):
            cell = at(entities, entity)[0]
            side[0] = at(entities, entity)[width - 1]
            entity += width
            dofs = at(dofmap, cell * stride)
            wanted = False
            i = 0
            while i < n and not wanted:
                wanted = first <= dofs[i] < stop
                i = i + 1
            if wanted:
                _gather_points(x, at(nodes, cell * corners), corners, at(points, count), lanes)
                _gather_weights(functions, cell, at(weights, count), lanes, 0)
                at(batch, count)[0] = cell
                count += 1
        if not count:
            break
        tensor[:] = 0.0
        _tabulate(address, arguments)
        for lane in range(count):
            dofs = at(dofmap, at(batch, lane)[0] * stride)
            _scatter(at(tensor, lane), lanes, dofs, n, first, stop, starts, columns, values, place)


@long_kernel
def pair_loop(
    address: int,
    entities: ConstInts,
    facet_turns: ConstInts,
    x: ConstReals,
    nodes: ConstInts,
    corners: int,
    functions: Table,
    constants: Reals,
    dofmap: ConstInts,
    n: int,
    stride: int,
    first: int,
    stop: int,
    starts: ConstLongs,
    columns: ConstInts,
    values: Reals,
    place: Ints,
) -> None:
    """Tabulate interior facets. The kernel takes the two cells of one as a single element."""
    total = 0
    for f in range(len(functions)):
        total += functions[f, _WIDTH] * functions[f, _BLOCK]
    tensor = _aligned(4 * n * n if len(starts) else 2 * n)
    weights = _aligned(2 * total)
    points = _aligned(6 * corners)
    sides = np.zeros(2, np.int32)
    turns = np.zeros(2, np.uint8)
    arguments = tensor, weights, constants, points, sides, turns
    dofs = np.empty(2 * n, np.int32)
    facet_count = len(facet_turns) * corners // max(len(nodes), 1)
    for entity in range(0, len(entities), 4):
        wanted = False
        for j in range(2 * n):
            dofs[j] = at(dofmap, entities[entity + 2 * (j >= n)] * stride)[j - n * (j >= n)]
            wanted = wanted or first <= dofs[j] < stop
        if not wanted:
            continue
        for side in range(2):
            cell = entities[entity + 2 * side]
            sides[side] = entities[entity + 2 * side + 1]
            turns[side] = facet_turns[cell * facet_count + sides[side]]
            _gather_points(x, at(nodes, cell * corners), corners, at(points, 3 * corners * side), 1)
            _gather_weights(functions, cell, at(weights, 0), 1, 1 - 2 * side)
        tensor[:] = 0.0
        _tabulate(address, arguments)
        _scatter(at(tensor, 0), 1, at(dofs, 0), 2 * n, first, stop, starts, columns, values, place)
