"""Hands the matrices of a steady problem to its solver, assembling only what has changed."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..fem.coefficients import CoefficientBounds, CoefficientCheck, looks_harmless
from ..fem.stacked import AnySystem
from ..fem.system import FineSystem
from ..fem.tracking import Tracker
from ..linalg.arrays import Block, Flags, Reals
from ..linalg.redistribution import Rows
from ..linalg.versions import Cache
from ..monitoring import stage
from ..multiscale.coarse_grid import Coarse
from ..multiscale.settings import Settings
from ..solver.choice import MatrixInfo, stiffness_of
from ..solver.direct_first import DirectFirst
from ..solver.mean import Means
from ..solver.solver import Solver
from .client import new_solver


class Version(NamedTuple):
    """The version of the mesh with its Dirichlet dofs, and that of the bilinear forms' data."""

    geometry: int
    values: int


class SteadyOperator:
    """The bilinear forms of a problem, and the solver for them. All methods are collective.

    Args:
        fine: The space and the Dirichlet conditions.
        forms: The form of the global system, followed by that of the local problems if it differs.
        coarse: The coarse grid, as the user gave it.
        settings: The user's other choices.
        means: The prescribed mean values, by species.

    Attributes:
        version: The version of the solver's matrix. Its `values` is 0 while there is no matrix.
        tracker: Watches the data of the forms.
    """

    def __init__(
        self,
        fine: AnySystem,
        forms: Sequence[Any],
        coarse: Coarse | None,
        settings: Settings,
        means: dict[int, float],
    ) -> None:
        self._fine = fine
        self._coarse = coarse
        self.tracker = Tracker(fine)
        with stage("compilation"):
            self.forms = [self.tracker.track(form) for form in forms]
            self._check = CoefficientCheck(forms[0], fine)
        settings = dataclasses.replace(settings, local_form=self.forms[-1].compiled)
        self.solver = new_solver(fine, coarse, settings)
        self._flags = fine.dirichlet.flags  # those of the solver
        self._targets = means
        self._has_null_space = False
        self._is_harmless: Callable[[], bool] = bool  # tells that of the last matrix
        self._means = Cache[Means]()
        self.version = Version(self.tracker.geometry_version(), 0)

    @property
    def bounds(self) -> CoefficientBounds:
        """The extreme values of the coefficients in the solver's matrix. Not collective."""
        return self._check.bounds

    @property
    def checks_on_demand(self) -> bool:
        """Whether the coefficients are checked only if the matrix gives cause. Not collective.

        A check takes several times as long as a small direct solve.
        """
        return isinstance(self.solver, DirectFirst) and self._fine.comm.size == 1

    def measured_bounds(self) -> CoefficientBounds:
        """Return the `bounds` for the present data, whether those have been checked or not."""
        return self._check.measure(self._lines)[1]

    def _lines(self) -> list[Reals]:
        return self.solver.grid.lines

    def means(self, version: Version) -> Means | None:
        """Return the conditions on the means, if there are any."""
        return self._means.get(version.geometry, self._new_means) if self._targets else None

    def _new_means(self) -> Means:
        fine = self._fine
        weights = np.ones(fine.owned_count) if self._has_null_space else fine.integrals()
        return Means(fine.comm, fine.species_of_dofs, fine.dirichlet.flags, weights, self._targets)

    def take_null_space(self, targets: dict[int, float]) -> None:
        """Fix the means of the dofs of these species, unless the user has prescribed means."""
        if targets != self._targets and (self._has_null_space or not self._targets):
            self._targets = targets
            self._has_null_space = True
            self._means = Cache()
            self.version = self.version._replace(values=0)

    def mean_values(self, u: Block) -> list[float | None]:
        """Return the argument `mean` that gives a solution, also if a null space has done so."""
        fine = self._fine
        means: list[float | None] = [None] * fine.species.count
        for j in self._targets:
            weights = fine.integrals() * (fine.species_of_dofs == j)
            means[j] = fine.comm.sum(weights @ u[:, 0]) / fine.comm.sum(weights.sum())
        return means

    def set_level(self, level: int) -> None:
        """Choose the level of the hats, and with it an exact engine. Not collective."""
        engine = self.solver.settings.engine or "condensed"
        self.solver.configure(level=level, engine=engine, allows_ilu=False)

    def poll(self) -> Version:
        """Return the version of the data as they are now, with the conditions as last read."""
        self.tracker.poll()
        return Version(self.tracker.geometry_version(), max(form.version for form in self.forms))

    def update(self, version: Version, many_solves: bool) -> None:
        """Bring the solver up to what `poll` has found."""
        if version.geometry != self.version.geometry:
            self._follow_geometry()
            self.version = Version(version.geometry, 0)
        since = self.version.values
        if version.values == since:
            self._check.note_pause(self._lines, self._is_harmless)
            return
        fine = self._fine
        cells = None
        needs_all = self._targets or self.solver.needs_all_rows or not isinstance(fine, FineSystem)
        if since and not needs_all:
            cells = np.any([form.changed_cells(since) for form in self.forms], axis=0)
        if isinstance(self.solver, Solver) and not self.solver.uses_ilu:
            self._check.check(self._lines, cells)
        elif not self.checks_on_demand:
            self._check.note_change(self._lines)
        with stage("assembly"):
            dofs, matrix, local = self._assembled(cells)
        if self.checks_on_demand:
            flags = fine.dirichlet.flags
            self._is_harmless = partial(looks_harmless, matrix, fine.species_of_dofs, flags)
            self._check.note_change(self._lines, self._is_harmless)
        info = MatrixInfo(many_solves, self.bounds, stiffness_of(fine.comm, matrix))
        if means := self.means(version):
            means.pin(matrix)
        self.version = Version(version.geometry, 0)  # after an exception, all rows must come anew
        self.solver.update(matrix, info, dofs, local, checks=True)
        self.version = version

    def _follow_geometry(self) -> None:
        """Take a moved mesh or other Dirichlet dofs. An LU keeps its analysis through the first."""
        solver = self.solver
        has_moved = not self._fine.comm.any(self._flags is not self._fine.dirichlet.flags)
        if has_moved and isinstance(solver, DirectFirst):
            solver.forget_mesh()
        else:
            self.solver = new_solver(self._fine, self._coarse, solver.settings, None, has_moved)
        self._flags = self._fine.dirichlet.flags

    def _assembled(self, cells: Flags | None) -> tuple[Flags | None, Rows, Rows | None]:
        """Return the dofs of some cells, or None for all dofs, and the matrices with their rows."""
        fine = self._fine
        forms = [form.compiled for form in self.forms]
        if cells is not None and isinstance(fine, FineSystem):
            dofs = fine.dofs_of(cells, forms)
            if fine.comm.any(not dofs.all()):
                matrix, *local = (fine.matrix_at(form, dofs) for form in forms)
                return dofs, matrix, local[0] if local else None
        matrix, *local = fine.matrices(forms)
        return None, matrix, local[0] if local else None
