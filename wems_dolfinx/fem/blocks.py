"""Takes the user's forms, which may be lists with a space for each row.

Lists of UFL forms on one mesh are joined into single forms on a mixed space. Its dofs of one node
are neighbors, which suits ILU. Any other list becomes a `BlockForm`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la

from ..linalg.arrays import Ints, offsets
from . import validation
from .block_form import BlockForm, Place
from .dolfinx_internals import space_among
from .rewriting import in_one_form, self_contained
from .species import Species

Forms = Any  # a form, a list of linear ones, or a list of rows of bilinear ones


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
        load, u: Its arguments `L` and `u`, if it takes compiled forms. Those do not know the
            Python objects of their spaces.

    Attributes:
        is_list: Whether the user has given lists.
        space: The only space, or a mixed space of all. It is None if the forms are not joined.
        parts: The user's spaces.
    """

    def __init__(
        self, forms: dict[str, Forms], entity_maps: Any, mpc: Any, load: Any = None, u: Any = None
    ) -> None:
        self.maps = validation.checked_maps(entity_maps)
        self.is_list = _is_list(forms["a"])
        self._takes_compiled = load is not None
        given = list(flattened([*forms.values(), load]))
        known = _known_spaces([*flattened(u), *given]) if self._takes_compiled else None
        spaces = _spaces_of(forms, known) if self.is_list else [_space_of("a", forms["a"], known)]
        mpcs = self.each("mpc", mpc, len(spaces)) if mpc is not None else [None] * len(spaces)
        for space, each in zip(spaces, mpcs, strict=True):
            validation.check_constraint(each, space)
        self.space: fem.FunctionSpace | None = None
        if not self.is_list:
            self.space = spaces[0]
            self.parts = [UserSpace(spaces[0], slice(None), mpcs[0])]
        elif _can_be_joined(spaces, given):
            element = basix.ufl.mixed_element([space.ufl_element() for space in spaces])
            self.space = fem.functionspace(spaces[0].mesh, element)
            validation.check_space(self.space)
            self.parts = list(map(UserSpace, spaces, _places(spaces, self.space), mpcs))
        else:
            self.parts = stacked_parts(spaces, mpcs)

    @property
    def spaces(self) -> list[fem.FunctionSpace]:
        """The user's spaces."""
        return [part.space for part in self.parts]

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

    def form(self, name: str, forms: Forms, rank: int) -> Any:
        """Check an argument of that rank, and return one form on the `space`, or a `BlockForm`."""
        if not self.is_list:
            self._check(name, forms, self.spaces * rank)
            return forms
        blocks: dict[Place, Any] = {(i,): form for i, form in enumerate(self.each(name, forms))}
        if rank == 2:
            rows = {i: self.each(f"{name}[{i}]", row) for (i,), row in blocks.items()}
            blocks = {(i, j): form for i, row in rows.items() for j, form in enumerate(row)}
        blocks = {place: form for place, form in blocks.items() if not _is_absent(form)}
        for place, form in blocks.items():
            spaces = [self.parts[j].space for j in place]
            self._check(name + "".join(f"[{j}]" for j in place), form, spaces)
        blocks = {at: form for at, form in blocks.items() if not isinstance(form, ufl.ZeroBaseForm)}
        return (
            BlockForm(dict(_in_pieces(blocks)))
            if self.space is None
            else self._joined(blocks, rank)
        )

    def _check(self, name: str, form: Any, spaces: list[fem.FunctionSpace]) -> None:
        if self._takes_compiled and isinstance(form, fem.Form):
            validation.check_compiled(name, form, spaces)
        else:
            validation.check_form(name, form, spaces, self.maps)

    def _joined(self, blocks: dict[Place, Any], rank: int) -> Any:
        arguments = [ufl.Argument(self.space, number) for number in range(rank)]
        pieces = [ufl.split(argument) for argument in arguments]
        integrals = []
        for place, form in blocks.items():
            if isinstance(form, fem.Form):
                raise TypeError("The problem was given UFL forms, so its loads must be such too.")
            new = (piece[j] for piece, j in zip(pieces, place, strict=True))
            mapping = dict(zip(form.arguments(), new, strict=True))
            integrals += ufl.replace(self_contained(form), mapping).integrals()
        return in_one_form(integrals) if integrals else ufl.ZeroBaseForm(tuple(arguments))

    def is_assembled(self, load: Any) -> bool:
        """Return whether a load is a `la.Vector`, or with lists a list of such."""
        items = load if self.is_list and _is_list(load) else [load]
        return len(items) == len(self.parts) and all(isinstance(each, la.Vector) for each in items)

    def refuse_saddle_point(self, *forms: ufl.Form) -> None:
        """Raise if a subspace plainly has an equation in which it does not appear."""
        written = [form for form in forms if isinstance(form, ufl.Form)]
        space = self.parts[0].space
        if self.is_list or not written or not space.ufl_element().is_mixed:
            return

        def is_empty(i: int, j: int) -> bool:
            return all(_is_absent(ufl.extract_blocks(form, i, j)) for form in written)

        every = range(space.num_sub_spaces)
        for i in every:
            if is_empty(i, i) and not all(is_empty(i, j) for j in every):
                raise validation.saddle_point(f"The diagonal block of subspace {i} is empty")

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


def _in_pieces(blocks: dict[Place, Any]) -> Iterator[tuple[Place, Any]]:
    """Take the diagonal blocks' integrals over cells apart, so that our element loop gets them."""
    for place, form in blocks.items():
        if len(place) == 1 or place[0] != place[1] or not isinstance(form, ufl.Form):
            yield place, form
            continue
        others = [each for each in form.integrals() if each.integral_type() != "cell"]
        for number, integrals in enumerate([form.integrals_by_type("cell"), others]):
            if integrals:
                yield (*place, number), ufl.Form(integrals)


def flattened(given: Any) -> Iterator[Any]:
    """Yield the items of nested lists, or anything else itself."""
    if _is_list(given):
        for each in given:
            yield from flattened(each)
    else:
        yield given


def _known_spaces(given: list[Any]) -> list[fem.FunctionSpace]:
    """Return the spaces of the functions and of the UFL forms among some arguments."""
    forms = (each for each in given if isinstance(each, ufl.BaseForm))
    functions = [each for each in given if isinstance(each, fem.Function)]
    items = [*functions, *(argument for form in forms for argument in form.arguments())]
    return [each.ufl_function_space() for each in items]


def _space_of(name: str, form: Any, known: list[fem.FunctionSpace] | None) -> fem.FunctionSpace:
    """Return the checked space of a bilinear form's test function."""
    if known is None or not isinstance(form, fem.Form):
        return validation.space_of(name, form)
    space = space_among(form.function_spaces[0], known) if form.rank else None
    if space is None:
        raise TypeError(
            f"`{name}` is a compiled form. As for `LinearProblem`, pass the function for the "
            "solution as `u`, on the space of that form."
        )
    validation.check_space(space)
    return space


def _spaces_of(
    forms: dict[str, Forms], known: list[fem.FunctionSpace] | None
) -> list[fem.FunctionSpace]:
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
        for i, row in enumerate(rows):
            if not _is_absent(row[i]):
                spaces[i] = _space_of(f"{name}[{i}][{i}]", row[i], known)
    for i in set(range(count)) - set(spaces):
        for j, form in enumerate(forms["a"][i]):
            if not _is_absent(form):  # an unfit space has a better message than its empty diagonal
                _space_of(f"a[{i}][{j}]", form, known)
        raise validation.saddle_point(f"The diagonal block `a[{i}][{i}]` is empty")
    return [spaces[j] for j in range(count)]


def _can_be_joined(spaces: list[fem.FunctionSpace], forms: list[Any]) -> bool:
    """Return whether the spaces have one mesh, and no form is compiled."""
    has_one_mesh = all(space.mesh is spaces[0].mesh for space in spaces)
    return has_one_mesh and not any(isinstance(form, fem.Form) for form in forms)


def stacked_parts(spaces: Sequence[fem.FunctionSpace], mpcs: Sequence[Any]) -> list[UserSpace]:
    """Return some spaces as parts whose owned dofs follow each other."""
    if len({space.mesh.geometry.dim for space in spaces}) > 1:
        raise ValueError("The spaces are on unrelated meshes. Use submeshes of one mesh.")
    bounds = offsets([Species(space).owned_count for space in spaces]).tolist()
    return list(map(UserSpace, spaces, map(slice, bounds, bounds[1:]), mpcs))


def _places(spaces: list[fem.FunctionSpace], mixed: fem.FunctionSpace) -> list[Ints]:
    """Return each space's `UserSpace.dofs`. In any space, a dof is on the rank of its entity."""
    places = []
    rest = Species(mixed).cell_dofs
    for species in map(Species, spaces):
        own, rest = np.hsplit(rest, [species.cell_dofs.shape[1]])
        dofs = np.empty(species.local_count, np.int32)
        dofs[species.cell_dofs] = own
        places.append(dofs[: species.dofs.size_local])
    return places
