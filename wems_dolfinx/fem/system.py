"""The user's function space and Dirichlet data, and assembly on the mesh's own partition."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem, la
from dolfinx.fem import petsc
from scipy.sparse import csr_array, safely_cast_index_arrays

from ..errors import NotFiniteError
from ..linalg.arrays import Block, ConstInts, ConstReals, Flags, Ints, Longs, Reals, touching
from ..linalg.communicator import Communicator
from ..linalg.jit import kernel
from ..linalg.redistribution import Rows
from . import validation
from .assembly import Assembler, global_numbers
from .blocks import UserSpace
from .compiler import Compiler
from .constraints import Constraints
from .dirichlet import Dirichlet
from .dolfinx_internals import Compiled, bind, cpp_object, integrals_of, is_foreign
from .element_loop import cells_of, has_simple_integrals, is_simple
from .rewriting import with_finer_quadrature
from .species import Selection, Species, component, owned_part, selections_of, unrolled

_UNROLLED = la.BlockMode.expanded
_BLUR = 1e-13
LOTS = 2**31


class FineSystem:
    """Assembles forms into arrays over the dofs that this rank owns, without the slaves.

    Args:
        space: The function space.
        bcs: The Dirichlet conditions.
        parts: The user's spaces with their constraints. By default that is the space itself.
        options: The options and entity maps of a `Compiler`.

    Attributes:
        dirichlet: Follows the conditions.
        compiler: Compiles the user's forms, and what is made of them.
        own_compiler: Compiles other forms. The user's options for FFCx need not suit those.
        kept: Picks the owned dofs that are no slaves.
        owned_count: How many those are.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        bcs: Any = None,
        parts: Sequence[UserSpace] = (),
        **options: Any,
    ) -> None:
        self.space = space
        self.comm = Communicator.of(space.mesh.comm)
        self.compiler = Compiler(self.comm, **options)
        self.own_compiler = dataclasses.replace(self.compiler, form_options=None)
        self.species = Species(space)
        self._parts = parts or [UserSpace(space)]
        self._full_count = self.species.dofs.size_local
        tied = [part for part in parts if part.mpc is not None]
        self._constraints = Constraints(self.comm, self._full_count, tied) if tied else None
        self.kept: Selection = self._constraints.kept if self._constraints else slice(None)
        with self.comm.collective_errors():
            self.dirichlet = Dirichlet(self._parts, self.kept, bcs)
        self.owned_count = len(self.dirichlet.flags)

    @property
    def is_plain(self) -> bool:
        """Whether the space is scalar and continuous, and has no constraints."""
        return self.species.is_plain and self._constraints is None

    @functools.cached_property
    def selections(self) -> list[Selection]:
        """The dofs of each species in an owned vector."""
        return selections_of(self.species.of_dofs[self.kept], self.species.count)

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
        finer = self.compiler.form(with_finer_quadrature(form.source))
        return 2 * np.abs(self.vector(form) - self.vector(finer)) + self.rounding_of(form)

    def summed(self, vector: la.Vector) -> Block:
        """Return the owned load, given what each rank's cells give to their dofs."""
        vector.scatter_reverse(la.InsertMode.add)
        return self.restricted(vector.array[: self._full_count].reshape(-1, 1))

    def restricted(self, load: Block) -> Block:
        """Return a load at all owned dofs without its slaves. Collective."""
        return load if self._constraints is None else self._constraints.restrict(load)

    def expanded(self, u: np.ndarray) -> Reals:
        """Return one solution at all owned dofs, with its slaves. Collective."""
        return u.ravel() if self._constraints is None else self._constraints.expand(u.ravel())

    def expanded_block(self, u: Block) -> Block:
        """Return several solutions at all owned dofs. Collective."""
        return u if self._constraints is None else np.column_stack(list(map(self.expanded, u.T)))

    def finite_load(self, load: np.ndarray) -> np.ndarray:
        """Return a load, or raise on all ranks if it is not finite."""
        self.require_finite(load, "The load", "the source and the functions in `L`")
        return load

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
        return np.maximum(with_slaves, shares.array[: self._full_count][self.kept])

    def local_matrix(self, form: fem.Form) -> csr_array:
        """Return what this rank's cells give to a matrix: all local rows, ghosts too, unsummed.

        The trial space may be any on the same mesh. The columns are its local dofs.
        """
        if is_simple(form, self.space):
            starts, columns, values = self._assembler.local_matrix(form)
            return csr_array(
                (values, columns.copy(), starts.astype(np.int32)), (len(starts) - 1,) * 2
            )
        # DOLFINx's own matrices have no blocks that are not square, and PETSc's "is" sums nothing.
        matrix = petsc.assemble_matrix(form, kind="is")
        matrix.assemble()
        local = matrix.getISLocalMat()
        rows = csr_array(local.getValuesCSR()[::-1], local.getSize())
        matrix.destroy()
        dofmap = form.function_spaces[1].dofmap
        count = dofmap.index_map.size_local + dofmap.index_map.num_ghosts
        rows = rows[:, : count * dofmap.index_map_bs]  # other ranks have added empty columns
        rows.indices, rows.indptr = safely_cast_index_arrays(rows)  # PETSc's may have 64 bits
        return rows

    def diagonal(self, form: fem.Form) -> Reals:
        """Return the diagonal of a bilinear form's matrix at all owned dofs, finite or not."""
        matrix = fem.assemble_matrix(self.new_matrix([form]), form)
        matrix.scatter_reverse()
        return matrix.to_scipy().diagonal()[: self._full_count]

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
        blocks = dofmap.index_map
        vector = np.zeros((blocks.size_local + blocks.num_ghosts) * dofmap.index_map_bs)
        self._assembler.loop(form, unrolled(dofmap.list, dofmap.bs)).add_to_vector(vector)
        return vector

    def _has_own_loop(self, form: fem.Form) -> bool:
        return form.mesh is cpp_object(self.space.mesh) and has_simple_integrals(form)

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
        if is_simple(form, self.space):
            rows = Rows(matrix.indptr, matrix.indices, matrix.data)
            columns = matrix.index_map(1)
            self._assembler.add_to(rows, form, columns.size_local + columns.num_ghosts)
        else:
            fem.assemble_matrix(matrix, form)
        return self.rows(self._summed(matrix)).values

    def matrices(self, forms: Sequence[fem.Form]) -> list[Rows]:
        """Assemble bilinear forms, all with one pattern. The columns of a row are in no order."""
        if not self.comm.any(not all(is_simple(form, self.space) for form in forms)):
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
        flags.scatter_reverse(la.InsertMode.add)
        flags.scatter_forward()
        return flags.array > 0

    def matrix_at(self, form: Compiled, dofs: Flags) -> Rows:
        """Assemble only what the flagged dofs' rows need, which is little after a local change."""
        if is_foreign(form):
            return self.matrices([form])[0]
        cells = touching(self.species.cell_dofs, dofs)
        integrals = [each.select(touching(each.cells, cells)) for each in integrals_of(form)]
        part = bind(form, integrals, cpp_object(self.space))
        values = part.constants, part.coefficients
        matrix = fem.assemble_matrix(part.form, None, 1.0, *values, _UNROLLED)
        return self.rows(self._summed(matrix))

    def _summed(self, matrix: la.MatrixCSR) -> la.MatrixCSR:
        matrix.scatter_reverse()
        self._require_finite_matrix(matrix.data[: matrix.indptr[self._full_count]])
        return matrix

    def _require_finite_matrix(self, values: Reals) -> None:
        self.require_finite(values, "The matrix", "the coefficients of the bilinear form")

    def rows(self, matrix: la.MatrixCSR) -> Rows:
        """Return the owned rows of a matrix, with global columns."""
        starts = matrix.indptr[: self._full_count + 1]
        columns = matrix.indices[: starts[-1]]
        values = matrix.data[: starts[-1]]
        if self.comm.size > 1:
            columns = global_numbers(matrix.index_map(1)).astype(np.int32)[columns]
        return self._projected(Rows(starts, columns, values))

    def _projected(self, rows: Rows) -> Rows:
        return rows if self._constraints is None else self._constraints.project(rows)

    def require_finite(self, values: np.ndarray, what: str, where: str) -> None:
        """Raise on all ranks if some value on some rank is not finite."""
        self.comm.wait_asleep()
        if self.comm.any(not np.isfinite(values).all()):
            raise NotFiniteError(
                f"{what} has NaN or infinite values. Check {where} for a division by zero or an "
                "unset value."
            )

    def store(self, owned: Block, function: fem.Function) -> fem.Function:
        """Copy an owned solution into a function of the space, and update its ghosts."""
        return _filled(function, self.expanded(owned))

    def store_parts(self, owned: Block, functions: list[fem.Function]) -> list[fem.Function]:
        """Copy an owned solution into a function on each of the user's spaces."""
        values = self.expanded(owned)
        pairs = zip(functions, self._parts, strict=True)
        return [_filled(function, values[part.dofs]) for function, part in pairs]

    def from_parts(self, functions: list[fem.Function]) -> Reals:
        """Return the owned vector of a function on each of the user's spaces."""
        values = np.empty(self._full_count)
        for function, part in zip(functions, self._parts, strict=True):
            values[part.dofs] = function.x.array[: len(values[part.dofs])]
        return values[self.kept]

    def load_from_parts(self, vectors: Any, name: str) -> Block:
        """Return the owned load of a `la.Vector` for each of the user's spaces. Collective."""
        load = np.empty(self._full_count)
        with self.comm.collective_errors():
            for vector, part in zip(vectors, self._parts, strict=True):
                validation.check_vector(name, vector, part.space)
                load[part.dofs] = owned_part(vector)
        self.require_finite(load, f"`{name}`", "its vector")
        return self.restricted(load[:, None])

    def parts_of(self, owned: Reals) -> list[Reals]:
        """Return an owned vector at the owned dofs of each user's space, with zeros at slaves."""
        values = np.zeros(self._full_count)
        values[self.kept] = owned
        return [values[part.dofs] for part in self._parts]

    def places_by_part(self) -> Longs:
        """Return the place of each owned dof, if those of the user's spaces follow each other."""
        dofs = np.concatenate([np.arange(self._full_count)[part.dofs] for part in self._parts])
        return np.argsort(np.argsort(np.argsort(dofs)[self.kept]))


def _filled(function: fem.Function, values: Reals) -> fem.Function:
    function.x.array[: len(values)] = values
    function.x.scatter_forward()
    return function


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
