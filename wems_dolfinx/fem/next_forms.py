"""Rewrites the user's forms for the next degree, so that they stay stable and consistent.

Three things in a form depend on the degree: its quadrature, its penalties, and its stabilization.
The last two have a cell's size in them, which therefore shrinks to a quarter. A penalty must grow
with the square of the degree, so by 4 at most. And most of the numerical diffusion of a
stabilization goes, so that the difference of the two solutions shows it.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import basix
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type
from ufl.domain import extract_unique_domain

from .blocks import flattened
from .rewriting import tagged
from .species import Species

_SHRINK = 0.25
_LENGTHS = (
    classes.CellDiameter,
    classes.Circumradius,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
    classes.MinFacetEdgeLength,
    classes.MaxFacetEdgeLength,
)
_FACETS = "exterior_facet", "interior_facet"
_ADVICE = "To judge the mesh, solve on a refined one and compare."


def next_forms(a: Any, L: Any, spaces: Sequence[fem.FunctionSpace]) -> tuple[Any, Any]:
    """Return the arguments `a` and `L`, which may be lists, for these spaces of the next degree.

    Raises:
        ValueError: If a form would be wrong on them.
    """
    if any(isinstance(form, fem.Form) for form in flattened([a, L])):
        raise TypeError(
            "`mesh_error` needs the UFL forms, but the problem was given compiled ones."
        )
    is_list = isinstance(a, (list, tuple))
    rows, loads = (a, L) if is_list else ([[a]], [L])
    integrals = _integrals(flattened(rows))
    _require_penalties(integrals)
    for j, space in enumerate(spaces):
        if any(each.element.degree == 1 for each in Species(space).scalars):  # it was 0
            _require_gradients(_integrals([rows[j][j]]))
    sizes = {kind: _shrunk(integrals, kind) for kind in (("cell",), _FACETS)}
    new_a = [
        [_rewritten(form, [test, trial], sizes) for form, trial in zip(row, spaces, strict=True)]
        for row, test in zip(rows, spaces, strict=True)
    ]
    new_L = [_rewritten(form, [test], sizes) for form, test in zip(loads, spaces, strict=True)]
    return (new_a, new_L) if is_list else (new_a[0][0], new_L[0])


def _integrals(forms: Iterable[Any]) -> list[ufl.Integral]:
    return [each for form in forms if isinstance(form, ufl.Form) for each in form.integrals()]


def _integrands(integrals: list[ufl.Integral], kinds: Sequence[str]) -> list[Any]:
    return [each.integrand() for each in integrals if each.integral_type() in kinds]


def _shrunk(integrals: list[ufl.Integral], kinds: Sequence[str]) -> dict[Any, Any]:
    """Return what replaces each of the cell's sizes that the integrals of some kinds have.

    Within a cell, its volume is no size: it spreads a well over that cell.
    """
    found = {}
    for integrand in _integrands(integrals, kinds):
        for size in extract_type(integrand, classes.GeometricQuantity):
            dimension = extract_unique_domain(size).topological_dimension
            powers = dict.fromkeys(_LENGTHS, 1) | {classes.JacobianInverse: -1}
            if "cell" not in kinds:
                powers |= {classes.CellVolume: dimension, classes.FacetArea: dimension - 1}
            if type(size) in powers:
                found[size] = _SHRINK ** powers[type(size)] * size
    return found


def _has_gradient(integrand: Any) -> bool:
    """Return whether an integrand has a derivative of the trial or the test function."""
    slopes = extract_type(expand_derivatives(integrand), classes.Grad)
    return any(isinstance(each.ufl_operands[0], ufl.Argument) for each in slopes)


def _require_penalties(integrals: list[ufl.Integral]) -> None:
    """Raise if the forms have the normal derivatives of a penalty method, but no cell's size."""
    for kind in _FACETS:
        has_normal = (e for e in _integrands(integrals, [kind]) if extract_type(e, ufl.FacetNormal))
        if any(map(_has_gradient, has_normal)) and not _shrunk(integrals, [kind]):
            raise ValueError(
                "`mesh_error` must raise the penalty for the next degree, but cannot find it: `a` "
                "has normal derivatives on facets, and no cell's size there. Write the penalty "
                "with `ufl.CellDiameter`, and not with a number or a function for the size."
            )


def _require_gradients(integrals: list[ufl.Integral]) -> None:
    """Raise if a form for degree 0 leaves out terms that vanish for that degree alone."""
    jumps = _integrands(integrals, ["interior_facet"])
    lacks_cells = not any(map(_has_gradient, _integrands(integrals, ["cell"])))
    lacks_facets = _shrunk(integrals, ["interior_facet"]) and not any(map(_has_gradient, jumps))
    if jumps and (lacks_cells or lacks_facets):
        raise ValueError(
            "`mesh_error` solves with degree 1, but `a` is a finite volume form, without the "
            f"gradients that degree 1 needs. Write it as for DG of any degree. {_ADVICE}"
        )


def _rewritten(form: Any, spaces: list[fem.FunctionSpace], sizes: dict[Any, dict]) -> Any:
    """Return one form with its arguments from these spaces."""
    arguments = tuple(ufl.Argument(space, number) for number, space in enumerate(spaces))
    if form is None or (isinstance(form, ufl.Form) and form.empty()):
        return None
    if isinstance(form, ufl.ZeroBaseForm):
        return ufl.ZeroBaseForm(arguments)
    degree = max(Species(space).degree for space in spaces)
    integrals = []
    for integral in tagged(form):
        mapping = dict(zip(form.arguments(), arguments, strict=True))
        for kinds, shrunk in sizes.items():
            mapping |= shrunk if integral.integral_type() in kinds else {}
        integrand = ufl.replace(integral.integrand(), mapping)
        integrals.append(integral.reconstruct(integrand, metadata=_quadrature(integral, degree)))
    return ufl.Form(integrals)


def _quadrature(integral: ufl.Integral, degree: int) -> dict[str, Any]:
    """Return the metadata of an integral for functions of the new degree. A lumped rule goes."""
    metadata = integral.metadata()
    elements = (each.ufl_element() for each in extract_coefficients(integral.integrand()))
    rules = [each.custom_quadrature()[1] for each in elements if each.has_custom_quadrature]
    rules += [metadata["quadrature_weights"]] if "quadrature_weights" in metadata else []
    if rules:
        cell = integral.ufl_domain().ufl_coordinate_element().cell_type
        if integral.integral_type() != "cell":
            cell = basix.cell.subentity_types(cell)[-2][0]
        if len(rules[0]) < len(basix.make_quadrature(cell, 2 * degree)[1]):
            raise ValueError(
                f"`mesh_error` needs a quadrature of degree {2 * degree}, but a custom rule or a "
                f"function on quadrature points has only {len(rules[0])} points. {_ADVICE}"
            )
        return metadata
    stated = metadata.get("quadrature_degree", -1)
    return {} if stated < 0 else {"quadrature_degree": max(stated + 2, 2 * degree)}
