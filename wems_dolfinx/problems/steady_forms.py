"""Hands the matrices of a steady problem to its solver, assembling only what has changed."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl

from ..fine.physics import Extremes, Physics
from ..fine.system import FineSystem
from ..fine.tracking import Tracker
from ..geometry.coarse_grid import Coarse
from ..multiscale.settings import Settings
from ..solver.solver import Traits
from ..support.timing import stage
from .client import new_solver


class Version(NamedTuple):
    """That of the mesh with its Dirichlet dofs, and that of the values in the bilinear forms."""

    frame: int
    values: int


class SteadyForms:
    """The bilinear forms of a problem, and the solver for them. All methods are collective.

    Args:
        fine: The space and the Dirichlet conditions.
        forms: That of the global system, and then that of the local problems if it is another.
        coarse: The coarse grid, as the user gave it.
        settings: The rest of the user's choices.

    Attributes:
        version: That of the solver's matrix. `values` is 0 while it has none.
        extremes: Those of the coefficients in that matrix.
    """

    def __init__(
        self, fine: FineSystem, forms: Sequence[ufl.Form], coarse: Coarse | None, settings: Settings
    ) -> None:
        self._fine = fine
        self._coarse = coarse
        self._tracker = Tracker(fine)
        with stage("compilation"):
            self.forms = [self._tracker.track(form) for form in forms]
            self._physics = Physics(forms[0], fine)
        settings = dataclasses.replace(settings, local_form=self.forms[-1].compiled)
        self.solver, self.grid = new_solver(fine, coarse, settings)
        self.version = Version(self._tracker.frame_version(), 0)
        self.extremes = Extremes()

    def look(self) -> Version:
        """Return the version of the data as they are now, with the conditions as last read."""
        self._tracker.look()
        return Version(self._tracker.frame_version(), max(form.version for form in self.forms))

    def update(self, version: Version, lasting: bool) -> bool:
        """Bring the solver up to what `look` has found. Return whether it keeps old factors."""
        if version.frame != self.version.frame:
            self.solver, self.grid = new_solver(self._fine, self._coarse, self.solver.settings)
            self.version = Version(version.frame, 0)
        since = self.version.values
        if version.values == since:
            return False
        fine = self._fine
        forms = [form.compiled for form in self.forms]
        cells = np.any([form.changed_cells(since) for form in self.forms], axis=0)
        with stage("checks"):
            extremes = self._physics.check(self.grid, cells)
        with stage("assembly"):
            dofs = fine.dofs_of(cells, forms) if since else None
            if dofs is None or not fine.comm.any(not dofs.all()):
                dofs = None
                matrix, *local = fine.matrices(forms)
            else:
                matrix, *local = (fine.matrix_at(form, dofs) for form in forms)
                # The other cells are not looked at again, so these are upper bounds.
                extremes = Extremes(*np.maximum(extremes, self.extremes).tolist())
        self.extremes = extremes
        self.version = Version(version.frame, 0)  # after an exception, all rows must come anew
        is_kept = self.solver.update(matrix, Traits(lasting, extremes), dofs, *local)
        self.solver.require_regular()
        self.version = version
        return is_kept
