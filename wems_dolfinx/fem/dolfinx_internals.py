"""All that leans on the internals of DOLFINx: its C++ objects, and the parts of a compiled form.

A form is taken apart so that it can be assembled on fewer cells, on another mesh or with other
data.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import cpp, fem, mesh
from dolfinx.fem import IntegralType
from dolfinx.fem.forms import get_integration_domains
from numpy.typing import NDArray

from ..linalg.arrays import Block, Flags, Ints, Reals


def cpp_object(wrapper: Any) -> Any:
    """Return the C++ object behind a mesh, a space or a function, as compiled forms list them."""
    return wrapper._cpp_object


def storage_of(datum: Any) -> Any:
    """Return the C++ object with the values of a constant or a function, which its parts share."""
    inner = getattr(datum, "_cpp_object", datum)  # conditions and forms have only that
    return getattr(inner, "x", inner)


class Compiled(fem.Form):
    """A compiled form that remembers the UFL form and the entity maps behind it.

    Attributes:
        source: The UFL form. If the user has compiled the form, it is that compiled form.
        vectorized: Its kernels for several cells at once, if an assembly has compiled them.
    """

    def __init__(self, form: fem.Form, source: Any, maps: Sequence[mesh.EntityMap]) -> None:
        super().__init__(form._cpp_object, form.ufcx_form, form.code, form.module)
        self.source = source
        self.entity_maps = maps
        self.vectorized: Kernels | None = None


def find_map(first: Any, second: Any, maps: Sequence[mesh.EntityMap]) -> mesh.EntityMap | None:
    """Return the map between two of DOLFINx's compiled meshes, in either direction."""
    for each in maps:
        ends = each._cpp_object.topology, each._cpp_object.sub_topology
        if first.topology in ends and second.topology in ends:
            return each
    return None


def space_among(space: Any, known: Sequence[fem.FunctionSpace]) -> fem.FunctionSpace | None:
    """Return the Python object for a C++ space, from itself or one with its mesh and element."""
    for each in known:
        if each._cpp_object is space:
            return each
    for each in known:
        if each.mesh._cpp_object is space.mesh and each._cpp_object.element == space.element:
            return fem.FunctionSpace(each.mesh, each.ufl_element(), space)
    return None


def applies_to(bc: fem.DirichletBC, space: fem.FunctionSpace) -> bool:
    """Return whether a Dirichlet condition is on a space, or on one of its subspaces."""
    return bool(space._cpp_object.contains(bc._cpp_object.function_space))


def functions_of(form: fem.Form) -> list[Any]:
    """Return the C++ functions of a compiled form, in the order in which its kernels take them."""
    return list(form._cpp_object.coefficients)


def needs_facet_permutations(form: fem.Form) -> bool:
    """Return whether a form's kernels must know how the facets are turned."""
    return bool(form._cpp_object.needs_facet_permutations)


@dataclass(frozen=True)
class Integral:
    """The data of one kernel of a form.

    Attributes:
        entities: Shape (n, sides, 1 or 2): the cell, and for a facet, an edge or a vertex its
            number in the cell.
        coefficients: Shape (n, sides, values): the form's functions, as DOLFINx packs them.
    """

    entities: NDArray[np.int32]
    coefficients: NDArray[np.float64]

    @property
    def cells(self) -> NDArray[np.int32]:
        """The cells of each entity, shape (n, sides)."""
        return self.entities[:, :, 0]

    def select(self, which: Flags | NDArray[np.integer]) -> Integral:
        """Return the integral over some of the entities."""
        return Integral(self.entities[which], self.coefficients[which])

    def moved(self, cells: NDArray[np.integer]) -> Integral:
        """Return the integral with other numbers for its `cells`."""
        entities = self.entities.copy()
        entities[:, :, 0] = cells
        return replace(self, entities=entities)


def keys_of(form: fem.Form) -> list[tuple[IntegralType, int]]:
    """Return the type of each integral of a form, and its number among those of that type."""
    kinds = sorted(form.integral_types, key=lambda kind: kind.value)
    return [(kind, j) for kind in kinds for j in range(form.num_integrals(kind, 0))]


class Kernels(NamedTuple):
    """The UFCx object of a form, and the module that holds its code."""

    ufcx_form: Any
    module: Any


def kernel_address(form: fem.Form | Kernels, kind: IntegralType, j: int) -> int:
    """Return the address of the C function for an integral."""
    ufcx = form.ufcx_form
    integral = ufcx.form_integrals[ufcx.form_integral_offsets[kind.value] + j]
    return int(form.module.ffi.cast("uintptr_t", integral.tabulate_tensor_float64))


def packed_integrals(form: Compiled) -> dict[tuple[IntegralType, int], Integral]:
    """Return the integrals of a form on its own mesh, with its functions' current values."""
    packed = fem.pack_coefficients(form)
    integrals = {}
    for kind, j in keys_of(form):
        sides = 2 if kind == IntegralType.interior_facet else 1
        width = 1 if kind == IntegralType.cell else 2
        entities = np.array(entities_of(form, kind, j), np.int32).reshape(-1, sides, width)
        values = packed[kind, j]
        shape = len(entities), sides, values.size // max(len(entities) * sides, 1)
        integrals[kind, j] = Integral(entities, values.reshape(shape))
    return integrals


def integrals_of(form: Compiled) -> list[Integral]:
    """Return the same on the mesh of the form's space, without the cells that it lacks."""
    integrals = list(packed_integrals(form).values())
    if not is_foreign(form):
        return integrals
    numbers = cell_numbers(form.mesh, form.function_spaces[0].mesh, form.entity_maps)
    moved = (each.moved(numbers[each.cells]) for each in integrals)
    return [each.select((each.cells >= 0).all(axis=1)) for each in moved]


def entities_of(form: Any, kind: IntegralType, j: int) -> np.ndarray:
    """Return the entities of an integral. Over vertices and edges, the form must be `Compiled`."""
    if kind not in (IntegralType.vertex, IntegralType.ridge):
        return form._cpp_object.domains(kind, j)
    # DOLFINx does not tell these, so they are found again as it has found them.
    ufcx = form.ufcx_form
    domain = form.source.ufl_domain()
    if (tag := ufcx.form_integral_ids[ufcx.form_integral_offsets[kind.value] + j]) != -1:
        tags = form.source.subdomain_data()[domain][kind.name][0]
        return dict(get_integration_domains(kind, tags, [tag]))[tag]
    topology = domain.ufl_cargo().topology
    count = topology.index_map(0 if kind == IntegralType.vertex else topology.dim - 2).size_local
    return cpp.fem.compute_integration_domains(kind, topology, np.arange(count, dtype=np.int32))


def is_foreign(form: fem.Form) -> bool:
    """Return whether a form is integrated over another mesh than that of its space."""
    return form.mesh is not form.function_spaces[0].mesh


def local_count(index_map: Any) -> int:
    """Return how many items of an index map this rank has, with its ghosts."""
    return index_map.size_local + index_map.num_ghosts


def is_part_of(part: Any, whole: Any, maps: Sequence[mesh.EntityMap]) -> bool:
    """Return whether a C++ mesh is another one, or a submesh of its cells or of its facets."""
    link = find_map(part, whole, maps)
    return part is whole or (link is not None and link._cpp_object.sub_topology is part.topology)


def parent_entities(part: Any, whole: Any, maps: Sequence[mesh.EntityMap]) -> Ints:
    """Return the entity of a C++ mesh that each cell of one of its parts is."""
    every = np.arange(local_count(part.topology.index_map(part.topology.dim)), dtype=np.int32)
    link = None if part is whole else find_map(part, whole, maps)
    return (
        every if link is None else np.array(link.sub_topology_to_topology(every, False), np.int32)
    )


def cell_numbers(source: Any, target: Any, maps: Sequence[mesh.EntityMap]) -> Ints:
    """Return the number in another C++ mesh of each cell of one, or -1 if it lacks the cell."""
    is_linked = source is target or find_map(source, target, maps) is not None
    if not is_linked or source.topology.dim != target.topology.dim:
        raise ValueError(
            'For `flux` or `engine="submesh"`, integrate over a mesh of the same dimension as the '
            "space, and pass its `entity_maps`."
        )
    if is_part_of(source, target, maps):
        return parent_entities(source, target, maps)
    parents = parent_entities(target, source, maps)  # DOLFINx's own inverse is ten times slower
    numbers = np.full(local_count(source.topology.index_map(source.topology.dim)), -1, np.int32)
    numbers[parents] = np.arange(len(parents))
    return numbers


def parent_cells(form: Compiled) -> Ints | None:
    """Return for each cell of a form's space that of the form's mesh, if it is their parent."""
    own = form.function_spaces[0].mesh
    is_parent = is_foreign(form) and is_part_of(own, form.mesh, form.entity_maps)
    if not is_parent or own.topology.dim != form.mesh.topology.dim:
        return None
    return parent_entities(own, form.mesh, form.entity_maps)


@dataclass(frozen=True)
class Bound:
    """A form with the values that DOLFINx's assemblers take beside it."""

    form: fem.Form
    constants: Reals
    coefficients: dict[tuple[IntegralType, int], Block]


def compacted(table: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers below `count` that a table holds, and the table of their places."""
    used = np.zeros(count, np.bool_)
    used[table] = True
    return np.flatnonzero(used), (np.cumsum(used, dtype=np.int32) - 1).take(table)


def serial_mesh(like: mesh.Mesh, nodes: np.ndarray, x: Block, corners: Any = None) -> Any:
    """Return the C++ mesh on this rank alone of the cells with these nodes (n, k), rows of `x`.

    Their vertices are their first nodes, unless `corners` has others. The cells keep their order.
    `create_mesh` spends most of its time on finding another.
    """
    kind = like.topology.cell_type
    corners = nodes[:, : cpp.mesh.cell_num_vertices(kind)] if corners is None else corners
    vertices, corners = compacted(corners, len(x))
    used, nodes = compacted(nodes, len(x))
    vertex_map, cell_map, node_map = (
        cpp.common.IndexMap(MPI.COMM_SELF, len(each)) for each in (vertices, nodes, used)
    )
    cells = cpp.graph.AdjacencyList_int32(corners)
    topology = cpp.mesh.Topology(kind, vertex_map, cell_map, cells, np.arange(len(nodes)))
    element = like._cpp_object.geometry.cmaps[0]
    geometry = cpp.mesh.Geometry_float64(
        node_map, nodes, element, x[used, : like.geometry.dim], used
    )
    return cpp.mesh.Mesh_float64(MPI.COMM_SELF, topology, geometry)


def submesh_of(whole: Any, cells: Ints) -> Any:
    """Return the C++ submesh of some increasing cells of a serial C++ mesh, in that order."""
    submesh, cell_map = cpp.mesh.create_submesh(whole, whole.topology.dim, cells)[:2]
    own = np.arange(len(cells), dtype=np.int32)
    assert np.array_equal(cell_map.sub_topology_to_topology(own, False), cells)
    return submesh


def space_like(element: Any, domain: Any) -> Any:
    """Return the C++ space with a C++ element on a C++ mesh.

    DOLFINx's own functions for submeshes and spaces spend half of their time on UFL's objects.
    """
    dofmap = cpp.fem.create_dofmap(domain.comm, domain.topology, element)
    return cpp.fem.FunctionSpace_float64(domain, element, dofmap)


def bind(form: Compiled, integrals: list[Integral], *spaces: Any) -> Bound:
    """Return the kernels of `form` over some integrals, with its own spaces or other C++ ones."""
    values = {}
    kernels: dict[IntegralType, list[tuple[int, int, Ints, Ints]]] = {}
    for (kind, j), integral in zip(keys_of(form), integrals, strict=True):
        item = (j, kernel_address(form, kind, j), integral.entities.ravel(), np.empty(0, np.int32))
        kernels.setdefault(kind, []).append(item)
        # The assemblers want a row for each side of an entity.
        values[kind, j] = integral.coefficients.reshape(
            integral.cells.size, integral.coefficients.shape[2]
        )
    maps = [] if spaces else list(map(cpp_object, form.entity_maps))
    domain = spaces[0].mesh if spaces else form.mesh
    arguments: Any = kernels, [], [], needs_facet_permutations(form), maps, domain
    bound = fem.form_cpp_class(np.float64)(list(spaces or form.function_spaces), *arguments)
    return Bound(fem.Form(bound), fem.pack_constants(form), values)


def with_data(form: Compiled, substitutes: Mapping[Any, Any]) -> fem.Form:
    """Return a form with the same kernels, but with substitutes for some of its data.

    `substitutes` maps functions and constants of the form to others on the same spaces.
    """
    ufcx = form.ufcx_form
    replaced = {old._cpp_object: new._cpp_object for old, new in substitutes.items()}
    functions = [replaced.get(each, each) for each in functions_of(form)]
    constants = [
        replaced.get(each._cpp_object, each._cpp_object) for each in form.source.constants()
    ]
    kernels: dict[IntegralType, list[tuple[int, int, Ints, Ints]]] = {}
    for kind, j in keys_of(form):
        enabled = ufcx.form_integrals[
            ufcx.form_integral_offsets[kind.value] + j
        ].enabled_coefficients
        used = np.array([i for i in range(len(functions)) if enabled[i]], np.int32)
        entities = np.array(entities_of(form, kind, j), np.int32).ravel()
        kernels.setdefault(kind, []).append((j, kernel_address(form, kind, j), entities, used))
    maps = [each._cpp_object for each in form.entity_maps]
    arguments = kernels, functions, constants, needs_facet_permutations(form), maps, form.mesh
    twin = fem.form_cpp_class(np.float64)(form.function_spaces, *arguments)
    return fem.Form(twin, ufcx, form.code, form.module)
