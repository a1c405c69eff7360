"""Assembly on several spaces whose owned dofs follow each other, as in PETSc's block matrices.

The spaces may be on different submeshes, of cells or of facets. Each block is assembled by itself
on each rank, and its entries are then summed on the ranks that own their rows.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from scipy.sparse import coo_array, csr_array

from ..linalg.arrays import Block, Ints, Longs, Reals, offsets
from ..linalg.redistribution import Rows
from ..linalg.sparse import overwrite
from .block_form import BlockForm, blocks_of
from .blocks import Blocks, UserSpace, stacked_parts
from .dolfinx_internals import cpp_object, is_part_of
from .species import StackedSpecies
from .system import FineSystem
from .unknowns import Unknowns, filled


class _Entries(NamedTuple):
    """Matrix entries, of which several may have one place."""

    rows: Ints
    columns: Ints
    values: Reals


class Pattern(NamedTuple):
    """The pattern of some bilinear forms: this rank's own entries, and the owned rows."""

    local: _Entries
    rows: Rows


class StackedSystem(Unknowns):
    """Assembles `BlockForm`s. Its methods are those of `FineSystem`, and are collective.

    Args:
        parts: The user's spaces with their constraints.
        bcs: The Dirichlet conditions.
        options: Those of `Unknowns`.

    Attributes:
        members: The system of each space, which has neither conditions nor constraints.
    """

    def __init__(self, parts: Sequence[UserSpace], bcs: Any = None, **options: Any) -> None:
        self.members = [FineSystem(part.space, **options) for part in parts]
        species = StackedSpecies([each.species for each in self.members])
        super().__init__(species, parts, bcs, **options)
        self._firsts = offsets([each.species.local_count for each in self.members])

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        """Return the part of each member in a vector over all owned dofs."""
        return [vector[part.dofs] for part in self._parts]

    def joined(self, loads: Sequence[Block]) -> Block:
        """Return the owned load, given that of each member."""
        return self.restricted(np.vstack(loads))

    def use_own_kernels(self) -> None:
        """Assemble as for a large problem from now on."""
        super().use_own_kernels()
        for each in self.members:
            each.use_own_kernels()

    def by_rows(self, form: BlockForm, load: Callable[[FineSystem, Any], Block]) -> Block:
        """Return the owned load that a function makes of each member with its row of a form."""
        return self.joined(
            [
                load(each, form.blocks[j,])
                if (j,) in form.blocks
                else np.zeros((each.full_count, 1))
                for j, each in enumerate(self.members)
            ]
        )

    @property
    def least_entry_count(self) -> float:
        """About the fewest entries that the owned rows of a matrix can have."""
        return sum(each.least_entry_count for each in self.members)

    def vector(self, form: BlockForm) -> Block:
        """Assemble a linear form."""
        return self.by_rows(form, FineSystem.vector)

    def error_of(self, form: BlockForm) -> Block:
        """Return a generous measure of the errors of quadrature and rounding in a load's rows."""
        return self.by_rows(form, FineSystem.error_of)

    def integrals(self) -> Reals:
        """Return the integral of each owned dof's basis function."""
        return self.joined([each.integrals()[:, None] for each in self.members])[:, 0]

    def volumes(self) -> Reals:
        """Return the volume of each owned dof, which on facets is an area."""
        volumes = np.concatenate([each.volumes() for each in self.members])
        return np.maximum(self.restricted(volumes[:, None])[:, 0], volumes[self.kept])

    def matrices(self, forms: Sequence[BlockForm]) -> list[Rows]:
        """Assemble one bilinear form. Its pattern is symmetric, and has the diagonal."""
        (form,) = forms
        rows = self._summed(self._local([form]))
        self._require_finite_matrix(rows.values)
        return [self._projected(rows)]

    def new_matrix(self, forms: Sequence[BlockForm]) -> Pattern:
        """Return the union of the patterns of some bilinear forms."""
        local = self._local(forms)
        local.values[:] = 0.0
        return Pattern(local, self._summed(local))

    def rows(self, pattern: Pattern) -> Rows:
        """Return the owned rows of a pattern, with global columns."""
        return self._projected(pattern.rows)

    def entries(self, pattern: Pattern, form: BlockForm) -> Reals:
        """Return the values of a bilinear form in the `rows` of a pattern."""
        own = self._summed(self._local([form]))
        self._require_finite_matrix(own.values)
        starts, columns, values = pattern.rows
        every = np.arange(self.full_count, dtype=np.int32)
        changed = np.zeros(self.full_count, np.bool_)
        overwrite(starts.astype(np.int32), columns, values, every, *own, changed)
        return self.rows(pattern).values

    def local_numbers(self) -> Longs:
        """Return the global number of each local dof: one space after another, with its ghosts."""
        return self._numbers.astype(np.int64)

    def local_pattern(self, pattern: Pattern) -> csr_array:
        """Return a pattern among the local dofs."""
        rows, columns, _ = pattern.local
        shape = (self._firsts[-1],) * 2
        return coo_array((np.ones(len(rows), np.bool_), (rows, columns)), shape).tocsr()

    @functools.cached_property
    def _starts(self) -> Longs:
        return self.comm.starts(self.full_count)

    @functools.cached_property
    def _numbers(self) -> Ints:
        owned = self._starts[self.comm.rank] + np.arange(self.full_count)
        pairs = zip(self.members, self.split(owned), strict=True)
        numbers = [each.species.with_ghosts(own) for each, own in pairs]
        return np.concatenate(numbers).astype(np.int32)

    def _local(self, forms: Sequence[BlockForm]) -> _Entries:
        """Return what this rank's cells give to the sum of some forms, at the local dofs."""
        every = np.arange(self._firsts[-1], dtype=np.int32)
        diagonal = _Entries(every, every, np.zeros(len(every)))
        found = [diagonal, *itertools.chain(*map(self._by_blocks, forms))]
        return _Entries(*map(np.concatenate, zip(*found, strict=True)))

    def _by_blocks(self, form: BlockForm) -> Iterator[_Entries]:
        for (i, j, *_), block in form.blocks.items():
            matrix = self.members[i].local_matrix(block)
            own = np.arange(*self._firsts[i : i + 2], dtype=np.int32)
            rows = np.repeat(own, np.diff(matrix.indptr))
            columns = matrix.indices + np.int32(self._firsts[j])
            yield _Entries(rows, columns, matrix.data)
            if i != j:
                yield _Entries(columns, rows, np.zeros(len(rows)))

    def _summed(self, entries: _Entries) -> Rows:
        """Return the owned rows that the local entries of all ranks give, with sorted columns."""
        comm = self.comm
        rows, columns, values = entries
        if comm.size > 1:
            rows, columns, values = self._at_owners(
                _Entries(self._numbers[rows], self._numbers[columns], values)
            )
            rows -= self._starts[comm.rank]
        matrix = coo_array((values, (rows, columns)), (self.full_count, self._starts[-1])).tocsr()
        return Rows(
            matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data
        )

    def _at_owners(self, entries: _Entries) -> _Entries:
        """Send the entries in other ranks' rows there, and return all that are in ours."""
        comm = self.comm
        first, stop = self._starts[comm.rank : comm.rank + 2]
        is_own = (first <= entries.rows) & (entries.rows < stop)
        sent = [each[~is_own] for each in entries]
        received = comm.deliver(np.searchsorted(self._starts, sent[0], "right") - 1, *sent)
        return _Entries(*map(np.append, (each[is_own] for each in entries), received))


AnySystem = FineSystem | StackedSystem


def system_of(spaces: Sequence[fem.FunctionSpace], **options: Any) -> AnySystem:
    """Return the system of a PETSc matrix that has a block row for each of these spaces."""
    if len(spaces) == 1:
        return FineSystem(spaces[0], **options)
    return StackedSystem(stacked_parts(spaces, [None] * len(spaces)), **options)


def new_system(blocks: Blocks, bcs: Any, **options: Any) -> AnySystem:
    """Return the system for a problem's forms."""
    if blocks.space is None:
        return StackedSystem(blocks.parts, bcs, entity_maps=blocks.maps, **options)
    return FineSystem(blocks.space, bcs, blocks.parts, entity_maps=blocks.maps, **options)


def common_mesh(fine: AnySystem, forms: Sequence[Any]) -> Any:
    """Return the C++ mesh of all spaces, or their parent among the meshes of compiled forms."""
    own = [cpp_object(each.space.mesh) for each in fine.members]
    measured = [block.mesh for form in forms for block in blocks_of(form).values()]
    for candidate in own + measured:
        if all(is_part_of(each, candidate, fine.compiler.entity_maps) for each in own):
            return candidate
    raise ValueError(
        "This call needs all spaces to be on submeshes of one mesh, with their `entity_maps`."
    )


def member_functions(fine: AnySystem) -> list[fem.Function]:
    """Return a new function on the space of each member. Collective."""
    return [fem.Function(each.space) for each in fine.members]


def store_members(fine: AnySystem, owned: np.ndarray, functions: list[fem.Function]) -> None:
    """Copy an owned solution into `member_functions`. Collective."""
    for function, values in zip(functions, fine.split(fine.expanded(owned)), strict=True):
        filled(function, values)
