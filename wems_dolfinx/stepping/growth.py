"""Tells from the sums of A's rows and columns by how much the errors of a run may grow.

With a positive diffusion, growth can only come from the lower terms. A row's sum is the reaction
c, and bounds the growth of the peak. A column's sum is `c - div b`, and bounds that of the total.
Their mean bounds the growth of the L2 norm. Robin terms and an inflow count in the same way.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from dolfinx import fem, la

from ..fine.system import FineSystem
from ..kernels.arrays import Reals

ROUNDING = 64 * np.finfo(np.float64).eps  # of a sum, relative to its row's size
_NEGLIGIBLE = 0.1  # a growth by this share is within the margins of the bounds
_OUTLAST = 10  # a reserve is for a run that many times as long as expected


class Growth(NamedTuple):
    """Bounds for the exponential growth of solutions without data.

    Attributes:
        norm_rate: The rate for their norm.
        lasting_rate: The least of that and the rates for their peak and their total.
        concentration: The most that the norm can grow while the peak or the total does not.
    """

    norm_rate: float
    lasting_rate: float
    concentration: float

    def lasts(self, duration: float) -> bool:
        """Return whether a growth that does not end by itself can matter in a run that long."""
        return self.lasting_rate * duration > _NEGLIGIBLE

    def reserve(self, duration: float) -> float:
        """Return the factor by which the norm of an error may grow, unless the growth `lasts`."""
        exponent = _OUTLAST * self.norm_rate * duration
        return math.exp(min(exponent, math.log(self.concentration)))


class Hats:
    """The linear hat functions that vanish at the Dirichlet dofs. All methods are collective.

    Basis functions of a higher degree change sign, so their rows' sums alone would say nothing.
    """

    def __init__(self, fine: FineSystem) -> None:
        self._comm = fine.comm
        self._weights = None
        space = fine.space
        if space.ufl_element().degree > 1:
            matrix = fem.interpolation_matrix(fem.functionspace(space.mesh, ("P", 1)), space)
            self._weights = matrix.to_scipy()
            self._sums = la.vector(matrix.index_map(1))
        self._is_free = np.abs(self._tested(fine.dirichlet.flags.astype(np.float64))) < 1e-9

    def _tested(self, load: Reals) -> Reals:
        """Return what a linear form, given as an owned vector, gives for each owned hat."""
        if self._weights is None:
            return load
        self._sums.array[:] = load @ self._weights
        self._sums.scatter_reverse(la.InsertMode.add)
        return self._sums.array[: self._sums.index_map.size_local].copy()

    def rates(self, sums: list[Reals], sizes: Reals, masses: Reals) -> list[float]:
        """Return the largest rate of growth that each of some sums of A shows.

        Args:
            sums: Owned vectors.
            sizes: The row sizes of A, which tell what is only rounding.
            masses: The lumped M.
        """
        capacities = self._tested(masses)[self._is_free]
        gains = [-self._tested(each + ROUNDING * sizes)[self._is_free] for each in sums]
        return self._comm.max([(each / capacities).max(initial=0.0) for each in gains]).tolist()
