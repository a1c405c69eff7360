"""A rank's rows of a matrix: sparse rows, plus the dense blocks (cliques) of a Schur complement."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .arrays import Block, ConstBlock, ConstInts, ConstReals, Flags, Ints, Longs, Reals, add_rows
from .exchange import Halo
from .jit import kernel
from .layout import Layout
from .numba_internals import at, gemm, prefetch
from .redistribution import Rows
from .short_rows import axpy, clear, copy_rows, dot, gather
from .sparse import subtract_product, subtract_transposed
from .versions import new_version

_STIFF = 1e3  # a row this many times the typical size is stiff
_ROUNDED_SUM = 1e-11  # of a row's size
_WIDTH = 32  # cliques that share their values are multiplied together, up to so many columns


class Cliques(NamedTuple):
    """Square dense matrices: clique c couples `dofs[starts[c]:starts[c + 1]]` among themselves.

    Its values start at `value_starts[c]`. Cliques may share them.
    """

    starts: Longs = np.zeros(1, np.int64)
    dofs: Ints = np.empty(0, np.int32)
    value_starts: Longs = np.zeros(0, np.int64)
    values: Reals = np.empty(0)

    def members(self, count: int) -> csr_array:
        """Return the matrix (cliques, `count`) that is 1 where a dof belongs to a clique."""
        entries = np.ones(len(self.dofs)), self.dofs, self.starts
        return csr_array(entries, shape=(len(self.starts) - 1, count))

    def of_dofs(self, count: int) -> tuple[Ints, Ints]:
        """Return for `count` dofs, as compressed rows, the cliques to which each belongs."""
        incidence = self.members(count).tocsc()
        return incidence.indptr.astype(np.int32), incidence.indices.astype(np.int32)

    def subtract_from(self, u: Block, result: Block, transposed: bool = False) -> None:
        """Subtract the product with `u` from `result`."""
        order = np.argsort(self.value_starts, kind="stable")
        k = u.shape[1]
        images = np.empty((len(self.dofs), k))
        widest = np.diff(self.starts).max()
        _multiply(*self, order, int(transposed), u, images, np.empty(2 * widest * max(k, _WIDTH)))
        add_rows(images, self.dofs, result)


@dataclass(eq=False)
class Matrix:
    """The rows, with all that an iteration needs. All methods but `own_residual` are collective.

    Attributes:
        row_sizes: The sum of the magnitudes in each row of the fine matrix, and 0 at the Dirichlet
            dofs. Residuals are divided by it, so that the units of the equations do not matter.
        column_sizes: Gives the same for the transpose, if the sparse rows alone do not tell.
    """

    sparse: csr_array
    halo: Halo
    row_sizes: Reals
    cliques: Cliques = field(default_factory=Cliques)
    column_sizes: Callable[[], Reals] | None = None
    version: int = field(default_factory=new_version)
    is_transposed: ClassVar[bool] = False

    @classmethod
    def of(cls, layout: Layout) -> Matrix:
        """Return a layout's matrix as it is now. The two share their values."""
        return cls(layout.matrix, layout.halo, layout.row_sizes())

    def oriented(self, transposed: bool) -> Matrix:
        """Return the matrix itself, or its transpose."""
        return self._transpose if transposed else self

    @functools.cached_property
    def _transpose(self) -> Transpose:
        transpose = Transpose(self.sparse, self.halo, self.row_sizes, self.cliques)
        if self.column_sizes is None:
            transpose.row_sizes = transpose.species_sizes(np.zeros(1, np.int32), 1)[:, 0]
        else:
            transpose.row_sizes = self.column_sizes()
        return transpose

    def species_sizes(self, species: Ints, count: int) -> Block:
        """Return the size of each sparse row, over the columns of each of `count` species."""
        sparse = self.sparse
        sizes = np.zeros((self.halo.dof_count, count))
        _add_sizes(sparse.indptr, sparse.indices, sparse.data, species, sizes)
        return sizes

    def own_residual(self, load: Block, u: Block, result: Block) -> Block:
        """Put `load - A u` into `result`, which may be the load. Only primary dofs are valid."""
        sparse = self.sparse
        subtract_product(sparse.indptr, sparse.indices, sparse.data, load, u, result)
        if len(self.cliques.dofs):
            self.cliques.subtract_from(u, result)
        return result

    def residual(self, load: Block, u: Block) -> Block:
        """Return `load - A u`, the same on all ranks even where it is only rounding."""
        return self.halo.spread_primary(self.own_residual(load, u, np.empty(load.shape)))

    def coupled_to(self, flags: Flags) -> Flags:
        """Flag the rows that have an entry, zero or not, in a flagged column. Not collective."""
        sparse = self.sparse
        pattern = csr_array((np.ones(sparse.nnz), sparse.indices, sparse.indptr), sparse.shape)
        members = self.cliques.members(len(flags))
        return pattern @ flags + members.T @ (members @ flags) > 0

    def assembled(self, rows: Ints, numbers: Ints, scales: Reals) -> Rows:
        """Return some rows with the cliques added in. Not collective.

        Each dof gets a new number, or is left out if that is -1. Its row and its column are
        multiplied by its scale.
        """
        sparse = self.sparse
        cliques = self.cliques
        bound = sparse.nnz + int((np.diff(cliques.starts) ** 2).sum())
        result = Rows(np.zeros(len(rows) + 1, np.int64), np.empty(bound, np.int32), np.empty(bound))
        matrix = (
            sparse.indptr,
            sparse.indices,
            sparse.data,
            *cliques,
            *cliques.of_dofs(len(numbers)),
        )
        _assemble(*matrix, rows, numbers, scales, *result)
        size = result.starts[-1]
        return Rows(result.starts, result.columns[:size], result.values[:size])

    def load_norms(self, load: Block) -> Reals:
        """Return the norm of each load, with its rows divided by their sizes."""
        return self.halo.norms(load, self.row_sizes)

    @functools.cached_property
    def weights(self) -> Block:
        """The factor of each row in `load_norms`. It is 0 where the dof is not primary."""
        zeros = np.zeros(self.halo.dof_count)
        return np.divide(1.0, self.row_sizes, zeros, where=self.halo.is_primary)[:, None]

    @functools.cached_property
    def has_stiff_rows(self) -> bool:
        """Whether some rows dwarf the typical one, as with a penalty or a conductive lens."""
        comm = self.halo.comm
        sizes = self.row_sizes[self.halo.primary]
        logarithms = np.log(sizes[sizes > 0])
        total, count = comm.sum([logarithms.sum(), len(logarithms)])
        largest = comm.max(logarithms.max(initial=-np.inf))
        return bool(count and largest - total / count > np.log(_STIFF))

    @functools.cached_property
    def has_negative_sums(self) -> bool:
        """Whether a row sums to less than zero, as with a negative reaction, which may resonate."""
        rows = self.halo.primary
        sums = self.sparse @ np.ones(self.halo.dof_count)
        return self.halo.comm.any((sums[rows] < -_ROUNDED_SUM * self.row_sizes[rows]).any())


class Transpose(Matrix):
    """The transpose of the free rows and columns. It shares the entries of the matrix.

    Each rank multiplies by its primary rows, and the ranks add up. So `own_residual` is collective.
    """

    is_transposed = True

    @functools.cached_property
    def _dirichlet(self) -> Longs:
        return np.flatnonzero(self.row_sizes == 0)

    def species_sizes(self, species: Ints, count: int) -> Block:
        """Return the size of each sparse row, over the columns of each of `count` species."""
        sparse = self.sparse
        members = self.halo.is_primary[:, None] & (species[:, None] == np.arange(count))
        magnitudes = csr_array((np.abs(sparse.data), sparse.indices, sparse.indptr), sparse.shape)
        sizes = self.halo.accumulate(np.ascontiguousarray(magnitudes.T @ members.astype(float)))
        sizes[self._dirichlet] = 0.0
        return sizes

    def own_residual(self, load: Block, u: Block, result: Block) -> Block:
        """Put `load - A^T u` into `result`, which may be the load."""
        sparse = self.sparse
        halo = self.halo
        if result is not load:
            result[:] = load
        result[halo.others] = 0.0
        subtract_transposed(sparse.indptr, sparse.indices, sparse.data, halo.is_primary, u, result)
        if len(self.cliques.dofs):
            self.cliques.subtract_from(u * halo.is_primary[:, None], result, transposed=True)
        result[self._dirichlet] = 0.0
        return halo.accumulate(result)

    def residual(self, load: Block, u: Block) -> Block:
        """Return `load - A^T u`."""
        return self.own_residual(load, u, np.empty(load.shape))


@kernel
def _add_sizes(
    starts: ConstInts, columns: ConstInts, values: ConstReals, species: ConstInts, sizes: Block
) -> None:
    for row in range(len(sizes)):
        for e in range(starts[row], starts[row + 1]):
            sizes[row, species[columns[e]]] += abs(values[e])


@kernel
def _multiply(
    starts: Longs,
    dofs: Ints,
    value_starts: Longs,
    values: Reals,
    order: Longs,
    transposed: int,
    x: ConstBlock,
    out: Block,
    workspace: Reals,
) -> None:
    """Put minus the products of the cliques in `order` with `x` into their rows of `out`."""
    k = x.shape[1]
    first = 0
    while first < len(order):
        c = order[first]
        count = 1
        n = starts[c + 1] - starts[c]
        matrix = at(values, value_starts[c])
        while n and first + count < len(order) and (count + 1) * k <= _WIDTH:
            other = order[first + count]
            if value_starts[other] != value_starts[c] or starts[other + 1] - starts[other] != n:
                break
            count += 1
        width = count * k
        given = at(workspace, 0)
        image = at(workspace, n * width)
        for j in range(count):
            gather(at(x, 0), at(dofs, starts[order[first + j]]), n, k, (at(given, j * k), width))
        if width == 1 and transposed:
            clear(image, n)
            for i in range(n):
                prefetch(at(matrix, i * n + 512), n)
                axpy(-given[i], at(matrix, i * n), image, n)
        elif width == 1:
            for i in range(n):
                prefetch(at(matrix, i * n + 512), n)
                image[i] = -dot(at(matrix, i * n), given, n)
        elif n:
            sizes = n, width, n
            gemm(transposed > 0, sizes, -1.0, (matrix, n), (given, width), 0.0, (image, width))
        for j in range(count):
            copy_rows((at(image, j * k), width), (at(out, starts[order[first + j]] * k), k), n, k)
        first += count


@kernel
def _assemble(
    indptr: Ints,
    indices: Ints,
    data: Reals,
    starts: Longs,
    dofs: Ints,
    value_starts: Longs,
    values: Reals,
    clique_starts: Ints,
    cliques_of: Ints,
    rows: Ints,
    numbers: Ints,
    scales: Reals,
    new_starts: Longs,
    new_columns: Ints,
    new_values: Reals,
) -> None:
    sums = np.zeros(len(numbers))
    last_rows = np.full(len(numbers), -1, np.int32)
    found = np.empty(len(numbers) + 1, np.int32)
    for r, row in enumerate(rows):
        count = 0
        for e in range(indptr[row], indptr[row + 1]):
            found[count] = indices[e]
            last_rows[indices[e]] = row
            sums[indices[e]] = data[e]
            count += 1
        for c in cliques_of[clique_starts[row] : clique_starts[row + 1]]:
            members = dofs[starts[c] : starts[c + 1]]
            first = value_starts[c] + len(members) * np.argmax(members == row)
            for j, dof in enumerate(members):
                found[count] = dof
                count += last_rows[dof] != row
                last_rows[dof] = row
                sums[dof] += values[first + j]
        size = new_starts[r]
        for dof in found[:count]:
            if numbers[dof] >= 0:
                new_columns[size] = numbers[dof]
                new_values[size] = scales[row] * sums[dof] * scales[dof]
                size += 1
            sums[dof] = 0.0
        new_starts[r + 1] = size
