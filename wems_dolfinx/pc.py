"""The method as a PETSc preconditioner, for a plain `LinearProblem` or KSP."""

from __future__ import annotations

import dataclasses
import itertools
import weakref
from typing import Any, Literal

from dolfinx import fem
from petsc4py import PETSc

from .fem.compiler import load_kernels
from .fem.dofs import describe_dofs
from .fem.system import FineSystem
from .fem.validation import check_choice, check_space
from .linalg.dense import serial_blas
from .multiscale.coarse_grid import Coarse, CoarseGrid
from .multiscale.coarse_solver import PREFIX
from .multiscale.grid_choice import place_grid
from .multiscale.settings import Settings
from .problems.petsc_matrix import MatrixReader, require_on_spaces
from .solver.choice import MatrixInfo
from .solver.solver import Solver

# A matrix does not know where its dofs are, and an option is a string. So the options carry a key
# to the function space, which is valid for as long as the space lives.
_grids: dict[str, tuple[weakref.ref[fem.FunctionSpace], CoarseGrid, bool]] = {}
_keys = itertools.count()


def preconditioner_options(
    V: fem.FunctionSpace,
    *,
    coarse: Coarse | None = None,
    level: int | None = None,
    engine: Literal["condensed", "incomplete"] | None = None,
) -> dict[str, Any]:
    """Return PETSc options that choose FGMRES with the multiscale method as its preconditioner.

    Pass them as `petsc_options` of a `LinearProblem` on `V`, or put them into PETSc's database for
    a KSP. Add or replace options as usual, for instance `ksp_rtol`. Collective.

    Args:
        V: The space of the matrix.
        coarse: The coarse grid, as for `MultiscaleProblem`. By default it is chosen from the mesh.
        level: The level of the hats that each neighborhood keeps beside its modes; by default 0.
        engine: As for `MultiscaleProblem`. The incomplete engine is tested at each set-up, and
            gives way to the exact one if it is too slow.

    Example:
        >>> import wems_dolfinx as wems
        >>> from wems_dolfinx import paper
        >>> V, bcs = paper.unit_box(2, 32)
        >>> a, L = wems.convection_diffusion(V, diffusion=0.01, velocity=(1, 0.5), source=1)
        >>> from dolfinx.fem.petsc import LinearProblem
        >>> options = wems.preconditioner_options(V) | {"ksp_rtol": 1e-8}
        >>> problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="p_", petsc_options=options)
        >>> u = problem.solve()
        >>> problem.solver.getIterationNumber() < 10
        True
    """
    check_space(V)
    check_choice("engine", engine, (None, "condensed", "incomplete"))
    settings = Settings.chosen(engine, coarse, level, modes=True)
    fine = FineSystem(V)
    load_kernels(fine.comm)
    grid = place_grid(fine, coarse, describe_dofs(fine).places)
    key = f"space{next(_keys)}"
    _grids[key] = weakref.ref(V, lambda _: _grids.pop(key)), grid, settings.has_grid
    return {
        "ksp_type": "fgmres",
        "ksp_gmres_restart": 100,
        "ksp_error_if_not_converged": True,
        "pc_type": "python",
        "pc_python_type": f"{__name__}.Preconditioner",
        "pc_wems_space": key,
        "pc_wems_level": settings.level,
        **({"pc_wems_engine": settings.engine} if settings.engine else {}),
    }


class Preconditioner:
    """The Python context of the preconditioner. PETSc creates it and calls its methods."""

    def __init__(self) -> None:
        self._key = ""
        self._settings = Settings(0, engine=None, modes=True)
        self._reader: MatrixReader[Solver] | None = None

    def setFromOptions(self, pc: PETSc.PC) -> None:
        """Read the space, the level and the engine."""
        prefix = pc.getOptionsPrefix() or ""
        options = PETSc.Options(prefix)
        before = self._key, self._settings
        self._key = options.getString("pc_wems_space", self._key)
        level = options.getInt("pc_wems_level", self._settings.level)
        engine = options.getString("pc_wems_engine", self._settings.engine or "") or None
        changes = {"level": level, "engine": engine, "petsc_options_prefix": prefix + PREFIX}
        self._settings = dataclasses.replace(self._settings, **changes)
        if (self._key, self._settings) != before:
            self._reader = None

    @serial_blas
    def setUp(self, pc: PETSc.PC) -> None:
        """Build the method for the current matrix, or update it if only values have changed."""
        reference, grid, has_grid = _grids.get(self._key, (lambda: None, None, False))
        if (space := reference()) is None or grid is None:
            raise ValueError(
                "The preconditioner has no function space. Take its options from "
                "`wems_dolfinx.preconditioner_options(V)`, and keep `V` alive."
            )
        matrix = pc.getOperators()[1]
        require_on_spaces(matrix, [space], "preconditioner_options")
        if self._reader is None:
            fine = FineSystem(space)
            dofs = describe_dofs(fine)
            settings = dataclasses.replace(self._settings, has_grid=has_grid)
            self._reader = MatrixReader(
                fine.comm, lambda flags: Solver(dofs._replace(is_dirichlet=flags), grid, settings)
            )
        self._reader.read(matrix, lambda *_: MatrixInfo(many_solves=True))
        self._reader.solver.set_up()

    @serial_blas
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, transposed: bool = False) -> None:
        """Set y to the multiscale solution for the load x."""
        if self._reader is None:  # the options have changed, and the matrix has not
            self.setUp(pc)
        assert self._reader is not None
        u = self._reader.solver.apply(self._reader.load(x, transposed), transposed)
        self._reader.store(u, y, transposed)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the transpose of `apply`."""
        self.apply(pc, x, y, transposed=True)
