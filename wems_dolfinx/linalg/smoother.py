"""ILU as the smoother of a multigrid cycle.

In a fast flow, smoothing can amplify a rough error a little in each cell that it carries it
through. On a fine mesh that adds up, until no iteration converges. Larger pivots stop it, but they
slow the iteration where they are not needed. So they are shifted only if a test shows such growth.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from ..monitoring import log
from .arrays import Block, Flags
from .ilu import IncompleteFactors, solve_incomplete
from .matrix import Matrix
from .own_rows import OwnRows

_SHIFTS = 0.0, 0.03, 0.06, 0.12
_MOST_GROWTH = 10  # in the two steps of a cycle
_RELAXATIONS = 3
_DAMPING = 0.7


class Smoother:
    """The factors with the least shift that is enough, or that still helps.

    Vectors have one column or two. Only `solve` and `step` are not collective.

    Args:
        layout, matrix: The rows.
        keeps_pivot: The dofs that keep their plain pivots. The slow part of a fast exchange between
            species is what remains when large entries cancel, and a raised pivot would swamp it.
            With DG, it would spoil the elimination within each cell, which is exact.
        raises, fills: As for `incomplete_factors`.
    """

    def __init__(
        self,
        layout: OwnRows,
        matrix: Matrix,
        keeps_pivot: Flags,
        raises: bool = True,
        fills: bool = False,
    ) -> None:
        self.layout = layout
        self.matrix = matrix
        self._keeps_pivot = keeps_pivot
        before = math.inf
        for shift in _SHIFTS:
            self._factors = layout.factors(0.0, shift, keeps_pivot, raises, fills)
            found = self.growth()
            if shift:
                message = "smoothing lets an error grow %.2g-fold; the pivots are shifted by %g"
                log(layout.comm, message, before, shift)
            if found <= _MOST_GROWTH or found > before / 2:
                break
            before = found

    def solve(self, residual: Block) -> Block:
        """Solve with the factors in place, at the rows. Not collective."""
        solve_incomplete(*self._factors, residual)
        return residual

    def step(self, load: Block, u: Block) -> Block:
        """Return what one step adds to `u` at the rows: the factors' solution for its residual."""
        rest = self.matrix.own_residual(load, u, np.empty(u.shape))
        rest[self.layout.row_count :] = 0.0  # a load may hold the Dirichlet data there
        return self.solve(rest)

    def transposed_steps(self, load: Block) -> Block:
        """Return the transpose of two steps from zero, applied to a load."""
        u = self.layout.solve_transposed(self._transposes, load.copy())
        rest = self.matrix.oriented(transposed=True).residual(load, u)
        u += self.layout.solve_transposed(self._transposes, rest)
        return u

    @functools.cached_property
    def _transposes(self) -> IncompleteFactors:
        return self._factors.transpose()

    def relaxed(self, functions: Block) -> Block:
        """Return functions after some damped steps on `A e = 0`, with zero Dirichlet data."""
        smooth = functions.copy()
        smooth[self.layout.free_count :] = 0.0
        for _ in range(_RELAXATIONS):
            smooth += _DAMPING * self.step(np.zeros(smooth.shape), smooth)
            self.layout.halo.spread_primary(smooth)
        return smooth

    def growth(self) -> float:
        """Return the peak of an error with random signs after two steps.

        The dofs that keep their pivots do not count, since no shift would help them.
        """
        layout = self.layout
        load = np.zeros((layout.dof_count, 1))
        error = load.copy()
        random = np.random.default_rng(layout.comm.rank)
        error[: layout.row_count, 0] = 2.0 * random.integers(2, size=layout.row_count) - 1.0
        error[self._keeps_pivot] = 0.0
        with np.errstate(all="ignore"):
            for _ in range(2):
                error += self.step(load, layout.halo.spread_primary(error))
        error[self._keeps_pivot] = 0.0
        peak = np.abs(error[: layout.row_count]).max(initial=0.0)
        return float(layout.comm.max(peak if peak < math.inf else math.inf))
