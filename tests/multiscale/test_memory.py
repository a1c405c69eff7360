"""The check that a build fits into the memory."""

import wems_dolfinx as wems
from wems_dolfinx.baselines import fine_solution
from wems_dolfinx.fem.system import FineSystem
from wems_dolfinx.linalg import memory
from wems_dolfinx.multiscale import coarse_solver
from wems_dolfinx.multiscale import memory as estimates

import numpy as np
import pytest
from dolfinx import fem

from helpers import COMM, box, dirichlet, field, gap, standard

GROUPS = {
    "v2": ("0::/job/task", "job", "memory.max", "anon"),
    "v1": ("5:cpu:/other\n4:memory:/job/task", "memory/job", "memory.limit_in_bytes", "total_rss"),
    "v1 in a container": ("4:memory:/docker/abc", "memory", "memory.limit_in_bytes", "total_rss"),
}


@pytest.mark.parametrize("name", GROUPS)
def test_a_control_group_limits_the_memory(name, tmp_path):
    listing, group, limit, used = GROUPS[name]
    files = {
        "proc/self/cgroup": listing,
        f"sys/fs/cgroup/{group}/{limit}": "5000",
        f"sys/fs/cgroup/{group}/memory.stat": f"cache 700\n{used} 1200",
    }
    for path, text in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text + "\n")
    assert memory.available(tmp_path) == 3800


def test_a_hopeless_problem_is_refused_before_its_assembly(monkeypatch):
    a, L, bcs = standard()

    def assemble(*_):
        pytest.fail("a matrix was assembled")

    for name in ("matrices", "_pattern"):
        monkeypatch.setattr(FineSystem, name, assemble)
    # With enough memory, both problems do get there.
    with pytest.raises(pytest.fail.Exception):
        wems.MultiscaleProblem(a, L, bcs=bcs).solve()
    with pytest.raises(pytest.fail.Exception):
        wems.TransientProblem(a, a, L, u0=0, dt=1).advance()
    if COMM.rank == 0:
        monkeypatch.setattr(memory, "available", lambda: 10_000)
    with pytest.raises(MemoryError, match=r"estimated memory.*lower `level`"):
        wems.MultiscaleProblem(a, L, bcs=bcs)
    with pytest.raises(MemoryError, match="estimated memory"):
        wems.TransientProblem(a, a, L, u0=0, dt=1)


def test_a_process_limit_is_set_against_that_process_alone(monkeypatch):
    a, L, bcs = standard(n=96)
    needs, tightest = [], memory.tightest
    monkeypatch.setattr(estimates, "tightest", lambda c, n: needs.append(n) or tightest(c, n))
    wems.MultiscaleProblem(a, L, bcs=bcs, keep_factors=True).solve()
    own = max(needs)
    monkeypatch.setattr(memory, "available_to_process", lambda: 1.01 * own)
    wems.MultiscaleProblem(a, L, bcs=bcs, keep_factors=True).solve()
    monkeypatch.setattr(
        memory, "available_to_process", lambda: own * (0.99 if COMM.rank == 0 else 2)
    )
    with pytest.raises(MemoryError, match="keep_factors=False"):
        wems.MultiscaleProblem(a, L, bcs=bcs, keep_factors=True).solve()


def test_cells_that_cease_to_be_congruent_are_checked_again(monkeypatch):
    V = box("quadrilateral", 96)
    k = field(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 1 + 0 * x[0])
    a, L = wems.convection_diffusion(V, diffusion=k, velocity=(1, 0), source=1)
    problem = wems.MultiscaleProblem(a, L, bcs=[dirichlet(V)], coarse=8)
    good = problem.solve().x.array.copy()
    k.interpolate(lambda x: 2 + np.sin(x[0] + 3 * x[1]))
    monkeypatch.setattr(memory, "available", lambda: 500_000)
    with pytest.raises(MemoryError, match="estimated memory"):
        problem.solve()
    assert np.array_equal(problem.u.x.array, good)


@pytest.mark.parametrize("converges", [True, False])
def test_coarse_factors_need_to_fit_only_once_the_iteration_has_failed(monkeypatch, converges):
    monkeypatch.setattr(coarse_solver, "_LARGE", (0, 0, 0))
    monkeypatch.setattr(estimates, "_coarse_factors", lambda *_: 1e18)
    a, L, bcs = standard("hexahedron", 12)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, engine="condensed")
    if converges:
        assert gap(problem.solve(), fine_solution(a, L, bcs)) < 1e-10
    else:
        monkeypatch.setitem(coarse_solver.MULTIGRID, "ksp_max_it", 1)
        monkeypatch.setitem(coarse_solver.MULTIGRID, "ksp_rtol", 1e-30)
        with pytest.raises(MemoryError, match="estimated memory"):
            problem.solve()
