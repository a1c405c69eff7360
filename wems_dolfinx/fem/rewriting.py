"""Prepares forms to be joined or split, and compares the result with the form as written.

To DOLFINx an integral does not stand alone. Its quadrature is chosen for the sum of all integrands
with the same measure, and its tags are those of the form's first integral of its type.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from ffcx.analysis import analyze_ufl_objects
from ufl.utils.sorting import canonicalize_metadata

from ..linalg.arrays import Reals
from ..linalg.communicator import Communicator
from .terms import has_quadrature_data

_ROUNDING = 1e-10  # of an entry
_CANCELLATION = 1e-12  # of the largest entry


def tagged(form: ufl.Form) -> list[ufl.Integral]:
    """Return the integrals, each with the tags that it borrows if it names none."""
    first: dict[str, Any] = {}
    integrals = []
    for integral in form.integrals():
        own = integral.subdomain_data()
        borrowed = first.setdefault(integral.integral_type(), own)
        integrals.append(integral.reconstruct(subdomain_data=borrowed if own is None else own))
    return integrals


def pinned(form: ufl.Form) -> ufl.Form:
    """Return the same form, with integrals that keep their tags and quadrature in any company."""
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
        chosen = _quadrature(members)
        integrals += [each.reconstruct(metadata=chosen) for each in members]
    return ufl.Form(integrals)


def refined(form: ufl.Form) -> ufl.Form:
    """Return the same form with a quadrature of a higher degree, where its data allow one."""
    integrals = []
    for integral in pinned(form).integrals():
        degree = integral.metadata().get("quadrature_degree")
        is_fixed = has_quadrature_data(integral.integrand()) or degree is None
        if not is_fixed and integral.integral_type() != "vertex":
            integral = integral.reconstruct(metadata={"quadrature_degree": degree + 3})
        integrals.append(integral)
    return ufl.Form(integrals)


def _quadrature(integrals: list[ufl.Integral]) -> dict[str, Any]:
    """Return the metadata with which FFCx integrates the sum of integrals over one measure."""
    metadata = integrals[0].metadata()
    is_stated = metadata.get("quadrature_degree", -1) >= 0
    if is_stated and not any(has_quadrature_data(each.integrand()) for each in integrals):
        return metadata
    for data in analyze_ufl_objects([ufl.Form(integrals)], np.float64).form_data[0].integral_data:
        for integral in data.integrals:  # there is one, unless the sum vanishes
            metadata = dict(integral.metadata())
            del metadata["estimated_polynomial_degree"]
    if metadata.get("quadrature_rule") == "default":  # so that it joins those with a stated degree
        del metadata["quadrature_rule"]
    return metadata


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
    """Return the sum of some `pinned` integrals. Where their tags differ, they get new ones."""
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


def added(first: ufl.Form, second: ufl.Form) -> ufl.Form | None:
    """Return the sum of two `pinned` forms, or None if they use different tags or meshes."""
    forms = by_tags([*first.integrals(), *second.integrals()])
    return forms[0] if len(forms) == 1 else None


def data_of(form: ufl.Form) -> list[np.ndarray]:
    """Return the arrays of a form's constants and functions."""
    arrays = [constant.value for constant in form.constants()]
    return arrays + [function.x.array for function in form.coefficients()]


def assemble_alike(
    comm: Communicator,
    data: Sequence[np.ndarray],
    written: Callable[[], Reals],
    rewritten: Callable[[], Reals],
) -> bool:
    """Return whether two ways to assemble some forms give the same entries. Collective.

    The arrays of `data` get random values meanwhile, since zeros would hide a term.
    """
    with _random_data(data), np.errstate(all="ignore"):
        try:
            expected = written()
            found = rewritten()
        except ValueError:  # the forms are undefined for these values, so nothing is shown
            return False
        sizes = np.abs(expected)
        slack = _ROUNDING * sizes + _CANCELLATION * comm.max(sizes.max(initial=0.0))
        return not comm.any(not (np.abs(found - expected) <= slack).all())


def _random_data(arrays: Sequence[np.ndarray]) -> contextlib.AbstractContextManager[None]:
    """Shrink each value a little, and make the zeros positive, for a while."""
    random = np.random.default_rng(0)

    def shaken(values: np.ndarray) -> np.ndarray:
        usable = np.isfinite(values) & (values != 0)
        return np.where(usable, values, 0.5) * random.uniform(0.9, 1.0, values.shape)

    return replaced(arrays, shaken)


@contextlib.contextmanager
def replaced(arrays: Sequence[np.ndarray], new: Callable[[np.ndarray], Any]) -> Iterator[None]:
    """Give the user's arrays other values for a while."""
    saved = [each.copy() for each in arrays]
    try:
        for array, values in zip(arrays, saved, strict=True):
            array[...] = new(values)
        yield
    finally:
        for array, values in zip(arrays, saved, strict=True):
            array[...] = values
