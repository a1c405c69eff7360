"""Assembles integrals over cells and exterior facets, with their sparsity pattern."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from dolfinx import common, fem, la

from ..linalg.arrays import ConstInts, Ints, Longs, Reals, offsets
from ..linalg.jit import kernel
from ..linalg.numba_internals import at
from ..linalg.redistribution import Rows
from .compiler import Compiler
from .dolfinx_internals import Compiled, integrals_of
from .element_loop import ElementLoop, add_integrals, cells_of
from .species import DofRange, Species
from .vectorized import VectorizedKernels


def global_numbers(index_map: common.IndexMap | DofRange) -> np.ndarray:
    """Return the global number of each local item, ghosts too."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def zero_rows(cells: np.ndarray, rows: range, column_count: int) -> Rows:
    """Return some rows of zeros, on the pattern of the cells with these dofs (n, k)."""
    lengths, columns = _pattern(cells.ravel(), cells.shape[1], rows.start, rows.stop, column_count)
    return Rows(offsets(lengths), columns, np.zeros(len(columns)))


class _Pattern(NamedTuple):
    """The dofs of some cells, and the compressed rows that they give. None of it may be changed."""

    cells: np.ndarray
    starts: Longs
    columns: Ints


class Assembler:
    """Assembles the forms on a space for which `is_simple` holds. All methods are collective."""

    def __init__(
        self, space: fem.FunctionSpace, species: Species, nodes: np.ndarray, compiler: Compiler
    ) -> None:
        self._comm = compiler.comm
        self._vectorized = VectorizedKernels(space, compiler)
        self._species = species
        self._map = species.dofs
        domain = space.mesh
        self._cells = species.cell_dofs
        self._owned_cell_count = domain.topology.index_map(domain.topology.dim).size_local
        self._nodes = nodes
        self._owned = self._map.size_local
        self._patterns: dict[range, _Pattern | None] = {}

    def loop(self, form: fem.Form, cells: np.ndarray | None = None) -> ElementLoop:
        """Return the loop for one assembly of a form. `cells` has the dofs of another space."""
        cells = self._cells if cells is None else cells
        vectorized = self._vectorized.for_assembly(form)
        if isinstance(form, Compiled):
            form.vectorized = vectorized
        return ElementLoop(form, cells, self._nodes, vectorized)

    def vector(self, form: fem.Form) -> la.Vector:
        """Return what this rank's cells give to its dofs, ghosts too."""
        vector = self._species.vector()
        self.loop(form).add_to_vector(vector.array)
        return vector

    def matrices(self, forms: list[fem.Form]) -> list[Rows]:
        """Return the owned rows, with global columns in no order. All have one pattern."""
        loops = [self.loop(form) for form in forms]
        if self._comm.size == 1:
            return self._assemble(loops, self._cells, range(self._owned), self._owned)
        numbers = global_numbers(self._map)
        used = np.any([cells_of(form) for form in forms], axis=0)  # entities may lie on ghosts
        used[: self._owned_cell_count] = True
        cells = self._cells[used]
        rows, columns, values = self._from_ghosts(loops, cells, numbers)
        outside = (columns < self._map.local_range[0]) | (columns >= self._map.local_range[1])
        numbers = np.append(numbers, np.setdiff1d(columns[outside], self._map.ghosts))
        others = numbers[self._owned :]
        order = np.argsort(others)
        local = columns - self._map.local_range[0]
        local[outside] = (
            self._owned + order[np.searchsorted(others, columns[outside], "left", order)]
        )
        # For the pattern, an entry is like a cell with just its two dofs.
        pairs = np.column_stack([rows, *[local] * (cells.shape[1] - 1)]).astype(np.int32)
        cells = np.vstack([cells, pairs])
        matrices = self._assemble(loops, cells, range(self._owned), len(numbers))
        for matrix, entries in zip(matrices, values.T, strict=True):
            _add_entries(pairs[:, 0].copy(), pairs[:, 1].copy(), entries.copy(), *matrix)
        columns = numbers.astype(np.int32)[matrices[0].columns]
        return [matrix._replace(columns=columns) for matrix in matrices]

    def local_matrix(self, form: fem.Form) -> Rows:
        """Return what this rank's cells give to its rows, ghosts too, with local columns."""
        count = self._species.local_count
        return self._assemble([self.loop(form)], self._cells, range(count), count)[0]

    def over_parent(self, form: Compiled, parents: Ints) -> Rows:
        """Return the same for a form over the parent of our mesh, given each cell's parent."""
        count = self._species.local_count
        _, starts, columns = self._pattern_of(self._cells, range(count), count)
        matrix = Rows(starts, columns, np.zeros(len(columns)))
        form.vectorized = self._vectorized.for_assembly(form)
        geometry = form.mesh.geometry
        nodes = geometry.dofmaps[0][parents]
        add_integrals(form, integrals_of(form), geometry.x, nodes, self._cells, matrix)
        return matrix

    def _from_ghosts(
        self, loops: list[ElementLoop], cells: np.ndarray, numbers: Longs
    ) -> tuple[np.ndarray, ...]:
        """Return the other ranks' entries in our rows: local row, global column, and the values."""
        ghosts = self._assemble(loops, cells, range(self._owned, len(numbers)), len(numbers))
        lengths = np.diff(ghosts[0].starts)
        owners = np.repeat(self._map.owners, lengths)
        places = np.repeat(self._map.ghosts, lengths), numbers[ghosts[0].columns]
        values = np.column_stack([each.values for each in ghosts])
        rows, columns, values = self._comm.deliver(owners, *places, values)
        return rows - self._map.local_range[0], columns, values

    def _assemble(
        self, loops: list[ElementLoop], cells: np.ndarray, rows: range, column_count: int
    ) -> list[Rows]:
        _, starts, columns = self._pattern_of(cells, rows, column_count)
        matrices = [Rows(starts, columns, np.zeros(len(columns))) for _ in loops]
        for loop, matrix in zip(loops, matrices, strict=True):
            loop.add_to_matrix(rows, matrix, column_count)
        return matrices

    def _pattern_of(self, cells: np.ndarray, rows: range, column_count: int) -> _Pattern:
        """Return the pattern of some rows. It is kept from its second use on, as in a loop."""
        kept = self._patterns.get(rows)
        if kept is not None and (kept.cells is cells or np.array_equal(kept.cells, cells)):
            return kept
        pattern = _Pattern(cells, *zero_rows(cells, rows, column_count)[:2])
        self._patterns[rows] = pattern if rows in self._patterns else None
        return pattern

    def add_to(self, matrix: Rows, form: fem.Form, column_count: int) -> None:
        """Add this rank's cells to a matrix with local columns, and rows for the ghosts too."""
        self.loop(form).add_to_matrix(range(len(matrix.starts) - 1), matrix, column_count)


@kernel
def _pattern(cells: ConstInts, n: int, first: int, stop: int, size: int) -> tuple[Ints, Ints]:
    """Return the lengths and the columns of the rows `first` to `stop`, for cells of n dofs."""
    ends = np.zeros(stop - first + 1, np.int64)
    for dof in cells:
        if first <= dof < stop:
            at(ends, dof - first)[1] += 1
    for row in range(stop - first):
        ends[row + 1] += ends[row]
    around = np.empty(ends[-1], np.int32)
    for cell in range(len(cells) // n):
        for j in range(cell * n, (cell + 1) * n):
            if first <= cells[j] < stop:
                end = at(ends, cells[j] - first)
                at(around, end[0])[0] = cell
                end[0] += 1
    # Only the part of this workspace that is used gets memory.
    lengths = np.empty(stop - first, np.int32)
    columns = np.empty(n * len(around) + 1, np.int32)
    last_row = np.zeros(size, np.int32)
    count = 0
    e = 0
    for row in range(stop - first):
        before = count
        while e < ends[row]:
            dofs = at(cells, at(around, e)[0] * n)
            j = 0
            while j < n:
                at(columns, count)[0] = dofs[j]
                seen = at(last_row, dofs[j])
                count += seen[0] != row + 1
                seen[0] = row + 1
                j = j + 1
            e += 1
        lengths[row] = count - before
    return lengths, columns[:count]


@kernel
def _add_entries(
    rows: Ints, columns: Ints, entries: Reals, starts: Longs, known: Ints, values: Reals
) -> None:
    for j in range(len(rows)):
        e = starts[rows[j]]
        while known[e] != columns[j]:
            e += 1
        values[e] += entries[j]
