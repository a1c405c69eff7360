"""Keeps the method in step with the user's forms, rebuilding only what a change has touched."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy.sparse import csr_array
from threadpoolctl import ThreadpoolController

from .arrays import Block
from .coarse import PREFIX, CoarseOptions
from .cover import Cover
from .fine.compiler import Compiler
from .fine.physics import Physics
from .fine.system import FineSystem
from .fine.validation import check_choice, check_resolution, checked_bcs
from .fine.watch import Watch
from .grid import Coarse, CoarseGrid
from .kernels import compile_kernels
from .layout import Layout
from .local.condensed import CondensedEngine
from .local.engine import Engine
from .local.submesh import SubmeshEngine
from .method import Method, Settings
from .parallel import Team
from .regularity import require_regular
from .report import Report, stage

_thread_pools = functools.cache(ThreadpoolController)


def single_threaded[F: Callable[..., Any]](function: F) -> F:
    """Run a function with one BLAS thread: the products are small, and ranks use the cores."""

    @functools.wraps(function)
    def limited(*args: Any, **kwargs: Any) -> Any:
        with _thread_pools().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return cast(F, limited)


class Model:
    """The held matrices of some bilinear forms, and the method built on them.

    Args:
        fine: The space and the Dirichlet conditions.
        forms: By role: "a" for the global system, and optionally "local" and "mass".
        coarse: The coarse grid, as the user gave it.
        engine: The name of the engine.
        settings: The rest of the user's choices.
        compiler: Compiles the forms.

    Attributes:
        matrices: The held matrix of each role.
        version: Grows whenever a matrix has changed.
    """

    def __init__(
        self,
        fine: FineSystem,
        forms: dict[str, ufl.Form],
        coarse: Coarse,
        engine: str,
        settings: Settings,
        compiler: Compiler,
    ) -> None:
        self.fine, self.team, self.compiler, self.settings = fine, fine.team, compiler, settings
        self._coarse, self._engine = coarse, engine
        self.report = Report(fine_dimension=fine.space.dofmap.index_map.size_global)
        self.matrices: dict[str, csr_array] = {}
        self.version = 0
        self._method: Method | None = None
        with stage(self.report, "compilation"):
            self.team.root_first(compile_kernels)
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
            if self._engine == "submesh":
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


def make_model(
    forms: dict[str, ufl.Form],
    bcs: Any,
    coarse: Coarse,
    engine: str,
    method: tuple[Any, Any, Any],
    petsc: tuple[Any, Any],
    compiler: tuple[Any, Any],
) -> Model:
    """Check the arguments that the problems share, and return their model. Collective.

    `method` is (level, variant, keep_factors), `petsc` is (options, prefix), and `compiler` is
    (form_compiler_options, jit_options).
    """
    space = forms["a"].arguments()[0].ufl_function_space()
    with Team.of(space.mesh.comm).together():
        check_choice("engine", engine, ("condensed", "submesh"))
        settings = Settings(*method, CoarseOptions(dict(petsc[0] or {}), petsc[1] or PREFIX))
        bcs = checked_bcs(bcs, space)
    fine = FineSystem(space, bcs)
    return Model(fine, forms, coarse, engine, settings, Compiler(fine.team, *compiler))
