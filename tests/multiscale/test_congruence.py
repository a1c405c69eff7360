"""Congruent coarse cells share their factors, and nothing else changes."""

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx.baselines import fine_solution

import numpy as np
import pytest
import ufl
from dolfinx import fem

from helpers import COMM, box, dirichlet, field, gap
from support.inside import algorithm_of

pytestmark = pytest.mark.checked


def periodic(cell, n, comm=COMM):
    """Return a flow with 3 periods along each axis, and a diffusion that may be changed."""
    V = box(cell, n, comm=comm)
    x, d = 6 * ufl.pi * ufl.SpatialCoordinate(V.mesh), V.mesh.geometry.dim
    k = field(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 0.02 + 0 * x[0])
    b = ufl.as_vector([ufl.sin(x[(i + 1) % d]) for i in range(d)])
    return *wems.convection_diffusion(V, diffusion=k, velocity=b, source=1.0), [dirichlet(V)], k


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The solution .* far off")
@pytest.mark.parametrize(
    ("keep", "variant"), [(True, "default"), (False, "default"), (True, "paper")]
)
@pytest.mark.parametrize(("cell", "n", "coarse"), [("triangle", 60, 12), ("hexahedron", 18, 6)])
def test_shared_factors_give_the_result_of_separate_ones(
    monkeypatch, cell, n, coarse, keep, variant
):
    a, L, bcs, _ = periodic(cell, n)
    options = {"bcs": bcs, "coarse": coarse, "level": 0, "keep_factors": keep, "variant": variant}
    shared, separate = (wems.MultiscaleProblem(a, L, **options) for _ in range(2))
    singly, batch = shared.solve(), shared.solve_many([L] * 3)
    monkeypatch.setattr("wems_dolfinx.multiscale.condensed.congruence._ENTRY_TOLERANCE", -1.0)
    assert max(gap(u, separate.solve()) for u in (singly, batch[2])) < 1e-9
    assert shared.report.cell_kinds < 0.8 * separate.report.cell_kinds


@pytest.mark.long
def test_the_kinds_are_counted_and_follow_a_change():
    a, L, bcs, k = periodic("quadrilateral", 60, MPI.COMM_SELF)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=12)
    # A period has 4 by 4 cells.
    changes = [(None, 0.0, 16), (1.5, 1e-9, 17), (5.5, 1.0, 17), (None, 0.0, 16)]
    for center, amount, kinds in changes:
        spot = lambda x, c=center: (np.abs(12 * x[:2] - (c or -9)) < 0.15).all(axis=0)  # noqa: E731
        k.interpolate(lambda x, amount=amount, spot=spot: 0.02 + amount * spot(x))
        assert gap(problem.solve(), wems.MultiscaleProblem(a, L, bcs=bcs, coarse=12).solve()) < 1e-9
        assert gap(problem.solve(rtol=1e-11), fine_solution(a, L, bcs)) < 1e-9
        assert problem.report.cell_kinds == kinds


@pytest.mark.parametrize(
    "held",
    [
        lambda x: x[0] > -1,
        lambda x: (x[0] < 1e-9) | (x[1] > 1 - 1e-9) & (x[0] < 0.6),  # ends within a coarse cell
    ],
    ids=["all walls", "some walls"],
)
def test_cells_at_walls_and_between_ranks_join_the_kind_of_the_others(monkeypatch, held):
    V = box("triangle", 48)
    a, L = wems.convection_diffusion(V, diffusion=0.02, velocity=(1.0, 0.3), source=1.0)
    bcs = [dirichlet(V, lambda x: 1 + x[0] * x[1], held)]
    shared, separate = (wems.MultiscaleProblem(a, L, bcs=bcs, coarse=12, level=1) for _ in range(2))
    shared.solve()
    monkeypatch.setattr("wems_dolfinx.multiscale.condensed.congruence._ENTRY_TOLERANCE", -1.0)
    assert gap(shared.u, separate.solve()) < 1e-9
    assert gap(shared.solve(rtol=1e-11), fine_solution(a, L, bcs)) < 1e-9
    assert shared.report.cell_kinds < separate.report.cell_kinds / 4
    if held(np.array([1.0, 0.0])):
        assert shared.report.cell_kinds <= COMM.size


def test_a_lens_keeps_its_level_although_its_cells_differ_in_the_last_digits():
    V = box("triangle", 96)

    def lens(x):
        noise = 1 + 4e-13 * np.sin(1e3 * x[0] + 377 * x[1] ** 2)
        return np.where((np.abs(x[:2] - 0.5) < 0.34).all(axis=0), 1e7, 1.0) * noise

    k = field(fem.functionspace(V.mesh, ("DG", 0)), lens)
    a, L = wems.convection_diffusion(V, diffusion=k, velocity=(0, 0), source=0.0)
    problem = wems.MultiscaleProblem(a, L, bcs=[dirichlet(V, 1.0)], coarse=12, level=2)
    # The exact solution is 1; the fine solver's own rounding errors are 5e-8. Perturbed row
    # sums would make that 1e-5.
    assert gap(problem.solve(), field(V, lambda x: 1 + 0 * x[0])) < 1e-6
    assert problem.report.cell_kinds < 72


def test_congruent_neighborhoods_share_a_basis_as_good_as_their_own(monkeypatch):
    a, L, bcs, _ = periodic("triangle", 60)
    shared, own = (wems.MultiscaleProblem(a, L, bcs=bcs, coarse=12, tol=1e-3) for _ in range(2))
    shared.solve()
    monkeypatch.setattr("wems_dolfinx.multiscale.modes._ALIKE", -1.0)
    assert gap(shared.u, own.solve()) < 1e-9
    bases = (algorithm_of(each).space.basis.blocks.values() for each in (shared, own))
    few, many = (COMM.allreduce(len(set(map(id, blocks)))) for blocks in bases)
    assert few < many
