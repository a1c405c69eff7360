"""Static condensation: eliminates the interiors of the coarse cells from a matrix and its loads."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from ...linalg.arrays import Block, Ints, Longs, Reals, add_at, joined, offsets, take
from ...linalg.multifrontal import backward
from ...linalg.versions import Cache, new_version
from ...monitoring import progress
from ..local_problems import Storage, breakdown
from ..neighborhoods import Cover, Neighborhood
from .congruence import Congruence, find_congruence
from .factors import Batch, Factors, eliminate, run_pass, substitute
from .substructures import Substructure, Substructures


class Condensation:
    """The factors and the Schur complements of one rank's coarse cells.

    Congruent cells share both with the representative of their class. Nothing here is collective.

    Args:
        cover: The neighborhoods.
        storage: Says whether the factors are kept. The Schur complements always are.
        substructures: The cells and crosses of the neighborhoods.
        matrix: The overlap's rows. A change to them must be followed by `forget`.

    Attributes:
        border_starts, border_dofs: The overlap dofs on each cell's border, as compressed rows.
        schur_starts, schur: After `update`, where each cell has the square matrix that its
            elimination adds to those dofs.
        version: It is renewed when a cell's matrix has changed on this rank.
    """

    def __init__(
        self, cover: Cover, storage: Storage, substructures: Substructures, matrix: csr_array
    ) -> None:
        self._cover = cover
        self._source = substructures
        self._matrix = matrix
        self._cells = cells = substructures.cells
        self._number = {cell: j for j, cell in enumerate(cells)}
        self._factors = Factors(substructures, cells, matrix, storage)
        self._eliminated: set[Substructure] = set()  # the cells whose Schur complements are valid
        self._slots: dict[Substructure, int] = {}  # in `schur`, of all representatives so far
        self._congruence = Cache[Congruence]()
        self._batches: list[Batch] = []
        self.border_starts = substructures.border_starts
        self.border_dofs = joined([cell.border for cell in cells], np.int32)
        self.schur_starts: Longs = np.empty(0, np.int64)
        self.schur: Reals = np.empty(0)
        self.version = new_version()

    @property
    def congruence(self) -> Congruence:
        """The congruence classes of the cells."""
        arguments = self._source, self._cells, self._matrix
        return self._congruence.get(self.version, lambda: find_congruence(*arguments))

    @property
    def class_count(self) -> int:
        """The number of congruence classes."""
        return len(self.congruence.members)

    def memory(self) -> tuple[int, int]:
        """Return the bytes that are still to be taken if the factors are kept, and if not."""
        factors = self._factors
        representatives = self.congruence.members
        schur = sum(len(cell.border) ** 2 for cell in representatives if cell not in self._slots)
        return 8 * (schur + factors.size_to_keep(representatives)), 8 * (schur + factors.work_size)

    def forget(self, neighborhoods: list[Neighborhood]) -> None:
        """Take note that these neighborhoods' operator has changed."""
        for each in neighborhoods:
            self._eliminated.difference_update(self._source.crosses[each].cells)
            self.version = new_version()

    def update(self) -> None:
        """Factorize the representatives that are new or have changed."""
        congruence = self.congruence
        if new := [cell for cell in congruence.members if cell not in self._slots]:
            slots = len(self.schur) + offsets([len(cell.border) ** 2 for cell in new])
            self._slots |= zip(new, slots.tolist(), strict=False)
            earlier = self.schur
            self.schur = np.empty(slots[-1])
            self.schur[: len(earlier)] = earlier
        self.schur_starts = np.array(
            [self._slots[congruence.representative[c]] for c in self._cells], np.int64
        )
        self._batches = [
            Batch(
                representative,
                joined([c.ordered for c in members], np.int32)
                if members[1:]
                else representative.ordered,
                self.border_starts[[self._number[cell] for cell in members]],
            )
            for representative, members in congruence.members.items()
        ]
        self._factors.reserve(congruence.members)
        missing = [cell for cell in congruence.members if cell not in self._eliminated]
        for cell in progress(self._cover.overlap.comm, missing, len(missing), "cells"):
            self._factors.forget(cell)
            with self._factors.using(cell, lambda c: self._factorize(c, self.schur_of(c))):
                self._eliminated.add(cell)

    def schur_of(self, cell: Substructure) -> Block:
        """Return the Schur complement of a cell."""
        start = self.schur_starts[self._number[cell]]
        size = len(cell.dofs) - cell.eliminated_count
        return self.schur[start : start + size * size].reshape(size, size)

    def _factorize(self, cell: Substructure, schur: Block) -> None:
        if not self._factors.compute(cell, [], schur):
            raise breakdown(self._cover, cell.origin)

    def _factorize_again(self, cell: Substructure) -> None:
        self._factorize(cell, np.empty((len(cell.border),) * 2))

    def eliminate(self, load: Block, transposed: bool = False) -> tuple[Block, Block]:
        """Return the overlap vector for `substitute`, and what the load adds to `border_dofs`."""
        partial = np.zeros(load.shape)
        borders = np.empty((len(self.border_dofs), load.shape[1]))
        blocks = load, partial, borders
        run_pass(
            eliminate, self._factors, self._factorize_again, self._batches, transposed, *blocks
        )
        return partial, borders

    def substitute(self, u: Block, borders: Block, transposed: bool = False) -> None:
        """Solve in the interiors of what `eliminate` has given, for values at `border_dofs`."""
        run_pass(
            substitute, self._factors, self._factorize_again, self._batches, transposed, u, borders
        )

    def substitute_within(self, neighborhood: Neighborhood, place: Ints, u: Block) -> None:
        """Solve without a load in a neighborhood's cells. `place` has each dof's row in `u`."""
        for cell in self._source.crosses[neighborhood].cells:
            representative = self.congruence.representative[cell]
            rows = place[cell.ordered]
            x = take(u, rows)
            if x.size:  # a neighborhood without an interface has no traces
                with self._factors.using(representative, self._factorize_again):
                    backward(*self._factors[representative], 0, x, np.empty(x.size))
            u[rows] = x

    def harmonic(self, neighborhood: Neighborhood, dofs: Ints, values: Block) -> tuple[Ints, Block]:
        """Extend functions on some skeleton dofs into a neighborhood's cells, with no load.

        Return the dofs of those cells with their borders, and the values there.
        """
        cells = self._source.crosses[neighborhood].cells
        reached = np.unique(np.concatenate([dofs, *(cell.dofs for cell in cells)]))
        place = np.empty(self._matrix.shape[0], np.int32)
        place[reached] = np.arange(len(reached))
        u = add_at(len(reached), place[dofs], values)
        self.substitute_within(neighborhood, place, u)
        return reached, u
