"""The value of a function at a point, as a vector of weights for its dofs."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import mesh

from ..linalg.arrays import Block, Reals
from .species import Scalar
from .stacked import AnySystem
from .system import FineSystem

_INSIDE = 1e-9  # relative to a cell, so free of units
_ROUNDING = 1e-6  # of a cell; coordinates in a mesh file often have few digits
_BULGE = 0.2  # of a facet's width; a circle stands 0.13 off the hexagon within it
_ENDS = np.array([[-1.0], [1.0]])
_SKEW = np.array([1.0, 1 / np.e, 1 / np.pi**2])  # along no line of an ordinary mesh


class Place(NamedTuple):
    """A point of the mesh: its cell, its reference coordinates, and the way to it from a probe."""

    cell: int
    reference: Reals
    offset: Reals


def point_weights(fine: AnySystem, points: Sequence[Any], name: str) -> Iterator[Block]:
    """Yield for each point the owned rows whose products with a function are its species there.

    The species whose submeshes lack the point have rows of zeros. Collective.
    """
    members = fine.members
    for places in located(fine, points, name):
        rows = []
        for j, (member, place) in enumerate(zip(members, places, strict=True)):
            loads = [np.zeros((each.owned_count, 1)) for each in members]
            for scalar in member.species.scalars:
                weights = member.species.vector()
                add_point_load(weights.array, member, scalar, place, 1.0)
                loads[j] = member.summed(weights)
                rows.append(fine.joined(loads).T)
        yield np.vstack(rows)


def add_point_load(
    load: Reals, fine: FineSystem, scalar: Scalar, place: Place | None, strength: float
) -> None:
    """Add a source of one species to a load at the local dofs, if this rank has its place."""
    if place is not None:
        values = scalar.element.basix_element.tabulate(0, place.reference[None])
        load[fine.species.cell_dofs[place.cell, scalar.columns]] += strength * values.ravel()


def located(fine: AnySystem, points: Sequence[Any], name: str) -> Iterator[list[Place | None]]:
    """Yield for each point its place on each member's mesh. At most one rank gets a place.

    A mesh only approximates a curved surface or boundary, so a point just off the mesh stands for
    the nearest one on it. `name` is the argument that has the points. Collective.
    """
    members = fine.members
    dimension = members[0].space.mesh.geometry.dim
    first_extents = [_extents(each, slice(None if len(points) else 0), 0) for each in members]
    for given in points:
        point = np.atleast_1d(np.asarray(given, dtype=np.float64))
        if point.shape == (3,) and not point[dimension:].any():  # as DOLFINx writes all points
            point = point[:dimension]
        if point.shape != (dimension,):
            raise ValueError(f"`{name}` has the point {point}, but the mesh has {dimension} axes.")
        places = [_containing(m, point, e) for m, e in zip(members, first_extents, strict=True)]
        if not fine.comm.any(any(places)):
            places = _nearest_of_all(members, point, f"The point {point} in `{name}`")
        finders = fine.comm.max([-1 if place is None else fine.comm.rank for place in places])
        pairs = zip(places, finders, strict=True)
        yield [place if finder == fine.comm.rank else None for place, finder in pairs]


def _nearest_of_all(members: list[FineSystem], point: Reals, what: str) -> list[Place | None]:
    """Return the nearest place on each mesh that is near enough. Raise if none is. Collective."""
    places = []
    errors = []
    for member in members:
        try:
            places.append(_nearest(member, point, what))
        except ValueError as error:
            places.append(None)
            errors.append(error)
    if len(errors) == len(members):
        raise errors[0]
    return places


def _extents(fine: FineSystem, cells: Any, axis: int) -> tuple[Reals, Reals]:
    """Return where some cells begin and end along an axis, with a margin for curved ones."""
    x = fine.space.mesh.geometry.x[:, axis][fine.nodes[cells].T]
    low = x.min(axis=0)
    high = x.max(axis=0)
    return low - (high - low) / 4, high + (high - low) / 4


def _containing(fine: FineSystem, point: Reals, first_extents: tuple[Reals, Reals]) -> Place | None:
    """Return the point's place in one of this rank's cells, if it has one."""
    domain = fine.space.mesh
    geometry = domain.geometry
    # Building DOLFINx's bounding-box tree takes as long as this search for 150 to 500 points.
    cells = np.flatnonzero((first_extents[0] <= point[0]) & (point[0] <= first_extents[1]))
    for axis in range(1, len(point)):
        low, high = _extents(fine, cells, axis)
        cells = cells[(low <= point[axis]) & (point[axis] <= high)]
    normals, reaches = _facets(domain)
    for cell in cells.tolist():
        nodes = _nodes_around(fine, cell, point)
        with contextlib.suppress(RuntimeError):  # Newton's method may fail for a point outside
            reference = geometry.cmaps[0].pull_back(np.zeros((1, len(point))), nodes)[0]
            if (normals @ reference < reaches + _INSIDE).all():
                # On a surface, `pull_back` projects.
                offset = geometry.cmaps[0].push_forward(reference[None], nodes)[0]
                if np.linalg.norm(offset) <= _INSIDE * _diameter(nodes):
                    return Place(cell, reference, offset)
    return None


def _nearest(fine: FineSystem, point: Reals, what: str) -> Place | None:
    """Return the nearest place on the ranks that have it. Raise if it is too far. Collective."""
    comm = fine.comm
    gaps, sizes = _boxes(fine, point)
    if not comm.any((gaps <= sizes).any()):
        raise ValueError(f"{what} lies outside the mesh, by more than a cell.")
    tie = _INSIDE * comm.max(sizes[gaps <= sizes].max(initial=0.0))
    x = fine.space.mesh.geometry.x[:, : len(point)]
    distance = -comm.max(-np.linalg.norm(x[fine.nodes[:, 0]] - point, axis=1).min(initial=np.inf))

    places = []
    with comm.collective_errors():
        cells = np.flatnonzero(gaps <= distance + tie)
        for cell in cells[np.argsort(gaps[cells])]:
            if gaps[cell] > distance + tie:
                break
            places.append(_nearest_in(fine, cell, point))
            distance = min(distance, np.linalg.norm(places[-1].offset))
    distance = -comm.max(-distance)

    # Among equally near points the choice goes by position, so that the partition has no say.
    places = [place for place in places if np.linalg.norm(place.offset) <= distance + tie]
    offsets = comm.mpi.allreduce([place.offset for place in places])
    offset = min(offsets, key=lambda each: each @ _SKEW[: len(point)])
    allowed = _allowed_distance(fine, places, point, offset)
    if distance > allowed:
        raise ValueError(
            f"{what} lies outside the mesh, {distance:.3g} from its nearest "
            f"point {point + offset}. There a point may be off by {allowed:.3g} at most."
        )
    return next((place for place in places if np.array_equal(place.offset, offset)), None)


def _boxes(fine: FineSystem, point: Reals) -> tuple[Reals, Reals]:
    """Return for a box around each cell its distance from the point, and its diagonal."""
    geometry = fine.space.mesh.geometry
    gaps = np.zeros(len(fine.nodes))
    sizes = np.zeros(len(fine.nodes))
    for axis, coordinate in enumerate(point):
        x = geometry.x[:, axis][fine.nodes.T]
        low = x.min(axis=0)
        high = x.max(axis=0)
        gaps = np.hypot(gaps, np.maximum(low - coordinate, coordinate - high).clip(min=0))
        sizes = np.hypot(sizes, high - low)
    if geometry.cmaps[0].degree > 1:  # a curved cell may leave the box of its nodes
        gaps -= sizes / 4
    return gaps, sizes


def _nearest_in(fine: FineSystem, cell: int, point: Reals) -> Place:
    """Return the place in a cell that is nearest to the point.

    DOLFINx's own search takes the convex hull of the nodes, and so misses a curved cell.
    """
    from scipy.optimize import LinearConstraint, minimize  # slow to import, and seldom needed

    domain = fine.space.mesh
    element = domain.ufl_domain().ufl_coordinate_element().basix_element
    nodes = _nodes_around(fine, cell, point)
    scaled = nodes / _diameter(nodes)

    def square_and_gradient(reference: Reals) -> tuple[float, Reals]:
        offset_and_tangents = element.tabulate(1, reference[None])[:, 0, :, 0] @ scaled
        products = offset_and_tangents @ offset_and_tangents[0]
        return products[0] / 2, products[1:]

    normals, reaches = _facets(domain)
    reference = minimize(
        square_and_gradient,
        element.points[np.linalg.norm(nodes, axis=1).argmin()],
        jac=True,
        method="SLSQP",
        constraints=LinearConstraint(normals, ub=reaches),
        tol=1e-20,
    ).x
    return Place(cell, reference, element.tabulate(0, reference[None])[0, 0, :, 0] @ nodes)


def _allowed_distance(fine: FineSystem, places: list[Place], point: Reals, offset: Reals) -> float:
    """Return how far a point may be off the mesh, given its nearest places. Collective.

    Off a surface or a curve that is one cell. Off the boundary of a flat mesh it is as much as a
    curved boundary bulges over a facet, and little beside the thickness of the mesh itself.
    """
    domain = fine.space.mesh
    cells = [_nodes_around(fine, place.cell, point) for place in places]
    diameter = fine.comm.max(max(map(_diameter, cells), default=0.0))
    if domain.topology.dim < len(point) or not offset.any():
        return diameter
    normal = offset / np.linalg.norm(offset)
    widths = (_diameter(nodes - np.outer(nodes @ normal, normal)) for nodes in cells)
    width = fine.comm.max(max(widths, default=0.0))
    depths = (domain.geometry.x[:, : len(point)] - point) @ normal
    thickness = sum(fine.comm.max((sign * depths).max(initial=-np.inf)) for sign in (1, -1))
    return max(_BULGE * min(width, thickness), _ROUNDING * diameter)


def _facets(domain: mesh.Mesh) -> tuple[Block, Reals]:
    """Return the reference cell as the points where `normals @ point <= reaches`."""
    kind = domain.basix_cell()
    normals = basix.cell.facet_outward_normals(kind) if domain.topology.dim > 1 else _ENDS
    return normals, (basix.geometry(kind) @ normals.T).max(axis=0)


def _nodes_around(fine: FineSystem, cell: int, point: Reals) -> Block:
    """Return the nodes of a cell, shape (n, dimension), with the point as their origin."""
    return fine.space.mesh.geometry.x[fine.nodes[cell], : len(point)] - point


def _diameter(nodes: Block) -> float:
    return float(np.linalg.norm(nodes[:, None] - nodes, axis=2).max())
