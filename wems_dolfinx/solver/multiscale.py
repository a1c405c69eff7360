"""The multiscale method as a preconditioner, which is built when it is first needed."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..linalg.arrays import Block, Flags
from ..linalg.krylov import Result, Stop
from ..linalg.matrix import Matrix
from ..linalg.redistribution import Rows
from ..monitoring import stage
from ..multiscale.algorithm import Algorithm
from ..multiscale.overlap import Overlap
from ..multiscale.settings import Settings
from ..multiscale.skeleton_system import SkeletonSystem, build_system
from ..multiscale.space import Space, SpaceSummary
from ..multiscale.system import System
from .preconditioner import Preconditioner

_UNSHARED = 0.25  # the share of a set-up that remains if all coarse cells are congruent
_SMALL = 100_000  # dofs; with fewer, the fixed costs of a set-up outweigh what congruence saves
BlockSolve = Callable[["Multiscale", Block, bool], Block]  # as `Multiscale.apply`
_DRIFT = 2.0  # the factor by which a row's size may change before the old factors are useless


class Multiscale(Preconditioner[Overlap]):
    """Algorithm 1, or our variant of it, for one matrix. All methods are collective.

    After an `update` it is *outdated*: the factors and the basis of the earlier matrix serve until
    `renew` or `set_up` is called. Then only the neighborhoods that have changed are built again.

    Args:
        layout: The rows of the first matrix.
        settings: The user's choices.
        local: The owned rows of the local problems' matrix, if that is another one.

    Attributes:
        settings: They may be replaced. The local factors then stay, and the basis is built again.
        local_matrix: The matrix of the local problems, if that is another one.
        is_outdated: Whether the factors of an earlier matrix serve.
    """

    def __init__(self, layout: Overlap, settings: Settings, local: Rows | None = None) -> None:
        super().__init__(layout)
        self.settings = settings
        self.local_matrix = None if local is None else layout.distribute(local)
        self.is_outdated = False
        self._algorithm: Algorithm | None = None
        self._changed = np.zeros(layout.dof_count, dtype=np.bool_)  # the rows, since its set-up

    @property
    def kind(self) -> str:
        """It is "outdated" or "multiscale"."""
        return "outdated" if self.is_outdated else "multiscale"

    @property
    def name(self) -> str:
        """The name of its engine in the report."""
        return self.settings.exact_engine

    def skeleton_system(self) -> SkeletonSystem:
        """Return the Schur complement of the present matrix, and drop an outdated space."""
        if self._algorithm is not None and self._algorithm.system.fine is not self.matrix:
            self.release()
        system = self._new_system() if self._algorithm is None else self._algorithm.system
        assert isinstance(system, SkeletonSystem)
        return system

    def _new_system(self) -> System:
        with stage("neighborhoods"):
            return build_system(self.layout, self.matrix, self.local_matrix, self.settings)

    def set_up(self) -> Algorithm:
        """Return the algorithm for the present matrix and settings."""
        self.is_outdated = False
        algorithm = self._algorithm
        self._algorithm = None  # half a set-up is not kept
        if algorithm is None:
            algorithm = Algorithm(self._new_system(), self.settings)
        elif algorithm.system.fine is not self.matrix:
            algorithm.space.refresh(self.matrix, algorithm.system.cover.touching(self._changed))
        if algorithm.settings is not self.settings:
            algorithm = Algorithm(algorithm.system, self.settings)
        self._changed[:] = False
        self._algorithm = algorithm
        return algorithm

    def apply(self, residual: Block, transposed: bool = False) -> Block:
        """Return the result of one run of the method."""
        return self.set_up().precondition(residual, transposed)

    def iterate(self, residual: Block, stop: Stop, transposed: bool = False) -> Result:
        """Condense the residuals to the skeleton, iterate there, and fill in the cells."""
        old = self._algorithm
        if self.is_outdated and old is not None and old.settings is self.settings:
            with stage("iteration"):  # the old Schur complement is not that of the new matrix
                apply = partial(old.precondition, transposed=transposed)
                return self._gmres.solve(self.matrix.oriented(transposed), apply, residual, stop)
        algorithm = self.set_up()
        algorithm.coarse()
        system = algorithm.system
        with stage("iteration"):
            condensed = system.condense(residual, transposed)
            apply = partial(algorithm.apply, transposed=transposed)
            result = self._gmres.solve(
                system.matrix.oriented(transposed), apply, condensed.load, stop
            )
            return result._replace(u=system.expand(result.u, condensed))

    def updated(self, rows: Rows, only: Flags | None, local: Rows | None) -> Preconditioner:
        """Take new values of the matrix, and note which rows have changed."""
        layout = self.layout
        changed = layout.update(layout.matrix, rows, only)
        if self.local_matrix is not None and local is not None:
            changed |= layout.update(self.local_matrix, local, only)
        if layout.comm.any(changed.any()):
            self.matrix = Matrix.of(layout)
            self._changed |= changed
            self.is_outdated = self._algorithm is not None
        return self

    def summary(self) -> SpaceSummary | None:
        """Return the dimensions of the multiscale space, if it has been built. Not collective."""
        return None if self._algorithm is None else self._algorithm.space.summary

    @property
    def blocks(self) -> list[Multiscale]:
        """The preconditioner of each diagonal block of the matrix. There is one block here."""
        return [self]

    def by_blocks(self, load: Block, solve: BlockSolve, transposed: bool) -> Block:
        """Solve for a load, given how each diagonal block solves for its own."""
        return solve(self, load, transposed)

    def renew(self) -> None:
        """Bring the factors and the basis up to date at their next use. Not collective."""
        self.is_outdated = False

    def release(self) -> None:
        """Free the factors and the basis. Not collective."""
        self._algorithm = None
        self.is_outdated = False

    def renewal_share(self) -> float:
        """Return the share of a whole set-up that `renew` costs, or 0 if it cannot be avoided."""
        if self._algorithm is None or not self._algorithm.system.local.storage.keep:
            return 0.0
        system = self._algorithm.system
        summary = self._algorithm.space.summary
        new = self.matrix.row_sizes
        old = system.fine.row_sizes
        if system.comm.any(((new > _DRIFT * old) | (old > _DRIFT * new)).any()):
            return 0.0
        touched = system.comm.sum(len(system.cover.touching(self._changed)))
        distinct = 1.0
        if self.name == "condensed" and self.layout.starts[-1] > _SMALL:
            distinct = min(summary.cell_kinds / math.prod(self.layout.grid.cells), 1.0)
        return float(touched / max(summary.neighborhoods, 1) * max(distinct, _UNSHARED))

    @contextlib.contextmanager
    def changing_space(self) -> Iterator[Space]:
        """Lend the space for a change. If an exception interrupts that, all is built afresh."""
        algorithm = self.set_up()
        self._algorithm = None
        yield algorithm.space
        self._algorithm = algorithm

    def enrich(self) -> bool:
        """Give all neighborhoods more basis functions. Return False if that is not possible."""
        neighborhoods = self.set_up().system.cover.neighborhoods
        with self.changing_space() as space:
            return space.enrich(neighborhoods)
