"""Joins lists of forms, with a space for each row, into single forms on one mixed space."""

from __future__ import annotations

from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la

from ..linalg.arrays import Ints
from . import validation
from .rewriting import in_one_form, self_contained
from .species import Species

Forms = Any  # a UFL form, a list of linear ones, or a list of rows of bilinear ones


class UserSpace(NamedTuple):
    """One of the user's spaces, of which a list of forms has several.

    Attributes:
        dofs: For each of its owned dofs, the dof of the space in which we solve.
        mpc: Its constraint of dolfinx_mpc, or None.
    """

    space: fem.FunctionSpace
    dofs: Ints | slice = slice(None)
    mpc: Any = None


class Blocks:
    """The spaces of a problem's bilinear forms. Construction is collective.

    Args:
        forms: The bilinear forms, by the names of their arguments.
        entity_maps, mpc: The problem's arguments with these names.

    Attributes:
        is_list: Whether the user has given lists.
        space: The only space, or a mixed space of all.
        parts: The user's spaces.
    """

    def __init__(self, forms: dict[str, Forms], entity_maps: Any, mpc: Any) -> None:
        self.maps = validation.checked_maps(entity_maps)
        self.is_list = _is_list(forms["a"])
        spaces = _spaces_of(forms) if self.is_list else [validation.space_of("a", forms["a"])]
        mpcs = self.each("mpc", mpc, len(spaces)) if mpc is not None else [None] * len(spaces)
        for space, each in zip(spaces, mpcs, strict=True):
            validation.check_constraint(each, space)
        self.space = spaces[0]
        places: list[Any] = [slice(None)]
        if self.is_list:
            element = basix.ufl.mixed_element([space.ufl_element() for space in spaces])
            self.space = fem.functionspace(self.space.mesh, element)
            validation.check_space(self.space)
            places = _places(spaces, self.space)
        self.parts = list(map(UserSpace, spaces, places, mpcs))

    def each(self, name: str, given: Any, count: int | None = None) -> list[Any]:
        """Return an argument as a list, with an item for each of the user's spaces."""
        if not self.is_list:
            return [given]
        count = count or len(self.parts)
        if not _is_list(given) or len(given) != count:
            raise TypeError(f"`a` has {count} rows, so `{name}` must be a list of {count} items.")
        return list(given)

    def as_given[T](self, items: list[T]) -> T | list[T]:
        """Return a list if the user has given lists, and otherwise its only item."""
        return items if self.is_list else items[0]

    def form(self, name: str, forms: Forms, rank: int) -> ufl.Form:
        """Check an argument of that rank, and return it as one form on the `space`."""
        if not self.is_list:
            validation.check_form(name, forms, [self.space] * rank, self.maps)
            return forms
        blocks = {(i,): form for i, form in enumerate(self.each(name, forms))}
        if rank == 2:
            rows = {i: self.each(f"{name}[{i}]", row) for (i,), row in blocks.items()}
            blocks = {(i, j): form for i, row in rows.items() for j, form in enumerate(row)}  # type: ignore[misc]
        arguments = [ufl.Argument(self.space, number) for number in range(rank)]
        pieces = [ufl.split(argument) for argument in arguments]
        integrals = []
        for place, form in blocks.items():
            if _is_absent(form):
                continue
            spaces = [self.parts[j].space for j in place]
            validation.check_form(name + "".join(f"[{j}]" for j in place), form, spaces, self.maps)
            if isinstance(form, ufl.Form):
                new = (piece[j] for piece, j in zip(pieces, place, strict=True))
                mapping = dict(zip(form.arguments(), new, strict=True))
                integrals += ufl.replace(self_contained(form), mapping).integrals()
        return in_one_form(integrals) if integrals else ufl.ZeroBaseForm(tuple(arguments))

    def is_assembled(self, load: Any) -> bool:
        """Return whether a load is a `la.Vector`, or with lists a list of such."""
        items = load if self.is_list and _is_list(load) else [load]
        return len(items) == len(self.parts) and all(isinstance(each, la.Vector) for each in items)

    def refuse_saddle_point(self, *forms: ufl.Form) -> None:
        """Raise if some checked bilinear forms plainly lack a diagonal block of a mixed space."""
        if self.is_list or not self.space.ufl_element().is_mixed:
            return
        written = [form for form in forms if isinstance(form, ufl.Form)]
        for j in range(self.space.num_sub_spaces):
            if all(_is_absent(ufl.extract_blocks(form, j, j)) for form in written):
                raise validation.saddle_point(f"The diagonal block of subspace {j} is empty")

    def output(self, form: ufl.Form) -> ufl.Form:
        """Check a linear form on one of the user's spaces, and return it on the `space`."""
        if not self.is_list:
            return self.form("outputs", form, 1)
        own = validation.space_of("outputs", form, 1)
        forms = [form if part.space is own else None for part in self.parts]
        if len(forms) - forms.count(None) != 1:
            raise ValueError("A form in `outputs` must be on the space of exactly one row of `a`.")
        return self.form("outputs", forms, 1)

    def functions(self, given: Any = None) -> list[fem.Function]:
        """Return the checked functions of the argument `u`, or new ones if it is None."""
        if given is None:
            spaces = (part.mpc.function_space if part.mpc else part.space for part in self.parts)
            return [fem.Function(space, name="u") for space in spaces]
        functions = self.each("u", given)
        for function, part in zip(functions, self.parts, strict=True):
            validation.check_function("u", function, part.space)
        return functions


def _is_list(given: Any) -> bool:
    return isinstance(given, (list, tuple))


def _is_absent(form: Any) -> bool:
    return form is None or (isinstance(form, ufl.Form) and form.empty())


def _spaces_of(forms: dict[str, Forms]) -> list[fem.FunctionSpace]:
    """Return the space of each row, which is the space of its diagonal block in any form."""
    count = len(forms["a"])
    spaces = {}
    for name, rows in forms.items():
        is_square = _is_list(rows) and all(_is_list(row) and len(row) == count for row in rows)
        if not count or not is_square or len(rows) != count:
            raise TypeError(
                f"`{name}` must be a square list of lists, with {count or 'some'} rows of bilinear "
                "forms or None."
            )
        for j in (j for j in range(count) if not _is_absent(rows[j][j])):
            spaces[j] = validation.space_of(f"{name}[{j}][{j}]", rows[j][j])
    for j in range(count):
        if j not in spaces:
            raise validation.saddle_point(f"The diagonal block `a[{j}][{j}]` is empty")
        if spaces[j].mesh is not spaces[0].mesh:
            raise ValueError("The rows of `a` are on different meshes. All species need one mesh.")
    return [spaces[j] for j in range(count)]


def _places(spaces: list[fem.FunctionSpace], mixed: fem.FunctionSpace) -> list[Ints]:
    """Return each space's `UserSpace.dofs`. In any space, a dof is on the rank of its entity."""
    places = []
    rest = Species(mixed).cell_dofs
    for species in map(Species, spaces):
        own, rest = np.hsplit(rest, [species.cell_dofs.shape[1]])
        dofs = np.empty(species.dofs.size_local + len(species.dofs.ghosts), np.int32)
        dofs[species.cell_dofs] = own
        places.append(dofs[: species.dofs.size_local])
    return places
