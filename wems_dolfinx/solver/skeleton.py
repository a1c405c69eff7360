"""Exact factors of the skeleton as a preconditioner."""

from __future__ import annotations

from ..linalg.arrays import Block, Flags
from ..linalg.krylov import Result, Stop
from ..linalg.redistribution import Rows
from ..multiscale.skeleton_factors import SkeletonFactors
from ..multiscale.space import SpaceSummary, combined
from .multiscale import Multiscale
from .preconditioner import ExactFactors, Preconditioner
from .species import SpeciesBlocks


class ExactSkeleton(ExactFactors[Multiscale | SpeciesBlocks]):
    """Takes the place of a multiscale space for many loads, until the matrix changes.

    It keeps the factors of the coarse cells that the multiscale method has computed.
    """

    kind = "skeleton"

    def __init__(self, iterative: Multiscale | SpeciesBlocks) -> None:
        super().__init__(iterative)
        self._factors: dict[Multiscale, SkeletonFactors] = {}

    def summary(self) -> SpaceSummary | None:
        """Return the dimension of the skeleton, in place of a coarse one."""
        return combined([each.summary for each in self._factors.values()])

    def set_up(self) -> dict[Multiscale, SkeletonFactors]:
        """Return the factors of each diagonal block."""
        for block in self.blocks:
            if block not in self._factors:
                self._factors[block] = SkeletonFactors(block.skeleton_system())
        return self._factors

    def updated(self, rows: Rows, only: Flags | None, local: Rows | None) -> Preconditioner:
        """Take new values, and go back to the multiscale method unless they are the old ones."""
        iterative = self.iterative.updated(rows, only, local)
        return self if iterative.matrix is self.matrix else iterative

    def apply(self, residual: Block, transposed: bool = False) -> Block:
        """Solve with the exact factors."""
        self.set_up()
        return self.iterative.by_blocks(residual, self._solve_block, transposed)

    def _solve_block(self, block: Multiscale, load: Block, transposed: bool) -> Block:
        return self._factors[block].solve(load, transposed)

    def iterate(self, residual: Block, stop: Stop, transposed: bool = False) -> Result:
        """Solve with the exact factors, which counts as one iteration."""
        return Result(self.apply(residual, transposed), 1)
