"""The fine system with its local problems: what Algorithm 1 needs of a system.

`SkeletonSystem` offers the same for the Schur complement.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..geometry.neighborhoods import Neighborhood
from ..geometry.partition_of_unity import PartitionOfUnity
from ..kernels.arrays import Block, Reals
from ..kernels.indexing import add_rows, scale_rows
from ..kernels.sparse import row_sizes
from ..local.engine import Engine, LocalLoad
from ..parallel.halo import Halo
from .matrix import Matrix

_STIFF = 1e3  # a row this many times the typical size is stiff
_ROUNDED_SUM = 1e-11  # of a row's size


class Condensed(NamedTuple):
    """A fine load as a system sees it, and what the elimination of the cells has left behind."""

    load: Block
    partial: Block | None = None
    borders: Block | None = None


class LinearSystem:
    """The overlap rows of the fine matrix. All methods are collective.

    Attributes:
        row_sizes: The sum of the magnitudes in each dof's row of the fine matrix; 0 if it has none.
    """

    def __init__(self, matrix: csr_array, halo: Halo) -> None:
        self.matrix, self.halo = Matrix(matrix), halo
        sizes = row_sizes(matrix.indptr, matrix.data, np.arange(halo.dof_count, dtype=np.int32))
        self.row_sizes: Reals = halo.spread_primary(sizes[:, None])[:, 0]

    def residual(self, load: Block, u: Block) -> Block:
        """Return `load - A u`, the same on all ranks even where it is only rounding."""
        return self.halo.spread_primary(self.matrix.residual(load, u))

    def load_norms(self, load: Block) -> Reals:
        """Return the norms of loads. Rows are divided by their sizes, so units do not matter."""
        return self.halo.norms(load, self.row_sizes)

    @functools.cached_property
    def has_stiff_rows(self) -> bool:
        """Whether some rows dwarf the typical one, as with a penalty or a conductive lens."""
        comm = self.halo.comm
        sizes = self.row_sizes[self.halo.primary]
        logarithms = np.log(sizes[sizes > 0])
        total, count = comm.sum([logarithms.sum(), len(logarithms)])
        largest = comm.max(logarithms.max(initial=-np.inf))
        return bool(count and largest - total / count > np.log(_STIFF))

    @functools.cached_property
    def has_negative_sums(self) -> bool:
        """Whether a row sums to less than zero, as with a negative reaction, which may resonate."""
        rows = self.halo.primary
        sums = self.matrix.sparse @ np.ones(self.halo.dof_count)
        return self.halo.comm.any((sums[rows] < -_ROUNDED_SUM * self.row_sizes[rows]).any())


class System(LinearSystem):
    """The fine system, and the local problems on its neighborhoods. All methods are collective.

    Attributes:
        partition: Glues the local functions. Its supports count the system's dofs.
        fine_row_sizes: The row sizes of all overlap dofs.
    """

    def __init__(self, local: Engine) -> None:
        self.local, self.cover, self.overlap = local, local.cover, local.cover.overlap
        self.comm, self.halo = self.overlap.comm, self.overlap.halo

    def configure(self, margin: float) -> None:
        """Choose the partition of unity. On all dofs it is always that of the hats."""
        self.partition = PartitionOfUnity(self.cover)

    def memory(self) -> tuple[int, int]:
        """Return the bytes that are still to be taken if the factors are kept, and if not."""
        return self.local.memory()

    def kind_count(self) -> int:
        """Return the kinds of congruent cells, summed over the ranks; 0 if none are looked for."""
        return 0

    def keep_factors(self, keep: bool) -> None:
        """Choose whether factors stay in memory."""
        self.local.keep_factors(keep)

    def allow_single(self, single: bool) -> None:
        """Choose whether kept factors may be rounded to single precision."""
        self.local.allow_single(single)

    def forget(self, neighborhoods: list[Neighborhood]) -> None:
        """Take note that these neighborhoods' operator has changed."""
        self.local.forget(neighborhoods)

    def update(self, fine: LinearSystem) -> None:
        """Bring the system up to the fine matrix."""
        self.matrix, self.row_sizes = fine.matrix, fine.row_sizes
        self.fine_row_sizes = fine.row_sizes

    def condense(self, load: Block) -> Condensed:
        """Return the system's load for a fine one."""
        return Condensed(load)

    def expand(self, x: Block, condensed: Condensed | None = None) -> Block:
        """Return the fine solution for the system's. This uses up `condensed`; none is no load."""
        return x

    def select(self, vector: Block) -> Block:
        """Return an overlap vector at the system's dofs."""
        return vector

    def on_support(self, neighborhood: Neighborhood, local: Block) -> Block:
        """Return the rows of an engine's local functions at which the neighborhood has weight."""
        return local

    def sweep(self, load: Block) -> Block:
        """Return the sum of weight times local solution with this load and zero trace."""
        if (result := self.local.sweep(load)) is not None:
            return self.halo.accumulate(result)
        return self._glue(self.local.bubbles(LocalLoad(load)), load.shape[1])

    def bubble(self, load: LocalLoad, condensed: Condensed | None) -> Block:
        """Return the sweep of a fine load, given its condensed form if that is known."""
        if load.form is None:
            return self.sweep(load.vector)
        return self._glue(self.local.bubbles(load), load.vector.shape[1])

    def _glue(self, solutions: Iterator[tuple[Neighborhood, Block]], count: int) -> Block:
        partition, result = self.partition, np.zeros((self.halo.dof_count, count))
        with self.comm.collective_errors():
            for each, local in solutions:
                weighted = scale_rows(self.on_support(each, local), partition.weights(each))
                add_rows(weighted, partition.support(each), result)
        return self.halo.accumulate(result)
