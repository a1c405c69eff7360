"""Relative errors between fine functions, in L2 and in the H1 seminorm."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from ..linalg.arrays import Block, Reals
from ..linalg.exchange import column_units
from .species import Selection, component
from .stacked import AnySystem
from .system import FineSystem
from .unknowns import filled
from .validation import check_on_mesh, check_same_space

_L2, _H1, _MEAN = range(3)  # the columns of the sums
_CONSTANT = 1e-6  # a species that varies less than this has no gradient to compare with


def relative_errors(u: fem.Function, reference: fem.Function, region: Any = None) -> Errors:
    """Return the errors of `u` against a function of the same space. Collective.

    With several species, each counts by its own size, and the worst for all. Gradients are taken
    cell by cell, so the H1 error of DG is the broken one, and that of degree 0 is zero.

    Args:
        u: The approximation.
        reference: The function to compare with.
        region: A UFL condition such as `x[0] > 0.9`. The error is then measured only where it
            holds, but still divided by the norm of `reference` on the whole domain. So the squares
            for `region` and `ufl.Not(region)` add up to the square of the whole error.

    Example:
        >>> import wems_dolfinx as wems
        >>> from wems_dolfinx import paper
        >>> V, bcs = paper.unit_box(2, 32)
        >>> a, L = wems.convection_diffusion(V, diffusion=0.01, velocity=(1, 0.5), source=1)
        >>> u = wems.MultiscaleProblem(a, L, bcs=bcs).solve()
        >>> half = u.copy()
        >>> half.x.array[:] /= 2
        >>> print(wems.relative_errors(half, u))
        L2 50 %, H1 50 %
    """
    space = reference.function_space
    check_same_space("`u`", u.function_space, space, "`reference`")
    if region is not None:
        check_on_mesh("region", region, space.mesh)
    fine = FineSystem(space)
    norms = Norms(fine, region=region)
    values, exact = (fine.from_parts([f]) for f in (u, reference))
    return norms.compare(values - exact, exact).errors


class Errors(NamedTuple):
    """Relative errors, as fractions: in the L2 norm and in the H1 seminorm.

    Example:
        >>> import wems_dolfinx as wems
        >>> errors = wems.Errors(l2=0.001, h1=0.02)
        >>> print(errors, max(errors), sep="; ")
        L2 0.1 %, H1 2 %; 0.02
    """

    l2: float
    h1: float

    def __str__(self) -> str:
        l2 = f"L2 {100 * self.l2:.3g} %"
        return (
            l2
            if math.isnan(self.h1) and not math.isnan(self.l2)
            else f"{l2}, H1 {100 * self.h1:.3g} %"
        )


class SolverErrors(Errors):
    """The errors against the fine solution, which say so when they are printed."""

    def __str__(self) -> str:
        meaning = "against the fine solution; for the mesh's own error, see `mesh_error`"
        return f"{super().__str__()} ({meaning})"


class Comparison(NamedTuple):
    """An error against a reference. Each species is measured by its own size, and the worst counts.

    Attributes:
        l2, h1: The relative error in L2 and in the H1 seminorm. Gradients are taken cell by cell.
        centered: The error in L2, relative to the reference less its mean. It is at least `l2`.
        sloped_h1: The error in H1 of the species that are not constant.
    """

    l2: float
    h1: float
    centered: float
    sloped_h1: float

    @property
    def errors(self) -> Errors:
        """The two errors that users see."""
        return Errors(self.l2, self.h1)

    @property
    def without_offset(self) -> Comparison:
        """The errors against the reference less its mean, which no added constant changes."""
        return self._replace(l2=self.centered)


class _Span(NamedTuple):
    """The smallest and the largest value of a species."""

    lowest: float
    highest: float

    @property
    def peak(self) -> float:
        return max(self.highest, -self.lowest)

    @property
    def unit(self) -> float:
        """A unit of the species in which no square overflows."""
        return self.peak or 1.0

    @property
    def offset(self) -> float:
        """The constant to subtract, so that the gradient and the variance keep their digits."""
        return min(max(self.lowest, 0.0), self.highest)

    @property
    def spread(self) -> float:
        return self.highest / self.unit - self.lowest / self.unit


class Norms:
    """Compares functions of one system, given at the owned dofs. All methods are collective.

    Args:
        fine: The system.
        region: A UFL condition. The error is then measured only where it holds.
    """

    def __init__(self, fine: AnySystem, region: Any = None) -> None:
        self._fine = fine
        self._spaces = [_SpaceNorms(each, region) for each in fine.members]

    def _parts(self, owned: np.ndarray) -> list[Reals]:
        return self._fine.split(self._fine.expanded(owned))

    def compare(self, error: np.ndarray, reference: np.ndarray) -> Comparison:
        """Return the relative errors. Zero against a reference of zero is zero."""
        found = map(_SpaceNorms.compare, self._spaces, self._parts(error), self._parts(reference))
        return Comparison(*np.vstack(list(found)).max(axis=0).tolist())

    def by_cells(self, error: np.ndarray, reference: np.ndarray, flat_degree: int) -> list[Block]:
        """Return for each member the parts of the squared relative errors in H1 (cells, species).

        A constant species has none, and one of the `flat_degree` is measured in L2.
        """
        parts = zip(self._spaces, self._parts(error), self._parts(reference), strict=True)
        return [space.by_cells(first, second, flat_degree) for space, first, second in parts]

    def density(self, error: Block) -> Block:
        """Return a multiple of the squared H1 seminorm, spread over the owned dofs."""
        parts = self._parts(error / column_units(self._fine.comm, error))
        return self._fine.joined(list(map(_SpaceNorms.density, self._spaces, parts)))


class _SpaceNorms:
    """The same on one space, for vectors that have the slaves too."""

    def __init__(self, fine: FineSystem, region: Any) -> None:
        self._fine = fine
        space = fine.space
        self._functions = error, reference = fem.Function(space), fem.Function(space)
        self._dx = ufl.dx(space.mesh, degree=2 * fine.species.degree)
        weight = 1 if region is None else ufl.conditional(region, 1.0, 0.0)
        numbers = basix.ufl.real_element(space.mesh.basix_cell(), (2 * fine.species.count, 3))
        sums = ufl.TestFunction(fem.functionspace(space.mesh, numbers))
        integrand = 0
        for j in range(fine.species.count):
            pair = component(error, j), component(reference, j)
            for norm, fields in (_L2, pair), (_H1, map(ufl.grad, pair)):
                first, second = (ufl.inner(f, f) for f in fields)
                integrand += weight * first * sums[2 * j, norm] + second * sums[2 * j + 1, norm]
            integrand += sums[2 * j, _MEAN] + pair[1] * sums[2 * j + 1, _MEAN]
        self._form = fine.own_compiler.form(integrand * self._dx)

    def compare(self, error: Reals, reference: Reals) -> list[list[float]]:
        """Return the fields of a `Comparison` for each species."""
        fine = self._fine
        count = fine.species.count
        spans = self._take_all(error, reference)
        with np.errstate(over="ignore", invalid="ignore"):
            sums = fine.comm.sum(fine.sums(self._form, 6 * count)).reshape(count, 2, 3)
        found = []
        for span, (errors, sizes) in zip(spans, sums, strict=True):
            volume = errors[_MEAN]
            mean = sizes[_MEAN] / volume if volume else 0.0
            variance = max(sizes[_L2] - volume * mean**2, 0.0)
            whole = variance + volume * (mean + span.offset / span.unit) ** 2
            l2, centered = (_ratio(errors[_L2], each) for each in (whole, variance))
            h1 = _ratio(errors[_H1], sizes[_H1])
            found.append([l2, h1, centered, h1 if span.spread >= _CONSTANT else 0.0])
        return found

    def by_cells(self, error: Reals, reference: Reals, flat_degree: int) -> Block:
        """Return the same for the owned cells."""
        fine = self._fine
        count = fine.species.count
        spans = self._take_all(error, reference)
        cells = fem.functionspace(fine.space.mesh, ("DG", 0, (count, 2)))
        sums = ufl.TestFunction(cells)
        integrand = 0
        for j, k in np.ndindex(count, 2):
            field = component(self._functions[k], j)
            if fine.species.scalars[j].element.degree != flat_degree:
                field = ufl.grad(field)
            integrand += ufl.inner(field, field) * sums[j, k]
        squares = fine.local_vector(fine.own_compiler.form(integrand * self._dx))
        owned = cells.dofmap.list[: cells.dofmap.index_map.size_local, 0]
        errors, sizes = squares.reshape(-1, count, 2)[owned].transpose(2, 0, 1)
        is_sloped = [span.spread >= _CONSTANT for span in spans]
        totals = fine.comm.sum(sizes.sum(axis=0)) * is_sloped
        return errors * np.divide(1.0, totals, np.zeros(count), where=totals > 0)

    def _take_all(self, error: Reals, reference: Reals) -> list[_Span]:
        spans = [self._take(error, reference, dofs) for dofs in self._fine.species.selections]
        for function in self._functions:
            function.x.scatter_forward()
        return spans

    def _take(self, error: Reals, reference: Reals, dofs: Selection) -> _Span:
        """Put one species into the two functions, in its own unit and without its offset."""
        values = reference[dofs]
        ends = [-values.min(initial=np.inf), values.max(initial=-np.inf)]
        span = _Span(*(self._fine.comm.max(ends) * [-1, 1]).tolist())
        pair = error[dofs], values - span.offset if span.offset else values
        for each, function in zip(pair, self._functions, strict=True):
            function.x.array[: len(error)][dofs] = each / span.unit
        return span

    def density(self, error: Reals) -> Block:
        """Return the squared H1 seminorm as a load."""
        filled(self._functions[0], error)
        return self._fine.vector(self._density)

    @functools.cached_property
    def _density(self) -> fem.Form:
        slope = ufl.grad(self._functions[0])
        tests = ufl.TestFunction(self._fine.space)
        v = sum(component(tests, j) for j in range(self._fine.species.count))
        return self._fine.own_compiler.form(ufl.inner(slope, slope) * v * self._dx)


def _ratio(error: float, reference: float) -> float:
    """Return the ratio of two norms, given their squares."""
    if not reference:
        return math.inf if error else 0.0
    return math.sqrt(abs(error)) / math.sqrt(abs(reference))
