"""Assembly on one function space, on the mesh's own partition."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem, la
from scipy.sparse import csr_array

from ..linalg.arrays import Block, ConstInts, ConstReals, Flags, Ints, Longs, Reals, touching
from ..linalg.jit import kernel
from ..linalg.redistribution import Rows
from .assembly import Assembler, global_numbers
from .blocks import UserSpace
from .dolfinx_internals import (
    Compiled,
    bind,
    cpp_object,
    integrals_of,
    is_foreign,
    local_count,
    parent_cells,
)
from .element_loop import cells_of, has_simple_integrals, has_simple_kernels, is_simple
from .local_matrices import interface_matrix, is_on_interface, local_columns, local_part
from .rewriting import with_finer_quadrature
from .species import Species, component, summed_everywhere, unrolled
from .unknowns import Unknowns, filled

_UNROLLED = la.BlockMode.expanded
_BLUR = 1e-13
LOTS = 2**31


class FineSystem(Unknowns):
    """Assembles forms on one space into arrays over the owned dofs, without the slaves.

    Args:
        space: The function space.
        bcs: The Dirichlet conditions.
        parts: The user's spaces with their constraints. By default that is the space itself.
        options: Those of `Unknowns`.
    """

    species: Species

    def __init__(
        self,
        space: fem.FunctionSpace,
        bcs: Any = None,
        parts: Sequence[UserSpace] = (),
        **options: Any,
    ) -> None:
        self.space = space
        self._buffers = weakref.WeakKeyDictionary[fem.Form, la.MatrixCSR]()
        super().__init__(Species(space), parts or [UserSpace(space)], bcs, **options)

    @property
    def members(self) -> list[FineSystem]:
        """Itself, as the only one of the systems that a `StackedSystem` would have."""
        return [self]

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        """Return the part of each member in a vector over all owned dofs."""
        return [vector]

    def joined(self, loads: Sequence[Block]) -> Block:
        """Return the owned load, given that of each member."""
        return loads[0]

    def _is_simple(self, form: fem.Form) -> bool:
        return not self.is_direct and is_simple(form, self.space)

    @functools.cached_property
    def _assembler(self) -> Assembler:
        return Assembler(self.space, self.species, self.nodes, self.compiler)

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        """The nodes of each cell. DOLFINx copies them whenever it is asked."""
        return self.space.mesh.geometry.dofmaps[0]

    @functools.cached_property
    def _lots(self) -> Ints:
        return draw_lots(self.space.mesh.geometry.x, self.nodes)

    def sample(self, count: int) -> Ints:
        """Return this rank's owned cells among about `count` of the mesh's, or all of them."""
        topology = self.space.mesh.topology
        cells = topology.index_map(topology.dim)
        if cells.size_global <= count:
            return np.arange(cells.size_local, dtype=np.int32)
        drawn = self._lots[: cells.size_local] < int(LOTS * count / cells.size_global)
        return np.flatnonzero(drawn).astype(np.int32)

    @property
    def least_entry_count(self) -> float:
        """About the fewest entries that the owned rows of a matrix can have."""
        topology = self.space.mesh.topology
        # Cells share most entries of their matrices, and tetrahedra of degree 1 share the most.
        share = 0.15 * self.species.cell_dofs.shape[1] ** 2
        return share * topology.index_map(topology.dim).size_local

    def vector(self, form: fem.Form) -> Block:
        """Assemble a linear form."""
        simple = self._is_simple(form)
        vector = self._assembler.vector(form) if simple else fem.assemble_vector(form)
        return self.finite_load(self.summed(vector))

    def rounding_of(self, form: fem.Form) -> Block:
        """Return a generous measure of the rounding errors in each row of a linear form's load.

        It is what random changes in the last digits of the form's functions and constants do.
        """
        random = np.random.default_rng(self.comm.rank)

        def blurred(values: Reals) -> Reals:
            return values * random.uniform(1 - _BLUR, 1 + _BLUR, values.shape)

        constants = blurred(fem.pack_constants(form))
        functions = {key: blurred(each) for key, each in fem.pack_coefficients(form).items()}
        other = self.summed(fem.assemble_vector(form, constants, functions))
        return np.abs(other - self.summed(fem.assemble_vector(form)))

    def error_of(self, form: Compiled) -> Block:
        """Return a generous measure of the errors of quadrature and rounding in a load's rows."""
        if not isinstance(form.source, ufl.Form):
            return self.rounding_of(form)
        finer = self.compiler.form(with_finer_quadrature(form.source))
        return 2 * np.abs(self.vector(form) - self.vector(finer)) + self.rounding_of(form)

    def summed(self, vector: la.Vector) -> Block:
        """Return the owned load, given what each rank's cells give to their dofs."""
        vector.scatter_reverse(la.InsertMode.add)
        return self.restricted(vector.array[: self.full_count].reshape(-1, 1))

    def integrals(self) -> Reals:
        """Return the integral of each owned dof's basis function."""
        v = ufl.TestFunction(self.space)
        total = sum(component(v, j) for j in range(self.species.count))
        return self.vector(self.own_compiler.form(total * ufl.dx))[:, 0]

    def volumes(self) -> Reals:
        """Return the volume of each owned dof: an equal share of each of its cells."""
        species = self.species
        if species.degree <= 1 and self._constraints is None:
            return self.integrals()
        cells = fem.functionspace(self.space.mesh, ("DG", 0))
        form = self.own_compiler.form(ufl.TestFunction(cells) * ufl.dx)
        volumes = fem.assemble_vector(form).array
        shares = species.vector()
        for scalar in species.scalars:
            dofs = species.cell_dofs[:, scalar.columns]
            each = np.repeat(volumes[cells.dofmap.list[:, 0]] / dofs.shape[1], dofs.shape[1])
            shares.array[:] += np.bincount(dofs.ravel(), each, len(shares.array))
        with_slaves = self.summed(shares)[:, 0]  # a constraint may have negative weights
        return np.maximum(with_slaves, shares.array[: self.full_count][self.kept])

    def local_matrix(self, form: fem.Form) -> csr_array:
        """Return what this rank's cells give to a matrix: all local rows, ghosts too, unsummed.

        The trial space may be any. The columns are its local dofs.
        """
        if (own := self._own_local_matrix(form)) is not None:
            starts, columns, values = own
            return csr_array(
                (values, columns.copy(), starts.astype(np.int32)), (len(starts) - 1,) * 2
            )
        if not self.is_direct and is_on_interface(self.comm, form):
            return interface_matrix(form, self.space.mesh)
        test, trial = (space.dofmap for space in form.function_spaces)
        if test.index_map_bs == trial.index_map_bs == test.bs == trial.bs:
            return local_columns(_unsummed(self._assembled(form)), form)
        return local_part(form)

    def _own_local_matrix(self, form: fem.Form) -> Rows | None:
        """Return the `local_matrix` by our element loop, if that can assemble the form."""
        if self._is_simple(form):
            return self._assembler.local_matrix(form)
        if self.is_direct or not isinstance(form, Compiled) or not has_simple_kernels(form):
            return None
        is_on_space = all(each is cpp_object(self.space) for each in form.function_spaces)
        cells = parent_cells(form) if is_on_space else None
        return None if cells is None else self._assembler.over_parent(form, cells)

    def _assembled(self, form: fem.Form) -> la.MatrixCSR:
        """Return DOLFINx's unsummed matrix. For a direct solve, the next call overwrites it."""
        matrix = self._buffers.get(form) or self.new_matrix([form])
        if self.is_direct:
            self._buffers[form] = matrix
            matrix.data[:] = 0.0
        return fem.assemble_matrix(matrix, form)

    def local_numbers(self) -> Longs:
        """Return the global number of each of this rank's dofs, ghosts too."""
        return global_numbers(self.species.dofs)

    def local_pattern(self, matrix: la.MatrixCSR) -> csr_array:
        """Return the pattern of a `new_matrix` among this rank's dofs, ghosts too."""
        return _unsummed(matrix, np.ones(len(matrix.indices), np.int8))[:, : len(matrix.indptr) - 1]

    def diagonal_and_sizes(self, form: fem.Form) -> tuple[Reals, Reals]:
        """Return a form's diagonal and the sums of its rows' magnitudes, finite or not."""
        matrix = fem.assemble_matrix(self.new_matrix([form]), form)
        matrix.scatter_reverse()
        rows = matrix.to_scipy()
        return rows.diagonal()[: self.full_count], abs(rows) @ np.ones(rows.shape[1])

    def sums(self, form: fem.Form, count: int) -> Reals:
        """Return this rank's share of a form whose test function is `count` real numbers."""
        if self._has_own_loop(form):
            return self._assembler.loop(form).sums(count)
        sums = fem.assemble_vector(form).array
        return sums if len(sums) else np.zeros(count)  # on a rank without cells

    def local_vector(self, form: Compiled) -> Reals:
        """Return what this rank's cells give to a linear form on any space, ghosts too."""
        if not self._has_own_loop(form):
            return fem.assemble_vector(form).array
        dofmap = form.source.arguments()[0].ufl_function_space().dofmap
        vector = np.zeros(local_count(dofmap.index_map) * dofmap.index_map_bs)
        self._assembler.loop(form, unrolled(dofmap.list, dofmap.bs)).add_to_vector(vector)
        return vector

    def _has_own_loop(self, form: fem.Form) -> bool:
        is_on_mesh = form.mesh is cpp_object(self.space.mesh)
        return is_on_mesh and not self.is_direct and has_simple_integrals(form)

    def new_matrix(self, forms: Sequence[fem.Form]) -> la.MatrixCSR:
        """Return zeros on the union of the patterns of some bilinear forms."""
        return la.matrix_csr(self._pattern(forms), _UNROLLED)

    def _pattern(self, forms: Sequence[fem.Form]) -> cpp.la.SparsityPattern:
        pattern = fem.create_sparsity_pattern(forms[0])
        for form in forms[1:]:
            simple = is_simple(forms[0], self.space) and is_simple(form, self.space)
            if self.comm.any(not simple or (cells_of(form) & ~cells_of(forms[0])).any()):
                fem.build_sparsity_pattern(pattern, form)
        pattern.finalize()
        return pattern

    def entries(self, matrix: la.MatrixCSR, form: fem.Form) -> Reals:
        """Overwrite a matrix with that of a bilinear form. Return the values of its `rows`."""
        matrix.data[:] = 0.0
        if self._is_simple(form):
            rows = Rows(matrix.indptr, matrix.indices, matrix.data)
            self._assembler.add_to(rows, form, local_count(matrix.index_map(1)))
        else:
            fem.assemble_matrix(matrix, form)
        return self.rows(self._summed(matrix)).values

    def matrices(self, forms: Sequence[fem.Form]) -> list[Rows]:
        """Assemble bilinear forms, all with one pattern. The columns of a row are in no order."""
        if len(forms) == 1 and self.is_direct:
            return [self.rows(self._summed(self._assembled(forms[0])))]
        if not self.comm.any(not all(map(self._is_simple, forms))):
            matrices = self._assembler.matrices(list(forms))
            for each in matrices:
                self._require_finite_matrix(each.values)
            return list(map(self._projected, matrices))
        pattern = self._pattern(forms)
        assembled = [fem.assemble_matrix(la.matrix_csr(pattern, _UNROLLED), form) for form in forms]
        return [self.rows(self._summed(matrix)) for matrix in assembled]

    def dofs_of(self, cells: Flags | None, forms: Iterable[fem.Form]) -> Flags:
        """Flag the dofs, ghosts too, whose rows depend on flagged cells of any rank."""
        flags = self.species.vector()
        if cells is not None:
            has_facets = any(fem.IntegralType.interior_facet in f.integral_types for f in forms)
            if has_facets or self._constraints:  # both carry a change into the rows of other cells
                cells = np.ones_like(cells)
            flags.array[self.species.cell_dofs[cells]] = 1.0
        return summed_everywhere(flags) > 0

    def matrix_at(self, form: Compiled, dofs: Flags) -> Rows:
        """Assemble only what the flagged dofs' rows need, which is little after a local change."""
        if is_foreign(form) or not isinstance(form.source, ufl.Form):
            return self.matrices([form])[0]
        cells = touching(self.species.cell_dofs, dofs)
        integrals = [each.select(touching(each.cells, cells)) for each in integrals_of(form)]
        part = bind(form, integrals, *form.function_spaces)
        values = part.constants, part.coefficients
        matrix = fem.assemble_matrix(part.form, None, 1.0, *values, _UNROLLED)
        return self.rows(self._summed(matrix))

    def _summed(self, matrix: la.MatrixCSR) -> la.MatrixCSR:
        matrix.scatter_reverse()
        self._require_finite_matrix(matrix.data[: matrix.indptr[self.full_count]])
        return matrix

    def rows(self, matrix: la.MatrixCSR) -> Rows:
        """Return the owned rows of a matrix, with global columns."""
        starts = matrix.indptr[: self.full_count + 1]
        columns = matrix.indices[: starts[-1]]
        values = matrix.data[: starts[-1]]
        if self.comm.size > 1:
            columns = global_numbers(matrix.index_map(1)).astype(np.int32)[columns]
        return self._projected(Rows(starts, columns, values))

    def store(self, owned: Block, function: fem.Function) -> fem.Function:
        """Copy an owned solution into a function of the space, and update its ghosts."""
        return filled(function, self.expanded(owned))


def _unsummed(matrix: la.MatrixCSR, values: np.ndarray | None = None) -> csr_array:
    """Return all local rows of one of DOLFINx's matrices, with its own values or with others."""
    shape = len(matrix.indptr) - 1, local_count(matrix.index_map(1))
    values = matrix.data if values is None else values
    return csr_array((values, matrix.indices, matrix.indptr), shape)


def draw_lots(x: np.ndarray, nodes: np.ndarray) -> Ints:
    """Return a pseudo-random number below `LOTS` for each cell, the same on any partition.

    It is a hash of the coordinates of the cell's nodes.
    """
    lots = np.empty(len(nodes), np.int32)
    _draw(x.ravel(), nodes.ravel(), nodes.shape[1], np.empty(len(x), np.int64), lots)
    return lots


@kernel
def _draw(x: ConstReals, nodes: ConstInts, width: int, room: Longs, lots: Ints) -> None:
    bits = x.view(np.uint64)
    hashes = room.view(np.uint64)
    for node in range(len(hashes)):
        digest = np.uint64(1)
        for j in range(5):
            digest ^= bits[3 * node + j % 3] ^ (digest >> np.uint64(31))
            digest *= np.uint64(0x9E3779B97F4A7C15)
        hashes[node] = digest
    for cell in range(len(lots)):
        digest = np.uint64(0)
        for j in range(cell * width, (cell + 1) * width):
            digest += hashes[np.uint32(nodes[j])]
        lots[cell] = digest >> np.uint64(33)
