"""What both problem classes do as clients of the solver: they set it up, and fill the report."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

from dolfinx import fem

from ..errors import IllConditionedError
from ..fem.coefficients import CoefficientBounds
from ..fem.compiler import load_kernels
from ..fem.dofs import describe_dofs
from ..fem.stacked import AnySystem
from ..linalg.arrays import Flags
from ..linalg.dense import serial_blas
from ..monitoring import recording, stage
from ..multiscale.coarse_grid import Coarse, CoarseGrid
from ..multiscale.grid_choice import place_grid
from ..multiscale.memory import check_before_assembly
from ..multiscale.settings import Settings
from ..report import Report
from ..solver.direct_first import AnySolver, DirectFirst, suits_direct
from ..solver.solver import Solver

DEFAULT_TOL = 1e-3


def collective_call[F: Callable[..., Any]](method: F) -> F:
    """Decorate a problem's collective method: use one BLAS thread, and record the times."""

    @functools.wraps(method)
    def run(self: Any, *args: Any, **kwargs: Any) -> Any:
        self._fine.comm.free_dropped()
        with recording(self._report.times):
            return method(self, *args, **kwargs)

    return cast(F, serial_blas(run))


def check_literal(is_plain: bool, **choices: Any) -> None:
    """Raise if the paper's algorithm is asked of a problem that it does not cover."""
    for name, value in choices.items():
        is_literal = value is not None and (name == "local_forms" or value in ("paper", "submesh"))
        if is_literal and not is_plain:
            given = name if name == "local_forms" else f'{name}="{value}"'
            raise ValueError(
                f"`{given}` serves one species on a continuous space, with no `mpc` or `mean`. "
                f"Leave out `{name}`."
            )


def is_small(spaces: Sequence[fem.FunctionSpace], keeps_changing: bool = False) -> bool:
    """Return whether a problem on these spaces is best solved directly."""
    count = sum(each.dofmap.index_map.size_global * each.dofmap.index_map_bs for each in spaces)
    return suits_direct(count, max(each.mesh.topology.dim for each in spaces), keeps_changing)


def new_solver(
    fine: AnySystem,
    coarse: Coarse | None,
    settings: Settings,
    is_dirichlet: Flags | None = None,
    has_moved: bool = False,
) -> AnySolver:
    """Return a solver for the space as it is now. Raise if it cannot fit.

    `is_dirichlet` takes the place of the system's own conditions. A mesh that `has_moved` is
    expected to move again.
    """
    flags = fine.dirichlet.flags if is_dirichlet is None else is_dirichlet

    def iterative(settings: Settings) -> Solver:
        with stage("compilation"):
            load_kernels(fine.comm)
        with stage("distribution"):
            dofs = describe_dofs(fine)._replace(is_dirichlet=flags)
            grid = place_grid(fine, coarse, dofs.places)
            check_before_assembly(dofs, grid, settings, fine.least_entry_count)
        return Solver(dofs, grid, settings)

    is_direct = fine.is_direct or (has_moved and is_small([m.space for m in fine.members], True))
    if is_direct and settings.engine is None:
        is_line = all(each.space.mesh.topology.dim == 1 for each in fine.members)
        before_ilu = None if is_line else fine.use_own_kernels
        return DirectFirst(fine.comm, fine.species_of_dofs, flags, settings, iterative, before_ilu)
    return iterative(settings)


def describe_flow(report: Report, grid: CoarseGrid, bounds: CoefficientBounds) -> None:
    """Copy the grid and the Peclet numbers into a report."""
    report.coarse_cells = grid.cells
    report.coarse_lines = tuple(tuple(lines.tolist()) for lines in grid.lines)
    report.coarse_peclet = bounds.coarse_peclet
    report.fine_peclet = bounds.fine_peclet


def describe_solver(report: Report, solver: AnySolver, engines: Sequence[str]) -> None:
    """Copy the engines and the dimensions of the coarse space into a report."""
    report.engine = " + ".join(engines)
    report.variant = solver.settings.variant if solver.settings.exact_engine in engines else ""
    if (summary := solver.summary()) is not None:
        report.rebuilt = summary.rebuilt
        report.neighborhoods = summary.neighborhoods
        report.cell_kinds = summary.cell_kinds
        report.coarse_dimension = summary.coarse_dimension


def ill_conditioned(error: float, tol: float | None) -> IllConditionedError:
    """Return the error for a solution that rounding has left with too large an error."""
    start = "The residual is at rounding level" if tol is None else f"`tol` is {tol:.2g}"
    advice = "It may even be singular."
    if tol is not None and error < 0.1:
        advice = f"Choose `tol` above {5 * error:.1g}."
    return IllConditionedError(
        f"{start}, but rounding errors alone change the solution by {error:.1e} of its largest "
        "value, as they would in a direct solve. A high contrast of the diffusion makes a problem "
        f"that ill-conditioned, and so does a very fast exchange between species. {advice}"
    )
