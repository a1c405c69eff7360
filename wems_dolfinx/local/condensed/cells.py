"""Static condensation: eliminates the interiors of the coarse cells from a matrix and its loads."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from numba import carray
from scipy.sparse import csr_array

from ...geometry.neighborhoods import Cover, Neighborhood
from ...kernels.arrays import Block, Ints, Reals, Table, joined, offsets
from ...kernels.jit import kernel
from ...kernels.simd import at, clear, copy, gather, scatter
from ...support.progress import progress
from ..engine import breakdown
from .factors import Factors
from .numeric import backward, forward
from .substructures import Substructure, Substructures


class Condensation:
    """The factors and the Schur complements of one rank's coarse cells. Nothing here is collective.

    Args:
        cover: The neighborhoods.
        substructures: Their cells and crosses.
        matrix: The overlap rows. Changes to it must be followed by `forget`.

    Attributes:
        border_starts, border_dofs: The overlap dofs on each cell's border, as compressed rows.
        schur_starts, schur: For each cell in turn, the square matrix that its elimination adds to
            those dofs. It is there after `update`.
    """

    def __init__(self, cover: Cover, substructures: Substructures, matrix: csr_array) -> None:
        self._cover, self._crosses, self._cells = cover, substructures.crosses, substructures.cells
        self._number = {cell: j for j, cell in enumerate(self._cells)}
        self._factors, self._keep = Factors(substructures, self._cells, matrix), True
        self._stale = dict.fromkeys(self._cells)
        self._longest = max((len(cell.dofs) for cell in self._cells), default=0)
        self.border_starts = offsets([len(cell.border) for cell in self._cells])
        self.border_dofs = joined([cell.border for cell in self._cells], np.int32)
        self.schur_starts = offsets(np.diff(self.border_starts) ** 2)
        self.schur: Reals = np.empty(0)

    def memory(self) -> tuple[int, int]:
        """Return the bytes that are still to be taken if the factors are kept, and if not."""
        factors, schur = self._factors, int(self.schur_starts[-1]) - len(self.schur)
        return 8 * (schur + (0 if factors else factors.kept_size)), 8 * (
            schur + factors.largest_size
        )

    def keep_factors(self, keep: bool) -> None:
        """Choose whether factors stay in memory. The Schur complements always do."""
        if keep and not self._keep:
            self._stale = dict.fromkeys(self._cells)
        self._keep = keep

    def forget(self, neighborhoods: list[Neighborhood]) -> None:
        """Take note that these neighborhoods' operator has changed."""
        self._stale |= dict.fromkeys(c for each in neighborhoods for c in self._crosses[each].cells)

    def update(self) -> None:
        """Factorize the cells that are new or have changed."""
        if len(self.schur) < self.schur_starts[-1]:
            self.schur = np.empty(self.schur_starts[-1])
        comm, stale = self._cover.overlap.comm, self._stale
        for cell in progress(comm, stale, len(stale), "cells"):
            self._factorize(cell, self.schur_of(cell))
            if not self._keep:
                del self._factors[cell]
        self._stale = {}

    def schur_of(self, cell: Substructure) -> Block:
        """Return the Schur complement of a cell."""
        j, size = self._number[cell], len(cell.dofs) - cell.eliminated_count
        return self.schur[self.schur_starts[j] : self.schur_starts[j + 1]].reshape(size, size)

    def border_of(self, cell: Substructure) -> slice:
        """Return where a cell's border lies in `border_dofs`."""
        return slice(*self.border_starts[self._number[cell] :][:2].tolist())

    def _factorize(self, cell: Substructure, schur: Block) -> None:
        if not self._factors.compute(cell, [], schur, self._keep):
            raise breakdown(self._cover, cell.origin)

    def _factorized(self, cells: Iterable[Substructure]) -> Iterator[Substructure]:
        for cell in cells:
            if not self._keep:
                self._factorize(cell, np.empty((len(cell.border),) * 2))
            yield cell
            if not self._keep:
                del self._factors[cell]

    def eliminate(self, load: Block) -> tuple[Block, Block]:
        """Return the overlap vector for `substitute`, and what the load adds to `border_dofs`."""
        k, bounds = load.shape[1], self.border_starts.tolist()
        partial, borders = np.zeros(load.shape), np.empty((bounds[-1], k))
        scratch = np.empty(self._longest * k), np.empty(self._factors.widest * k)
        for j, cell in enumerate(self._factorized(self._cells)):
            border = borders[bounds[j] : bounds[j + 1]]
            eliminate_cell(*self._factors[cell], cell.ordered, load, partial, border, *scratch)
        return partial, borders

    def substitute(self, u: Block) -> None:
        """Solve in the interiors, once the result of `eliminate` has got the skeleton's values."""
        k = u.shape[1]
        scratch = np.empty(self._longest * k), np.empty(self._factors.widest * k)
        for cell in self._factorized(reversed(self._cells)):
            _substitute(*self._factors[cell], cell.ordered, cell.eliminated_count, u, *scratch)


@kernel
def eliminate_cell(
    panels: Table,
    index: Ints,
    factors: Reals,
    dofs: Ints,
    loads: Block,
    result: Block,
    border: Block,
    room: Reals,
    spare: Reals,
) -> None:
    """Eliminate a cell from the load. Its rows go to `result`, and its updates to `border`."""
    k, count = loads.shape[1], len(dofs) - len(border)
    y = at(room, 0)
    gather(at(loads, 0), at(dofs, 0), count, k, y)
    clear(at(y, count * k), len(border) * k)
    forward(panels, index, factors, carray(y, (len(dofs), k)), spare)
    scatter(y, at(dofs, 0), count, k, at(result, 0))
    copy(at(y, count * k), at(border, 0), len(border) * k)


@kernel
def _substitute(
    panels: Table,
    index: Ints,
    factors: Reals,
    dofs: Ints,
    count: int,
    u: Block,
    room: Reals,
    spare: Reals,
) -> None:
    k, y = u.shape[1], at(room, 0)
    gather(at(u, 0), at(dofs, 0), len(dofs), k, y)
    backward(panels, index, factors, carray(y, (len(dofs), k)), spare)
    scatter(y, at(dofs, 0), count, k, at(u, 0))
