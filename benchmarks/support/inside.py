"""The one way by which tests, benchmarks and figures look inside a problem."""

import wems_dolfinx as wems
from wems_dolfinx.multiscale.algorithm import Algorithm
from wems_dolfinx.multiscale.coarse_grid import CoarseGrid
from wems_dolfinx.solver.preconditioner import Preconditioner
from wems_dolfinx.solver.solver import Solver


def solver_of(problem: wems.MultiscaleProblem) -> Solver:
    """Return the solver, with the problem's present matrix. Collective."""
    problem._update()
    return problem._operator.solver.iterative()


def preconditioner_of(problem: wems.MultiscaleProblem) -> Preconditioner:
    """Return the preconditioner of the problem's present matrix. Collective."""
    return solver_of(problem).choice.preconditioner()


def algorithm_of(problem: wems.MultiscaleProblem) -> Algorithm:
    """Return the multiscale method for that matrix, and build it if need be. Collective."""
    return solver_of(problem).choice.exact().blocks[0].set_up()


def grid_of(problem: wems.MultiscaleProblem) -> CoarseGrid:
    """Return the problem's coarse grid."""
    return problem._operator.solver.grid
