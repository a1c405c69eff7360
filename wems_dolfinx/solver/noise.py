"""Sets the values of a solution to zero that are nothing but the iteration's own error.

Where the solution of a monotone scheme is next to zero, LU keeps its sign and its size. There an
iteration leaves noise of either sign, which a root cannot take and a growing reaction amplifies.
"""

from __future__ import annotations

import numpy as np

from ..linalg.arrays import Block
from .backward_error import Equations
from .refinement import DEEPEST, ROUNDING, Refined

_MARGIN = 4  # between an error and its estimate


def drop_noise(equations: Equations, found: Refined, load: Block, has_deep_tails: bool) -> None:
    """Change solutions in place, by no more than their errors. Collective.

    Args:
        equations: Those that have been solved.
        found: The solutions.
        load: The owned loads, with their Dirichlet values.
        has_deep_tails: Whether they were found with a `Goal.tail`.
    """
    u = found.u
    errors = _MARGIN * np.minimum(found.errors, 1.0) * found.peaks
    floors = ROUNDING * found.peaks
    if has_deep_tails:
        u[np.abs(u) < equations.at_dofs(np.minimum(DEEPEST * errors, floors))] = 0.0
    # A load that is negative only by the rounding of its assembly does not count.
    lowest, highest = equations.layout.comm.max([v.max(axis=0, initial=0.0) for v in (-load, load)])
    is_positive = lowest <= ROUNDING * highest
    if is_positive.any():
        # Deeper negative values show a scheme that is not monotone, whose small ones are real too.
        depths = equations.peaks(np.minimum(u, 0.0))
        floors = np.where(depths <= errors, depths, floors) * is_positive
        if depths.any():
            u[(u < 0) & (u >= -equations.at_dofs(floors))] = 0.0
