"""Takes a function space apart into its *species*: the scalar fields of a blocked or mixed element.

Dofs are counted one by one here, as in the array of a function, and not in DOLFINx's blocks.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import common, fem, la
from ufl.algorithms import extract_coefficients

from ..linalg.arrays import Block, Ints, Longs, Reals, offsets

Selection = slice | Longs  # picks some dofs out of a vector


class Scalar(NamedTuple):
    """One species: its element, and which of a cell's dofs belong to it."""

    element: Any
    columns: Longs

    @property
    def points(self) -> Block:
        """The reference coordinates of its dofs. Those of a Bernstein element are on a lattice."""
        element = self.element
        if element.basix_element.interpolation_is_identity:
            return element.basix_element.points
        even = basix.LagrangeVariant.equispaced
        family = basix.ElementFamily.P
        return basix.create_element(family, element.cell_type, element.degree, even).points


def scalars_of(element: Any, columns: Longs | None = None) -> Iterator[Scalar]:
    """Yield the species of an element, in the order of its values."""
    columns = np.arange(element.dim) if columns is None else columns
    parts = element.sub_elements
    if not parts:
        yield Scalar(element, columns)
    elif element.is_mixed:
        stops = np.cumsum([part.dim for part in parts])
        for part, own in zip(parts, np.split(columns, stops[:-1]), strict=True):
            yield from scalars_of(part, own)
    else:
        for j, part in enumerate(parts):
            yield from scalars_of(part, columns[j :: len(parts)])


def component(function: Any, species: int) -> Any:
    """Return one species of a UFL function or argument."""
    shape = function.ufl_shape
    return function[tuple(map(int, np.unravel_index(species, shape)))] if shape else function


def unrolled(blocks: np.ndarray, size: int) -> np.ndarray:
    """Return the dofs of some blocks of that size, which follow each other along the last axis."""
    if size == 1:
        return blocks
    dofs = size * blocks[..., None] + np.arange(size, dtype=blocks.dtype)
    return dofs.reshape(*blocks.shape[:-1], blocks.shape[-1] * size)


def owned_part(vector: la.Vector) -> Reals:
    """Return a view of a vector without its ghosts."""
    return vector.array[: vector.index_map.size_local * vector.block_size]


def summed_everywhere(vector: la.Vector) -> Reals:
    """Add up all ranks' values of each entry, in place, and return the array. Collective."""
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array


class DofRange(NamedTuple):
    """A rank's dofs, under the names that DOLFINx's `IndexMap` has for its blocks."""

    size_local: int
    size_global: int
    local_range: tuple[int, int]
    ghosts: np.ndarray
    owners: np.ndarray

    @classmethod
    def of(cls, blocks: common.IndexMap, size: int) -> DofRange:
        """Return the range for an index map of blocks of that size."""
        first, stop = (size * each for each in blocks.local_range)
        ghosts = unrolled(blocks.ghosts, size), np.repeat(blocks.owners, size)
        return cls(stop - first, size * blocks.size_global, (first, stop), *ghosts)


class Species:
    """The species of a space. Only `vector` and `with_ghosts` are collective.

    Attributes:
        scalars: The description of each species.
        dofs: This rank's range of dofs.
        owned_count, global_count: The numbers of dofs on this rank, and on all.
        local_count: The number of this rank's dofs, with its ghosts.
        degree: The highest degree of a species.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._dofmap = space.dofmap
        self._shape = space.value_shape
        self.scalars = list(scalars_of(space.ufl_element()))
        self.count = len(self.scalars)
        self.dofs = DofRange.of(space.dofmap.index_map, space.dofmap.index_map_bs)
        self.owned_count = self.dofs.size_local
        self.local_count = self.owned_count + len(self.dofs.ghosts)
        self.global_count = self.dofs.size_global
        self.degree: int = max(each.element.degree for each in self.scalars)

    @property
    def is_plain(self) -> bool:
        """Whether the space is scalar and continuous, as in the paper."""
        return not self._shape and not self.scalars[0].element.discontinuous

    @functools.cached_property
    def cell_dofs(self) -> np.ndarray:
        """The dofs of each cell, ghosts too."""
        return unrolled(self._dofmap.list, self._dofmap.bs)

    @functools.cached_property
    def of_dofs(self) -> Ints:
        """The species of each owned dof."""
        species = np.zeros(self.local_count, np.int32)
        for number, scalar in enumerate(self.scalars[1:], 1):
            species[self.cell_dofs[:, scalar.columns]] = number
        return species[: self.dofs.size_local]

    @functools.cached_property
    def selections(self) -> list[Selection]:
        """The owned dofs of each species."""
        return selections_of(self.of_dofs, self.count)

    def vector(self) -> la.Vector:
        """Return zeros for all dofs, ghosts too."""
        return la.vector(self._dofmap.index_map, self._dofmap.index_map_bs)

    def with_ghosts(self, owned: np.ndarray) -> Reals:
        """Return the values at all local dofs, given those at the owned ones."""
        vector = self.vector()
        vector.array[: self.owned_count] = owned
        vector.scatter_forward()
        return vector.array


class StackedSpecies:
    """The species of several spaces, whose owned dofs follow each other. See `Species`."""

    is_plain = False

    def __init__(self, spaces: list[Species]) -> None:
        firsts = offsets([each.count for each in spaces]).tolist()
        pairs = zip(spaces, firsts, strict=False)
        self.scalars = [scalar for each in spaces for scalar in each.scalars]
        self.count = len(self.scalars)
        self.of_dofs: Ints = np.concatenate([each.of_dofs + first for each, first in pairs])
        self.owned_count = len(self.of_dofs)
        self.global_count = sum(each.global_count for each in spaces)


def selections_of(species: Ints, count: int) -> list[Selection]:
    """Return the dofs of each species, given the species of each dof."""
    return [np.flatnonzero(species == j) for j in range(count)] if count > 1 else [slice(None)]


def has_quadrature_data(expression: Any) -> bool:
    """Return whether it has a function that is known at quadrature points alone."""
    return any(f.ufl_element().has_custom_quadrature for f in extract_coefficients(expression))
