"""Algorithm 1 of the paper, on the fine system or on its Schur complement."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Block, Flags
from ..local.engine import LocalLoad
from ..support.log import log
from ..support.report import Report
from ..support.timing import stage
from .basis import Basis
from .coarse_solver import CoarseSolver, petsc_matrix, preferred_solvers
from .memory import check_coarse_factors
from .projection import Projection
from .settings import Settings
from .space import Space
from .system import Condensed, LinearSystem, System


class Approximation(NamedTuple):
    """One run of the method.

    Attributes:
        condensed: The load.
        galerkin, polished: The system's solution before and after the default variant's last sweep.
    """

    condensed: Condensed
    galerkin: Block
    polished: Block


class Algorithm:
    """The multiscale method for one fine matrix. Construction and every method are collective.

    Args:
        system: What the method runs on. After a change to the overlap's matrix, call `notice`.
        settings: The user's choices.
        report: Receives the dimensions and the times.

    Attributes:
        fine: The fine matrix as it is now.
        outdated: Whether the system and the space are those of an earlier matrix.
    """

    def __init__(self, system: System, settings: Settings, report: Report) -> None:
        self.system, self.report = system, report
        self.cover, self.overlap, self.comm = system.cover, system.overlap, system.comm
        self.fine, self.outdated = LinearSystem(self.overlap.matrix, self.overlap.halo), False
        self._changed = np.zeros(self.overlap.dof_count, dtype=np.bool_)
        report.neighborhoods = self.comm.sum(len(self.cover.neighborhoods))
        self.configure(settings)

    def steps(self, load: Block, bubble: Block | None = None) -> tuple[Block, Block]:
        """Return the result of Algorithm 1 for a load of the system, and the variant's result."""
        system, basis, report = self.system, self.space.basis, self.report
        coarse = self.coarse()
        with stage(report, "sweeps"):
            bubble = system.sweep(load) if bubble is None else bubble
        with stage(report, "coarse solve"):
            u = basis.extend(coarse.solve(basis.restrict(system.residual(load, bubble))))
            u += bubble
        if self.settings.variant == "paper":
            return u, u
        with stage(report, "sweeps"):
            return u, u + system.sweep(system.residual(load, u))

    def apply(self, load: Block) -> Block:
        """Return the multiscale solution of the system."""
        return self.steps(load)[1]

    def approximate(self, load: Block, local: LocalLoad | None = None) -> Approximation:
        """Run the method for fine loads, which the bubbles take too unless given `local`."""
        system, local = self.system, LocalLoad(load) if local is None else local
        with stage(self.report, "sweeps"):
            condensed = system.condense(load)
            bubble = system.bubble(local, condensed if local.vector is load else None)
        return Approximation(condensed, *self.steps(condensed.load, bubble))

    def expand(self, result: Approximation) -> Block:
        """Return the overlap vectors of a run's solutions. This can be done once."""
        with stage(self.report, "sweeps"):
            return self.system.expand(result.polished, result.condensed)

    def precondition(self, load: Block) -> Block:
        """Return the multiscale solution of the fine system."""
        return self.expand(self.approximate(load))

    def iterated(self) -> tuple[LinearSystem, Callable[[Block], Block]]:
        """Return the system on which to iterate, and its preconditioner.

        An outdated system no longer stands for the fine matrix, so that matrix takes its place.
        """
        if self.outdated:
            return self.fine, self.precondition
        return self.system, self.apply

    def free_load(self, load: Block, dirichlet: Block) -> Block:
        """Return the overlap loads with the Dirichlet data moved into them, from owned vectors."""
        result = self.overlap.from_owners(load)
        if self.comm.any(dirichlet.any()):
            result -= self.overlap.matrix @ self.overlap.from_owners(dirichlet)
        return result

    def configure(self, settings: Settings) -> None:
        """Build the space for these settings. Raise first if the memory would not suffice."""
        self.refresh()
        self.space, self.settings = Space(self.system, self.fine, settings, self.report), settings
        self._projected: Basis | None = None

    def notice(self, rows: Flags) -> None:
        """Take note that the flagged overlap rows have changed. Nothing is rebuilt yet."""
        self._changed |= rows
        self.fine, self.outdated = LinearSystem(self.overlap.matrix, self.overlap.halo), True

    def outdated_share(self) -> float:
        """Return the fraction of the neighborhoods that `refresh` would rebuild."""
        count = self.comm.sum(len(self.cover.touching(self._changed)))
        return count / max(self.report.neighborhoods, 1)

    def refresh(self) -> None:
        """Rebuild the neighborhoods whose rows have changed."""
        if self.outdated:
            touched = self.cover.touching(self._changed)
            self.system.forget(touched)
            self.space.refresh(self.fine, touched)
            self._changed[:], self.outdated = False, False

    def coarse(self) -> CoarseSolver:
        """Return the solver of the coarse system of the current basis."""
        space = self.space
        if self._projected is not space.basis:
            self._projection, self._projected, self._revision = (
                Projection(space.basis),
                space.basis,
                -1,
            )
        if self._revision != space.revision:
            self._coarse: CoarseSolver | None = None  # its factors make room for the new ones
            with stage(self.report, "projection"):
                matrix = petsc_matrix(self.comm, self._projection.rows(self.system.matrix))
            size, dimension = matrix.getSize()[0], self.overlap.grid.dimension
            with stage(self.report, "coarse factorization"):
                preferred = preferred_solvers(size, dimension, self.settings)
                check = functools.partial(check_coarse_factors, self.system, space.basis.starts())
                self._coarse = CoarseSolver(self.comm, matrix, self.settings, preferred, check)
            self._revision = space.revision
            log(self.comm, "set up the coarse system, with %d unknowns", size)
        assert self._coarse is not None
        return self._coarse
