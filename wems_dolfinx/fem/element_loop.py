"""Runs the kernels that FFCx has compiled for a form, for a range of its rows.

DOLFINx's own loops first copy all coefficients into one large array, and cannot call the kernels
for several cells at once.
"""

from __future__ import annotations

import numpy as np
from dolfinx import fem
from dolfinx.fem import IntegralType

from ..linalg.arrays import ConstInts, ConstLongs, ConstReals, Flags, Ints, Longs, Reals, Table
from ..linalg.jit import inline, kernel
from ..linalg.numba_internals import LANES, Pointer, at, call_ufcx_kernel, doubles_at, ints_at
from ..linalg.redistribution import Rows
from .dolfinx_internals import (
    Compiled,
    Integral,
    Kernels,
    cpp_object,
    entities_of,
    functions_of,
    kernel_address,
    keys_of,
    local_count,
    needs_facet_permutations,
)
from .ffcx_internals import CELLS_AT_ONCE

_WIDTHS = {IntegralType.cell: 1, IntegralType.exterior_facet: 2}  # the numbers for each entity
_NO_PATTERN = np.empty(0, np.int64), np.empty(0, np.int32)
_VALUES, _VALUE_COUNT, _DOFS, _CELLS, _WIDTH, _BLOCK = range(6)  # the table of the coefficients


def is_simple(form: fem.Form, space: fem.FunctionSpace) -> bool:
    """Return whether `ElementLoop` can assemble a form on this space. All ranks agree."""
    on_space = all(each is cpp_object(space) for each in form.function_spaces)
    return on_space and has_simple_integrals(form)


def has_simple_integrals(form: fem.Form) -> bool:
    """Return whether a form has only cells and exterior facets of one mesh, and plain dofs."""
    functions = functions_of(form)
    spaces = [*form.function_spaces, *(function.function_space for function in functions)]
    return has_simple_kernels(form) and all(
        s.mesh is form.mesh and not s.element.needs_dof_transformations for s in spaces
    )


def has_simple_kernels(form: fem.Form) -> bool:
    """Return whether each of a form's kernels sees one cell, however that is turned."""
    return set(form.integral_types) <= set(_WIDTHS) and not needs_facet_permutations(form)


def cells_of(form: fem.Form) -> Flags:
    """Flag the local cells, ghosts too, on which a form that `is_simple` has entities."""
    topology = form.mesh.topology
    flags = np.zeros(local_count(topology.index_map(topology.dim)), dtype=np.bool_)
    for kind, j in keys_of(form):
        flags[entities_of(form, kind, j).ravel()[:: _WIDTHS[kind]]] = True
    return flags


def _kernel(
    form: fem.Form, vectorized: Kernels | None, kind: IntegralType, j: int
) -> tuple[int, int]:
    """Return the address of an integral's kernel, and how many entities it takes at once."""
    if vectorized and kind == IntegralType.cell:
        return kernel_address(vectorized, kind, j), CELLS_AT_ONCE
    return kernel_address(form, kind, j), 1


def add_integrals(
    form: Compiled,
    integrals: list[Integral],
    x: np.ndarray,
    nodes: np.ndarray,
    cells: np.ndarray,
    target: Rows | Reals,
) -> None:
    """Assemble a form that `has_simple_kernels` on another mesh, from packed coefficients.

    That mesh has the points `x`, and for each cell its `nodes` and its dofs, `cells`. The `target`
    has the first rows of the matrix or vector. All other rows are left out, negative ones too.
    """
    if isinstance(target, Rows):
        row_count = len(target.starts) - 1
        output = *target, np.empty(cells.max(initial=0) + 1, np.int32)
    else:
        row_count = len(target)
        output = *_NO_PATTERN, target, np.empty(0, np.int32)
    constants = fem.pack_constants(form)
    for (kind, j), integral in zip(keys_of(form), integrals, strict=True):
        # Each entity counts as a cell, on which all coefficients are one block of one function.
        count, _, block = integral.coefficients.shape
        own = np.arange(count, dtype=np.int32)
        values = np.ascontiguousarray(integral.coefficients)
        function = values.ctypes.data, values.size, own.ctypes.data, count, 1, block
        functions = np.array([function] if block else [], np.int64).reshape(-1, 6)
        entities = integral.moved(own[:, None]).entities.ravel()
        own_nodes, own_dofs = (each.take(integral.cells[:, 0], axis=0) for each in (nodes, cells))
        data = x.ravel(), own_nodes.ravel(), nodes.shape[1], functions, constants
        dofs = own_dofs.ravel(), cells.shape[1], cells.shape[1], 0, row_count
        address, lanes = _kernel(form, form.vectorized, kind, j)
        _loop(address, lanes, entities, _WIDTHS[kind], *data, *dofs, *output)


class ElementLoop:
    """Assembles a linear or bilinear form for which `is_simple` holds, with its present values.

    `cells` has the dofs of each cell, and `nodes` its nodes. The integrals over cells take the
    `vectorized` kernels, if there are any.
    """

    def __init__(
        self, form: fem.Form, cells: Ints, nodes: Ints, vectorized: Kernels | None = None
    ) -> None:
        self._owners = form, vectorized  # of the memory behind the addresses
        self._constants = fem.pack_constants(form)
        self._dofs = cells.ravel(), int(cells.shape[1]), int(cells.shape[1])  # the last is a stride
        self._geometry = form.mesh.geometry.x.ravel(), nodes.ravel(), nodes.shape[1]
        self._integrals = []
        for kind, j in keys_of(form):
            entities = entities_of(form, kind, j).ravel()
            self._integrals.append((*_kernel(form, vectorized, kind, j), entities, kind))
        table = []
        for function in functions_of(form):
            values = function.x.array
            dofmap = function.function_space.dofmap
            dofs = dofmap.map()
            table.append(
                (values.ctypes.data, len(values), dofs.ctypes.data, *dofs.shape, dofmap.bs)
            )
        self._functions = np.array(table, np.int64).reshape(-1, 6)

    def add_to_vector(self, vector: Reals) -> None:
        """Add to a vector over the local dofs."""
        self._run(range(len(vector)), *_NO_PATTERN, vector, 0)

    def sums(self, count: int) -> Reals:
        """Return this rank's share of a form whose test function is `count` real numbers."""
        self._dofs = (np.arange(count, dtype=np.int32), count, 0)
        sums = np.zeros(count)
        self.add_to_vector(sums)
        return sums

    def add_to_matrix(self, rows: range, matrix: Rows, column_count: int) -> None:
        """Add to a matrix with local columns, whose `starts` begin with the first of these rows."""
        self._run(rows, *matrix, column_count)

    def _run(self, rows: range, starts: Longs, columns: Ints, values: Reals, count: int) -> None:
        data = *self._geometry, self._functions, self._constants
        dofs = *self._dofs, rows.start, rows.stop
        target = starts, columns, values, np.empty(count, np.int32)
        for address, lanes, entities, kind in self._integrals:
            _loop(address, lanes, entities, _WIDTHS[kind], *data, *dofs, *target)


@inline
def _aligned(count: int) -> Reals:
    """Return zeros at an address that suits the vectors of a vectorized kernel."""
    workspace = np.zeros(count + LANES)
    first = (LANES - np.int64(workspace.ctypes.data) // 8 % LANES) % LANES
    return workspace[first : first + count]


@inline
def _gather_points(x: ConstReals, nodes: Pointer, corners: int, to: Pointer, lanes: int) -> None:
    for j in range(corners):
        source = at(x, 3 * nodes[j])
        target = at(to, 3 * j * lanes)
        target[0] = source[0]
        target[lanes] = source[1]
        target[2 * lanes] = source[2]


@inline
def _gather_weights(functions: Table, cell: int, target: Pointer, lanes: int) -> None:
    """Copy the values of all functions on one cell into a kernel's array, `lanes` apart."""
    for f in range(len(functions)):
        row = at(functions, 6 * f)
        count = row[_WIDTH]
        block = row[_BLOCK]
        j = 0
        own = at(ints_at(row[_DOFS], row[_CELLS] * count), cell * count)
        while j < count:
            source = at(doubles_at(row[_VALUES], row[_VALUE_COUNT]), own[j] * block)
            c = 0
            while c < block:
                target[c * lanes] = source[c]
                c = c + 1
            target = at(target, block * lanes)
            j = j + 1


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


@kernel
def _loop(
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
                _gather_weights(functions, cell, at(weights, count), lanes)
                at(batch, count)[0] = cell
                count += 1
        if not count:
            break
        tensor[:] = 0.0
        call_ufcx_kernel(address, arguments)
        for lane in range(count):
            dofs = at(dofmap, at(batch, lane)[0] * stride)
            _scatter(at(tensor, lane), lanes, dofs, n, first, stop, starts, columns, values, place)
