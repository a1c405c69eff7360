"""Norms of fine functions, summed over the ranks."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from ..kernels.arrays import Block, Ints, Reals
from ..parallel.halo import column_units
from .species import Selection, component
from .system import FineSystem
from .terms import diffusion_matrices, has_quadrature_data

_L2, _H1, _FLUX, _MEAN = range(4)  # the columns of the sums
_FLUX_FACTORS = 1.0, 2.0**-700, 2.0**700  # with one of them, the squares of any flux are doubles
_LEAST_SQUARE = 1e-200
_CONSTANT = 1e-6  # a species that varies less than this has no gradient to compare with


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


class Comparison(NamedTuple):
    """An error against a reference. Each species counts by its own size, and the worst for all.

    Attributes:
        l2, h1, flux: Its relative size in L2, in the H1 seminorm, and in the L2 norm of `K grad u`.
            Gradients are taken cell by cell.
        centered: Its L2 norm over that of the reference less its mean. It is at least `l2`. The
            error of any species may pass into any other, so all of it counts against the faintest.
        sloped_h1, sloped_flux: Those of the species that are not constant.
        spread: The least range of a species of the reference, over its largest magnitude.
    """

    l2: float
    h1: float
    flux: float
    centered: float
    sloped_h1: float
    sloped_flux: float
    spread: float

    def times(self, factor: float) -> Comparison:
        """Return a multiple of the errors."""
        return Comparison(*(factor * np.array(self[:-1])).tolist(), self.spread)  # type: ignore[call-arg]

    @property
    def errors(self) -> Errors:
        """The two errors that users see."""
        return Errors(self.l2, self.h1)

    @property
    def worst(self) -> float:
        """The largest of the three errors."""
        return float(np.max(self[:3]))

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
        """In it, no square overflows."""
        return self.peak or 1.0

    @property
    def offset(self) -> float:
        """Without it, the species keeps its digits in the gradient and in the variance."""
        return min(max(self.lowest, 0.0), self.highest)

    @property
    def spread(self) -> float:
        return self.highest / self.unit - self.lowest / self.unit


class Norms:
    """Compares functions of one space, given at the owned dofs. All methods are collective.

    Args:
        fine: The space.
        a: The bilinear form whose diffusion defines the flux. Without it the flux counts as exact.
        region: A UFL condition. The error is then measured only where it holds.
        cells: If given, the error and the reference are both measured on these owned cells alone.
            The form `a` must then pass `is_plain`.
        faint: A species below this share of the largest one counts in `centered` alone.
    """

    def __init__(
        self,
        fine: FineSystem,
        a: ufl.Form | None = None,
        region: Any = None,
        cells: Ints | None = None,
        faint: float = 0.0,
    ) -> None:
        self._fine = fine
        self._faint = faint
        space = fine.space
        self._functions = error, reference = fem.Function(space), fem.Function(space)
        self._dx = ufl.dx(space.mesh, degree=2 * fine.species.degree)
        if cells is not None:
            self._dx = self._dx.reconstruct(subdomain_id=1, subdomain_data=[(1, cells)])
        weight = 1 if region is None else ufl.conditional(region, 1.0, 0.0)
        diffusions = [] if a is None else _diffusions(a, fine)
        if cells is not None:
            sampled = self._dx.reconstruct
            diffusions = [(sampled(metadata=dx.metadata()), *rest) for dx, *rest in diffusions]  # type: ignore[misc]
        for dx, *_ in diffusions[:1]:  # DOLFINx wants the same tags in all measures of a form
            if dx.ufl_domain() == self._dx.ufl_domain():
                self._dx = self._dx.reconstruct(subdomain_data=dx.subdomain_data())
        self._flux_factor = fem.Constant(space.mesh, 1.0)
        self._has_flux = bool(diffusions)
        count = fine.species.count
        parts = [(n, j, K, self._dx) for j in range(count) for n, K in ((_L2, None), (_H1, 1))]
        parts += [(_FLUX, j, self._flux_factor * K, dx) for dx, j, K in diffusions]
        self._forms = []
        for domain in dict.fromkeys(dx.ufl_domain() for *_, dx in parts):
            wrapped = mesh.Mesh(domain.ufl_cargo(), domain)
            numbers = basix.ufl.real_element(wrapped.basix_cell(), (2 * count, 4))
            sums = ufl.TestFunction(fem.functionspace(wrapped, numbers))
            form = 0
            for norm, j, K, dx in (part for part in parts if part[3].ufl_domain() == domain):
                pair = component(error, j), component(reference, j)
                fields = (f if K is None else K * ufl.grad(f) for f in pair)
                first, second = (ufl.inner(f, f) for f in fields)
                form += (weight * first * sums[2 * j, norm] + second * sums[2 * j + 1, norm]) * dx
                if norm == _L2:
                    form += (sums[2 * j, _MEAN] + pair[1] * sums[2 * j + 1, _MEAN]) * dx
            self._forms.append(fine.compiler.form(form))

    def compare(self, error: np.ndarray, reference: np.ndarray) -> Comparison:
        """Return the relative errors. Zero against a reference of zero is zero."""
        fine = self._fine
        vectors = fine.expanded(error), fine.expanded(reference)
        spans = [self._take(*vectors, dofs) for dofs in fine.species.selections]
        for function in self._functions:
            function.x.scatter_forward()
        largest = max(span.peak for span in spans)
        found = []
        deviations = []  # the L2 norms of the error, and of the reference less its mean
        for span, (errors, sizes) in zip(spans, self._integrals(), strict=True):
            volume = errors[_MEAN]
            mean = sizes[_MEAN] / volume if volume else 0.0
            variance = max(sizes[_L2] - volume * mean**2, 0.0)
            sizes[_L2] = variance + volume * (mean + span.offset / span.unit) ** 2
            ratios = [_ratio(errors[norm], sizes[norm]) for norm in (_L2, _H1, _FLUX)]
            if span.peak >= self._faint * largest:
                found.append(ratios + (ratios[1:] if span.spread >= _CONSTANT else [0.0, 0.0]))
            share = span.unit / largest if span.peak else 1.0
            deviations.append([share * math.sqrt(abs(each)) for each in (errors[_L2], variance)])
        l2, h1, flux, *sloped = np.max(found, axis=0).tolist()
        present = [j for j, span in enumerate(spans) if span.peak] or [0]
        total = math.hypot(*(each[0] for each in deviations))
        least = min(deviations[j][1] for j in present)
        centered = total / least if least else math.inf if total else 0.0
        spread = min(spans[j].spread * (spans[j].peak / (largest or 1.0)) for j in present)
        return Comparison(l2, h1, flux, centered, sloped[0], sloped[1], spread)

    def _take(self, error: Reals, reference: Reals, dofs: Selection) -> _Span:
        """Put one species into the two functions, in its own unit and without its offset."""
        values = reference[dofs]
        ends = [-values.min(initial=np.inf), values.max(initial=-np.inf)]
        span = _Span(*(self._fine.comm.max(ends) * [-1, 1]).tolist())
        pair = error[dofs], values - span.offset if span.offset else values
        for each, function in zip(pair, self._functions, strict=True):
            function.x.array[: len(error)][dofs] = each / span.unit
        return span

    def _integrals(self) -> np.ndarray:
        """Return by species the error's squared norms and the volume, then those of the reference.

        The last of these is its integral. The fluxes have one arbitrary unit.
        """
        count = self._fine.species.count
        for factor in _FLUX_FACTORS:
            self._flux_factor.value = factor
            with np.errstate(over="ignore", invalid="ignore"):
                own = sum(self._fine.sums(form, 8 * count) for form in self._forms)
                sums = self._fine.comm.sum(own).reshape(count, 2, 4)
                sizes = sums[:, 1].sum(axis=0)
            flows = self._has_flux and sizes[_H1] > 0
            if not flows or _LEAST_SQUARE < sizes[_FLUX] < math.inf:
                break
        return sums

    def density(self, error: Block) -> Block:
        """Return a multiple of the squared H1 seminorm, spread over the owned dofs."""
        self._fine.store(error / column_units(self._fine.comm, error), self._functions[0])
        return self._fine.vector(self._density)

    @functools.cached_property
    def _density(self) -> fem.Form:
        slope = ufl.grad(self._functions[0])
        tests = ufl.TestFunction(self._fine.space)
        v = sum(component(tests, j) for j in range(self._fine.species.count))
        return self._fine.compiler.form(ufl.inner(slope, slope) * v * self._dx)


def is_plain(a: ufl.Form, space: fem.FunctionSpace) -> bool:
    """Return whether all cell integrals of a form are over the whole of the space's own mesh."""
    return all(
        i.subdomain_id() == "everywhere" and i.ufl_domain().ufl_cargo() is space.mesh._cpp_object
        for i in a.integrals_by_type("cell")
    )


def _ratio(error: float, reference: float) -> float:
    """Return the ratio of two norms, given their squares."""
    if not reference:
        return math.inf if error else 0.0
    return math.sqrt(abs(error)) / math.sqrt(abs(reference))


def _diffusions(a: ufl.Form, fine: FineSystem) -> list[tuple[ufl.Measure, int, Any]]:
    """Return a measure, a species and its diffusion, for the subdomains of the cell integrals."""
    cells = a.integrals_by_type("cell")
    degree = 2 * fine.species.degree
    tags = next((i.subdomain_data() for i in cells if i.subdomain_data() is not None), None)
    groups: dict[Any, list[ufl.Integral]] = {}
    for j, integral in enumerate(cells):  # quadrature data bring their own points, so stay apart
        apart = j if has_quadrature_data(integral.integrand()) else None
        groups.setdefault((integral.subdomain_id(), apart), []).append(integral)
    found = []
    for (subdomain, apart), integrals in groups.items():
        metadata = {"quadrature_degree": degree} if apart is None else integrals[0].metadata()
        dx = ufl.Measure("dx", cells[0].ufl_domain(), subdomain, metadata, tags)
        terms = [diffusion_matrices(each.integrand(), fine.space) for each in integrals]
        for species, K in enumerate(map(sum, zip(*terms, strict=True))):
            if not isinstance(K, ufl.classes.Zero):
                found.append((dx, species, K))
    return found
