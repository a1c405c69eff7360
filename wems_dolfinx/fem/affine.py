"""Turns a linear form into matrices times some of its functions, plus a vector."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type

from ..linalg.arrays import Block, Ints
from ..linalg.sparse import subtract_product
from .compiler import Compiled
from .rewriting import assemble_alike, pinned, replaced
from .system import FineSystem


class Slope(NamedTuple):
    """The bilinear form that acts on a function.

    Attributes:
        dofs: For a part of another function, the place of each trial dof in the array of the whole.
    """

    form: Compiled
    dofs: Ints | None


Slopes = dict[fem.Function, Slope]


def slopes_of(form: Compiled, functions: Sequence[fem.Function], fine: FineSystem) -> Slopes | None:
    """Return a form's derivatives, or None unless it is affine in the functions. Collective."""
    varied = set(functions)
    if any(each.function_space.mesh is not fine.space.mesh for each in varied):
        return None
    # A jump has no derivative to show it.
    for condition in extract_type(form.source, ufl.classes.Condition):
        if not varied.isdisjoint(_functions_in(condition)):
            return None
    written = pinned(form.source)
    slopes = {}
    for function in functions:
        space = function.function_space
        dofs = None
        if space.component():  # PETSc has no matrices on a subspace
            space, (dofs,) = space.collapse()
        direction = ufl.TrialFunction(space)
        slope = expand_derivatives(ufl.derivative(written, function, direction))
        if not varied.isdisjoint(slope.coefficients()):
            return None
        if not slope.empty():
            slopes[function] = slope, dofs
    return {f: Slope(fine.compiler.form(slope), dofs) for f, (slope, dofs) in slopes.items()}


def _functions_in(condition: ufl.classes.Condition) -> Iterator[fem.Function]:
    for operand in condition.ufl_operands:
        yield from extract_coefficients(operand)


class AffineLoad:
    """A form with the values that its other data have at the construction. All is collective."""

    def __init__(self, form: Compiled, slopes: Slopes, fine: FineSystem) -> None:
        self._fine = fine
        self._matrices = {each: fine.local_matrix(slope.form) for each, slope in slopes.items()}
        for matrix, slope in zip(self._matrices.values(), slopes.values(), strict=True):
            if slope.dofs is not None:
                matrix.indices = np.asarray(slope.dofs, np.int32)[matrix.indices]
        self._sums = fine.species.vector()
        # What is left after subtracting the products would keep their rounding for ever.
        with replaced([function.x.array for function in slopes], lambda _: 0.0):
            self._rest = fine.vector(form)

    def vector(self) -> Block:
        """Return the owned vector, for the functions as they are now."""
        sums = self._sums.array[:, None]
        sums[:] = 0.0
        for function, matrix in self._matrices.items():
            rows = matrix.indptr, matrix.indices, matrix.data
            subtract_product(*rows, sums, function.x.array[:, None], sums)
        return self._rest - self._fine.summed(self._sums)

    def agrees_with(self, form: Compiled, functions: Sequence[fem.Function]) -> bool:
        """Return whether DOLFINx assembles the same, for random values in the functions."""

        def written() -> Block:
            return self._fine.summed(fem.assemble_vector(form))

        data = [function.x.array for function in functions]
        return assemble_alike(self._fine.comm, data, written, self.vector)
