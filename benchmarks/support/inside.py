"""The one way by which tests, benchmarks and figures look inside a problem."""

import wems_dolfinx as wems
from wems_dolfinx.multiscale.algorithm import Algorithm


def algorithm_of(problem: wems.MultiscaleProblem) -> Algorithm:
    """Return the method for the problem's present matrix, and build it if need be. Collective."""
    problem._update()
    return problem._forms.solver._engines.exact().current()
