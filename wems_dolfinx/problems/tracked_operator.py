"""Keeps the method in step with the user's forms, rebuilding only what a change has touched."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy.sparse import csr_array

from ..fine.compiler import Compiler, load_kernels
from ..fine.grid import place_grid
from ..fine.physics import Extremes, Physics
from ..fine.system import FineSystem
from ..fine.watch import CellWatch, MeshWatch
from ..geometry.coarse_grid import Coarse
from ..geometry.overlap import Overlap
from ..kernels.arrays import Block
from ..multiscale.algorithm import Algorithm
from ..multiscale.memory import check_before_assembly
from ..multiscale.settings import Settings
from ..multiscale.setup import build_algorithm
from ..multiscale.singularity import require_regular
from ..support.report import Report
from ..support.timing import stage


class TrackedOperator:
    """The overlap matrices of some bilinear forms, and the method built on them.

    Args:
        forms: By role: "a" for the global system, and optionally "local".
        fine: The space and the Dirichlet conditions.
        coarse: The coarse grid, as the user gave it.
        settings: The rest of the user's choices.
        compiler: Compiles the forms.

    Attributes:
        forms, matrices: The compiled form and the overlap matrix of each role.
        extremes: The Peclet numbers and the range of the diffusion.
        version: Grows whenever a matrix has changed.
    """

    def __init__(
        self,
        forms: dict[str, ufl.Form],
        fine: FineSystem,
        coarse: Coarse | None,
        settings: Settings,
        compiler: Compiler,
    ) -> None:
        self.fine, self.comm, self.compiler = fine, fine.comm, compiler
        self.settings, self._coarse = settings, coarse
        self.report = Report(fine_dimension=fine.space.dofmap.index_map.size_global)
        self.matrices: dict[str, csr_array] = {}
        self.version, self.extremes = 0, Extremes()
        self._algorithm: Algorithm | None = None
        self._walls = fine.dirichlet.flags  # those that the method was built for
        with stage(self.report, "compilation"):
            load_kernels(self.comm)
        with stage(self.report, "distribution"):
            self._place_grid()
        with stage(self.report, "compilation"):
            self.forms = {role: compiler.form(form) for role, form in forms.items()}
            self._physics = Physics(forms["a"], fine, compiler)
        self._mesh_watch = MeshWatch(list(self.forms.values()))

    def _place_grid(self) -> None:
        self._points: Block | None = self.fine.points()
        grid = place_grid(self.fine, self._coarse, self._points)
        check_before_assembly(self.fine, grid, self.settings)
        self._grid, self.report.coarse_cells = grid, grid.cells
        self.report.coarse_lines = tuple(tuple(lines.tolist()) for lines in grid.lines)

    def change_settings(self, **changes: Any) -> None:
        """Replace some of the settings, from the next solve on."""
        self.settings = dataclasses.replace(self.settings, **changes)

    def stale(self) -> bool:
        """Return whether, on this rank, a form's value, a condition or the mesh has changed."""
        if self._algorithm is None or self.fine.dirichlet.replaced() or self._mesh_watch.moved():
            return True
        return self._watch.changed(functions=True)

    def current(self, review: Callable[[Algorithm], None] = Algorithm.refresh) -> Algorithm:
        """Return the method for the current values of the forms. Collective.

        The Dirichlet dofs are those of the last `fine.dirichlet_values`.

        Args:
            review: Decides what becomes of a method whose matrix has changed.
        """
        # PETSc objects that were dropped on all ranks are freed now, in the same order on each.
        PETSc.garbage_cleanup(self.comm.mpi)
        self.report.rebuilt = 0
        if self.comm.any(self._mesh_watch.moved()):
            self._algorithm = None
            self._place_grid()
            self._mesh_watch = MeshWatch(list(self.forms.values()))
        if self.comm.any(self._walls is not self.fine.dirichlet.flags):
            self._algorithm = None
        # A build that fails half way is not kept, so that the next call starts afresh.
        algorithm, self._algorithm = self._algorithm, None
        algorithm = self._build() if algorithm is None else self._update(algorithm)
        if algorithm.settings is not self.settings:
            algorithm.configure(self.settings)
        review(algorithm)
        self._algorithm = algorithm
        return self._algorithm

    @contextlib.contextmanager
    def rebuilding(self) -> Iterator[None]:
        """Guard work that may rebuild the method: half a build is not kept."""
        try:
            yield
        except BaseException:
            if self._algorithm is not None and not self._algorithm.space.is_whole:
                self._algorithm = None
            raise

    def _build(self) -> Algorithm:
        fine, report, forms = self.fine, self.report, self.forms
        self.version += 1
        self.matrices, self._walls = {}, fine.dirichlet.flags
        with stage(report, "checks"):
            self._watch = CellWatch(list(forms.values()))
            self._record(self._physics.check(self._grid))
        with stage(report, "assembly"):
            first, *others = fine.matrices(list(forms.values()))
        with stage(report, "distribution"):
            points, self._points = fine.points() if self._points is None else self._points, None
            overlap = Overlap(self.comm, self._grid, points, fine.dirichlet.flags, first)
            self.matrices = dict(
                zip(forms, [overlap.matrix, *map(overlap.distribute, others)], strict=True)
            )
            del first, others, points
        with stage(report, "checks"):
            require_regular(overlap, overlap.matrix)
        role = "local" if "local" in forms else "a"
        local_form = fine.space, forms[role]
        return build_algorithm(
            overlap, self.settings, report, self.matrices.get("local"), local_form
        )

    def _update(self, algorithm: Algorithm) -> Algorithm:
        fine, report, overlap = self.fine, self.report, algorithm.overlap
        cells = self._watch.changed_cells(fine.space.mesh)
        if not self.comm.any(cells is not None):
            return algorithm
        with stage(report, "checks"):
            extremes = self._physics.check(self._grid, cells)
        changed = np.zeros(overlap.dof_count, dtype=np.bool_)
        with stage(report, "assembly"):
            dofs = fine.dofs_of(cells, list(self.forms.values()))
            for role, form in self.forms.items():
                changed |= overlap.update(self.matrices[role], fine.matrix_at(form, dofs), dofs)
        self._watch.remember()
        if self.comm.any(not dofs.all()):  # the other cells are not looked at again: upper bounds
            extremes = Extremes(*np.maximum(extremes, self.extremes).tolist())
        self._record(extremes)
        if self.comm.any(changed.any()):
            self.version += 1
            require_regular(overlap, overlap.matrix)
            algorithm.notice(changed)
        return algorithm

    def _record(self, extremes: Extremes) -> None:
        self.extremes = extremes
        self.report.coarse_peclet, self.report.fine_peclet = extremes[:2]

    def vector(self, form: fem.Form) -> Block:
        """Assemble a linear form over the owned dofs. Collective."""
        with stage(self.report, "assembly"):
            return self.fine.vector(form)
