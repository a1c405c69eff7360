"""Checks of the arguments, made before any long work."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem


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


def space_of(a: Any) -> fem.FunctionSpace:
    """Return the checked space of the bilinear form `a`."""
    _check_rank("a", a, 2)
    space = a.arguments()[0].ufl_function_space()
    check_space(space)
    check_form("a", a, 2, space)
    return space


def check_form(name: str, form: Any, rank: int, space: fem.FunctionSpace) -> None:
    """Raise unless this is a UFL form with that many arguments, all from the space."""
    _check_rank(name, form, rank)
    domains = [argument.ufl_function_space().ufl_domain() for argument in form.arguments()]
    if isinstance(form, ufl.Form):
        domains += [integral.ufl_domain() for integral in form.integrals()]
        domains += [f.ufl_function_space().ufl_domain() for f in form.coefficients()]
    if any(domain.ufl_cargo() is not space.mesh._cpp_object for domain in domains):
        raise ValueError(
            f"The forms are on different meshes: `{name}` uses another than the test function of "
            "`a`. Define all forms and their functions on one mesh."
        )
    for argument in form.arguments():
        check_same_space(f"An argument of `{name}`", argument.ufl_function_space(), space)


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


def checked_pair(name: str, pair: Any, space: fem.FunctionSpace) -> tuple[ufl.Form, ufl.Form]:
    """Return a bilinear and a linear form on the space."""
    if not isinstance(pair, (tuple, list)) or len(pair) != 2:
        raise TypeError(f"`{name}` must be a pair (a, L) of UFL forms.")
    check_form(f"{name}[0]", pair[0], 2, space)
    check_form(f"{name}[1]", pair[1], 1, space)
    return pair[0], pair[1]


def _check_rank(name: str, form: Any, rank: int) -> None:
    if not isinstance(form, (ufl.Form, ufl.ZeroBaseForm)):
        raise TypeError(f"`{name}` must be a UFL form, uncompiled, not a {type(form).__name__}.")
    if len(form.arguments()) != rank:
        raise ValueError(
            f"`{name}` must be a {'bi' * (rank - 1)}linear form, but it has "
            f"{len(form.arguments())} arguments. For a zero source use `fem.Constant(mesh, 0.0)`."
        )


def checked_bcs(bcs: Any, space: fem.FunctionSpace) -> list[fem.DirichletBC]:
    """Return the boundary conditions as a list, if all are on the space."""
    bcs = [] if bcs is None else list(bcs) if np.iterable(bcs) else [bcs]
    for bc in bcs:
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(f"`bcs` must hold fem.DirichletBC objects, not a {type(bc).__name__}.")
        if not space._cpp_object.contains(bc._cpp_object.function_space):
            raise ValueError(
                "A condition in `bcs` is on another function space or mesh than the forms, so it "
                "would have no effect. Build it on the space of the test function."
            )
    return bcs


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
