"""The flux that the discrete equations give through a surface, from their residual.

Let r be the residual `a(u, v) - L(v)` of the integrals over a region and over its facets. It
vanishes at the region's inner dofs. At a Dirichlet dof, or where the region is cut from the rest of
the mesh, it is what flows in. So the flux out through a surface is what the forms' own integrals
over that surface give for v = 1, less the sum of r over its dofs.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from ..linalg.arrays import Block, Flags, Reals
from .block_form import blocks_of
from .dolfinx_internals import Compiled, Integral, bind, cell_numbers, cpp_object, packed_integrals
from .facets import cells_at_sides, checked_entities, facet_dofs, facets_of_cells, flagged
from .local_matrices import local_part
from .point_sources import PointSources
from .species import Species, owned_part, summed_everywhere
from .stacked import AnySystem, common_mesh
from .system import FineSystem

_FACET_KINDS = fem.IntegralType.exterior_facet, fem.IntegralType.interior_facet
_NEGLIGIBLE = 1e-30  # a weight that counts only where there is no larger one
Choice = Callable[[fem.IntegralType, Integral], Flags]  # picks among the entities of an integral


def fluxes(
    fine: AnySystem, forms: Sequence[Any], points: PointSources, u: Block, facets: Any, cells: Any
) -> Reals:
    """Return the outward flux of each species. Collective.

    Args:
        fine: The spaces.
        forms: The compiled bilinear and linear form.
        points: The point sources.
        u: The owned solution.
        facets: The user's facets of the surface.
        cells: The user's cells of the region, or None.
    """
    comm = fine.comm
    whole = common_mesh(fine, forms)
    sides, region = _checked(fine, whole.topology, facets, cells)
    members = fine.members
    pairs = zip(members, fine.split(fine.expanded(u)), strict=True)
    solutions = [member.species.with_ghosts(values) for member, values in pairs]
    held = fine.split(fine.fixed_dofs() | fine.tied_dofs())
    places = points.places()
    found = []
    is_touched = False
    for j, member in enumerate(members):
        own = cpp_object(member.space.mesh)
        if own.topology.dim < whole.topology.dim:  # a film has no cell beside a facet
            found.append(np.zeros(member.species.count))
            continue
        numbers = cell_numbers(own, whole, fine.compiler.entity_maps)
        surface = _Surface(member, sides[numbers], region[numbers])
        is_touched |= bool(surface.sides.any())
        blocks = [
            (block, solutions[place[1]] if block.rank == 2 else None)
            for form in forms
            for place, block in blocks_of(form).items()
            if place[0] == j
        ]
        sources = points.local_load(j, places, surface.region)
        found.append(surface.flux(blocks, sources, member.species.with_ghosts(held[j]) > 0))
    if comm.any(sides.any()) and not comm.any(is_touched):
        raise ValueError("None of the `facets` belongs to one of the `cells`.")
    return comm.sum(np.concatenate(found))


def _checked(fine: AnySystem, topology: Any, facets: Any, cells: Any) -> tuple[Flags, Flags]:
    """Return the table of the sides that the user means, and the flags of the cells."""
    dimension = topology.dim
    of_cells = facets_of_cells(topology)
    with fine.comm.collective_errors():
        facets = checked_entities("facets", facets, topology, dimension - 1)
        every = np.arange(len(of_cells))
        cells = every if cells is None else checked_entities("cells", cells, topology, dimension)
    return flagged(topology, dimension - 1, facets)[of_cells], flagged(topology, dimension, cells)


class _Surface:
    """A part of a region's boundary, on the mesh of one space. All methods are collective.

    Attributes:
        sides: The table of its sides that belong to the region's cells.
        region: Flags those cells.
    """

    def __init__(self, fine: FineSystem, sides: Flags, region: Flags) -> None:
        self._fine = fine
        self._mesh = cpp_object(fine.space.mesh)
        self.sides = sides & region[:, None]
        self.region = region
        self._counts = cells_at_sides(self._mesh.topology, region)
        if fine.comm.any((self._counts[self.sides] == 2).any()):
            raise ValueError(
                "Some of the `facets` lie inside the region, so no side of them is the outer one. "
                "Pass the cells on one side as `cells`."
            )

    def flux(self, blocks: list[tuple[Compiled, Any]], sources: Reals, held: Flags) -> Reals:
        """Return this rank's share of each species' flux.

        Args:
            blocks: The forms of this space's equation, each bilinear one with its solution.
            sources: The local load of the region's point sources.
            held: Flags the local dofs that have Dirichlet data or a constraint.
        """
        species = self._fine.species
        shares = self._shares(held)
        # The last entry of each array is for the cells that this mesh lacks.
        region = np.append(self.region, False)
        sides = np.pad(self.sides, ((0, 1), (0, 0)))
        is_near = np.append((shares > 0)[species.cell_dofs].any(axis=1), False)

        def near_surface(_: fem.IntegralType, integral: Integral) -> Flags:
            return region[integral.cells].any(axis=1) & is_near[integral.cells].any(axis=1)

        def on_surface(kind: fem.IntegralType, integral: Integral) -> Flags:
            if kind not in _FACET_KINDS:
                return np.zeros(len(integral.cells), np.bool_)
            return sides[integral.cells, integral.entities[:, :, 1]].any(axis=1)

        one = species.vector()
        one.array[species.cell_dofs[self.region]] = 1.0
        terms = species.vector()
        terms.array[:] = (summed_everywhere(one) > 0) * self._residual(blocks, on_surface)
        terms.array[:] -= shares * (self._residual(blocks, near_surface) - sources)
        summed_everywhere(terms)
        return np.array([owned_part(terms)[dofs].sum() for dofs in species.selections])

    def _residual(self, blocks: list[tuple[Compiled, Any]], choose: Choice) -> Reals:
        """Return what the chosen entities on this rank give to the residual, ghosts too."""
        residual = np.zeros(self._fine.species.local_count)
        for form, u in blocks:
            numbers = cell_numbers(form.mesh, self._mesh, form.entity_maps)
            chosen = [
                integral.select(choose(kind, integral.moved(numbers[integral.cells])))
                for (kind, _), integral in packed_integrals(form).items()
            ]
            if not chosen:
                continue
            part = bind(form, chosen)
            if u is None:
                residual -= fem.assemble_vector(part.form, part.constants, part.coefficients).array
            else:
                residual += local_part(part.form, part.constants, part.coefficients) @ u
        return residual

    def _shares(self, held: Flags) -> Reals:
        """Return the share of each local dof's residual that belongs to the surface.

        A dof's residual is divided, by their areas, among the facets around it whose flux is not
        given: the cuts, and the facets all of whose dofs are held.
        """
        fine = self._fine
        species = fine.species
        topology = self._mesh.topology
        owned = topology.index_map(topology.dim).size_local
        cells, facets = np.nonzero((self.region[:, None] & (self._counts == 1))[:owned])
        is_cut = cells_at_sides(topology)[cells, facets] == 2
        areas, normals = _areas_and_normals(fine, cells, facets)
        shares = np.zeros(species.local_count)
        for scalar in species.scalars:
            around = _Incidence(
                species, species.cell_dofs[cells][:, scalar.columns], facet_dofs(scalar)[facets]
            )
            is_held = (held[around.dofs] | ~around.is_on).all(axis=1) & ~is_cut
            ranks = np.where(is_held | is_cut, 0, 2)
            if topology.dim == 3:
                # Between two Dirichlet faces, the corner triangle of a third has only held dofs.
                ranks[is_held & ~around.has_parallel(normals * is_held[:, None])] = 1
            weights = areas * _NEGLIGIBLE**ranks
            total = around.at_dofs(weights)
            own = around.at_dofs(weights * self.sides[cells, facets])
            shares += np.divide(own, total, np.zeros(len(own)), where=total > 0)
        return shares


class _Incidence:
    """Tells which dofs of a species lie on some facets. Both arrays have a row for each facet."""

    def __init__(self, species: Species, dofs: np.ndarray, is_on: Flags) -> None:
        self._species = species
        self.dofs = dofs
        self.is_on = is_on

    def at_dofs(self, values: Reals) -> Reals:
        """Return for each local dof the sum over the facets around it. Collective."""
        sums = self._species.vector()
        np.add.at(sums.array, self.dofs, values[:, None] * self.is_on)
        return summed_everywhere(sums).copy()

    def has_parallel(self, normals: Block) -> Flags:
        """Flag the facets that touch others with about the same normal. Collective."""
        squared_cosines = np.zeros(len(normals))
        for first, second in itertools.product(normals.T, repeat=2):
            products = (first * second)[:, None]
            others = self.at_dofs(products[:, 0])[self.dofs] - products
            squared_cosines += (products * others * self.is_on).sum(axis=1)
        return squared_cosines > 0.5


def _areas_and_normals(fine: FineSystem, cells: Any, facets: Any) -> tuple[Reals, Block]:
    """Return the sizes of some sides, as if they were flat, and in 3-D their unit normals."""
    domain = fine.space.mesh
    ends = np.array(basix.topology(domain.basix_cell())[-2])[facets]
    x = domain.geometry.x[fine.nodes[cells[:, None], ends]]
    if domain.topology.dim == 1:
        return np.ones(len(x)), x[:, 0]
    spans = x[:, -1] - x[:, 0]
    if domain.topology.dim == 3:
        spans = np.cross(spans, x[:, 2] - x[:, 1]) / 2
    areas = np.linalg.norm(spans, axis=1)
    return areas, spans / areas[:, None]
