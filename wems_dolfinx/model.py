"""Keeps the method in step with the user's forms, rebuilding only what a change has touched."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy.sparse import csr_array

from .arrays import Block
from .cover import Cover
from .fine.compiler import Compiler, load_kernels
from .fine.physics import Physics
from .fine.system import FineSystem
from .fine.validation import check_resolution
from .fine.watch import Watch
from .grid import Coarse, CoarseGrid
from .layout import Layout
from .local.condensed import CondensedEngine
from .local.engine import Engine
from .local.submesh import SubmeshEngine
from .method import Method
from .regularity import require_regular
from .report import Report, stage
from .settings import Settings


class Model:
    """The held matrices of some bilinear forms, and the method built on them.

    Args:
        forms: By role: "a" for the global system, and optionally "local" and "mass".
        bcs: The Dirichlet conditions.
        coarse: The coarse grid, as the user gave it.
        settings: The rest of the user's choices. They may be replaced between solves.
        form_options: Options for FFCx.
        jit_options: Options for the C compiler.

    Attributes:
        matrices: The held matrix of each role.
        version: Grows whenever a matrix has changed.
    """

    def __init__(
        self,
        forms: dict[str, ufl.Form],
        bcs: Any,
        coarse: Coarse,
        settings: Settings,
        form_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        space = forms["a"].arguments()[0].ufl_function_space()
        self.fine = fine = FineSystem(space, bcs)
        self.team, self.settings, self._coarse = fine.team, settings, coarse
        self.compiler = compiler = Compiler(fine.team, form_options, jit_options)
        self.report = Report(fine_dimension=fine.space.dofmap.index_map.size_global)
        self.matrices: dict[str, csr_array] = {}
        self.version = 0
        self._method: Method | None = None
        with stage(self.report, "compilation"):
            load_kernels(self.team)
        with stage(self.report, "distribution"):
            self._place_grid()
        with stage(self.report, "compilation"):
            self._forms = {role: compiler.form(form) for role, form in forms.items()}
            self._physics = Physics(forms["a"], fine.space, compiler)

    def _place_grid(self) -> None:
        self._points = self.fine.points()
        self._grid = CoarseGrid(self.team, self._coarse, self._points)
        check_resolution(self.team, self._grid, self.fine.space)
        self._geometry = self.fine.space.mesh.geometry.x.copy()
        self.report.coarse_cells = self._grid.cells

    def moved(self) -> bool:
        """Return whether the mesh's nodes have moved since the last build. Collective."""
        return self.team.any(not np.array_equal(self.fine.space.mesh.geometry.x, self._geometry))

    def stale(self, functions: bool) -> bool:
        """Return whether, on this rank, a constant of the forms has changed, or else a function."""
        return self._method is None or self._watch.changed(functions)

    def current(self) -> Method:
        """Return the method for the current values of the forms. Collective."""
        # PETSc objects that were dropped on all ranks are freed now, in the same order on each.
        PETSc.garbage_cleanup(self.team.comm)
        self.report.rebuilt = 0
        if self.moved():
            self._method = None
            self._place_grid()
        # A build that fails half way is not kept, so that the next call starts afresh.
        method, self._method = self._method, None
        method = self._build() if method is None else self._update(method)
        if method.settings is not self.settings:
            method.configure(self.settings)
            method.rebuild(method.cover.neighborhoods)
        self._method = method
        return self._method

    def _build(self) -> Method:
        fine, report, forms = self.fine, self.report, self._forms
        self.version += 1
        self.matrices = {}
        with stage(report, "checks"):
            self._watch = Watch(list(forms.values()))
            report.coarse_peclet, report.fine_peclet = self._physics.check(self._grid)
        with stage(report, "assembly"):
            first, *others = fine.matrices(list(forms.values()))
        with stage(report, "distribution"):
            layout = Layout(self.team, self._grid, self._points, fine.fixed, first)
            self.matrices = dict(
                zip(forms, [layout.matrix, *map(layout.hold, others)], strict=True)
            )
            del first, others
        with stage(report, "checks"):
            self._check_regular(layout)
        with stage(report, "neighborhoods"):
            cover, role = Cover(layout), "local" if "local" in forms else "a"
            local: Engine
            if self.settings.engine == "submesh":
                local = SubmeshEngine(cover, fine.space, forms[role])
            else:
                with self.team.together():
                    local = CondensedEngine(cover, self.matrices[role])
            method = Method(self.matrices["a"], local, self.settings, report)
        method.rebuild(cover.neighborhoods)
        return method

    def _update(self, method: Method) -> Method:
        fine, report, layout = self.fine, self.report, method.layout
        cells = self._watch.changed_cells(fine.space.mesh)
        if not self.team.any(cells is not None):
            return method
        with stage(report, "checks"):
            peclet = self._physics.check(self._grid, cells)
        changed = np.zeros(layout.size, dtype=np.bool_)
        with stage(report, "assembly"):
            dofs = fine.dofs_of(cells, list(self._forms.values()))
            for role, form in self._forms.items():
                changed |= layout.update(self.matrices[role], fine.matrix_at(form, dofs), dofs)
        self._watch.remember()
        if not self.team.any(not dofs.all()):
            report.coarse_peclet, report.fine_peclet = peclet
        else:  # the unchanged cells are not looked at again, so these are upper bounds
            known = report.coarse_peclet, report.fine_peclet
            report.coarse_peclet, report.fine_peclet = np.maximum(peclet, known).tolist()
        if self.team.any(changed.any()):
            self.version += 1
            self._check_regular(layout)
            method.refresh(changed)
        return method

    def _check_regular(self, layout: Layout) -> None:
        if "mass" not in self.matrices:  # a time derivative holds every part in place
            require_regular(layout, self.matrices["a"])

    def vector(self, form: fem.Form) -> Block:
        """Assemble a linear form over the owned dofs. Collective."""
        with stage(self.report, "assembly"):
            return self.fine.vector(form)
