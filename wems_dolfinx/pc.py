"""The method as a PETSc preconditioner, for a plain `LinearProblem` or KSP."""

from __future__ import annotations

import itertools
import weakref
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy.sparse import csr_array

from .coarse import PREFIX
from .cover import Cover
from .fine.compiler import load_kernels
from .fine.system import FineSystem
from .fine.validation import check_count, check_resolution, check_space
from .grid import Coarse, CoarseGrid
from .layout import Layout
from .local.condensed import CondensedEngine
from .method import Method
from .report import Report
from .rows import Rows
from .settings import Settings
from .threads import single_threaded

# A matrix does not know where its dofs are, and an option is a string. So the options carry a key
# to the function space, which is valid for as long as the space lives.
_grids: dict[str, tuple[weakref.ref[fem.FunctionSpace], CoarseGrid]] = {}
_keys = itertools.count()


def preconditioner_options(
    V: fem.FunctionSpace, *, coarse: Coarse, level: int = 1
) -> dict[str, Any]:
    """Return PETSc options that choose FGMRES with the multiscale method as its preconditioner.

    Pass them as `petsc_options` of a `LinearProblem` on `V`, or put them into PETSc's database for
    a KSP. Add or replace options as usual, for instance `ksp_rtol`. Collective.

    Args:
        V: The space of the matrix.
        coarse: The coarse grid, as for `MultiscaleProblem`.
        level: The level of the traces.
    """
    check_space(V)
    check_count("level", level)
    fine = FineSystem(V)
    load_kernels(fine.team)
    grid = CoarseGrid(fine.team, coarse, fine.points())
    check_resolution(fine.team, grid, V)
    key = f"space{next(_keys)}"
    _grids[key] = weakref.ref(V, lambda _: _grids.pop(key)), grid
    return {
        "ksp_type": "fgmres",
        "ksp_gmres_restart": 100,
        "ksp_error_if_not_converged": True,
        "pc_type": "python",
        "pc_python_type": f"{__name__}.Preconditioner",
        "pc_wems_space": key,
        "pc_wems_level": level,
    }


class Preconditioner:
    """The Python context of the preconditioner. PETSc creates it and calls its methods."""

    def __init__(self) -> None:
        self._key, self._settings = "", Settings()
        self._method: Method | None = None
        self._fixed = np.empty(0, dtype=np.bool_)

    def setFromOptions(self, pc: PETSc.PC) -> None:
        """Read the space and the level."""
        prefix = pc.getOptionsPrefix() or ""
        options = PETSc.Options(prefix)
        self._key = options.getString("pc_wems_space", self._key)
        level = options.getInt("pc_wems_level", self._settings.level)
        self._settings = Settings(level, petsc_options_prefix=prefix + PREFIX)

    @single_threaded
    def setUp(self, pc: PETSc.PC) -> None:
        """Build the method for the current matrix, or update it where that has changed."""
        reference, grid = _grids.get(self._key, (lambda: None, None))
        if (space := reference()) is None or grid is None:
            raise ValueError(
                "The preconditioner has no function space. Take its options from "
                "`wems_dolfinx.preconditioner_options(V, coarse=...)`, and keep `V` alive."
            )
        fine, matrix = FineSystem(space), pc.getOperators()[1]
        if fine.team.any(matrix.getLocalSize() != (fine.owned, fine.owned)):
            raise ValueError("The matrix is not on the space given to `preconditioner_options`.")
        starts, columns, values = matrix.getValuesCSR()
        fine.require_finite(values, "The matrix", "the coefficients of the bilinear form")
        rows = Rows(starts.astype(np.int64), columns.astype(np.int32, copy=False), values)
        # DOLFINx leaves only the diagonal entry in a Dirichlet row.
        first = matrix.getOwnershipRange()[0]
        owned = csr_array((values, columns, starts), (fine.owned, matrix.getSize()[1]))
        diagonal = owned.diagonal(first)
        fixed = (owned.count_nonzero(axis=1) == 1) & (diagonal != 0)

        PETSc.garbage_cleanup(fine.team.comm)
        method, self._method = self._method, None
        if method is None or fine.team.any(not np.array_equal(fixed, self._fixed)):
            layout = Layout(fine.team, grid, fine.points(), fixed, rows)
            with fine.team.together():
                local = CondensedEngine(Cover(layout), layout.matrix)
            method = Method(layout.matrix, local, self._settings, Report())
            method.rebuild(method.cover.neighborhoods)
        else:
            method.refresh(method.layout.update(method.matrix, rows))
        self._method, self._fixed = method, fixed
        self._inverse = np.divide(1.0, diagonal, np.zeros(fine.owned), where=fixed)[:, None]

    @single_threaded
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the multiscale solution for the load x."""
        assert self._method is not None
        method, layout = self._method, self._method.layout
        load = x.array_r.reshape(-1, 1).copy()
        wall = self._inverse * load
        free = method.apply(method.residual(layout.fetch(load), layout.fetch(wall)))
        y.array_w[:] = (wall + layout.deliver(free)).ravel()
