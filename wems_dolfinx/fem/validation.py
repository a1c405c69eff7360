"""Checks of the arguments, made before any long work."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, la, mesh
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_domains

from ..errors import SingularError
from .dolfinx_internals import cpp_object, find_map, space_among
from .species import Species, owned_part, scalars_of

Maps = Sequence[mesh.EntityMap]
_NOT_LINEAR = (
    "Split a residual with `ufl.lhs` and `ufl.rhs`. For a nonlinear equation, put a `Function` "
    'into the coefficients and iterate, or see "Newton\'s method" in the guide (docs/guide.md).'
)
_linear_forms: set[str] = set()  # the signatures of those that have been checked


def check_space(space: Any) -> None:
    """Raise unless this is a real space in double precision, all of whose species are Lagrange."""
    if np.dtype(dolfinx.default_scalar_type) != np.float64:
        raise RuntimeError(
            f"This DOLFINx is built for {np.dtype(dolfinx.default_scalar_type)} numbers. "
            "wems_dolfinx needs a real build of PETSc and DOLFINx in double precision."
        )
    if not isinstance(space, fem.FunctionSpace):
        raise TypeError(f"A dolfinx.fem.FunctionSpace is needed, not a {type(space).__name__}.")
    scalars = list(scalars_of(space.ufl_element()))
    for scalar in scalars:
        _check_element(scalar.element)
    if len(scalars) != math.prod(space.value_shape):
        raise ValueError("The space is one of symmetric tensors. Use a plain blocked or mixed one.")
    if space.component():
        raise ValueError("The space is a subspace of another. Use its `collapse()`.")
    if space.mesh.geometry.x.dtype != np.float64:
        raise ValueError("The mesh is in single precision. Create it with `dtype=np.float64`.")
    if space.dofmap.index_map.size_global * space.dofmap.index_map_bs >= 2**31:
        raise ValueError("The space has 2^31 dofs or more; wems_dolfinx counts them in 32 bits.")


def _check_element(element: Any) -> None:
    advice = 'wems_dolfinx solves transport equations on "Lagrange" and "DG" elements.'
    if element.reference_value_shape:
        raise ValueError(
            f"The space has an element of {element.sobolev_space.name}, as for mixed Darcy or "
            f"Maxwell's equations. {advice}"
        )
    if element.family_name == "real":
        raise ValueError(f"The space has a real number. To fix a mean, pass `mean`. {advice}")
    if element.family_name != "P":
        raise ValueError(f"The space has an element of family {element.family_name}. {advice}")
    if element.discontinuous and not element.basix_element.interpolation_is_identity:
        raise ValueError(f"The dofs of the DG space are no values at points. {advice}")


def check_plain(space: Any, what: str) -> None:
    """Raise unless this is a scalar, continuous Lagrange space, as `what` needs."""
    check_space(space)
    if not Species(space).is_plain:
        kind = "vector-valued or mixed" if space.value_shape else "discontinuous"
        raise ValueError(f"The space is {kind}, but {what} needs a scalar, continuous one.")


def check_constraint(mpc: Any, space: fem.FunctionSpace) -> None:
    """Raise unless this is None, or a finalized constraint of dolfinx_mpc on the space."""
    if mpc is None:
        return
    if not hasattr(mpc, "finalized"):
        raise TypeError(f"`mpc` must be a MultiPointConstraint, not a {type(mpc).__name__}.")
    if not mpc.finalized:
        raise ValueError("`mpc` is not finalized. Call its `finalize()` first.")
    check_same_space("`mpc`", mpc.function_space, space)


def saddle_point(finding: str) -> SingularError:
    """Return the error for a species whose own equation does not hold it."""
    return SingularError(
        f"{finding}, as in a saddle point problem such as Stokes or mixed Darcy. wems_dolfinx "
        "needs each species to appear in its own equation. Use a direct solver for this problem."
    )


def space_of(name: str, form: Any, rank: int = 2) -> fem.FunctionSpace:
    """Return the checked space of a form's test function."""
    _check_rank(name, form, rank)
    space = form.arguments()[0].ufl_function_space()
    check_space(space)
    return space


def checked_maps(maps: Any) -> Maps:
    """Return the entity maps as a tuple."""
    maps = () if maps is None else tuple(maps) if np.iterable(maps) else (maps,)
    if not all(isinstance(each, mesh.EntityMap) for each in maps):
        raise TypeError("`entity_maps` must be a list of the maps that `create_submesh` returns.")
    return maps


def check_form(name: str, form: Any, spaces: Sequence[fem.FunctionSpace], maps: Maps) -> None:
    """Raise unless this is a UFL form with an argument from each of these spaces."""
    _check_rank(name, form, len(spaces))
    meshes = [space.mesh.ufl_domain() for space in spaces]
    _check_linked(name, form, meshes, maps)
    for argument, space in zip(form.arguments(), spaces, strict=True):
        check_same_space(f"An argument of `{name}`", argument.ufl_function_space(), space)
    if isinstance(form, ufl.Form):
        _check_linear(name, form)


def check_compiled(name: str, form: fem.Form, spaces: Sequence[fem.FunctionSpace]) -> None:
    """Raise unless a compiled form is real, and has an argument from each of these spaces."""
    if form.rank != len(spaces) or form.dtype != np.float64:
        raise ValueError(
            f"`{name}` must be a {'bi' * (len(spaces) - 1)}linear form in double precision, but it "
            f"has {form.rank} arguments and the type {form.dtype}."
        )
    for own, space in zip(form.function_spaces, spaces, strict=True):
        if space_among(own, [space]) is None:
            raise ValueError(
                f"An argument of `{name}` is from another function space than the test function "
                "of `a`. Use one space, on one mesh, throughout."
            )


def _is_linked(form: ufl.Form, meshes: Sequence[ufl.Mesh], maps: Maps) -> bool:
    """Return whether a form's measures reach these meshes, and those of its functions."""
    used = {*meshes, *(f.ufl_function_space().ufl_domain() for f in form.coefficients())}
    measured = {integral.ufl_domain() for integral in form.integrals()}
    return all(
        _same_mesh(a, b) or find_map(a.ufl_cargo(), b.ufl_cargo(), maps)
        for a in measured
        for b in used
    )


def _check_linked(name: str, form: Any, meshes: Sequence[ufl.Mesh], maps: Maps) -> None:
    """Raise unless a form is on these meshes, one for each argument."""
    own = (argument.ufl_function_space().ufl_domain() for argument in form.arguments())
    linked = all(map(_same_mesh, own, meshes))
    linked = linked and (not isinstance(form, ufl.Form) or _is_linked(form, meshes, maps))
    if not linked:
        raise ValueError(
            f"The forms are on different meshes: `{name}` uses another than the test function of "
            "`a`. Define all forms and their functions on one mesh, or for a submesh pass "
            "`entity_maps`."
        )


def _check_linear(name: str, form: ufl.Form) -> None:
    # FFCx would find this too, but then leave its lock on the form behind.
    if form.signature() in _linear_forms:
        return
    try:
        check_form_arity(remove_complex_nodes(expand_derivatives(form)), form.arguments())
    except ArityMismatch as error:
        message = f"`{name}` is not linear in its trial or test function. {_NOT_LINEAR}"
        raise ValueError(message) from error
    _linear_forms.add(form.signature())


def _same_mesh(first: ufl.Mesh, second: ufl.Mesh) -> bool:
    return first.ufl_cargo() is second.ufl_cargo()


def check_on_mesh(name: str, expression: Any, domain: mesh.Mesh) -> None:
    """Raise if a UFL expression has functions or coordinates of another mesh."""
    varying = (t for t in traverse_unique_terminals(expression) if not isinstance(t, ufl.Constant))
    if any(d.ufl_cargo() is not cpp_object(domain) for t in varying for d in extract_domains(t)):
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


def check_vector(name: str, vector: la.Vector, space: fem.FunctionSpace) -> None:
    """Raise unless a vector has the owned dofs of the space."""
    dofmap = space.dofmap
    count = dofmap.index_map.size_local * dofmap.index_map_bs
    if (found := len(owned_part(vector))) != count or np.iscomplexobj(vector.array):
        raise ValueError(
            f"A vector in `{name}` has {found} entries on a rank where its space has {count} real "
            "ones. Assemble it on the space of the test function."
        )


def check_functional(name: str, form: Any, spaces: Sequence[fem.FunctionSpace], maps: Maps) -> None:
    """Raise unless this is a UFL form with no argument, linked to the mesh of some space."""
    if not isinstance(form, ufl.Form) or form.arguments():
        kind = f"a {type(form).__name__}"
        found = "a form with a test function" if isinstance(form, ufl.Form) else kind
        raise TypeError(
            f"`{name}` must be a functional, such as `u**2 * dx`: an uncompiled UFL form with no "
            f"test or trial function. It is {found}."
        )
    meshes = [space.mesh.ufl_domain() for space in spaces]
    linked = [each for each in meshes if _is_linked(form, [each], maps)]
    _check_linked(name, form, (linked or meshes)[:1], maps)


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


def check_finite(name: str, value: Any) -> None:
    """Raise unless the value is a finite number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"`{name}` is {value!r}; it must be a finite number.")


def check_positive(name: str, value: Any, below: float = np.inf) -> None:
    """Raise unless the value is a number strictly between 0 and `below`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < below
    ):
        bound = "a positive number" if below == np.inf else f"a number between 0 and {below:g}"
        raise ValueError(f"`{name}` is {value!r}; it must be {bound}.")
