"""A compiled form taken apart, so that it can be assembled on fewer cells or on another mesh."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ..kernels.arrays import Block, Flags, Ints, Reals


@dataclass(frozen=True)
class Integral:
    """The data of one kernel of a form.

    Attributes:
        entities: Shape (n, sides, 1 or 2): the cell, and for a facet its number in the cell.
        coefficients: The packed values of the form's functions on each entity.
    """

    entities: NDArray[np.int32]
    coefficients: Block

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


def _keys(form: fem.Form) -> list[tuple[fem.IntegralType, int]]:
    kinds = sorted(form.integral_types, key=lambda kind: kind.value)
    return [(kind, j) for kind in kinds for j in range(form.num_integrals(kind, 0))]


def integrals_of(form: fem.Form) -> list[Integral]:
    """Return the integrals of a form, with the current values of its functions."""
    packed, integrals = fem.pack_coefficients(form), []
    for kind, j in _keys(form):
        sides = 2 if kind == fem.IntegralType.interior_facet else 1
        width = 1 if kind == fem.IntegralType.cell else 2
        entities = np.array(form._cpp_object.domains(kind, j)).reshape(-1, sides, width)
        values = packed[kind, j]
        shape = (len(entities), values.size // max(len(entities), 1))
        integrals.append(Integral(entities, values.reshape(shape)))
    return integrals


@dataclass(frozen=True)
class Bound:
    """A form with the values that DOLFINx's assemblers take beside it."""

    form: fem.Form
    constants: Reals
    coefficients: dict[tuple[fem.IntegralType, int], Block]


def bind(form: fem.Form, integrals: list[Integral], space: fem.FunctionSpace) -> Bound:
    """Return the compiled kernels of `form` over the given integrals of the space's mesh."""
    ufcx, keys = form.ufcx_form, _keys(form)
    kernels: dict[fem.IntegralType, list[tuple[int, int, Ints, Ints]]] = {}
    for (kind, j), integral in zip(keys, integrals, strict=True):
        kernel = ufcx.form_integrals[ufcx.form_integral_offsets[kind.value] + j]
        address = int(form.module.ffi.cast("uintptr_t", kernel.tabulate_tensor_float64))
        item = (j, address, integral.entities.ravel(), np.empty(0, np.int32))
        kernels.setdefault(kind, []).append(item)
    bound = fem.form_cpp_class(np.float64)(
        [space._cpp_object] * form.rank,
        kernels,
        [],
        [],
        form._cpp_object.needs_facet_permutations,
        [],
        space.mesh._cpp_object,
    )
    values = {key: integral.coefficients for key, integral in zip(keys, integrals, strict=True)}
    return Bound(fem.Form(bound), fem.pack_constants(form), values)
