"""The solution does not depend on the number of ranks."""

import wems_dolfinx as wems
from mpi4py import MPI

import numpy as np
import pytest
from scipy.spatial import KDTree

from helpers import COMM, both_engines, finish, launch, standard
from support.inside import algorithm_of


@both_engines
@pytest.mark.parametrize(
    ("cell", "n", "degree", "coarse"),
    [
        ("quadrilateral", 24, 1, 4),
        ("triangle", 15, 2, (4, 3)),
        ("tetrahedron", 8, 1, 2),
        ("quadrilateral", 12, 1, 1),  # 4 neighborhoods
        ("interval", 2, 2, 1),  # ranks without a cell
    ],
)
def test_all_ranks_together_get_what_one_gets(engine, cell, n, degree, coarse):
    solutions = []
    for comm in (COMM, MPI.COMM_SELF):
        a, L, bcs = standard(cell, n, degree, comm)
        problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=coarse, level=0, engine=engine)
        solutions.append(problem.solve())
    shared, alone = (u.function_space.tabulate_dof_coordinates() for u in solutions)
    expected = solutions[1].x.array[KDTree(alone).query(shared)[1]]
    assert np.abs(solutions[0].x.array - expected).max(initial=0.0) < 1e-8


@pytest.mark.parametrize(("cell", "n"), [("triangle", 45), ("hexahedron", 9), ("interval", 2)])
def test_the_chosen_grid_and_the_modes_do_not_depend_on_the_ranks(cell, n):
    found = []
    for comm in (COMM, MPI.COMM_SELF):
        a, L, bcs = standard(cell, n, comm=comm, diffusion=1e-4)
        problem = wems.MultiscaleProblem(a, L, bcs=bcs, engine="condensed")
        peak = max(comm.allgather(problem.solve().x.array.max(initial=0)))
        found.append((*problem.report.coarse_cells, problem.report.coarse_dimension, peak))
    assert found[0] == pytest.approx(found[1], rel=1e-8)


def test_rows_basis_and_coarse_matrix_are_spread():
    a, L, bcs = standard(n=96)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=24, level=0)
    problem.solve()
    method, report = algorithm_of(problem), problem.report
    assert len(method.system.cover.neighborhoods) < 1.4 * report.neighborhoods / COMM.size
    assert method.coarse().matrix.getLocalSize()[0] < 1.5 * report.coarse_dimension / COMM.size
    assert method.system.overlap.dof_count < 1.7 * report.fine_dimension / COMM.size


@pytest.mark.serial
@pytest.mark.parametrize(
    ("ranks", "selection", "count"),
    [
        (2, "not (submesh and (tetra or 24))", 12),
        (8, "interval or 12-1-1 or spread", 6),
    ],
)
@pytest.mark.slow
def test_on_more_ranks(ranks, selection, count):
    code, output = finish(launch("-m", "pytest", __file__, "-k", selection, ranks=ranks))
    assert code == 0, output
    assert output.count(f"{count} passed") == ranks
