"""Differentiates functionals by constants and functions, with UFL.

Each integral keeps the quadrature that it has as written. So the result is the derivative of what
DOLFINx assembles, and includes that of SUPG's parameter.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from ..linalg.arrays import offsets
from ..monitoring import stage
from .block_form import Place, blocks_of
from .controls import Datum, Sums
from .dolfinx_internals import Compiled, storage_of
from .factors import by_components
from .rewriting import by_tags, differentiated, self_contained
from .stacked import AnySystem


def _written(form: Any) -> Iterator[tuple[Place, ufl.Form]]:
    """Yield the UFL of each block of a form, unless it is zero."""
    for place, block in blocks_of(form).items():
        source = block.source if isinstance(block, Compiled) else block
        if isinstance(source, fem.Form):
            raise TypeError("A gradient needs UFL forms, but the problem was given compiled ones.")
        if isinstance(source, ufl.Form):
            yield place, source


def data_of(*forms: Any) -> list[Datum]:
    """Return the functions and the constants of some forms, of which some may be zero."""
    written = [block for form in forms for _, block in _written(form)]
    return [each for form in written for each in (*form.coefficients(), *form.constants())]


def evaluated(form: Any, *functions: list[fem.Function]) -> list[ufl.Integral]:
    """Return a form's integrals, with `member_functions` as its test and trial function."""
    integrals = []
    for place, block in _written(form):
        own = (each[j] for each, j in zip(functions, place, strict=False))
        mapping = dict(zip(block.arguments(), own, strict=False))
        integrals += ufl.replace(self_contained(block), mapping).integrals()
    return integrals


class _ByFunction(NamedTuple):
    """A linear form, and the place of each of its dofs among the values of a control."""

    form: Compiled
    control: fem.Function
    dofs: Any


class Derivative:
    """The compiled derivative of a functional. Construction and `add_to` are collective.

    Args:
        fine: Compiles and assembles.
        integrals: The functional, as `evaluated` returns it.
        controls: The constants and functions to differentiate by. It may lack some of them.
    """

    def __init__(
        self, fine: AnySystem, integrals: Sequence[ufl.Integral], controls: Sequence[Datum]
    ) -> None:
        self._fine = fine.members[0]  # it assembles on other spaces too
        self._by_functions: list[_ByFunction] = []
        self._by_constants: list[tuple[Compiled, list[fem.Constant]]] = []
        wanted = {storage_of(each): each for each in controls}
        with stage("compilation"):
            for form in by_tags(integrals):
                for function in form.coefficients():  # a control may appear through its parts
                    if storage_of(function) in wanted:
                        self._add_function(form, function, wanted[storage_of(function)])
                if constants := [each for each in form.constants() if storage_of(each) in wanted]:
                    self._add_constants(form, constants)

    def __bool__(self) -> bool:
        """Return whether the functional depends on some control."""
        return bool(self._by_functions or self._by_constants)

    def _add_function(self, form: ufl.Form, function: fem.Function, control: fem.Function) -> None:
        space = function.function_space
        dofs: Any = slice(None)
        if space.component():
            space, (dofs,) = space.collapse()
        derivative = differentiated(ufl.derivative(form, function, ufl.TestFunction(space)))
        if not derivative.empty():
            compiled = self._fine.compiler.form(derivative)
            self._by_functions.append(_ByFunction(compiled, control, dofs))

    def _add_constants(self, form: ufl.Form, constants: list[fem.Constant]) -> None:
        """Compile one form for all components, whose test function is as many real numbers."""
        domain = mesh.Mesh(form.ufl_domain().ufl_cargo(), form.ufl_domain())
        count = sum(math.prod(each.ufl_shape) for each in constants)
        numbers = basix.ufl.real_element(domain.basix_cell(), (count,))
        test = ufl.TestFunction(fem.functionspace(domain, numbers))
        integrals = []
        for integral in form.integrals():
            parts = [part for c in constants for part in by_components(integral.integrand(), c)]
            own = test("+") if integral.integral_type() == "interior_facet" else test
            integrand = sum(part * own[j] for j, part in enumerate(parts))
            if not isinstance(integrand, ufl.classes.Zero):
                integrals.append(integral.reconstruct(integrand=integrand))
        if integrals:
            self._by_constants.append((self._fine.compiler.form(ufl.Form(integrals)), constants))

    def add_to(self, sums: Sums) -> None:
        """Add what this rank's cells give, at the present values of all data with their ghosts."""
        with stage("assembly"):
            for form, control, dofs in self._by_functions:
                sums[control][dofs] += self._fine.local_vector(form)
            for form, constants in self._by_constants:
                bounds = offsets([len(sums[each]) for each in constants])
                parts = np.split(self._fine.sums(form, bounds[-1]), bounds[1:-1])
                for constant, part in zip(constants, parts, strict=True):
                    sums[constant][:] += part
