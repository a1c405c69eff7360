"""Stores the numeric factors of the substructures, and passes loads through them.

Congruent substructures share their factors. Their loads stand side by side as the columns of one
block, so that the factors are read once for all of them.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...linalg.arrays import Block, Ints, Longs, Reals, Table, address, offsets
from ...linalg.jit import helper, kernel
from ...linalg.multifrontal import backward, factorize, forward
from ...linalg.numba_internals import at
from ...linalg.short_rows import clear, copy_rows, gather, scatter
from ...linalg.sparse import row_sizes
from ..local_problems import Storage
from .substructures import Substructure, Substructures

_KEPT = contextlib.nullcontext()
_WIDTH = 16  # the columns of a block, unless one substructure has more


class Factors:
    """Factorizes substructures of one matrix.

    Attributes:
        work_size: The doubles that the fronts take, and the factors that are not kept.
        longest: The largest number of dofs of a substructure.
    """

    def __init__(
        self, source: Substructures, subs: list[Substructure], matrix: csr_array, storage: Storage
    ) -> None:
        self._source = source
        self._matrix = matrix
        self._storage = storage
        self._memory: dict[Substructure, Reals] = {}  # the lasting memory of the kept factors
        self._valid: dict[Substructure, Reals] = {}  # those of them that fit the present matrix
        self._fresh: dict[Substructure, Reals] = {}  # within `using`
        self._work = np.empty(max((each.symbolic.work_size for each in subs), default=0))
        largest = max((each.symbolic.factor_size for each in subs), default=0)
        self.work_size = len(self._work) + largest
        self.longest = max((len(each.dofs) for each in subs), default=0)

    def __bool__(self) -> bool:
        """Return whether some factors are being kept."""
        return bool(self._memory)

    def __getitem__(self, sub: Substructure) -> tuple[Table, Ints, Reals]:
        """Return the arguments that `forward` and `backward` start with."""
        factors = self._valid[sub] if sub in self._valid else self._fresh[sub]
        return sub.symbolic.panels, sub.symbolic.index, factors

    def _sizes(self, subs: Collection[Substructure]) -> dict[Substructure, int]:
        """Return the size of the factors of each substructure that has no memory for them yet."""
        return {sub: sub.symbolic.factor_size for sub in subs if sub not in self._memory}

    def size_to_keep(self, subs: Collection[Substructure]) -> int:
        """Return the doubles that it would take to keep their factors."""
        return sum(self._sizes(subs).values())

    def reserve(self, subs: Collection[Substructure]) -> None:
        """Set aside memory for the factors of these, if factors are kept."""
        new = self._sizes(subs) if self._storage.keep else {}
        if new:
            # One allocation gets large pages, and so a fraction of the page faults.
            starts = offsets(list(new.values()))
            self._memory |= zip(new, np.split(np.empty(starts[-1]), starts[1:-1]), strict=True)

    def forget(self, sub: Substructure) -> None:
        """Drop the factors of a substructure whose matrix has changed."""
        self._valid.pop(sub, None)

    def using(
        self, sub: Substructure, factorize: Callable[[Substructure], None]
    ) -> contextlib.AbstractContextManager[None]:
        """Provide the factors of a substructure within the block. `factorize` must call `compute`.

        Afterwards they are dropped, unless factors are kept.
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
            if self._fresh.pop(sub, None) is not None and sub in self._memory:
                self._valid[sub] = self._memory[sub]

    def compute(
        self, sub: Substructure, cliques: list[Block], schur: Block, shifts: Reals | None = None
    ) -> bool:
        """Factorize, given the Schur complements of `sub.cells`. Return whether that succeeded.

        The Schur complement of `sub` goes to `schur`. `shifts` are as for `Substructures.rows`.
        """
        symbolic = sub.symbolic
        matrix = self._matrix
        sizes = row_sizes(matrix.indptr, matrix.data, sub.ordered[: sub.eliminated_count])
        factors = self._memory[sub] if sub in self._memory else np.empty(symbolic.factor_size)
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
            self._work,
            factors,
            schur,
        )
        if succeeded:
            self._fresh[sub] = factors
        return succeeded


class Batch(NamedTuple):
    """The substructures of one congruence class.

    Attributes:
        first: The representative, whose factors serve all.
        dofs: For cells, the ordered dofs of each in turn.
        starts: Where each cell starts in the list of all borders, or each cross in the stack.
    """

    first: Substructure
    dofs: Ints
    starts: Longs


def run_pass(
    action: Callable[..., None],
    factors: Factors,
    factorize: Callable[[Substructure], None],
    groups: list[Batch],
    transposed: bool,
    *blocks: Block,
) -> None:
    """Run `eliminate`, `substitute` or `solve_batch` on the blocks for each batch.

    Factors that are not kept are computed by `factorize`, and dropped after their use.
    """
    k = blocks[0].shape[1]
    workspace, spare = np.empty((2, factors.longest * max(k, _WIDTH)))
    for first, dofs, starts in groups:
        with factors.using(first, factorize):
            members = dofs, starts, first.eliminated_count
            action(*factors[first], int(transposed), *members, *blocks, workspace, spare)


@helper
def _as_block(workspace: Reals, rows: int, columns: int) -> Block:
    """Return the start of a work space as a block."""
    return workspace[: rows * columns].reshape((rows, columns))


@kernel
def eliminate(
    panels: Table,
    index: Ints,
    factors: Reals,
    transposed: int,
    dofs: Ints,
    starts: Longs,
    count: int,
    loads: Block,
    result: Block,
    borders: Block,
    workspace: Reals,
    spare: Reals,
) -> None:
    """Eliminate `count` dofs of each cell. Their rows go to `result`, the updates to `borders`."""
    k = loads.shape[1]
    n = len(dofs) // len(starts)
    step = max(_WIDTH // k, 1)
    for first in range(0, len(starts), step):
        width = min(step, len(starts) - first) * k
        for c in range(width // k):
            gather(at(loads, 0), at(dofs, (first + c) * n), count, k, (at(workspace, c * k), width))
        clear(at(workspace, count * width), (n - count) * width)
        forward(panels, index, factors, transposed, _as_block(workspace, n, width), spare)
        for c in range(width // k):
            scatter(
                (at(workspace, c * k), width), at(dofs, (first + c) * n), count, k, at(result, 0)
            )
            border = at(borders, starts[first + c] * k), k
            copy_rows((at(workspace, count * width + c * k), width), border, n - count, k)


@kernel
def substitute(
    panels: Table,
    index: Ints,
    factors: Reals,
    transposed: int,
    dofs: Ints,
    starts: Longs,
    count: int,
    u: Block,
    borders: Block,
    workspace: Reals,
    spare: Reals,
) -> None:
    """Finish `eliminate` in place on its `result`, given the solution on the borders."""
    k = u.shape[1]
    n = len(dofs) // len(starts)
    step = max(_WIDTH // k, 1)
    for first in range(0, len(starts), step):
        width = min(step, len(starts) - first) * k
        for c in range(width // k):
            gather(at(u, 0), at(dofs, (first + c) * n), count, k, (at(workspace, c * k), width))
            border = at(borders, starts[first + c] * k), k
            copy_rows(border, (at(workspace, count * width + c * k), width), n - count, k)
        backward(panels, index, factors, transposed, _as_block(workspace, n, width), spare)
        for c in range(width // k):
            scatter((at(workspace, c * k), width), at(dofs, (first + c) * n), count, k, at(u, 0))


@kernel
def solve_batch(
    panels: Table,
    index: Ints,
    factors: Reals,
    transposed: int,
    dofs: Ints,
    starts: Longs,
    count: int,
    x: Block,
    workspace: Reals,
    spare: Reals,
) -> None:
    """Solve in place on crosses of `count` dofs, whose rows in `x` begin at `starts`."""
    k = x.shape[1]
    step = max(_WIDTH // k, 1)
    for first in range(0, len(starts), step):
        width = min(step, len(starts) - first) * k
        for c in range(width // k):
            copy_rows((at(x, starts[first + c] * k), k), (at(workspace, c * k), width), count, k)
        solve_in_place(
            panels, index, factors, transposed, _as_block(workspace, count, width), spare
        )
        for c in range(width // k):
            copy_rows((at(workspace, c * k), width), (at(x, starts[first + c] * k), k), count, k)


@kernel
def solve_in_place(
    panels: Table, index: Ints, factors: Reals, transposed: int, x: Block, spare: Reals
) -> None:
    """Solve on one cross, whose rows are `x`."""
    forward(panels, index, factors, transposed, x, spare)
    backward(panels, index, factors, transposed, x, spare)
