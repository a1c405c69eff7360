"""Norms of fine functions, summed over the ranks."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from ..kernels.arrays import Block, Ints
from ..parallel.halo import column_units
from .system import FineSystem
from .terms import diffusion_matrix, has_quadrature_data

_L2, _H1, _FLUX, _MEAN = range(4)  # the columns of the sums
_FLUX_FACTORS = 1.0, 2.0**-700, 2.0**700  # with one of them, the squares of any flux are doubles
_LEAST_SQUARE = 1e-200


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
    """An error against a reference.

    Attributes:
        l2, h1, flux: Its relative size in L2, in the H1 seminorm, and in the L2 norm of `K grad u`.
        centered: Its L2 norm over that of the reference less its mean. It is at least `l2`.
        spread: The reference's largest value less its smallest, over its largest magnitude.
    """

    l2: float
    h1: float
    flux: float
    centered: float
    spread: float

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


class Norms:
    """Compares functions of one space, given at the owned dofs. All methods are collective.

    Args:
        fine: The space.
        a: The bilinear form whose diffusion defines the flux. Without it the flux counts as exact.
        region: A UFL condition. The error is then measured only where it holds.
        cells: If given, the error and the reference are both measured on these owned cells alone.
            The form `a` must then pass `is_plain`.
    """

    def __init__(
        self,
        fine: FineSystem,
        a: ufl.Form | None = None,
        region: Any = None,
        cells: Ints | None = None,
    ) -> None:
        self._fine = fine
        space = fine.space
        self._functions = error, reference = fem.Function(space), fem.Function(space)
        self._dx = ufl.dx(space.mesh, degree=2 * space.ufl_element().degree)
        if cells is not None:
            self._dx = self._dx.reconstruct(subdomain_id=1, subdomain_data=[(1, cells)])
        weight = 1 if region is None else ufl.conditional(region, 1.0, 0.0)
        diffusions = [] if a is None else _diffusions(a, space)
        if cells is not None:
            diffusions = [(self._dx.reconstruct(metadata=dx.metadata()), K) for dx, K in diffusions]
        for dx, _ in diffusions[:1]:  # DOLFINx wants the same tags in all measures of a form
            if dx.ufl_domain() == self._dx.ufl_domain():
                self._dx = self._dx.reconstruct(subdomain_data=dx.subdomain_data())
        self._flux_factor = fem.Constant(space.mesh, 1.0)
        self._has_flux = bool(diffusions)
        parts = [(_L2, None, self._dx), (_H1, 1, self._dx)]
        parts += [(_FLUX, self._flux_factor * K, dx) for dx, K in diffusions]
        self._forms = []
        for domain in dict.fromkeys(dx.ufl_domain() for *_, dx in parts):
            wrapped = mesh.Mesh(domain.ufl_cargo(), domain)
            numbers = basix.ufl.real_element(wrapped.basix_cell(), (2, 4))
            sums = ufl.TestFunction(fem.functionspace(wrapped, numbers))
            form = 0
            for norm, K, dx in (part for part in parts if part[2].ufl_domain() == domain):
                fields = (f if K is None else K * ufl.grad(f) for f in (error, reference))
                first, second = (ufl.inner(f, f) for f in fields)
                form += (weight * first * sums[0, norm] + second * sums[1, norm]) * dx
                if norm == _L2:
                    form += (sums[0, _MEAN] + reference * sums[1, _MEAN]) * dx
            self._forms.append(fine.compiler.form(form))

    def compare(self, error: np.ndarray, reference: np.ndarray) -> Comparison:
        """Return the relative errors. Zero against a reference of zero is zero."""
        ends = [reference.max(initial=-np.inf), -reference.min(initial=np.inf)]
        highest, lowest = self._fine.comm.max(ends) * [1, -1]
        scale = max(highest, -lowest) or 1.0  # squares must not overflow
        # Without its offset the reference keeps its digits in the gradient and in the variance.
        offset = min(max(lowest, 0.0), highest)
        shifted = reference - offset if offset else reference
        for values, function in zip((error, shifted), self._functions, strict=True):
            np.divide(values.ravel(), scale, out=function.x.array[: len(values)])
            function.x.scatter_forward()
        errors, sizes = self._integrals()
        volume = errors[_MEAN]
        mean = sizes[_MEAN] / volume if volume else 0.0
        variance = max(sizes[_L2] - volume * mean**2, 0.0)
        sizes[_L2] = variance + volume * (mean + offset / scale) ** 2
        l2, h1, flux = (_ratio(errors[norm], sizes[norm]) for norm in (_L2, _H1, _FLUX))
        spread = float(highest / scale - lowest / scale)
        return Comparison(l2, h1, flux, _ratio(errors[_L2], variance), spread)

    def _integrals(self) -> Block:
        """Return the squared norms of the error and the volume; below, those of the reference.

        The last of these is its integral. The two fluxes have one arbitrary unit.
        """
        for factor in _FLUX_FACTORS:
            self._flux_factor.value = factor
            with np.errstate(over="ignore", invalid="ignore"):
                own = sum(self._fine.sums(form, 8) for form in self._forms)
                sums = self._fine.comm.sum(own).reshape(2, 4)
            flows = self._has_flux and sums[1, _H1] > 0
            if not flows or _LEAST_SQUARE < sums[1, _FLUX] < math.inf:
                break
        return sums

    def density(self, error: Block) -> Block:
        """Return a multiple of the squared H1 seminorm, spread over the owned dofs."""
        self._fine.store(error / column_units(self._fine.comm, error), self._functions[0])
        return self._fine.vector(self._density)

    @functools.cached_property
    def _density(self) -> fem.Form:
        slope = ufl.grad(self._functions[0])
        v = ufl.TestFunction(self._fine.space)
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


def _diffusions(a: ufl.Form, space: fem.FunctionSpace) -> list[tuple[ufl.Measure, Any]]:
    """Return the diffusion on each subdomain of a form's cell integrals, with a measure for it."""
    cells = a.integrals_by_type("cell")
    degree = 2 * space.ufl_element().degree
    tags = next((i.subdomain_data() for i in cells if i.subdomain_data() is not None), None)
    groups: dict[Any, list[ufl.Integral]] = {}
    for j, integral in enumerate(cells):  # quadrature data bring their own points, so stay apart
        apart = j if has_quadrature_data(integral.integrand()) else None
        groups.setdefault((integral.subdomain_id(), apart), []).append(integral)
    found = []
    for (subdomain, apart), integrals in groups.items():
        K = sum(diffusion_matrix(i.integrand(), space) for i in integrals)
        if not isinstance(K, ufl.classes.Zero):
            metadata = {"quadrature_degree": degree} if apart is None else integrals[0].metadata()
            found.append((ufl.Measure("dx", cells[0].ufl_domain(), subdomain, metadata, tags), K))
    return found
