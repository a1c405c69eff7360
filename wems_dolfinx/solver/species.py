"""The multiscale preconditioner for several species: block forward substitution over their groups.

Species that feed each other form a group. If no group feeds an earlier one, as in a decay chain,
the matrix is block triangular. Local factors cost the cube of the number of species that they hold,
so each diagonal block gets a multiscale method of its own. Within a block, a stiff reaction is
decoupled first.
"""

from __future__ import annotations

import graphlib

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..linalg.arrays import Block, ConstInts, ConstReals, Flags, Ints, Longs, Reals
from ..linalg.jit import kernel
from ..linalg.krylov import Result, Stop
from ..linalg.layout import Dofs
from ..linalg.own_rows import OwnRows
from ..linalg.redistribution import Rows
from ..monitoring import log, stage
from ..multiscale.coarse_grid import CoarseGrid
from ..multiscale.overlap import Overlap
from ..multiscale.settings import Settings
from ..multiscale.space import SpaceSummary, combined
from .decoupling import Decoupling
from .multiscale import BlockSolve, Multiscale
from .preconditioner import Preconditioner


class SpeciesBlocks(Preconditioner[OwnRows]):
    """One `Multiscale` for each diagonal block. All methods are collective.

    Args:
        dofs: The owned dofs.
        grid: The coarse grid.
        layout: The rows of the first matrix.
        settings: The user's choices.
        splits: Whether to look for groups. Otherwise all species form one block.

    Attributes:
        groups: The block of each species.
        slow: The preconditioners that have not converged in the last `iterate`.
    """

    def __init__(
        self, dofs: Dofs, grid: CoarseGrid, layout: OwnRows, settings: Settings, splits: bool
    ) -> None:
        super().__init__(layout)
        self._dofs = dofs
        self._grid = grid
        self._splits = splits
        self.groups, self._blocks = self._new_blocks(settings)
        self.slow: list[Multiscale] = []

    def _new_blocks(self, settings: Settings) -> tuple[Ints, list[_Block]]:
        groups = np.zeros(self._dofs.count_species(), np.int32)
        if self._splits:
            groups = groups_in_order(self._couplings())
        if groups.any():
            log(
                self.layout.comm,
                "the species are solved in groups, in the order %s",
                groups.tolist(),
            )
        members = (groups == group for group in range(groups.max() + 1))
        return groups, [_Block(self._dofs, self._grid, self.layout, m, settings) for m in members]

    def _couplings(self) -> Flags:
        """Return at (i, j) whether species j appears in an equation of species i."""
        matrix = self.layout.matrix
        counts = np.zeros((self._dofs.count_species(),) * 2)
        _count_couplings(matrix.indptr, matrix.indices, matrix.data, self.layout.species, counts)
        return self.layout.comm.max(counts) > 0

    @property
    def kind(self) -> str:
        """It is "outdated" if some block is, and otherwise "multiscale"."""
        return "outdated" if any(each.is_outdated for each in self.blocks) else "multiscale"

    @property
    def name(self) -> str:
        """The name of the blocks' engine."""
        return self.blocks[0].name

    @property
    def blocks(self) -> list[Multiscale]:
        """The preconditioner of each diagonal block."""
        return [block.multiscale for block in self._blocks]

    def updated(self, rows: Rows, only: Flags | None, local: Rows | None) -> Preconditioner:
        """Take new values, and form new groups if the matrix is no longer block triangular."""
        super().updated(rows, only, None)
        groups = self.groups
        if groups.any() and self._couplings()[groups[:, None] < groups].any():
            self.groups, self._blocks = self._new_blocks(self.blocks[0].settings)
        else:
            for block in self._blocks:
                block.multiscale.updated(block.rows(), None, None)
        return self

    def summary(self) -> SpaceSummary | None:
        """Return the dimensions of the blocks' spaces."""
        return combined([each.summary() for each in self.blocks])

    def set_up(self) -> None:
        """Set up the preconditioner of each block."""
        for each in self.blocks:
            each.set_up()

    def release(self) -> None:
        """Free the factors of each block."""
        for each in self.blocks:
            each.release()

    def decoupled(self, load: Block) -> Block:
        """Return owned loads as they go with the matrix of the only block."""
        (block,) = self._blocks
        return block.decoupling.load(load)

    def apply(self, residual: Block, transposed: bool = False) -> Block:
        """Return the result of one run of each block's method."""
        return self.by_blocks(residual, Multiscale.apply, transposed)

    def iterate(self, residual: Block, stop: Stop, transposed: bool = False) -> Result:
        """Iterate on each block in turn. The count is that of the block that needs the most."""
        own = stop._replace(targets=stop.targets / len(self._blocks))
        results: dict[Multiscale, Result] = {}

        def solve(multiscale: Multiscale, load: Block, transposed: bool) -> Block:
            results[multiscale] = multiscale.iterate(load, own, transposed)
            return results[multiscale].u

        with stage("iteration"):
            u = self.by_blocks(residual, solve, transposed)
        self.slow = [each for each, result in results.items() if not result.converged]
        return Result(u, max(each.iterations for each in results.values()), not self.slow)

    def by_blocks(self, load: Block, solve: BlockSolve, transposed: bool) -> Block:
        """Substitute forwards, or for the transpose backwards. `solve` is for one block."""
        layout = self.layout
        matrix = self.matrix.oriented(transposed)
        u = np.zeros(load.shape)
        for number, block in enumerate(reversed(self._blocks) if transposed else self._blocks):
            owned = layout.to_owners(matrix.residual(load, u) if number else load)
            solution = block.solve(owned[block.kept], solve, transposed)
            owned[:] = 0.0
            owned[block.kept] = solution
            u += layout.from_owners(owned)
        return u


def groups_in_order(fed: Flags) -> Ints:
    """Return the group of each species. Those that feed each other, even by a detour, share one."""
    count, labels = connected_components(fed, connection="strong")
    earlier = {
        group: set(labels[fed[labels == group].any(axis=0)].tolist()) - {group}
        for group in range(count)
    }
    order = list(graphlib.TopologicalSorter(earlier).static_order())
    return np.argsort(order).astype(np.int32)[labels]


class _Block:
    """The diagonal block of some species, numbered as if there were no others.

    Attributes:
        kept: The owned dofs of those species.
    """

    def __init__(
        self, dofs: Dofs, grid: CoarseGrid, whole: OwnRows, is_member: Flags, settings: Settings
    ) -> None:
        comm = dofs.comm
        self._whole = whole
        self.kept = kept = np.flatnonzero(is_member[dofs.species])
        places = dofs.places[kept]
        points = places if dofs.points is dofs.places else dofs.points[kept]
        species = (np.cumsum(is_member, dtype=np.int32) - 1)[dofs.species[kept]]
        nodes = dofs.nodes[kept] if dofs.nodes is not None and is_member.sum() > 1 else None
        own = Dofs(comm, places, points, species, dofs.is_dirichlet[kept], nodes)
        numbers = np.full((len(dofs.species), 1), -1.0)
        numbers[kept, 0] = comm.starts(len(kept))[comm.rank] + np.arange(len(kept))
        self._numbers = whole.from_owners(numbers)[:, 0].astype(np.int32)
        rows = np.full(len(dofs.species), -1, np.int32)
        rows[whole.owned] = whole.halo.primary
        self._rows = rows[kept]  # in the whole layout
        self.decoupling = Decoupling(own)
        self.multiscale = Multiscale(Overlap(own, grid, self.rows()), settings)

    def solve(self, load: Block, solve: BlockSolve, transposed: bool) -> Block:
        """Apply `(W A)^-1 W`, or its transpose, to loads at the `kept` dofs."""
        layout = self.multiscale.layout
        load = load if transposed else self.decoupling.load(load)
        u = layout.to_owners(solve(self.multiscale, layout.from_owners(load), transposed))
        return self.decoupling.load(u, transposed=True) if transposed else u

    def rows(self) -> Rows:
        """Return the block of the present matrix, decoupled if it has a stiff reaction."""
        matrix = self._whole.matrix
        starts = np.zeros(len(self.kept) + 1, np.int64)
        columns = np.empty(matrix.nnz, np.int32)  # what is not written takes no memory
        values = np.empty(matrix.nnz)
        source = matrix.indptr, matrix.indices, matrix.data
        _copy_block(*source, self._rows, self._numbers, starts, columns, values)
        return self.decoupling.rows(Rows(starts, columns[: starts[-1]], values[: starts[-1]]))


@kernel
def _copy_block(
    starts: ConstInts,
    columns: ConstInts,
    values: ConstReals,
    rows: Ints,
    numbers: Ints,
    new_starts: Longs,
    new_columns: Ints,
    new_values: Reals,
) -> None:
    """Copy some rows at the columns that have a number. A row of -1 is empty."""
    count = 0
    for r, row in enumerate(rows):
        if row >= 0:
            for e in range(starts[row], starts[row + 1]):
                if numbers[columns[e]] >= 0:
                    new_columns[count] = numbers[columns[e]]
                    new_values[count] = values[e]
                    count += 1
        new_starts[r + 1] = count


@kernel
def _count_couplings(
    starts: ConstInts, columns: ConstInts, values: ConstReals, species: ConstInts, found: Block
) -> None:
    for row in range(len(starts) - 1):
        sums = found[species[row]]
        for e in range(starts[row], starts[row + 1]):
            sums[species[columns[e]]] += values[e] != 0.0
