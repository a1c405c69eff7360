"""Follows the error itself through the steps of an operator under which solutions can grow.

No bound of use is known beforehand then: an error may grow where the field is still faint.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Reals
from .pencil import Pencil
from .scheme import Step
from .shifted_solver import ShiftedSolver

_SAFETY = 10  # a residual at the level of rounding shows the size of an error, but not its sign
_ROUNDING = np.finfo(np.float64).eps / 2


class Shadow(NamedTuple):
    """The errors of the last field and of the one before. All methods are collective."""

    errors: list[Reals]

    @classmethod
    def even(cls, pencil: Pencil, error: float) -> Shadow:
        """Return errors of that norm and of unknown shape. Being even, they seed any growth."""
        even = pencil.free * (error / (pencil.norm(pencil.free) or 1.0))
        return cls([even, even])

    def after(self, solver: ShiftedSolver, step: Step, load: Reals, u: Reals) -> Shadow:
        """Return the errors after the step whose stage `u` the solver has just found."""
        pencil = solver.pencil
        # The residual may miss a growing mode by chance. Rounding errors of one sign cannot.
        rounding = _ROUNDING * pencil.operator.sizes(step.rate) * np.abs(u)
        seed = _SAFETY * solver.residual(load, u) + rounding
        load = pencil.mass_times(step.past(self.errors)) + seed
        error = solver.solve(load, 0.0)
        return Shadow([step.end(error, self.errors[0]), self.errors[0]])
