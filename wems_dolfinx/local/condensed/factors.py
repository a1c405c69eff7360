"""The storage of the numeric factors of some substructures."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Collection, Iterator

import numpy as np
from scipy.sparse import csr_array

from ...kernels.arrays import Block, Ints, Reals, Table, offsets
from ...kernels.indexing import address
from ...kernels.sparse import row_sizes
from ...kernels.threads import Scratch, thread_count
from ..engine import Storage
from .numeric import factorize, pack, packed_size
from .substructures import Substructure, Substructures

FACTORIZATION = 20  # takes about as long as this many passes through its factors
_LEAST_PACKED = 2**22  # numbers; fewer are not worth the loss of digits
_RANGE = 1e20  # with row sizes within this factor of 1, single precision has room for the factors
_KEPT = contextlib.nullcontext()


class Factors:
    """Factorizes substructures of one matrix. Threads may work on it at the same time.

    Large sets of kept factors are rounded to single precision if the storage allows it. That halves
    the memory that they take and that each pass reads.

    Attributes:
        largest_size: The doubles in the largest factors.
        longest: The most dofs of a substructure.
    """

    def __init__(
        self, source: Substructures, subs: list[Substructure], matrix: csr_array, storage: Storage
    ) -> None:
        self._source = source
        self._matrix = matrix
        self._storage = storage
        self._rooms: dict[Substructure, Reals] = {}  # the lasting memory of the kept factors
        self._valid: dict[Substructure, Reals] = {}  # those of them that fit the present matrix
        self._fresh = Scratch[dict[Substructure, Reals]](dict)  # within `using`
        self._work_size = max((each.symbolic.work_size for each in subs), default=0)
        self.largest_size = max((each.symbolic.factor_size for each in subs), default=0)
        self.longest = max((len(each.dofs) for each in subs), default=0)
        self._work = Scratch(functools.partial(np.empty, self._work_size))

    def __bool__(self) -> bool:
        """Return whether some factors are being kept."""
        return bool(self._rooms)

    def __getitem__(self, sub: Substructure) -> tuple[Table, Ints, Reals]:
        """Return the arguments that `forward` and `backward` start with."""
        factors = self._valid[sub] if sub in self._valid else self._fresh()[sub]
        return sub.symbolic.panels, sub.symbolic.index, factors

    @property
    def work_size(self) -> int:
        """The doubles that the threads need for their fronts, and for factors that are not kept."""
        return thread_count() * (self._work_size + self.largest_size)

    def _sizes(self, subs: Collection[Substructure]) -> dict[Substructure, int]:
        """Return the doubles of room for those that have none yet."""
        sizes = {sub: sub.symbolic.factor_size for sub in subs}
        packs = self._storage.single and sum(sizes.values()) >= _LEAST_PACKED
        return {s: packed_size(n) if packs else n for s, n in sizes.items() if s not in self._rooms}

    def size_to_keep(self, subs: Collection[Substructure]) -> int:
        """Return the doubles that it would take to keep their factors."""
        return sum(self._sizes(subs).values())

    def reserve(self, subs: Collection[Substructure]) -> None:
        """Set aside lasting room for their factors, if factors are kept. Not for threads."""
        new = self._sizes(subs) if self._storage.keep else {}
        if new:
            # One allocation gets large pages, and so a fraction of the page faults.
            starts = offsets(list(new.values()))
            self._rooms |= zip(new, np.split(np.empty(starts[-1]), starts[1:-1]), strict=True)

    def forget(self, sub: Substructure) -> None:
        """Drop the factors of a substructure whose matrix has changed."""
        self._valid.pop(sub, None)

    def using(
        self, sub: Substructure, factorize: Callable[[Substructure], None]
    ) -> contextlib.AbstractContextManager[None]:
        """Have the factors of a substructure within the block. `factorize` must call `compute`.

        Afterwards they are dropped, unless they are kept. Those may lose digits then.
        """
        # A pass comes here for each cell, and a generator would add a quarter to its time.
        return _KEPT if sub in self._valid else self._computed(sub, factorize)

    @contextlib.contextmanager
    def _computed(
        self, sub: Substructure, factorize: Callable[[Substructure], None]
    ) -> Iterator[None]:
        factorize(sub)
        try:
            yield
        finally:
            if self._fresh().pop(sub, None) is not None and sub in self._rooms:
                self._valid[sub] = self._rooms[sub]

    def compute(
        self, sub: Substructure, cliques: list[Block], schur: Block, shifts: Reals | None = None
    ) -> bool:
        """Factorize, given the Schur complements of `sub.cells`. Return whether that succeeded.

        The Schur complement of `sub` goes to `schur`. `shifts` are as for `Substructures.rows`.
        """
        symbolic = sub.symbolic
        matrix = self._matrix
        sizes = row_sizes(matrix.indptr, matrix.data, sub.ordered[: sub.eliminated_count])
        factors = room = self._rooms.get(sub)
        if factors is None or len(factors) < symbolic.factor_size:
            factors = np.empty(symbolic.factor_size)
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
        if not succeeded:
            return False
        if room is not None and room is not factors:
            if sizes.min() > 1 / _RANGE and sizes.max() < _RANGE:
                pack(factors, room)
            else:
                self._rooms[sub] = factors
        self._fresh()[sub] = factors
        return True
