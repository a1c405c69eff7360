"""Tells from the entries of a matrix in 2-D whether the problem is easy enough for aggregation.

It is if the flow is mild, or keeps its direction. Where a fast flow turns, no order of the rows
lets ILU follow it, and exact local problems are the cheaper way even if no streamline is closed. A
periodic medium stays with the multiscale method too, since its coarse cells share their factors
where the grid follows the period. Both show in the means of the rows over a few thousand *bins*,
which every rank gets.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Block, ConstInts, ConstLongs, ConstReals, Ints, Longs, Reals
from ..linalg.jit import kernel
from ..linalg.layout import Dofs
from ..linalg.numba_internals import at
from ..linalg.redistribution import Rows
from ..multiscale.coarse_grid import CoarseGrid

_BINS = 64  # along an axis of a square
_FAST = 0.3  # about a cell Peclet number
_ALIGNED = 0.9  # the cosine of the largest angle with the mean flow
_TURNING = 0.2  # the share of the bins with a turning flow from which aggregation is slow
# A shift that changes the rows by less than this share of their variance is a period.
_MISMATCH = 0.02


class Survey(NamedTuple):
    """What the matrix shows.

    Attributes:
        is_easy: Whether the medium has no period, and its flow is mild or keeps its direction.
        direction: The mean flow, if that is fast. ILU follows it best in fronts across it.
    """

    is_easy: bool
    direction: Reals | None = None


def survey(dofs: Dofs, grid: CoarseGrid, rows: Rows) -> Survey:
    """Return what the owned rows of all ranks show. Collective."""
    comm = dofs.comm
    refinement = max(round(_BINS / math.sqrt(math.prod(grid.cells))), 1)
    shape = refinement * np.array(grid.cells)
    bins = np.minimum((refinement * grid.positions(dofs.places)).astype(np.int64), shape - 1)
    bins = np.where(dofs.is_dirichlet, -1, bins[:, 0] * shape[1] + bins[:, 1])
    sums = np.zeros((shape.prod(), 7))
    _add_moments(
        *rows, int(comm.starts(len(bins))[comm.rank]), bins, dofs.points, dofs.species, sums
    )
    sums = comm.sum(sums).T.reshape(7, *shape)
    with np.errstate(all="ignore"):  # an empty bin gets NaN
        flow = sums[:2] / sums[2:4]
        sizes = np.log(sums[4:5] / sums[5])
    # A bin on the border between two ranks lacks some rows, and so would differ from its repeats.
    inner = np.where(sums[6] > 0, np.nan, np.vstack([flow, sizes]))
    inner = inner[:, 1:-1, 1:-1]  # the rows at the boundary are of another kind
    flow = np.nan_to_num(flow[:, sums[5] > 0])
    if not flow.size or comm.any(turning_share(flow) > _TURNING or has_period(inner)):
        return Survey(False)
    mean = flow.mean(axis=1)
    return Survey(True, mean if math.hypot(*mean) > _FAST else None)


def turning_share(flow: Block) -> float:
    """Return the share of the bins in which a flow (2, bins) is fast and leaves its mean course."""
    mean = flow.mean(axis=1)
    speeds = np.hypot(*flow)
    is_aside = mean @ flow <= _ALIGNED * math.hypot(*mean) * speeds
    return float((is_aside & (speeds > _FAST)).mean())


def has_period(fields: np.ndarray) -> bool:
    """Return whether fields (k, nx, ny) repeat after a shift by an eighth to a half of a side."""
    is_known = np.isfinite(fields).all(axis=0)
    if not is_known.any():
        return False
    fields = np.where(is_known, fields - fields[:, is_known].mean(axis=1)[:, None, None], 0.0)
    shape = np.array(is_known.shape)

    def overlaps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the sum of the products for each shift, with the negative shifts at the end."""
        spectra = [np.fft.rfft2(each, 2 * shape) for each in (first, second)]
        return np.fft.irfft2(spectra[0] * spectra[1].conj())

    squares = np.square(fields).sum(axis=0)
    variation = overlaps(squares, is_known) + overlaps(is_known, squares)
    mismatch = variation - 2 * (overlaps(fields, fields).sum(axis=0))
    shifts = np.maximum.outer(*(abs(np.fft.fftfreq(2 * n, 0.5)) for n in shape))
    is_period = mismatch <= _MISMATCH * variation
    is_uniform = squares.max() < 1e-18  # but for rounding
    return bool(is_uniform or is_period[(shifts >= 1 / 8) & (shifts <= 1 / 2)].any())


@kernel
def _add_moments(
    starts: ConstLongs,
    columns: ConstInts,
    values: ConstReals,
    first: int,
    bins: Longs,
    points: Block,
    species: Ints,
    sums: Block,
) -> None:
    """Add to each bin the rows whose columns this rank owns, within their own species.

    The sums are `a_ij (x_j - x_i)` for both axes, which only convection gives, and then the
    magnitudes of those terms, the magnitudes of the entries, and the numbers of the rows that
    count and that do not.
    """
    for row in range(len(bins)):
        along_x = along_y = size_x = size_y = size = 0.0
        is_whole = bins[row] >= 0
        for e in range(starts[row], starts[row + 1]):
            column = at(columns, e)[0] - first
            is_whole &= 0 <= column < len(bins)
            if is_whole and at(species, column)[0] == species[row]:
                x = at(values, e)[0] * (at(points, 2 * column)[0] - points[row, 0])
                y = at(values, e)[0] * (at(points, 2 * column)[1] - points[row, 1])
                along_x += x
                along_y += y
                size_x += abs(x)
                size_y += abs(y)
                size += abs(at(values, e)[0])
        if is_whole:
            for j, term in enumerate((along_x, along_y, size_x, size_y, size, 1.0)):
                sums[bins[row], j] += term
        elif bins[row] >= 0:
            sums[bins[row], 6] += 1.0
