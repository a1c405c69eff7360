"""Solves again for the species that the rounding errors of much larger ones have drowned.

The coarse space mixes the species, so a residual at the level of rounding in one of them leaves an
error in all. A faint species therefore gets a solve of its own, for the residual in its rows alone.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..kernels.arrays import Block, Flags
from .solver import Solved, Solver

# Solves for some loads from a guess, with a view to the flagged dofs alone.
Solve = Callable[[Block, Block, Flags], Solved]


def with_faint_species(
    solver: Solver, load: Block, solved: Solved, faint: float, solve: Solve
) -> Solved:
    """Mend the species that are below the share `faint` of the largest one. Collective."""
    dofs = solver.dofs
    if solver.field_count == 1 or solved.failure:
        return solved
    u = solved.u.copy()
    for column in range(u.shape[1]):
        own = u[:, column : column + 1]
        left = np.ones(solver.field_count, dtype=np.bool_)
        while not solved.failure:
            peaks = solver.peaks(own)
            left &= peaks < 2 * faint * peaks[left].max()
            if not left.any():
                break
            rows = left[dofs.fields]
            small = own * rows[:, None]
            large = own - small
            rest = (load[:, [column]] - solver.product(large)) * rows[:, None]
            if not dofs.comm.any(rest.any()):  # nothing feeds them
                own[:] = large
                break
            found = solve(rest + solver.product(small) * ~rows[:, None], small, rows)
            own[:] = large + found.u
            solved = found._replace(error=max(found.error, solved.error)).after(solved)
    return solved._replace(u=u)
