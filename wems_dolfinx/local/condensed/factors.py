"""The storage of the numeric factors of some substructures."""

from __future__ import annotations

import functools
from collections.abc import Collection

import numpy as np
from scipy.sparse import csr_array

from ...kernels.arrays import Block, Ints, Reals, Table, offsets
from ...kernels.indexing import address
from ...kernels.sparse import row_sizes
from ...kernels.threads import Scratch, thread_count
from .numeric import factorize, pack, packed_size
from .substructures import Substructure, Substructures

FACTORIZATION = 20  # takes about as long as this many passes through its factors
_LEAST_PACKED = 2**22  # numbers; fewer are not worth the loss of digits
_RANGE = 1e20  # with row sizes within this factor of 1, single precision has room for the factors


class Factors:
    """Factorizes substructures of one matrix. Threads may work on different ones at a time.

    Attributes:
        single: Whether kept factors may be rounded to single precision.
        largest_size: The doubles in the largest factors.
        longest: The most dofs of a substructure.
        revision: Changes whenever some factors may have moved in memory.
    """

    def __init__(
        self, source: Substructures, members: list[Substructure], matrix: csr_array
    ) -> None:
        self._source, self._matrix, self.single = source, matrix, False
        self.revision = 0
        self._kept: dict[Substructure, Reals] = {}
        self._fresh: dict[Substructure, Reals] = {}  # from `compute` to `release`, if not kept so
        self._work_size = max((each.symbolic.work_size for each in members), default=0)
        self.largest_size = max((each.symbolic.factor_size for each in members), default=0)
        self.longest = max((len(each.dofs) for each in members), default=0)
        self._work = Scratch(functools.partial(np.empty, self._work_size))

    def __bool__(self) -> bool:
        """Return whether some factors are being kept."""
        return bool(self._kept)

    def __getitem__(self, sub: Substructure) -> tuple[Table, Ints, Reals]:
        """Return the arguments that `forward` and `backward` start with."""
        factors = self._fresh[sub] if sub in self._fresh else self._kept[sub]
        return sub.symbolic.panels, sub.symbolic.index, factors

    @property
    def work_size(self) -> int:
        """The doubles that the threads need for their fronts, and for factors that are not kept."""
        return thread_count() * (self._work_size + self.largest_size)

    def allow_single(self, single: bool) -> bool:
        """Choose the precision. Return whether kept factors had to be dropped for that."""
        self.single = single
        rounded = any(len(room) < sub.symbolic.factor_size for sub, room in self._kept.items())
        if dropped := rounded and not single:
            self._kept.clear()
            self.revision += 1
        return dropped

    def _sizes(self, subs: Collection[Substructure]) -> dict[Substructure, int]:
        """Return the doubles of room for those that have none yet."""
        sizes = {sub: sub.symbolic.factor_size for sub in subs}
        packs = self.single and sum(sizes.values()) >= _LEAST_PACKED
        return {s: packed_size(n) if packs else n for s, n in sizes.items() if s not in self._kept}

    def size_to_keep(self, subs: Collection[Substructure]) -> int:
        """Return the doubles that `keep` would take."""
        return sum(self._sizes(subs).values())

    def keep(self, subs: Collection[Substructure]) -> None:
        """Set aside lasting room for their factors."""
        if new := self._sizes(subs):
            # One allocation gets large pages, and so a fraction of the page faults.
            starts = offsets(list(new.values()))
            self._kept |= zip(new, np.split(np.empty(starts[-1]), starts[1:-1]), strict=True)

    def release(self, sub: Substructure) -> None:
        """Drop factors after their use, unless they are kept. Kept ones may lose digits now."""
        self.revision += self._fresh.pop(sub, None) is not None

    def compute(
        self, sub: Substructure, cliques: list[Block], schur: Block, shifts: Reals | None = None
    ) -> bool:
        """Factorize, given the Schur complements of `sub.cells`. Return whether that succeeded.

        The Schur complement of `sub` goes to `schur`. `shifts` are as for `Substructures.rows`.
        """
        symbolic, matrix = sub.symbolic, self._matrix
        sizes = row_sizes(matrix.indptr, matrix.data, sub.ordered[: sub.eliminated_count])
        factors = room = self._kept.get(sub)
        if factors is None or len(factors) < symbolic.factor_size:
            factors = self._fresh[sub] = np.empty(symbolic.factor_size)
            self.revision += 1
        succeeded = factorize(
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
            sizes,
            self._work(),
            factors,
            schur,
        )
        if succeeded and room is not None and room is not factors:
            if sizes.min() > 1 / _RANGE and sizes.max() < _RANGE:
                pack(factors, room)
            else:
                self._kept[sub] = factors
        return succeeded
