"""The fine solution, by DOLFINx's own `LinearProblem`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from ..parallel.communicator import Communicator
from .compiler import Compiler

DIRECT: dict[str, Any] = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 60,
    "ksp_error_if_not_converged": True,
}
# On a cube of 64^3 cells this takes seconds, and MUMPS most of a minute.
ITERATIVE: dict[str, Any] = {
    "ksp_type": "bcgs",
    "pc_type": "bjacobi",
    "ksp_pc_side": "right",
    "ksp_rtol": 1e-9,
    "ksp_max_it": 2000,
}


def fine_solution(
    a: ufl.Form, L: ufl.Form, bcs: Sequence[fem.DirichletBC], entity_maps: Any = None
) -> fem.Function:
    """Return the solution of DOLFINx's own `LinearProblem`, which takes the same arguments.

    The solver is MUMPS. A large 3-D problem tries BiCGStab first, to a residual of 1e-9.

    Example:
        >>> from wems_dolfinx import baselines, paper
        >>> V, bcs = paper.unit_box(2, 32)
        >>> u = baselines.fine_solution(*paper.EXAMPLES["2"].forms(V), bcs)
    """
    return named_fine_solution(a, L, bcs, entity_maps)[0]


def named_fine_solution(
    a: ufl.Form, L: ufl.Form, bcs: Sequence[fem.DirichletBC], entity_maps: Any = None
) -> tuple[fem.Function, str]:
    """Return the `fine_solution`, and the name of the solver that has found it."""
    space = a.arguments()[0].ufl_function_space()
    # This gets past a compile lock that a killed run has left.
    jit_options = None
    for form in (each for each in (a, L) if isinstance(each, ufl.Form)):
        jit_options = Compiler(Communicator.of(space.mesh.comm), None, jit_options).cached(form)
    large = space.mesh.topology.dim == 3 and space.dofmap.index_map.size_global > 50_000
    for options in [ITERATIVE, DIRECT] if large else [DIRECT]:
        problem = LinearProblem(
            a,
            L,
            bcs=bcs,
            petsc_options_prefix="fine_",
            petsc_options=options,
            jit_options=jit_options,
            entity_maps=entity_maps,
        )
        solution = problem.solve()
        if problem.solver.getConvergedReason() > 0:
            break
    return solution, "MUMPS" if options is DIRECT else "BiCGStab with ILU"
