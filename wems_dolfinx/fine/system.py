"""The user's function space and Dirichlet data, and assembly on the mesh's own partition."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem, la
from dolfinx.fem import petsc
from scipy.sparse import csr_array

from ..kernels.arrays import Block, Flags, Ints, Reals, touching
from ..parallel.communicator import Communicator
from ..parallel.sparse_rows import Rows
from .assembly import Assembler, global_numbers
from .compiler import Compiled, Compiler
from .dirichlet import Dirichlet
from .element_loop import cells_of, has_simple_integrals, is_simple
from .integrals import bind, integrals_of, is_foreign
from .sample import LOTS, draw_lots


class FineSystem:
    """Assembles forms into arrays over the dofs that this rank owns.

    Args:
        space: The function space.
        bcs: The Dirichlet conditions.
        options: The options and entity maps of a `Compiler`.

    Attributes:
        dirichlet: Follows the conditions.
        compiler: Compiles forms for this space.
    """

    def __init__(self, space: fem.FunctionSpace, bcs: Any = None, **options: Any) -> None:
        self.space = space
        self.comm = Communicator.of(space.mesh.comm)
        self.compiler = Compiler(self.comm, **options)
        index_map = space.dofmap.index_map
        self.owned_count: int = index_map.size_local
        self.dof_count: int = index_map.size_local + index_map.num_ghosts
        self.dirichlet = Dirichlet(space, bcs)

    @functools.cached_property
    def _assembler(self) -> Assembler:
        return Assembler(self.space, self.nodes, self.compiler)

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
        share = 0.15 * self.space.dofmap.list.shape[1] ** 2
        return share * topology.index_map(topology.dim).size_local

    def dirichlet_values(self) -> Reals:
        """Return the data of the current conditions, at their dofs. Collective."""
        with self.comm.collective_errors():
            if self.dirichlet.replaced():
                self.dirichlet.read()
        values = self.dirichlet.values()
        self.require_finite(values, "The Dirichlet data", "the values in `bcs`")
        return values

    def vector(self, form: fem.Form) -> Block:
        """Assemble a linear form."""
        simple = is_simple(form, self.space)
        vector = self._assembler.vector(form) if simple else fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        return self.finite_load(vector.array[: self.owned_count].reshape(-1, 1))

    def finite_load(self, load: Block) -> Block:
        """Return a load, or raise on all ranks if it is not finite."""
        self.require_finite(load, "The load", "the source and the functions in `L`")
        return load

    def volumes(self) -> Reals:
        """Return the volume of each owned dof: an equal share of each of its cells."""
        space = self.space
        if space.ufl_element().degree == 1:
            return self.vector(self.compiler.form(ufl.TestFunction(space) * ufl.dx))[:, 0]
        cells = fem.functionspace(space.mesh, ("DG", 0))
        volumes = fem.assemble_vector(self.compiler.form(ufl.TestFunction(cells) * ufl.dx)).array
        dofs = space.dofmap.list
        shares = la.vector(space.dofmap.index_map)
        each = volumes[cells.dofmap.list[:, 0]] / dofs.shape[1]
        shares.array[:] = np.bincount(dofs.ravel(), np.repeat(each, dofs.shape[1]), self.dof_count)
        shares.scatter_reverse(la.InsertMode.add)
        return shares.array[: self.owned_count]

    def local_matrix(self, form: fem.Form) -> csr_array:
        """Return what this rank's cells give to a matrix: all local rows, ghosts too, unsummed.

        The trial space may be any on the same mesh. The columns are its local dofs.
        """
        if is_simple(form, self.space):
            starts, columns, values = self._assembler.local_matrix(form)
            return csr_array((values, columns, starts.astype(np.int32)), (self.dof_count,) * 2)
        # DOLFINx's own matrices have no blocks that are not square, and PETSc's "is" sums nothing.
        matrix = petsc.assemble_matrix(form, kind="is")
        matrix.assemble()
        local = matrix.getISLocalMat()
        rows = csr_array(local.getValuesCSR()[::-1], local.getSize())
        matrix.destroy()
        dofmap = form.function_spaces[1].dofmap
        count = dofmap.index_map.size_local + dofmap.index_map.num_ghosts
        return rows[:, : count * dofmap.index_map_bs]  # other ranks have added empty columns

    def sums(self, form: fem.Form, count: int) -> Reals:
        """Return this rank's share of a form whose test function is `count` real numbers."""
        if form.mesh is self.space.mesh._cpp_object and has_simple_integrals(form):
            return self._assembler.loop(form).sums(count)
        sums = fem.assemble_vector(form).array
        return sums if len(sums) else np.zeros(count)  # on a rank without cells

    def pattern(self, forms: Sequence[fem.Form]) -> cpp.la.SparsityPattern:
        """Return the union of the patterns of some bilinear forms."""
        pattern = fem.create_sparsity_pattern(forms[0])
        for form in forms[1:]:
            simple = is_simple(forms[0], self.space) and is_simple(form, self.space)
            if self.comm.any(not simple or (cells_of(form) & ~cells_of(forms[0])).any()):
                fem.build_sparsity_pattern(pattern, form)
        pattern.finalize()
        return pattern

    def entries(self, matrix: la.MatrixCSR, form: fem.Form) -> Reals:
        """Overwrite a matrix with that of a bilinear form. Return a view of its owned entries."""
        matrix.data[:] = 0.0
        if is_simple(form, self.space):
            rows = Rows(matrix.indptr, matrix.indices, matrix.data)
            columns = matrix.index_map(1)
            self._assembler.add_to(rows, form, columns.size_local + columns.num_ghosts)
        else:
            fem.assemble_matrix(matrix, form)
        return self._owned_entries(self._summed(matrix))

    def matrices(self, forms: Sequence[fem.Form]) -> list[Rows]:
        """Assemble bilinear forms, all with one pattern. The columns of a row are in no order."""
        if not self.comm.any(not all(is_simple(form, self.space) for form in forms)):
            matrices = self._assembler.matrices(list(forms))
            for each in matrices:
                self._require_finite_matrix(each.values)
            return matrices
        pattern = self.pattern(forms)
        assembled = [fem.assemble_matrix(la.matrix_csr(pattern), form) for form in forms]
        return [self.rows(self._summed(matrix)) for matrix in assembled]

    def dofs_of(self, cells: Flags | None, forms: Iterable[fem.Form]) -> Flags:
        """Flag the dofs, ghosts too, whose rows depend on flagged cells of any rank."""
        dofmap = self.space.dofmap
        flags = la.vector(dofmap.index_map)
        if cells is not None:
            if any(fem.IntegralType.interior_facet in form.integral_types for form in forms):
                cells = np.ones_like(cells)  # a facet carries a change into the next cell's rows
            flags.array[dofmap.list[cells]] = 1.0
        flags.scatter_reverse(la.InsertMode.add)
        flags.scatter_forward()
        return flags.array > 0

    def matrix_at(self, form: Compiled, dofs: Flags) -> Rows:
        """Assemble only what the flagged dofs' rows need, which is little after a local change."""
        if is_foreign(form):
            return self.matrices([form])[0]
        cells = touching(self.space.dofmap.list, dofs)
        integrals = [each.select(touching(each.cells, cells)) for each in integrals_of(form)]
        part = bind(form, integrals, self.space)
        matrix = fem.assemble_matrix(part.form, None, 1.0, part.constants, part.coefficients)
        return self.rows(self._summed(matrix))

    def _summed(self, matrix: la.MatrixCSR) -> la.MatrixCSR:
        matrix.scatter_reverse()
        self._require_finite_matrix(self._owned_entries(matrix))
        return matrix

    def _owned_entries(self, matrix: la.MatrixCSR) -> Reals:
        return matrix.data[: matrix.indptr[self.owned_count] * np.prod(matrix.block_size)]

    def _require_finite_matrix(self, values: Reals) -> None:
        self.require_finite(values, "The matrix", "the coefficients of the bilinear form")

    def rows(self, matrix: la.MatrixCSR) -> Rows:
        """Return the owned rows of a matrix, with global columns."""
        starts = matrix.indptr[: self.owned_count + 1]
        columns = matrix.indices[: starts[-1]]
        values = matrix.data[: starts[-1]]
        if self.comm.size > 1:
            columns = global_numbers(matrix.index_map(1)).astype(np.int32)[columns]
        return Rows(starts, columns, values)

    def require_finite(self, values: np.ndarray, what: str, where: str) -> None:
        """Raise on all ranks if some value on some rank is not finite."""
        self.comm.barrier()
        if self.comm.any(not np.isfinite(values).all()):
            raise ValueError(
                f"{what} has NaN or infinite values. Check {where} for a division by zero or an "
                "unset value."
            )

    def store(self, owned: Block, function: fem.Function) -> fem.Function:
        """Copy a vector over the owned dofs into a function, and update its ghosts."""
        function.x.array[: self.owned_count] = owned.reshape(-1)
        function.x.scatter_forward()
        return function
