"""Moves a function within bounds, and keeps its mass."""

from __future__ import annotations

import math
import weakref
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, la

from .errors import NotFiniteError
from .fem import validation
from .fem.species import scalars_of
from .fem.system import FineSystem
from .fem.tracking import Tracker
from .forms import coefficient
from .linalg.arrays import SUM_ROUNDING, Reals
from .linalg.communicator import Communicator
from .linalg.versions import Cache


def limit(
    u: fem.Function, lower: float | None = None, upper: float | None = None, capacity: Any = 1
) -> float:
    """Move a function, in place, to the nearest one within the bounds that has the same mass.

    The mass is the integral of `capacity * u`, and the distance is that of L2 with the lumped mass
    matrix. So the result is u plus one number, cut off at the bounds. It keeps the total mass, and
    not that of each region, and it moves the values at Dirichlet dofs too. Collective.

    Args:
        u: A function of degree 1, or of DG of degree 0 or 1. For one species of several, pass
            `u.sub(j)`.
        lower: The lower bound, or None.
        upper: The upper bound, or None.
        capacity: A number, a `Constant`, a `Function` or a UFL expression that is not negative,
            such as a porosity.

    Returns:
        The distance moved, relative to the norm of u. A function within the bounds stays as it
        is, and gives 0.

    Raises:
        ValueError: If the bounds cannot hold the mass, or if bounds at the dofs would not bound the
            function. It then keeps its values.

    Example:
        >>> import numpy as np
        >>> import wems_dolfinx as wems
        >>> from dolfinx import fem
        >>> from wems_dolfinx import paper
        >>> V, bcs = paper.unit_box(2, 32)
        >>> u = fem.Function(V)
        >>> u.interpolate(lambda x: x[0] - 0.25)
        >>> print(f"{wems.limit(u, lower=0.0):.2f}", (u.x.array >= 0).all())
        0.21 True
    """
    if not isinstance(u, fem.Function):
        raise TypeError(f"`u` must be a fem.Function, not a {type(u).__name__}.")
    low, high = _checked_bounds(lower, upper)
    masses = _masses_for(u, capacity)
    comm = masses.comm
    values = u.x.array[masses.dofs].copy()
    if comm.any(not np.isfinite(values).all()):
        raise NotFiniteError("`u` has NaN or infinite values, so it has no mass to keep.")
    if not comm.any(((values < low) | (values > high)).any()):
        return 0.0
    weights = masses.weights()
    _require_room(comm, values, weights, low, high)
    limited = np.clip(values + _shift(comm, values, weights, low, high), low, high)
    u.x.array[masses.dofs] = limited
    u.x.scatter_forward()
    unit = comm.max(np.abs(values).max(initial=0.0)) or 1.0
    change, size = comm.sum([weights @ (each / unit) ** 2 for each in (limited - values, values)])
    return math.sqrt(change / size) if size else math.inf


def _shift(comm: Communicator, values: Reals, weights: Reals, low: float, high: float) -> float:
    """Return the number s for which `clip(values + s)` has the mass of the values.

    Each round finds s as if the dofs that are still free stayed so. Of the two bounds, the one that
    is then crossed by more mass holds its dofs in the solution too (Bitran and Hax, 1981).
    """
    shift = 0.0
    added = 0.0  # the mass that the dofs at a bound have gained
    while True:
        gains = np.clip(values + shift, low, high) - (values + shift)
        raised, lowered = comm.sum([weights @ gains.clip(min=0), -weights @ gains.clip(max=0)])
        if not (raised or lowered):
            return shift
        is_held, bound = (gains > 0, low) if raised >= lowered else (gains < 0, high)
        held = weights[is_held] @ (bound - values[is_held])
        values = values[~is_held]
        weights = weights[~is_held]
        held, free = comm.sum([held, weights.sum()])
        if not free:  # the bounds hold the mass just so
            return shift
        added += held
        shift = -added / free


def _checked_bounds(lower: Any, upper: Any) -> tuple[float, float]:
    """Return the bounds as numbers, which are infinite if there is none."""
    bounds = []
    for name, bound, none in ("lower", lower, -math.inf), ("upper", upper, math.inf):
        value = float(bound) if isinstance(bound, fem.Constant) else bound
        if value is not None and not (isinstance(value, float) and value == none):
            validation.check_finite(name, value)
        bounds.append(none if value is None else float(value))
    low, high = bounds
    if low > high:
        raise ValueError(f"`lower` is {low:g}, which is above `upper`, {high:g}.")
    return low, high


def _require_room(comm: Communicator, u: Reals, weights: Reals, low: float, high: float) -> None:
    """Raise unless some function within the bounds has the mass of u."""
    mass, size, volume = comm.sum([weights @ u, weights @ np.abs(u), weights.sum()])
    slack = SUM_ROUNDING * size
    if not low * volume - slack <= mass <= high * volume + slack:
        name, most, bound = (
            ("lower", "least", low) if mass < low * volume else ("upper", "most", high)
        )
        raise ValueError(
            f"The bounds cannot hold the mass of `u`. That is {mass:.6g}, but with `{name}` at "
            f"{bound:g} it would be at {most} {bound * volume:.6g}."
        )


class _LumpedMasses:
    """The integrals of a capacity times the basis functions of one species. Collective.

    Attributes:
        dofs: The owned dofs of that species, in the array of its function.
    """

    def __init__(self, space: fem.FunctionSpace, capacity: Any) -> None:
        _require_vertex_values(space.ufl_element())
        self.dofs: Any = slice(space.dofmap.index_map.size_local)
        if space.component():
            space, (dofs,) = space.collapse()
            self.dofs = dofs[: space.dofmap.index_map.size_local]
        validation.check_space(space)
        density = coefficient(space, "capacity", capacity, [()])
        validation.check_on_mesh("capacity", density, space.mesh)
        self._fine = FineSystem(space, is_direct=True)
        self.comm = self._fine.comm
        self._tracker = Tracker(self._fine)
        self._form = self._tracker.track(density * ufl.TestFunction(space) * ufl.dx(space.mesh))
        self._weights = Cache[Reals]()

    def weights(self) -> Reals:
        """Return the integrals, for the capacity and the mesh as they are now."""
        self._tracker.poll()
        return self._weights.get((self._tracker.geometry_version(), self._form.version), self._new)

    def _new(self) -> Reals:
        weights = self._fine.summed(fem.assemble_vector(self._form.compiled))[:, 0]
        is_valid = (weights >= 0).all() and np.isfinite(weights).all()
        if self.comm.any(not is_valid) or not self.comm.any(weights.any()):
            raise ValueError("`capacity` must be finite, nowhere negative, and positive somewhere.")
        return weights


# An assembly takes longer than a step of a time loop, so each function keeps its masses.
_known = weakref.WeakKeyDictionary[la.Vector, dict[tuple[int, ...], Cache[_LumpedMasses]]]()


def _masses_for(u: fem.Function, capacity: Any) -> _LumpedMasses:
    space = u.function_space
    cache = _known.setdefault(u.x, {}).setdefault(tuple(space.component()), Cache())
    return cache.get((repr(capacity),), lambda: _LumpedMasses(space, capacity))


def _require_vertex_values(element: Any) -> None:
    """Raise unless the functions of an element lie between the values of their dofs."""
    scalar, *others = scalars_of(element)
    if others:
        raise ValueError("`u` has several species. Pass one of them, as `u.sub(j)`.")
    element = scalar.element
    is_linear = element.family_name == "P" and element.degree <= 1
    if is_linear:
        corners = basix.geometry(element.cell_type)
        is_linear = element.basix_element.tabulate(0, corners).min() > -1e-12
    if not is_linear:
        raise ValueError(
            f"`u` is on {element.family_name} of degree {element.degree}, where bounds at the dofs "
            "do not bound a function. `limit` needs degree 0, or degree 1 with its dofs at the "
            "vertices."
        )
