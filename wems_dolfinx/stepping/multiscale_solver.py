"""The multiscale method as a solver for `shift M + A`."""

from __future__ import annotations

import dataclasses

from dolfinx import fem

from ..control.iteration import Corrector
from ..control.krylov import DEEPEST
from ..control.probe import Probe
from ..control.reuse import Reuse
from ..control.tolerance import REDUCTION
from ..geometry.coarse_grid import CoarseGrid
from ..geometry.overlap import Overlap
from ..kernels.arrays import Block, Reals
from ..multiscale.algorithm import Algorithm
from ..multiscale.settings import Settings
from ..multiscale.setup import build_algorithm
from ..support.timing import stage
from .pencil import Pencil

_LIMIT = 500  # iterations for one correction
_LAG = 10  # the error may fall this much less than the residual
_FLOOR = 1e-6  # the relative error down to which the probe looks


class MultiscaleSolver:
    """Builds the method when it is first needed. All methods are collective.

    Args:
        pencil: The matrices.
        grid: The coarse grid.
        points: The coordinates of the owned dofs.
        settings: The user's choices.
    """

    def __init__(self, pencil: Pencil, grid: CoarseGrid, points: Block, settings: Settings) -> None:
        self._pencil, self._grid, self._points, self._settings = pencil, grid, points, settings
        space = pencil.fine.space
        self._shift, self._local_form = fem.Constant(space.mesh, 1.0), None
        if settings.engine == "submesh":
            if (form := pencil.shifted_form(self._shift)) is not None:
                self._local_form = space, form
            else:  # the other engine solves the same local problems, and needs no single form
                self._settings = dataclasses.replace(settings, engine="condensed")
        self._algorithm: Algorithm | None = None
        self._probe, self._reuse = Probe(), Reuse()

    def update(self, values: Reals, shift: float, lasting: bool) -> None:
        """Take the values of `shift M + A`. Unless they are `lasting`, old factors may serve."""
        pencil, report = self._pencil, self._pencil.report
        self._shift.value, rows = shift, pencil.rows(values)
        # Half a build is not kept.
        algorithm, self._algorithm = self._algorithm if self.is_whole else None, None
        if algorithm is None:
            with stage(report, "distribution"):
                is_dirichlet = pencil.fine.dirichlet.flags
                overlap = Overlap(pencil.comm, self._grid, self._points, is_dirichlet, rows)
            algorithm = build_algorithm(overlap, self._settings, report, None, self._local_form)
        else:
            with stage(report, "distribution"):
                changed = algorithm.overlap.update(algorithm.overlap.matrix, rows)
            if pencil.comm.any(changed.any()):
                algorithm.notice(changed)
            algorithm.refresh() if lasting else self._reuse.review(algorithm)
        self._algorithm = algorithm

    @property
    def is_whole(self) -> bool:
        """Whether there is a method, and no rebuild of it has broken off."""
        return self._algorithm is not None and self._algorithm.space.is_whole

    def correct(self, residual: Reals, accuracy: float) -> tuple[Reals, float]:
        """Return the solution for a residual, and its relative error, which is about `accuracy`."""
        algorithm = self._algorithm
        assert algorithm is not None
        overlap, corrector = algorithm.overlap, Corrector(algorithm, _LIMIT, self._reuse)
        load = overlap.from_owners(residual[:, None])
        while not corrector.exhausted:
            if (safe := corrector.safe_reduction(self._probe, REDUCTION, _FLOOR)) is None:
                break
            lag = _LAG * REDUCTION / safe
            reduction = min(max(accuracy / lag, DEEPEST), safe)
            if (outcome := corrector.correct(load, reduction)).converged:
                self._reuse.record(algorithm, corrector.iterations)
                self._pencil.report.iterations = corrector.iterations
                return overlap.to_owners(outcome.solution)[:, 0], lag * reduction
        raise RuntimeError(
            "The iteration for a time step did not converge. Stabilize the forms, or lower `dt`."
        )
