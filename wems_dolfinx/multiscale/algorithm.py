"""Algorithm 1 of the paper, on the fine system or on its Schur complement on the skeleton.

The solution is the sum of two parts. The *bubble* solves the local problems with the load and with
zero boundary data, and glues the results with the partition of unity. The rest is the Galerkin
solution for the bubble's residual in the multiscale space, whose basis functions are weight times
the local solution for one edge trace.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Block
from ..linalg.krylov import Inverse
from ..linalg.multigrid import multigrid
from ..linalg.versions import Cache
from ..monitoring import log, stage
from .coarse_solver import CoarseSolver, direct_solver, petsc_matrix, preferred_solvers
from .local_problems import LocalLoad
from .memory import check_coarse_factors
from .projection import coarse_system, project
from .settings import Settings
from .space import Space
from .system import Condensed, System


class Approximation(NamedTuple):
    """The result of one run of the method.

    Attributes:
        condensed: The load, as the system takes it.
        galerkin: The solution of Algorithm 1.
        smoothed: The same after the default variant's last sweep of local solves.
    """

    condensed: Condensed
    galerkin: Block
    smoothed: Block


class Algorithm:
    """The multiscale method for one system. Construction builds the multiscale space.

    All methods are collective.
    """

    def __init__(self, system: System, settings: Settings) -> None:
        self.system = system
        self.settings = settings
        self.space = Space(system, settings)
        self._coarse = Cache[CoarseSolver]()

    def steps(self, load: Block, bubble: Block) -> tuple[Block, Block]:
        """Return the result of Algorithm 1 for a load and its bubble, and then the variant's."""
        system = self.system
        basis = self.space.basis
        coarse = self.coarse()
        with stage("coarse solve"):
            rest = system.matrix.residual(load, bubble)
            u = basis.extend(coarse.solve(basis.restrict(rest)))
            u += bubble
        if self.settings.variant == "paper":
            return u, u
        with stage("sweeps"):
            return u, u + system.sweep(system.matrix.residual(load, u))

    def apply(self, load: Block, transposed: bool = False) -> Block:
        """Return the multiscale solution of the system, or apply the transpose of that map."""
        if transposed:
            return self._steps_backwards(load)
        with stage("sweeps"):
            bubble = self.system.sweep(load)
        return self.steps(load, bubble)[1]

    def _steps_backwards(self, load: Block) -> Block:
        system = self.system
        basis = self.space.basis
        matrix = system.matrix.oriented(transposed=True)
        coarse = self.coarse()
        with stage("sweeps"):
            is_paper = self.settings.variant == "paper"
            u = np.zeros(load.shape) if is_paper else system.transposed_sweep(load)
        with stage("coarse solve"):
            rest = load if is_paper else matrix.residual(load, u)
            u += basis.extend(coarse.solve(basis.restrict(rest), transposed=True))
        with stage("sweeps"):
            return u + system.transposed_sweep(matrix.residual(load, u))

    def bubble(self, load: Block, local: LocalLoad | None = None) -> tuple[Condensed, Block]:
        """Return fine loads as the system takes them, and their bubbles, or those of `local`."""
        local = LocalLoad(load) if local is None else local
        with stage("sweeps"):
            condensed = self.system.condense(load)
            return condensed, self.system.bubble(local, condensed if local.vector is load else None)

    def approximate(self, load: Block, local: LocalLoad | None = None) -> Approximation:
        """Run the method for fine loads. The bubbles take the same, unless `local` is given."""
        condensed, bubble = self.bubble(load, local)
        return Approximation(condensed, *self.steps(condensed.load, bubble))

    def expand(self, result: Approximation) -> Block:
        """Return a run's solutions on the whole overlap. This can be done only once."""
        with stage("sweeps"):
            return self.system.expand(result.smoothed, result.condensed)

    def precondition(self, load: Block, transposed: bool = False) -> Block:
        """Return the multiscale solution of the fine system, or apply the transpose of that map."""
        if not transposed:
            return self.expand(self.approximate(load))
        condensed = self.system.condense(load, transposed)
        return self.system.expand(self.apply(condensed.load, transposed), condensed)

    def coarse(self) -> CoarseSolver:
        """Return the solver of the coarse system of the current basis."""
        return self._coarse.get(self.space.version, self._coarse_solver)

    def _coarse_solver(self) -> CoarseSolver:
        system = self.system
        basis = self.space.basis
        comm = system.comm
        with stage("projection"):
            rows = project(basis)
            matrix = petsc_matrix(comm, rows)
        size = matrix.getSize()[0]
        with stage("coarse factorization"):
            preferred = preferred_solvers(size, system.overlap.grid.dimension, self.settings)
            check = functools.partial(check_coarse_factors, system, np.diff(basis.starts()))
            direct = functools.partial(direct_solver, comm, Settings())

            def new_cycle() -> Inverse:
                return multigrid(comm, coarse_system(basis, rows), direct, relax=False)

            solver = CoarseSolver(comm, matrix, self.settings, preferred, check, new_cycle)
        log(comm, "set up the coarse system, with %d unknowns", size)
        return solver
