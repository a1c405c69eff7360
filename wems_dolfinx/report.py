"""The report of a problem: its dimensions, error, iterations and times."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

# Finding these takes longer than a small solve. The last is asked for by a copy or a pickle.
_DEFERRED = {"coarse_cells", "coarse_lines", "coarse_peclet", "fine_peclet", "__reduce_ex__"}
_MEANING = "That error is against the fine solution. For the mesh's own error, see `mesh_error`."


def defer(report: Report, complete: Callable[[Report], None]) -> None:
    """Have a function fill in the grid and the Peclet numbers, once somebody reads them."""
    vars(report)["_complete"] = complete


@dataclass
class Report:
    """The figures of a problem, which its solves fill in. `print` shows them as a table.

    Attributes:
        fine_dimension: The number of dofs of the function space.
        coarse_dimension: The number of multiscale basis functions. With the incomplete engine it
            is that of the first coarse level, and with exact factors that of their unknowns.
        coarse_cells: The number of coarse cells along each axis.
        neighborhoods: The number of neighborhoods that have unknowns. With the incomplete engine,
            it is the number of aggregates.
        rebuilt: How many of the neighborhoods the last solve had to build.
        coarse_peclet: The largest `|b| H / diffusion`, where H is a coarse cell's diameter.
        fine_peclet: The largest `|b| h / (2 diffusion)`, where h is the dof spacing along the flow.
        iterations: The Krylov iterations of the last solve, summed over all engines. In a fixed
            space without `rtol` there are none.
        times: This rank's seconds in each stage, summed over all solves. The names of the stages
            may change.
        estimated_error: The error against the fine solution, which is the exact one on your mesh.
            For the error of the mesh itself, call `MultiscaleProblem.mesh_error`. After a solve, it
            is an estimate of what rounding has left, relative to the largest value of a species. In
            a fixed space it is NaN, and after `adapt` there it is the larger of the estimates in L2
            and in H1. In time stepping, it is the bound for the current step.
        fine_steps: The number of time steps that needed an assembly or a solve on the fine mesh.
        cell_kinds: The number of coarse cells that have factors of their own. On a rank, congruent
            cells share their factors. It is 0 where nobody looks for congruent cells: in Algorithm
            1 on submeshes, and in the incomplete and the direct engine.
        coarse_lines: The coordinates of the coarse grid's lines, for each axis.
        engine: The preconditioner that has done the work. It is `"incomplete"`, `"condensed"` or
            `"submesh"`; or `"ilu"` where a mass term or a reaction dominates; or for many loads
            and as a last resort `"skeleton"` or `"direct"`, which are exact factors. Small
            problems and those in 1-D get `"direct"` too. If a solve or a run has used several, they
            are named in their order, as in `"incomplete + condensed"`. It is empty before any work.
        variant: The variant of the multiscale method, `"default"` or `"paper"`, if an exact engine
            has worked.

    Example:
        >>> import wems_dolfinx as wems
        >>> from wems_dolfinx import paper
        >>> V, bcs = paper.unit_box(2, 32)
        >>> a, L = wems.convection_diffusion(V, diffusion=0.01, velocity=(1, 0.5), source=1)
        >>> problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=(4, 2), tol=1e-3)
        >>> u = problem.solve()
        >>> problem.report.neighborhoods, problem.report.coarse_lines[1]
        (15, (0.0, 0.5, 1.0))
    """

    fine_dimension: int = 0
    coarse_dimension: int = 0
    coarse_cells: tuple[int, ...] = ()
    neighborhoods: int = 0
    rebuilt: int = 0
    coarse_peclet: float = float("nan")
    fine_peclet: float = float("nan")
    iterations: int = 0
    times: dict[str, float] = field(default_factory=dict)
    estimated_error: float = float("nan")
    fine_steps: int = 0
    cell_kinds: int = 0
    coarse_lines: tuple[tuple[float, ...], ...] = field(default=(), repr=False)
    engine: str = ""
    variant: str = ""

    def __getattribute__(self, name: str) -> Any:
        """Return an attribute, after filling in what a direct solve has left for its reader."""
        if name in _DEFERRED and (complete := self.__dict__.pop("_complete", None)):
            complete(self)
        return super().__getattribute__(name)

    def __str__(self) -> str:
        error = self.estimated_error
        rows = {
            "fine dimension": f"{self.fine_dimension:,}",
            **({"engine": self.engine} if self.engine else {}),
            **({"variant": self.variant} if self.variant else {}),
            "coarse dimension": f"{self.coarse_dimension:,}",
            "coarse cells": " x ".join(map(str, self.coarse_cells)),
            **({"kinds of cells": f"{self.cell_kinds:,}"} if self.cell_kinds else {}),
            "neighborhoods": f"{self.neighborhoods:,}",
            "rebuilt": f"{self.rebuilt:,}",
            "coarse Peclet number": f"{self.coarse_peclet:.4g}",
            "fine Peclet number": f"{self.fine_peclet:.4g}",
            "iterations": str(self.iterations),
            **({"estimated error": f"{error:.2g}"} if not math.isnan(error) else {}),
            **({"steps with fine work": f"{self.fine_steps:,}"} if self.fine_steps else {}),
            **{f"time: {stage}": f"{seconds:.3f} s" for stage, seconds in self.times.items()},
        }
        lines = [f"{name:<28}{value:>16}" for name, value in rows.items()]
        return "\n".join(lines if math.isnan(error) else [*lines, _MEANING])
