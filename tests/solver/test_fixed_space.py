"""With `coarse` and no `tol`: the warning, and the accuracy against that of version 0.1.0."""

import warnings

import wems_dolfinx as wems
from wems_dolfinx.baselines import fine_solution

import pytest

from helpers import both_variants, box, dirichlet, standard
from support import gallery


def driven_eddies():
    """Only the Dirichlet data drive these eddies, so their levels hardly show in the residual."""
    V = box("quadrilateral", 96)
    a, L = wems.convection_diffusion(
        V, diffusion=1e-9, velocity=gallery.random_eddies(V.mesh, 3), source=0.0
    )
    return a, L, [dirichlet(V, lambda x: x[0] + x[1] ** 2)], None


CASES = {
    "driven eddies": (driven_eddies,),
    "eddies": (gallery.flow, "random", 1e-8, 64),
    "mild eddies": (gallery.flow, "random", 1e-2, 64),
    "diagonal": (gallery.flow, "diagonal", 1e-8, 64),
    "Darcy": (gallery.darcy, 1e7, 96),
    "flat cells": (gallery.flat_cells, 32),
    "cylinder": (gallery.cylinder, 0.03),
}


@pytest.mark.long
@both_variants
@pytest.mark.parametrize("name", CASES)
def test_a_solve_warns_above_ten_percent_and_not_below_one(name, variant):
    make, *arguments = CASES[name]
    a, L, bcs, _ = make(*arguments)
    reference = fine_solution(a, L, bcs)
    for coarse, level in ((8, 0), (13, 0), (4, 2)):
        problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=coarse, level=level, variant=variant)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            l2, h1 = wems.relative_errors(problem.solve(), reference)
        warned = any("far off" in str(each.message) for each in caught)
        assert warned or max(l2, h1) < 0.1
        assert not warned or h1 > 0.01
        assert warned == (problem.solver.getConvergedReason() < 0)


def test_a_batch_warns_too_and_points_at_the_users_line():
    a, L, bcs, _ = gallery.flow("random", 1e-8, 64)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=4, level=0)
    with pytest.warns(RuntimeWarning, match=r"far off.*L2 .* %.*`tol`") as caught:
        problem.solve_many([L, L])
    assert caught[0].filename == __file__


# The errors of version 0.1.0, on grids that cut the mesh. One run on the skeleton is worse here.
@pytest.mark.long
@pytest.mark.parametrize(
    ("problem", "coarse", "level", "released"),
    [
        (lambda: standard("triangle", 61, 2), 16, 0, (2.57e-5, 2.47e-4)),
        (lambda: standard("quadrilateral", 96), 13, 0, (4.22e-5, 2.46e-4)),
        (lambda: gallery.flow("diagonal", 1e-8, 128)[:3], 13, 0, (9.94e-4, 4.11e-3)),
        (lambda: gallery.darcy(1e-7, 256)[:3], 4, 1, (6.01e-4, 6.57e-3)),
    ],
)
def test_a_fixed_level_is_no_less_accurate_than_it_was(problem, coarse, level, released):
    a, L, bcs = problem()
    u = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=coarse, level=level).solve()
    l2, h1 = wems.relative_errors(u, fine_solution(a, L, bcs))
    assert l2 < released[0]
    assert h1 < released[1]
