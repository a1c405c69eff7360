"""Hands the matrices of a steady problem to its solver, assembling only what has changed."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl

from ..fem.coefficients import CoefficientBounds, CoefficientCheck
from ..fem.dofs import describe_dofs
from ..fem.system import FineSystem
from ..fem.tracking import Tracker
from ..linalg.arrays import Flags
from ..linalg.redistribution import Rows
from ..linalg.versions import Cache
from ..monitoring import stage
from ..multiscale.coarse_grid import Coarse
from ..multiscale.settings import Settings
from ..solver.choice import MatrixInfo, stiffness_of
from ..solver.mean import Means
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
        fine: FineSystem,
        forms: Sequence[ufl.Form],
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
        self.solver, self.grid = new_solver(fine, coarse, settings)
        self._targets = means
        self._means = Cache[Means]()
        self.version = Version(self.tracker.geometry_version(), 0)

    @property
    def bounds(self) -> CoefficientBounds:
        """The extreme values of the coefficients in the solver's matrix. Not collective."""
        return self._check.bounds

    def means(self, version: Version) -> Means | None:
        """Return the conditions on the means, if there are any."""
        if not self._targets:
            return None
        fine = self._fine
        return self._means.get(
            version.geometry, lambda: Means(describe_dofs(fine), fine.integrals(), self._targets)
        )

    def set_level(self, level: int) -> None:
        """Choose the level of the hats, and with it an exact engine. Not collective."""
        engine = self.solver.settings.engine or "condensed"
        self.solver.choice.configure(level=level, engine=engine, allows_ilu=False)

    def poll(self) -> Version:
        """Return the version of the data as they are now, with the conditions as last read."""
        self.tracker.poll()
        return Version(self.tracker.geometry_version(), max(form.version for form in self.forms))

    def update(self, version: Version, many_solves: bool) -> None:
        """Bring the solver up to what `poll` has found."""
        if version.geometry != self.version.geometry:
            self.solver, self.grid = new_solver(self._fine, self._coarse, self.solver.settings)
            self.version = Version(version.geometry, 0)
        since = self.version.values
        if version.values == since:
            self._check.note_pause(self.grid.lines)
            return
        cells = None
        if since and not self._targets and not self.solver.uses_ilu:
            cells = np.any([form.changed_cells(since) for form in self.forms], axis=0)
        if self.solver.uses_ilu:
            self._check.note_change(self.grid.lines)
        else:
            self._check.check(self.grid.lines, cells)
        with stage("assembly"):
            dofs, matrix, local = self._assembled(cells)
            stiffness = stiffness_of(self._fine.comm, matrix)
            if means := self.means(version):
                means.pin(matrix)
        self.version = Version(version.geometry, 0)  # after an exception, all rows must come anew
        self.solver.update(matrix, MatrixInfo(many_solves, self.bounds, stiffness), dofs, local)
        self.solver.require_regular()
        self.version = version

    def _assembled(self, cells: Flags | None) -> tuple[Flags | None, Rows, Rows | None]:
        """Return the dofs of some cells, or None for all dofs, and the matrices with their rows."""
        fine = self._fine
        forms = [form.compiled for form in self.forms]
        dofs = None if cells is None else fine.dofs_of(cells, forms)
        if dofs is None or not fine.comm.any(not dofs.all()):
            dofs = None
            matrix, *local = fine.matrices(forms)
        else:
            matrix, *local = (fine.matrix_at(form, dofs) for form in forms)
        return dofs, matrix, local[0] if local else None
