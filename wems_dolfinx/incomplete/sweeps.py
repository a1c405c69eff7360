"""A sweep with incomplete factors, and the factors with which sweeps let no error grow much.

In a fast flow a sweep can amplify a rough error a little in each cell that it carries it through.
On a fine mesh that adds up, until no iteration converges. Larger pivots stop it, but slow the
iteration where they are not needed. So they are fitted to the growth that a test shows.
"""

from __future__ import annotations

import math

import numpy as np

from ..kernels.arrays import Block, Flags
from ..kernels.incomplete import IncompleteFactors, solve_incomplete
from ..parallel.matrix import Matrix
from ..parallel.own_rows import OwnRows
from ..support.log import log

_SHIFTS = 0.0, 0.03, 0.06, 0.12
_MOST_GROWTH = 10  # in the two sweeps of a cycle


def step(matrix: Matrix, factors: IncompleteFactors, load: Block, u: Block) -> Block:
    """Return what a sweep adds to `u` at the rows: the factors' solution for its residual."""
    rest = matrix.own_residual(load, u, np.empty(u.shape))
    solve_incomplete(*factors, rest)
    return rest


def stable_factors(layout: OwnRows, matrix: Matrix, is_spared: Flags) -> IncompleteFactors:
    """Return the factors with the least shift that is enough, or that still helps. Collective.

    The spared dofs keep their plain pivots. The slow part of a fast exchange is what remains when
    large entries cancel, and a raised pivot would swamp it. With DG it would spoil the elimination
    within each cell, which is exact.
    """
    before = math.inf
    for shift in _SHIFTS:
        factors = None  # they make room for the next
        factors = layout.factors(shift=shift, is_spared=is_spared)
        found = growth(layout, matrix, factors, is_spared)
        if shift:
            log(layout.comm, "sweeps let an error grow %.2g-fold; shifted by %g", before, shift)
        if found <= _MOST_GROWTH or found > before / 2:
            break
        before = found
    assert factors is not None
    return factors


def growth(layout: OwnRows, matrix: Matrix, factors: IncompleteFactors, is_spared: Flags) -> float:
    """Return the peak of an error of random signs after two sweeps. Collective.

    The spared dofs do not count, since no shift would help them.
    """
    load = np.zeros((layout.dof_count, 1))
    error = load.copy()
    random = np.random.default_rng(layout.comm.rank)
    error[: layout.row_count, 0] = 2.0 * random.integers(2, size=layout.row_count) - 1.0
    error[is_spared] = 0.0
    with np.errstate(all="ignore"):
        for _ in range(2):
            error += step(matrix, factors, load, layout.halo.spread_primary(error))
    error[is_spared] = 0.0
    peak = np.abs(error[: layout.row_count]).max(initial=0.0)
    return float(layout.comm.max(peak if peak < math.inf else math.inf))
