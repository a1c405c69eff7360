"""The fine system with its local problems: what Algorithm 1 needs of a system.

`SkeletonSystem` offers the same for the Schur complement.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Block, Ints, Reals, add_rows, scale_rows, take
from ..linalg.matrix import Matrix
from .local_problems import Engine, LocalLoad
from .neighborhoods import Neighborhood
from .partition_of_unity import PartitionOfUnity


class Condensed(NamedTuple):
    """A fine load as a system sees it, and what the elimination of the cells has left behind."""

    load: Block
    partial: Block | None = None
    borders: Block | None = None
    transposed: bool = False


class System:
    """The fine system, and the local problems on its neighborhoods. All methods are collective.

    Attributes:
        fine: The fine matrix for which the local problems stand.
        partition: Glues the local functions. Its supports count the system's dofs.
    """

    def __init__(self, local: Engine, fine: Matrix, partition: PartitionOfUnity) -> None:
        self.local = local
        self.fine = fine
        self.partition = partition
        self.cover = local.cover
        self.overlap = local.cover.overlap
        self.comm = self.overlap.comm
        self.halo = self.overlap.halo

    @property
    def matrix(self) -> Matrix:
        """The matrix of the system."""
        return self.fine

    def row_sizes(self, neighborhood: Neighborhood) -> Reals:
        """Return the sizes of the rows at which a neighborhood has weight. Not collective."""
        return self.fine.row_sizes[self.partition.support(neighborhood)]

    def set_margin(self, margin: float) -> None:
        """Choose the partition of unity. On the whole fine system it is always the coarse hats."""

    def memory(self) -> tuple[int, int]:
        """Return the bytes that are still to be taken if the factors are kept, and if not."""
        return self.local.memory()

    def class_count(self) -> int:
        """Return the number of congruence classes of cells on all ranks, or 0 if unknown."""
        return self.comm.sum(self.local.class_count())

    def update(self, fine: Matrix, neighborhoods: list[Neighborhood]) -> None:
        """Take a fine matrix that has changed in these neighborhoods."""
        self.fine = fine
        self.local.forget(neighborhoods)

    def condense(self, load: Block, transposed: bool = False) -> Condensed:
        """Return the system's load for a fine one."""
        return Condensed(load)

    def expand(self, x: Block, condensed: Condensed) -> Block:
        """Return the fine solution for the system's. This uses up `condensed`, the load."""
        return x

    def harmonic(self, neighborhood: Neighborhood, functions: Block) -> tuple[Ints, Block]:
        """Return what `expand` makes of functions on a support: some overlap dofs, and values."""
        return self.partition.support(neighborhood), functions

    def select(self, vector: Block) -> Block:
        """Return an overlap vector at the system's dofs."""
        return vector

    def on_support(self, neighborhood: Neighborhood, local: Block) -> Block:
        """Return the rows of an engine's local functions at which the neighborhood has weight."""
        return local

    def sweep(self, load: Block) -> Block:
        """Solve all local problems with this load and zero trace, and glue the solutions."""
        return self.bubble(LocalLoad(load), None)

    def transposed_sweep(self, load: Block) -> Block:
        """Weight the load first, and then add up the solutions of the transposed local problems."""
        partition = self.partition
        loads = {
            each: scale_rows(take(load, partition.support(each)), partition.weights(each))
            for each in self.cover.neighborhoods
        }
        with self.comm.collective_errors():
            result = self.local.transposed_sum(loads, load.shape[1])
        return self.halo.accumulate(result)

    def bubble(self, load: LocalLoad, condensed: Condensed | None) -> Block:
        """Return the sweep of a fine load, given its condensed form if that is known."""
        solutions = self.local.bubbles(load)
        result = np.zeros(load.vector.shape)
        with self.comm.collective_errors():
            for each, local in solutions:
                weighted = scale_rows(local, self.partition.weights(each))
                add_rows(weighted, self.partition.support(each), result)
        return self.halo.accumulate(result)
