"""Checks of the arguments, made before any long work."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_domains

Maps = Sequence[mesh.EntityMap]
_NOT_LINEAR = (
    "Split a residual with `ufl.lhs` and `ufl.rhs`. For a nonlinear equation, put a `Function` "
    'into the coefficients and iterate, or see "Newton\'s method" in the guide (docs/guide.md).'
)


def check_space(space: Any) -> None:
    """Raise unless this is a real, scalar, continuous Lagrange space in double precision."""
    if np.dtype(dolfinx.default_scalar_type) != np.float64:
        raise RuntimeError(
            f"This DOLFINx is built for {np.dtype(dolfinx.default_scalar_type)} numbers. "
            "wems_dolfinx needs a real build of PETSc and DOLFINx in double precision."
        )
    if not isinstance(space, fem.FunctionSpace):
        raise TypeError(f"A dolfinx.fem.FunctionSpace is needed, not a {type(space).__name__}.")
    element = space.ufl_element()
    if space.value_shape or element.is_mixed or element.num_sub_elements:
        raise ValueError(
            f"The space is vector-valued or mixed (shape {space.value_shape}). wems_dolfinx solves "
            'one scalar equation: use `functionspace(mesh, ("Lagrange", degree))`.'
        )
    if element.discontinuous or element.family_name != "P" or element.degree < 1:
        kind = "discontinuous" if element.discontinuous else f"of family {element.family_name}"
        raise ValueError(
            f"The space is {kind}. wems_dolfinx needs continuous Lagrange elements: use "
            '`functionspace(mesh, ("Lagrange", degree))`.'
        )
    if space.component():
        raise ValueError("The space is a subspace of another. Use its `collapse()`.")
    if space.mesh.geometry.x.dtype != np.float64:
        raise ValueError("The mesh is in single precision. Create it with `dtype=np.float64`.")
    if space.dofmap.index_map.size_global >= 2**31:
        raise ValueError("The space has 2^31 dofs or more; wems_dolfinx counts them in 32 bits.")


def space_of(a: Any, maps: Maps = ()) -> fem.FunctionSpace:
    """Return the checked space of the bilinear form `a`."""
    _check_rank("a", a, 2)
    space = a.arguments()[0].ufl_function_space()
    check_space(space)
    check_form("a", a, 2, space, maps)
    return space


def checked_maps(maps: Any) -> Maps:
    """Return the entity maps as a tuple."""
    maps = () if maps is None else tuple(maps) if np.iterable(maps) else (maps,)
    if not all(isinstance(each, mesh.EntityMap) for each in maps):
        raise TypeError("`entity_maps` must be a list of the maps that `create_submesh` returns.")
    return maps


def check_form(name: str, form: Any, rank: int, space: fem.FunctionSpace, maps: Maps = ()) -> None:
    """Raise unless this is a UFL form with that many arguments, all from the space."""
    _check_rank(name, form, rank)
    own = space.mesh.ufl_domain()
    linked = all(_same_mesh(a.ufl_function_space().ufl_domain(), own) for a in form.arguments())
    if linked and isinstance(form, ufl.Form):
        used = {own, *(f.ufl_function_space().ufl_domain() for f in form.coefficients())}
        measured = {integral.ufl_domain() for integral in form.integrals()}
        linked = all(
            _same_mesh(a, b) or find_map(a.ufl_cargo(), b.ufl_cargo(), maps)
            for a in measured
            for b in used
        )
    if not linked:
        raise ValueError(
            f"The forms are on different meshes: `{name}` uses another than the test function of "
            "`a`. Define all forms and their functions on one mesh, or for a submesh pass "
            "`entity_maps`."
        )
    for argument in form.arguments():
        check_same_space(f"An argument of `{name}`", argument.ufl_function_space(), space)
    if isinstance(form, ufl.Form):
        _check_linear(name, form)


def _check_linear(name: str, form: ufl.Form) -> None:
    # FFCx would find this too, but then leave its lock on the form behind.
    try:
        check_form_arity(remove_complex_nodes(expand_derivatives(form)), form.arguments())
    except ArityMismatch as error:
        message = f"`{name}` is not linear in its trial or test function. {_NOT_LINEAR}"
        raise ValueError(message) from error


def _same_mesh(first: ufl.Mesh, second: ufl.Mesh) -> bool:
    return first.ufl_cargo() is second.ufl_cargo()


def find_map(first: Any, second: Any, maps: Maps) -> mesh.EntityMap | None:
    """Return the map between two of DOLFINx's compiled meshes, in either direction."""
    for each in maps:
        ends = each._cpp_object.topology, each._cpp_object.sub_topology
        if first.topology in ends and second.topology in ends:
            return each
    return None


def check_on_mesh(name: str, expression: Any, domain: mesh.Mesh) -> None:
    """Raise if a UFL expression has functions or coordinates of another mesh."""
    varying = (t for t in traverse_unique_terminals(expression) if not isinstance(t, ufl.Constant))
    if any(d.ufl_cargo() is not domain._cpp_object for t in varying for d in extract_domains(t)):
        raise ValueError(
            f"`{name}` uses a function or the coordinates of another mesh than that of the space. "
            "Interpolate it onto that mesh first."
        )


def check_same_space(
    what: str, other: Any, space: fem.FunctionSpace, model: str = "the test function of `a`"
) -> None:
    """Raise unless `other` is the space, or has the same mesh and element."""
    if other.mesh is not space.mesh or other.ufl_element() != space.ufl_element():
        raise ValueError(
            f"{what} is from another function space than {model}. Use one space, "
            "on one mesh, throughout."
        )


def check_function(name: str, function: Any, space: fem.FunctionSpace) -> None:
    """Raise unless this is a function of the space."""
    if not isinstance(function, fem.Function):
        raise TypeError(f"`{name}` must be a fem.Function, not a {type(function).__name__}.")
    check_same_space(f"`{name}`", function.function_space, space)


def checked_pair(
    name: str, pair: Any, space: fem.FunctionSpace, maps: Maps
) -> tuple[ufl.Form, ufl.Form]:
    """Return a bilinear and a linear form on the space."""
    if not isinstance(pair, (tuple, list)) or len(pair) != 2:
        raise TypeError(f"`{name}` must be a pair (a, L) of UFL forms.")
    check_form(f"{name}[0]", pair[0], 2, space, maps)
    check_form(f"{name}[1]", pair[1], 1, space, maps)
    return pair[0], pair[1]


def _check_rank(name: str, form: Any, rank: int) -> None:
    if not isinstance(form, (ufl.Form, ufl.ZeroBaseForm)):
        raise TypeError(f"`{name}` must be a UFL form, uncompiled, not a {type(form).__name__}.")
    if (count := len(form.arguments())) != rank:
        advice = "For a zero source use `fem.Constant(mesh, 0.0)`."
        raise ValueError(
            f"`{name}` must be a {'bi' * (rank - 1)}linear form, but it has {count} arguments. "
            + (_NOT_LINEAR if count else advice)
        )


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    """Raise unless the value is one of the choices."""
    if value not in choices:
        raise ValueError(f"`{name}` is {value!r}; use {' or '.join(map(repr, choices))}.")


def check_count(name: str, value: Any) -> None:
    """Raise unless the value is a whole number and not negative."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` is {value!r}; it must be a whole number, 0 or more.")
    if value < 0:
        raise ValueError(f"`{name}` is negative ({value}); it must be 0 or more.")


def check_positive(name: str, value: Any, below: float = np.inf) -> None:
    """Raise unless the value is a number strictly between 0 and `below`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < below
    ):
        bound = "a positive number" if below == np.inf else f"a number between 0 and {below:g}"
        raise ValueError(f"`{name}` is {value!r}; it must be {bound}.")
