"""The backward error: a residual compared with what rounding alone leaves in it, row by row.

In row i, rounding leaves the machine's precision times `|f_i| + sum_j |a_ij| p_j`, where the *peak*
`p_j` is the largest magnitude of the species of dof j. So a penalty cannot hide the other rows, and
a large species cannot hide a small one. Arrays of figures have the shape (species, loads).
"""

from __future__ import annotations

import numpy as np

from ..linalg.arrays import Block, ConstBlock, ConstInts, Flags
from ..linalg.jit import inline, kernel
from ..linalg.layout import Dofs, Layout
from ..linalg.matrix import Matrix
from ..linalg.numba_internals import at
from .singularity import empty_rows

_TINY = float(np.finfo(np.float64).tiny)  # below it, doubles are evenly spaced
_MAGNITUDE = 2**63 - 1  # all bits of a double but its sign
_INFINITY = int(np.float64(np.inf).view(np.int64))


class Equations:
    """The user's matrix in a layout, with the scales of its rows. All methods are collective.

    Args:
        layout: The rows.
        matrix: The same rows with their sizes, or their transpose.
        dofs: The owned dofs.
        count: The number of species.

    Raises:
        SingularError: If the equation of some free dof has no terms.
    """

    def __init__(self, layout: Layout, matrix: Matrix, dofs: Dofs, count: int) -> None:
        self._dirichlet_species = dofs.species[layout.dirichlet_dofs]
        self.layout = layout
        self.matrix = matrix
        self.count = count
        self._species = layout.species if count > 1 else layout.species[:0]
        # The size of each row, over the columns of each species.
        self._sizes = matrix.row_sizes.reshape(-1, 1)
        rows = layout.halo.is_primary
        members = rows[None]
        if count > 1:
            self._sizes = matrix.species_sizes(self._species, count)
            members = rows & (self._species == np.arange(count)[:, None])
        sums = [[*self._sizes.sum(axis=0, where=each[:, None]), each.sum()] for each in members]
        self._couplings, self._row_counts = np.hsplit(layout.comm.sum(sums), [count])
        if layout.comm.any((rows & (matrix.row_sizes == 0)).any()):
            raise empty_rows()

    def at_dofs(self, figures: np.ndarray) -> np.ndarray:
        """Return figures in a shape that broadcasts to the layout's vectors. Not collective."""
        return figures[self._species] if self.count > 1 else figures

    def peaks(self, u: Block) -> Block:
        """Return the largest magnitude of each species. A NaN counts as infinite."""
        return self.layout.comm.max(species_peaks(u, self._species, self.count))

    def dirichlet_peaks(self, values: Block) -> Block:
        """Return the largest magnitude of each species' Dirichlet data."""
        return self.layout.comm.max(species_peaks(values, self._dirichlet_species, self.count))

    def backward_errors(self, residual: Block, load: Block, peaks: Block) -> Block:
        """Return for each species the largest backward error among its rows."""
        rows = self.layout.halo.is_primary, self._species, self._sizes
        return self.layout.comm.max(_worst_rows(residual, load, *rows, np.maximum(peaks, _TINY)))

    def share_below(self, u: Block, levels: Block) -> Block:
        """Return the share of each species' free dofs at which a vector is smaller than a level."""
        is_below = (np.abs(u) < self.at_dofs(levels)) & self.layout.halo.is_primary[:, None]
        each = (is_below[self._species == j] for j in range(self.count))
        counts = [part.sum(axis=0) for part in (each if self.count > 1 else [is_below])]
        return self.layout.comm.sum(counts) / np.maximum(self._row_counts, 1)

    def magnitudes(self, peaks: Block) -> Block:
        """Return what the error of each species is relative to: its peak, or more.

        It is more if the terms that feed the species cancel, or underflow. Such a species is only
        rounding, with any solver.
        """
        own = np.diag(self._couplings)[:, None]
        shares = np.divide(self._couplings, own, np.eye(self.count), where=own > 0)
        underflow = np.divide(_TINY * self._row_counts, own, np.zeros(own.shape), where=own > 0)
        with np.errstate(over="ignore"):
            return shares @ np.maximum(peaks, _TINY) + underflow

    def reduction(self, residual: Block, load: Block, peaks: Block) -> float:
        """Return the norm of one residual over that of its load, with all rows scaled alike."""
        scales = self._sizes @ np.maximum(peaks[:, 0] / (peaks.max() or 1.0), np.sqrt(_TINY))
        after, before = (float(self.layout.halo.norms(v, scales)[0]) for v in (residual, load))
        return after / before if before else 0.0


@inline
def _bits(value: float) -> int:
    """Return an integer that orders magnitudes, with NaN as infinite. Its maxima vectorize."""
    return min(int(np.float64(value).view(np.int64) & _MAGNITUDE), _INFINITY)


@kernel
def species_peaks(u: ConstBlock, species: ConstInts, count: int) -> Block:
    """Return this rank's largest magnitudes. `species` is not read if there is one species."""
    peaks = np.zeros((count, u.shape[1]), np.int64)
    if peaks.size == 1:
        peak = 0
        for row in range(len(u)):
            peak = max(peak, _bits(at(u, row)[0]))
        peaks[0, 0] = peak
        return peaks.view(np.float64)
    for row in range(len(u)):
        own = at(peaks, species[row] * u.shape[1] if count > 1 else 0)
        for c in range(u.shape[1]):
            own[c] = max(own[c], _bits(u[row, c]))
    return peaks.view(np.float64)


@kernel
def _worst_rows(
    residual: ConstBlock,
    load: ConstBlock,
    counted: Flags,
    species: ConstInts,
    sizes: ConstBlock,
    peaks: Block,
) -> Block:
    count, k = peaks.shape
    worst = np.zeros((count, k), np.int64)
    if worst.size == 1:
        peak = peaks[0, 0]
        largest = 0
        for row in range(len(counted)):
            scale = abs(at(load, row)[0]) + _TINY + at(sizes, row)[0] * peak
            largest = max(largest, _bits(at(residual, row)[0] / scale) * counted[row])
        worst[0, 0] = largest
        return worst.view(np.float64)
    for row in range(len(counted)):
        if not counted[row]:
            continue
        own = at(worst, species[row] * k if count > 1 else 0)
        for c in range(k):
            scale = abs(load[row, c]) + _TINY
            for j in range(count):
                scale += sizes[row, j] * peaks[j, c]
            own[c] = max(own[c], _bits(residual[row, c] / scale))
    return worst.view(np.float64)
