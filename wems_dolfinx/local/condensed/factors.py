"""The storage of the numeric factors of some substructures."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy.sparse import csr_array

from ...kernels.arrays import Block, Ints, Reals, Table, offsets
from ...kernels.indexing import address
from ...kernels.sparse import row_sizes
from .numeric import factorize
from .substructures import Substructure, Substructures


class Factors:
    """Factorizes substructures of one matrix.

    Attributes:
        work_size: The doubles in the work space.
        largest_size: Those in the largest factors and the work space.
        widest: The most rows in a front.
    """

    def __init__(
        self, source: Substructures, members: list[Substructure], matrix: csr_array
    ) -> None:
        self._source, self._matrix = source, matrix
        self._factors: dict[Substructure, Reals] = {}
        self._kept: set[Substructure] = set()
        plans = [each.symbolic for each in members]
        self.work_size = max((plan.work_size for plan in plans), default=0)
        self.largest_size = self.work_size + max((plan.factor_size for plan in plans), default=0)
        self.widest = max((plan.widest for plan in plans), default=0)
        self._work = np.empty(0)

    def __bool__(self) -> bool:
        """Return whether some factors are being kept."""
        return bool(self._kept)

    def __getitem__(self, sub: Substructure) -> tuple[Table, Ints, Reals]:
        """Return the arguments that `forward` and `backward` start with."""
        return sub.symbolic.panels, sub.symbolic.index, self._factors[sub]

    def size_to_keep(self, subs: Iterable[Substructure]) -> int:
        """Return the doubles that `keep` would take."""
        return sum(each.symbolic.factor_size for each in subs if each not in self._kept)

    def keep(self, subs: Iterable[Substructure]) -> None:
        """Set aside lasting room for their factors."""
        if new := [each for each in subs if each not in self._kept]:
            # One allocation gets large pages, and so a fraction of the page faults.
            starts = offsets([each.symbolic.factor_size for each in new])
            self._factors |= zip(new, np.split(np.empty(starts[-1]), starts[1:-1]), strict=True)
            self._kept.update(new)

    def release(self, sub: Substructure) -> None:
        """Drop factors after their use, unless they are kept."""
        if sub not in self._kept:
            del self._factors[sub]

    def compute(
        self, sub: Substructure, cliques: list[Block], schur: Block, shifts: Reals | None = None
    ) -> bool:
        """Factorize, given the Schur complements of `sub.cells`. Return whether that succeeded.

        The Schur complement of `sub` goes to `schur`. `shifts` are as for `Substructures.rows`.
        """
        symbolic, matrix = sub.symbolic, self._matrix
        if sub not in self._kept:
            self._factors[sub] = np.empty(symbolic.factor_size)
        if len(self._work) < self.work_size:
            self._work = np.empty(self.work_size)
        return factorize(
            symbolic.fronts,
            symbolic.panels,
            symbolic.upward,
            symbolic.entries,
            self._source.rows(sub, matrix.data, shifts)[2],
            symbolic.clique_fronts,
            symbolic.clique_rows,
            sub.starts,
            np.array([(address(c), len(c)) for c in cliques], dtype=np.int64).reshape(-1, 2),
            sub.picks,
            row_sizes(matrix.indptr, matrix.data, sub.ordered[: sub.eliminated_count]),
            self._work,
            self._factors[sub],
            schur,
        )
