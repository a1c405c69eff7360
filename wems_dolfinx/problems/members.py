"""The members that scripts know from `LinearProblem`, and a guard against assignments to them."""

from __future__ import annotations

import functools
import inspect
from typing import Any, NoReturn

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from ..fem.blocks import Blocks
from ..fem.species import owned_part
from ..fem.stacked import AnySystem
from ..linalg.arrays import Block, Longs
from ..report import Report
from ..solver.direct_first import AnySolver
from ..solver.solver import Solver
from .null_space import null_space_means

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


class Convergence:
    """Tells how the last solve has ended, under the names that a PETSc KSP has for that.

    Attributes:
        its: The number of iterations.
        reason: It is positive after a success, and 0 before a solve and after bad input. It is
            negative if an iteration has failed, or if the solution is far off.
    """

    __slots__ = "_report", "its", "reason"

    def __init__(self, report: Report) -> None:
        self._report = report
        self.its = 0
        self.reason: int = Reason.ITERATING

    def getIterationNumber(self) -> int:
        """Return `its`."""
        return self.its

    def getConvergedReason(self) -> int:
        """Return `reason`."""
        return self.reason

    @property
    def is_converged(self) -> bool:
        """Whether `reason` is positive."""
        return self.reason > 0

    @property
    def is_diverged(self) -> bool:
        """Whether `reason` is negative."""
        return self.reason < 0

    def view(self, viewer: PETSc.Viewer | None = None) -> None:
        """Print the problem's report, on the first rank or through a viewer."""
        (viewer or PETSc.Viewer.STDOUT()).printfASCII(f"{self._report}\n")

    def __getattr__(self, name: str) -> NoReturn:
        """Refuse the other members of a KSP."""
        raise _no_member(name)

    def __setattr__(self, name: str, value: Any) -> None:
        """Refuse the settings of a KSP."""
        if name not in self.__slots__:
            raise _no_member(name)
        super().__setattr__(name, value)


def _no_member(name: str) -> AttributeError:
    return AttributeError(
        f"The `solver` of a `MultiscaleProblem` is no KSP, and has no `{name}`. For a whole KSP, "
        "keep the `LinearProblem` and call `wems.precondition(problem)`."
    )


class PetscMembers:
    """The matrices and vectors of `LinearProblem`, each of which is built by its first use.

    They stay the same objects from one `fill` to the next. Dirichlet dofs and slaves have the rows
    and columns of the identity. With lists of forms, a rank has its dofs of the first space, then
    those of the second, and so on. All methods are collective.

    Args:
        fine, blocks: The spaces.
        functions: Those that receive the solution.
        preconditioner: The argument `P`.

    Attributes:
        system: The matrix A and the load b, once `fill_system` has made them.
    """

    def __init__(
        self, fine: AnySystem, blocks: Blocks, functions: list[fem.Function], preconditioner: Any
    ) -> None:
        self._fine = fine
        self._blocks = blocks
        self._functions = functions
        self._written = preconditioner
        self._filled = 0, 0  # the solver's version and the matrix's state, at the last copy
        self.system: tuple[PETSc.Mat, PETSc.Vec] | None = None

    @functools.cached_property
    def _places(self) -> Longs:
        """The row of each entry of an owned vector."""
        return self._fine.places_by_part()[self._fine.kept]

    def _new_vector(self) -> PETSc.Vec:
        parts = self._blocks.parts
        spaces = [part.mpc.function_space if part.mpc else part.space for part in parts]
        return petsc.create_vector(spaces, "mpi" if self._blocks.is_list else None)

    @functools.cached_property
    def x(self) -> PETSc.Vec:
        """The solution."""
        return self._with_solution(self._new_vector())

    def _with_solution(self, x: PETSc.Vec) -> PETSc.Vec:
        x.array_w[:] = np.concatenate([owned_part(each.x) for each in self._functions])
        x.ghostUpdate()
        return x

    @functools.cached_property
    def preconditioner(self) -> Any:
        """The compiled `P`, or None."""
        return self._fine.compiler.forms(self._written)

    @functools.cached_property
    def P_mat(self) -> PETSc.Mat | None:
        """The matrix of `P`, or None."""
        if self._written is None:
            return None
        return self._with_preconditioner(petsc.create_matrix(self.preconditioner))

    def _with_preconditioner(self, matrix: PETSc.Mat) -> PETSc.Mat:
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, self.preconditioner, bcs=self._fine.dirichlet.bcs)
        matrix.assemble()
        return matrix

    def null_space_means(self) -> dict[int, float]:
        """Return the conditions for the null space that the user has attached to A."""
        if self.system is None:
            return {}
        flags = self._fine.dirichlet.flags
        return null_space_means(self.system[0], self._fine, flags, self._places)

    def fill(self, solver: AnySolver, load: Block) -> None:
        """Bring all that has been built up to a solve."""
        if self.system is not None:
            self.fill_system(solver.iterative(), load)
        if "x" in vars(self):
            self._with_solution(self.x)
        if vars(self).get("P_mat") is not None:
            self._with_preconditioner(self.P_mat)

    def fill_system(self, solver: Solver, load: Block) -> None:
        """Copy a solver's matrix and one of its loads."""
        if self.system is None:
            matrix = PETSc.Mat().create(self._fine.comm.mpi)
            matrix.setSizes([(self._fine.full_count, PETSc.DECIDE)] * 2)
            matrix.setType("aij")
            self.system = matrix, self._new_vector()
        matrix, vector = self.system
        layout = solver.layout
        if layout.comm.any(self._filled != (solver.version, matrix.stateGet())):
            layout.fill(matrix, self._places)
            self._filled = solver.version, matrix.stateGet()
        vector.array_w[:] = 0.0
        vector.array_w[self._places] = layout.to_owners(*layout.load(load)).ravel()
