"""The storage of the numeric factors of some substructures."""

from __future__ import annotations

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
        kept_size, work_size: The doubles in all factors, and in the work space.
        largest_size: Those in the largest factors and the work space.
        widest: The most rows in a front.
    """

    def __init__(
        self, source: Substructures, members: list[Substructure], matrix: csr_array
    ) -> None:
        self._source, self._members, self._matrix = source, members, matrix
        self._factors: dict[Substructure, Reals] = {}
        plans = [each.symbolic for each in members]
        self.work_size = max((plan.work_size for plan in plans), default=0)
        self.kept_size = sum(plan.factor_size for plan in plans)
        self.largest_size = self.work_size + max((plan.factor_size for plan in plans), default=0)
        self.widest = max((plan.widest for plan in plans), default=0)
        self._work, self._pooled = np.empty(0), False

    def __bool__(self) -> bool:
        """Return whether the factors are being kept."""
        return self._pooled

    def __getitem__(self, sub: Substructure) -> tuple[Table, Ints, Reals]:
        """Return the arguments that `forward` and `backward` start with."""
        return sub.symbolic.panels, sub.symbolic.index, self._factors[sub]

    def __delitem__(self, sub: Substructure) -> None:
        del self._factors[sub]

    def compute(self, sub: Substructure, cliques: list[Block], schur: Block, keep: bool) -> bool:
        """Factorize, given the Schur complements of `sub.cells`. Return whether that succeeded.

        The Schur complement of `sub` goes to `schur`. Without `keep`, delete the factors after use.
        """
        symbolic, matrix = sub.symbolic, self._matrix
        if not keep:
            self._factors[sub] = np.empty(symbolic.factor_size)
        elif not self._pooled:
            # One allocation gets large pages, and so a fraction of the page faults.
            starts = offsets([each.symbolic.factor_size for each in self._members])
            pool = np.split(np.empty(starts[-1]), starts[1:-1])
            self._factors = dict(zip(self._members, pool, strict=True))
            self._pooled = True
        if len(self._work) < self.work_size:
            self._work = np.empty(self.work_size)
        return factorize(
            symbolic.fronts,
            symbolic.panels,
            symbolic.upward,
            symbolic.entries,
            self._source.values(sub, matrix.data),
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
