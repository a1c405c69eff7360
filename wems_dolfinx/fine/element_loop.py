"""Runs the kernels that FFCx has compiled for a form, for a range of its rows.

DOLFINx's own loops hold Python's lock, and first copy all coefficients into one large array. This
one can run in threads. Each takes the rows of some dofs, so that no sum depends on their number.
"""

from __future__ import annotations

import numpy as np
from dolfinx import fem
from dolfinx.fem import IntegralType

from ..kernels.arrays import Flags, Ints, Longs, Reals
from ..kernels.simd import LANES
from ..parallel.sparse_rows import Rows
from .element_kernels import loop, pair_loop
from .integrals import Kernels, kernel_address, keys_of

# The numbers for each cell of an entity.
_WIDTHS = {IntegralType.cell: 1, IntegralType.exterior_facet: 2, IntegralType.interior_facet: 2}
_NO_PATTERN = np.empty(0, np.int64), np.empty(0, np.int32)


def is_simple(form: fem.Form, space: fem.FunctionSpace) -> bool:
    """Return whether `ElementLoop` can assemble a form on this space. All ranks agree."""
    on_space = all(each is space._cpp_object for each in form.function_spaces)
    return on_space and has_simple_integrals(form)


def has_simple_integrals(form: fem.Form) -> bool:
    """Return whether a form lives on one mesh, on cells and facets, with untransformed dofs."""
    functions = form._cpp_object.coefficients
    spaces = [*form.function_spaces, *(function.function_space for function in functions)]
    return (
        set(form.integral_types) <= set(_WIDTHS)
        and (_has_pairs(form) or not form._cpp_object.needs_facet_permutations)
        and all(s.mesh is form.mesh and not s.element.needs_dof_transformations for s in spaces)
    )


def _has_pairs(form: fem.Form) -> bool:
    return IntegralType.interior_facet in form.integral_types


def pairs_of(form: fem.Form) -> np.ndarray:
    """Return the two cells of each interior facet on which a form has an entity."""
    inner = [key for key in keys_of(form) if key[0] == IntegralType.interior_facet]
    pairs = (form._cpp_object.domains(*key).reshape(-1, 4)[:, ::2] for key in inner)
    return np.vstack([np.empty((0, 2), np.int32), *pairs])


def cells_of(form: fem.Form) -> Flags:
    """Flag the local cells, ghosts too, on which a form that `is_simple` has entities."""
    index_map = form.mesh.topology.index_map(form.mesh.topology.dim)
    flags = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.bool_)
    for kind, j in keys_of(form):
        flags[form._cpp_object.domains(kind, j).ravel()[:: _WIDTHS[kind]]] = True
    return flags


class ElementLoop:
    """Assembles a linear or bilinear form that `is_simple`, with its present values.

    `cells` has the dofs of each cell, and `nodes` its nodes. The integrals over cells take the
    `wide` kernels, if there are such.
    """

    def __init__(
        self, form: fem.Form, cells: Ints, nodes: Ints, wide: Kernels | None = None
    ) -> None:
        self._owners = form, wide  # of the memory behind the addresses
        self._constants = fem.pack_constants(form)
        self._dofs = cells.ravel(), int(cells.shape[1]), int(cells.shape[1])  # the last is a stride
        self._geometry = form.mesh.geometry.x.ravel(), nodes.ravel(), nodes.shape[1]
        self._turns = np.empty(0, np.int32)  # of each facet of each cell
        if _has_pairs(form):
            form.mesh.topology.create_entity_permutations()
            self._turns = np.array(form.mesh.topology.get_facet_permutations(), np.int32).ravel()
            # DOLFINx leaves the points as they are for a form that looks at one side only.
            self._turns *= form._cpp_object.needs_facet_permutations
        self._integrals = []
        for kind, j in keys_of(form):
            kernels = wide if wide and kind == IntegralType.cell else form
            entities = form._cpp_object.domains(kind, j).ravel()
            lanes = LANES if kernels is wide else 1
            self._integrals.append((kernel_address(kernels, kind, j), lanes, entities, kind))
        table = []
        for function in form._cpp_object.coefficients:
            values = function.x.array
            dofmap = function.function_space.dofmap
            dofs = dofmap.map()
            table.append(
                (values.ctypes.data, len(values), dofs.ctypes.data, *dofs.shape, dofmap.bs)
            )
        self._functions = np.array(table, np.int64).reshape(-1, 6)

    def add_to_vector(self, rows: range, vector: Reals) -> None:
        """Add to some rows of a vector over the local dofs."""
        self._run(rows, *_NO_PATTERN, vector[rows.start :], 0)

    def sums(self, count: int) -> Reals:
        """Return this rank's share of a form whose test function is `count` real numbers."""
        self._dofs = (np.arange(count, dtype=np.int32), count, 0)
        sums = np.zeros(count)
        self.add_to_vector(range(count), sums)
        return sums

    def add_to_matrix(self, rows: range, matrix: Rows, column_count: int) -> None:
        """Add to a matrix with local columns, whose `starts` begin with the first of these rows."""
        self._run(rows, *matrix, column_count)

    def _run(self, rows: range, starts: Longs, columns: Ints, values: Reals, count: int) -> None:
        data = *self._geometry, self._functions, self._constants
        dofs = *self._dofs, rows.start, rows.stop
        target = starts, columns, values, np.empty(count, np.int32)
        for address, lanes, entities, kind in self._integrals:
            if kind == IntegralType.interior_facet:
                pair_loop(address, entities, self._turns, *data, *dofs, *target)
            else:
                loop(address, lanes, entities, _WIDTHS[kind], *data, *dofs, *target)
