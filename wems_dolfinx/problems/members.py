"""The members that scripts know from `LinearProblem`, and a guard against assignments to them."""

from __future__ import annotations

import functools
import inspect
from dataclasses import dataclass
from typing import Any

from dolfinx.fem import petsc
from petsc4py import PETSc

from ..fem.blocks import Blocks
from ..fem.system import FineSystem
from ..linalg.arrays import Block
from ..solver.solver import Solver

Reason = PETSc.KSP.ConvergedReason


class FixedArguments:
    """Refuses an assignment to the name of a constructor's argument, unless it has a setter."""

    def __setattr__(self, name: str, value: Any) -> None:
        # A user's subclass may have arguments of its own.
        ours = next(each for each in type(self).__mro__ if FixedArguments in each.__bases__)
        if name in _fixed_names(ours):
            raise AttributeError(
                f"`{name}` cannot be replaced: create a new `{ours.__name__}` for that. The values "
                "of constants and functions, and the items of `bcs`, may be changed in place."
            )
        super().__setattr__(name, value)


@functools.cache
def _fixed_names(owner: type) -> set[str]:
    names = inspect.signature(owner).parameters
    return {name for name in names if not getattr(getattr(owner, name, None), "fset", None)}


@dataclass(slots=True)
class Convergence:
    """Tells how the last solve has ended, under the names that a PETSc KSP has for that.

    Attributes:
        its: The number of iterations.
        reason: It is positive after a success, and 0 before a solve and after bad input. It is
            negative if an iteration has failed, or if the solution is far off.
    """

    its: int = 0
    reason: int = Reason.ITERATING

    def getIterationNumber(self) -> int:
        """Return `its`."""
        return self.its

    def getConvergedReason(self) -> int:
        """Return `reason`."""
        return self.reason


class PetscSystem:
    """The fine system as `LinearProblem` has it: Dirichlet rows and columns are the identity's.

    The slaves of constraints are left out. With lists of forms, a rank has its dofs of the first
    space, then those of the second, and so on.

    Attributes:
        matrix, vector: They stay the same objects from one `fill` to the next. The vector has
            the ghosts that DOLFINx gives it, and with constraints none.
    """

    def __init__(self, fine: FineSystem, blocks: Blocks) -> None:
        size = fine.owned_count, PETSc.DECIDE
        self.matrix = PETSc.Mat().create(fine.comm.mpi)
        self.matrix.setSizes((size, size))
        self.matrix.setType("aij")
        self._places = fine.places_by_part()
        self._filled = 0, 0  # the solver's version and the matrix's state, at the last copy
        if any(part.mpc for part in blocks.parts):
            self.vector = PETSc.Vec().createGhost([], size, comm=fine.comm.mpi)
        else:
            spaces = [part.space for part in blocks.parts]
            self.vector = petsc.create_vector(spaces, "mpi" if blocks.is_list else None)

    def fill(self, solver: Solver, load: Block) -> None:
        """Copy a solver's matrix and one of its loads. Collective."""
        layout = solver.layout
        if layout.comm.any(self._filled != (solver.version, self.matrix.stateGet())):
            layout.fill(self.matrix, self._places)
            self._filled = solver.version, self.matrix.stateGet()
        self.vector.array_w[self._places] = layout.to_owners(*layout.load(load)).ravel()
