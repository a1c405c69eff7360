"""Prepares forms to be joined or split, and compares the result with the form as it was written.

To DOLFINx, an integral does not stand alone. Its quadrature is chosen for the sum of all integrands
with the same measure, and it takes the tags of the form's first integral of its type.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from ufl.algorithms import expand_derivatives, extract_type
from ufl.utils.sorting import canonicalize_metadata

from ..errors import NotFiniteError
from ..linalg.communicator import Communicator
from .ffcx_internals import chosen_quadrature
from .species import has_quadrature_data


def tagged(form: ufl.Form) -> list[ufl.Integral]:
    """Return the integrals, each with the tags that it borrows if it names none."""
    first: dict[str, Any] = {}
    integrals = []
    for integral in form.integrals():
        own = integral.subdomain_data()
        borrowed = first.setdefault(integral.integral_type(), own)
        integrals.append(integral.reconstruct(subdomain_data=borrowed if own is None else own))
    return integrals


def self_contained(form: ufl.Form) -> ufl.Form:
    """Return the same form, with integrals that keep their tags and quadrature anywhere."""
    groups: dict[Any, list[ufl.Integral]] = {}
    for integral in tagged(form):
        place = integral.ufl_domain(), integral.integral_type(), id(integral.subdomain_data())
        metadata = canonicalize_metadata(integral.metadata())
        subdomains = integral.subdomain_id()
        for subdomain in subdomains if isinstance(subdomains, tuple) else [subdomains]:
            members = groups.setdefault((place, subdomain, metadata), [])
            members.append(integral.reconstruct(subdomain_id=subdomain))
    integrals = []
    for members in groups.values():
        chosen = chosen_quadrature(members)
        integrals += [each.reconstruct(metadata=chosen) for each in members]
    return ufl.Form(integrals)


def with_finer_quadrature(form: ufl.Form) -> ufl.Form:
    """Return the same form with a quadrature of a higher degree, where its data allow one."""
    integrals = []
    for integral in self_contained(form).integrals():
        degree = integral.metadata().get("quadrature_degree")
        is_fixed = has_quadrature_data(integral.integrand()) or degree is None
        if not is_fixed and integral.integral_type() != "vertex":
            integral = integral.reconstruct(metadata={"quadrature_degree": degree + 3})
        integrals.append(integral)
    return ufl.Form(integrals)


def by_tags(integrals: Sequence[ufl.Integral]) -> list[ufl.Form]:
    """Return the sum of some `tagged` integrals as few forms that DOLFINx can compile.

    A form has one mesh, and one set of tags for each type of integral.
    """
    tags: list[dict[str, Any]] = []
    groups: list[list[ufl.Integral]] = []
    for integral in integrals:
        kind = integral.integral_type()
        needs_tags = integral.subdomain_id() != "everywhere"
        own = integral.subdomain_data()
        for known, group in zip(tags, groups, strict=True):
            same_mesh = group[0].ufl_domain() == integral.ufl_domain()
            if same_mesh and (not needs_tags or known.setdefault(kind, own) is own):
                group.append(integral)
                break
        else:
            tags.append({kind: own} if needs_tags else {})
            groups.append([integral])
    return [
        ufl.Form([_with_tags(each, known.get(each.integral_type())) for each in group])
        for known, group in zip(tags, groups, strict=True)
    ]


def _with_tags(integral: ufl.Integral, tags: Any) -> ufl.Integral:
    # `reconstruct` cannot take tags away.
    return ufl.Integral(
        integral.integrand(),
        integral.integral_type(),
        integral.ufl_domain(),
        integral.subdomain_id(),
        integral.metadata(),
        tags,
    )


def in_one_form(integrals: Sequence[ufl.Integral]) -> ufl.Form:
    """Return the sum of `self_contained` integrals. Where their tags differ, they get new ones."""
    if len({each.ufl_domain() for each in integrals}) > 1:
        raise ValueError("The forms of a list are integrated over different meshes. Use one.")
    forms = by_tags(integrals)
    if len(forms) == 1:
        return forms[0]
    tags: dict[str, list[tuple[int, np.ndarray]]] = {}
    renumbered = []
    for integral in integrals:
        known = tags.setdefault(integral.integral_type(), [])
        if (old := integral.subdomain_id()) != "everywhere":
            kind = fem.IntegralType[integral.integral_type()]
            found = dict(get_integration_domains(kind, integral.subdomain_data(), [old]))
            known.append((len(known), found.get(old, np.empty(0, np.int32))))
            integral = integral.reconstruct(subdomain_id=len(known) - 1)
        renumbered.append(_with_tags(integral, known))
    return ufl.Form(renumbered)


def differentiated(expression: Any) -> Any:
    """Return a form or an expression with its derivatives worked out.

    UFL writes that of tanh with cosh, which overflows in SUPG's parameter at high Peclet numbers.
    """
    expanded = expand_derivatives(expression)
    inner = (each.ufl_operands[0] for each in extract_type(expanded, ufl.classes.Cosh))
    squares = {
        (2.0 * ufl.cosh(x) / (ufl.cosh(2.0 * x) + 1.0)) ** 2: 1 - ufl.tanh(x) ** 2 for x in inner
    }
    return ufl.replace(expanded, squares) if squares else expanded


def by_constant(expression: Any, constant: ufl.Constant) -> Any:
    """Return the derivative of an expression by a constant, whose axes come last."""
    variable = ufl.variable(constant)
    return differentiated(ufl.diff(ufl.replace(expression, {constant: variable}), variable))


def perturbed_copies(data: Iterable[Any]) -> dict[Any, Any]:
    """Return a copy of each constant and function, with values that suit a comparison of forms.

    Each value shrinks by a random amount, and zeros become positive, since they would hide a term.
    """
    random = np.random.default_rng(0)
    copies = {}
    for each in data:
        is_constant = isinstance(each, fem.Constant)
        copies[each] = (
            fem.Constant(each.ufl_domain(), each.value.copy()) if is_constant else each.copy()
        )
        values = copies[each].value if is_constant else copies[each].x.array
        usable = np.isfinite(values) & (values != 0)
        values[...] = np.where(usable, values, 0.5) * random.uniform(0.9, 1.0, values.shape)
    return copies


def assemble_alike(
    comm: Communicator, written: Callable[[], np.ndarray], rewritten: Callable[[], np.ndarray]
) -> bool:
    """Return whether two ways of assembling give the same entries, but for rounding. Collective."""
    with np.errstate(all="ignore"):
        try:
            expected = written()
            found = rewritten()
        except NotFiniteError:  # the forms are undefined for these values, so nothing is shown
            return False
        sizes = np.abs(expected)
        slack = 1e-10 * sizes + 1e-12 * comm.max(sizes.max(initial=0.0))
        return not comm.any(not (np.abs(found - expected) <= slack).all())
