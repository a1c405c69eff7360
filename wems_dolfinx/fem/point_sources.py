"""Sources at points, whose strengths are numbers or expressions of constants."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import ufl
from scipy.sparse import csr_array, vstack

from ..linalg.arrays import Block, Flags, Reals
from ..linalg.versions import Cache
from .factors import Factor, is_factor
from .points import Place, add_point_load, located, point_weights
from .stacked import AnySystem

_NONE = csr_array((0, 0))  # SciPy takes 0.1 ms to make one, which a small problem would feel


class PointSources:
    """The load `sum_j strength_j v(point_j)`. All methods are collective.

    Args:
        fine: The space.
        given: The argument `point_sources`.

    Attributes:
        pairs: The argument, as a list.
        strengths: The distinct expressions. All plain numbers share the strength 1.
    """

    def __init__(self, fine: AnySystem, given: Any) -> None:
        self._fine = fine
        self.pairs = pairs = [] if given is None else list(given) if np.iterable(given) else [given]
        if not all(isinstance(each, (list, tuple)) and len(each) == 2 for each in pairs):
            raise TypeError("`point_sources` must be a list of pairs (point, strength).")
        self._points = [np.array(point) for point, _ in pairs]
        each = [one for _, strength in pairs for one in _by_species(strength, fine.species.count)]
        numbers_of: dict[Any, int] = {}
        rows = [numbers_of.setdefault(expression, len(numbers_of)) for _, expression in each]
        self.strengths = list(map(Factor, numbers_of))
        entries = [multiple for multiple, _ in each], (rows, np.arange(len(each)))
        self._mixing = (
            csr_array(entries, (len(numbers_of), len(each)), np.float64) if pairs else _NONE
        )
        self._rows = Cache[csr_array]()

    @property
    def constants(self) -> list[ufl.Constant]:
        """The constants in the strengths. Not collective."""
        return [each for strength in self.strengths for each in strength.constants]

    def rows(self, geometry: int = 0) -> csr_array:
        """Return the owned load of a unit of each strength, on a version of the mesh."""
        return self._rows.get(geometry, self._located)

    def _located(self) -> csr_array:
        fine = self._fine
        each = map(csr_array, point_weights(fine, self._points, "point_sources"))
        rows = vstack([csr_array((0, fine.owned_count)), *each], "csr")
        is_lost = (fine.comm.sum(np.diff(rows.indptr)) == 0) & (abs(self._mixing).sum(axis=0) > 0)
        for point, species in np.argwhere(is_lost.reshape(-1, fine.species.count)):
            raise ValueError(
                f"The point {self._points[point]} in `point_sources` lies outside the submesh of "
                f"species {species}. Give it the strength 0 for that species."
            )
        return self._mixing @ rows

    def places(self) -> list[list[Place | None]]:
        """Return the place of each point on the mesh of each member, for `local_load`."""
        return list(located(self._fine, self._points, "point_sources"))

    def local_load(self, member: int, places: list[list[Place | None]], cells: Flags) -> Reals:
        """Return the load of the sources in some cells, at a member's local dofs."""
        *earlier, fine = self._fine.members[: member + 1]
        first = sum(each.species.count for each in earlier)
        load = np.zeros(fine.species.local_count)
        values = np.array([strength() for strength in self.strengths]) @ self._mixing
        for own, strengths in zip(
            places, values.reshape(-1, self._fine.species.count), strict=True
        ):
            if (place := own[member]) is not None and cells[place.cell]:
                for scalar, strength in zip(fine.species.scalars, strengths[first:], strict=False):
                    add_point_load(load, fine, scalar, place, strength)
        return load

    def add_to(self, load: Block, geometry: int) -> None:
        """Add the present sources to one owned load."""
        if self.strengths:
            values = np.array([strength() for strength in self.strengths])
            self._fine.require_finite(values, "The load", "the strengths in `point_sources`")
            load[:, 0] += values @ self.rows(geometry)


def _by_species(strength: Any, count: int) -> list[tuple[float, Any]]:
    """Return for each species a number and an expression whose product is its strength."""
    shape = getattr(strength, "ufl_shape", ())
    if shape:
        parts = [strength[j] for j in np.ndindex(shape)]
    else:
        is_list = isinstance(strength, (list, tuple, np.ndarray))
        parts = list(strength) if is_list else [strength]
    if len(parts) != count:
        raise ValueError(
            f"A strength in `point_sources` has {len(parts)} values, but there are {count} "
            "species. Give one value for each."
        )
    for part in parts:
        is_number = isinstance(part, numbers.Real) and np.isfinite(float(part))
        if not (is_number or (isinstance(part, ufl.core.expr.Expr) and is_factor(part))):
            raise TypeError(
                f"A strength in `point_sources` is {part}; give a finite number, a `Constant` or "
                "an expression of constants."
            )
    return [
        (float(part), ufl.as_ufl(1)) if isinstance(part, numbers.Real) else (1.0, part)
        for part in parts
    ]
