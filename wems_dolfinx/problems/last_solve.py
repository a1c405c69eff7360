"""The last solve of a steady problem, for the calls that go on from it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..fem.block_form import blocks_of
from ..fem.controls import among
from ..fem.dolfinx_internals import functions_of
from ..linalg.arrays import Block
from ..solver.refinement import Goal
from .steady_load import SteadyLoad
from .steady_operator import SteadyOperator, Version


class Solve(NamedTuple):
    """A solve, at the owned dofs.

    Attributes:
        given: Its load.
        load: The same as the solver's matrix takes it, which differs with `mean`.
        version: That of the matrix.
    """

    given: Block
    load: Block
    u: Block
    version: Version


class LastSolve:
    """Holds the last solve, and knows whether it is still valid. All methods are collective.

    Args:
        operator: The problem's matrix.
        load: Its load.
        functions: Those that receive its solution.
        is_fixed: Whether its multiscale space is fixed.

    Attributes:
        solve: The last solve, or None.
    """

    def __init__(
        self,
        operator: SteadyOperator,
        load: SteadyLoad,
        functions: list[fem.Function],
        is_fixed: bool,
    ) -> None:
        self._operator = operator
        self._load = load
        self._functions = functions
        self._is_fixed = is_fixed
        self.solve: Solve | None = None

    def of_present_matrix(self) -> Solve | None:
        """Return the last solve if the solver still has its matrix. Not collective."""
        is_valid = self.solve is not None and self.solve.version == self._operator.version
        return self.solve if is_valid else None

    def current(self, result: str) -> Solve:
        """Return the last solve. Raise if its data have changed, and name the stale result."""
        if self.solve is None:
            raise RuntimeError("There is no solution yet. Call `solve` first.")
        load, version = self._load.present()
        is_same = version == self.solve.version == self._operator.version
        comm = self._operator.tracker.fine.comm
        if not comm.any(not (is_same and np.array_equal(load, self.solve.given))):
            return self.solve
        forms = self._operator.forms[0].compiled, self._load.forms[0]
        for name, form in zip("aL", forms, strict=True):
            used = (each for block in blocks_of(form).values() for each in functions_of(block))
            if among(self._functions, used):
                raise RuntimeError(
                    f"`{name}` has the function `u` that `solve` fills. So a solve overwrites its "
                    f"own data, and its {result} would be stale. Write `{name}` with another "
                    "`Function`, and copy the solution into that after this call."
                )
        raise stale(result)

    def fine_solution(self, solve: Solve, goal: Goal) -> Block:
        """Return the solution on the fine mesh. A fixed space iterates for it, and stays fixed."""
        if not self._is_fixed:
            return solve.u
        return self._operator.solver.solve(solve.load, goal._replace(adaptive=False), solve.u).u


def stale(result: str) -> RuntimeError:
    """Return the error for a result that would not belong to the last solve."""
    return RuntimeError(
        f"The data or the solution have changed since the last solve, so its {result} would be "
        "stale. Ask for it before you change them, or call `solve` again."
    )
