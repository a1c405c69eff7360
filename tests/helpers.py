"""Small problems, and comparisons with what DOLFINx computes."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx.baselines import fine_solution

import numpy as np
import pytest
import ufl
from dolfinx import fem, graph, mesh

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]
CELLS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
SOLIDS = {"prism": 3}  # DOLFINx has no integrals over their facets
# On several ranks, the last digits of MUMPS depend on the order in which its messages arrive.
REPEATABLE = {"ksp_type": "preonly", "pc_type": "redundant", "redundant_pc_type": "lu"}
both_engines = pytest.mark.parametrize("engine", ["condensed", "submesh"])
both_variants = pytest.mark.parametrize("variant", ["paper", "default"])
first_engines = pytest.mark.parametrize("engine", ["condensed", "incomplete"])
WAYS = {
    "paper": {"variant": "paper"},
    "default": {"variant": "default"},
    "incomplete": {"engine": "incomplete"},
}
every_way = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)


def _all_on_rank_0(comm, parts, cells, ghosting):
    return graph.adjacencylist(np.zeros((cells.num_nodes, 1), np.int32))._cpp_object


def box(cell, n, degree=1, comm=COMM):
    """Return a Lagrange space on the unit interval, square or cube."""
    d = (CELLS | SOLIDS)[cell]
    counts = [n] * d if isinstance(n, int) else n
    if counts == [1]:  # ParMETIS refuses a single cell
        split = mesh.create_cell_partitioner(_all_on_rank_0, mesh.GhostMode.none, 2)
        domain = mesh.create_unit_interval(comm, 1, partitioner=split)
    elif d == 1:
        domain = mesh.create_unit_interval(comm, *counts)
    else:
        create = mesh.create_unit_square if d == 2 else mesh.create_unit_cube
        domain = create(comm, *counts, getattr(mesh.CellType, cell))
    return fem.functionspace(domain, ("Lagrange", degree))


def dirichlet(V, value=0.0, where=lambda x: np.full(x.shape[1], True)):
    """Return Dirichlet data, a number, Constant or callable, on a part of the boundary."""
    dim = V.mesh.topology.dim - 1
    dofs = fem.locate_dofs_topological(V, dim, mesh.locate_entities_boundary(V.mesh, dim, where))
    if callable(value) and not isinstance(value, ufl.core.expr.Expr):
        value = field(V, value)
    if isinstance(value, fem.Function):
        return fem.dirichletbc(value, dofs)
    return fem.dirichletbc(value, dofs, V)


def field(V, formula):
    function = fem.Function(V)
    function.interpolate(formula)
    return function


def swirl(V):
    """Return a smooth velocity without symmetry."""
    x, d = ufl.SpatialCoordinate(V.mesh), V.mesh.geometry.dim
    return ufl.as_vector([0.3 + ufl.sin(5 * x[(i + 1) % d] + i) for i in range(d)])


def standard(cell="quadrilateral", n=24, degree=1, comm=COMM, **changes):
    """Return (a, L, bcs) of a small problem with Dirichlet data that are not zero."""
    V = box(cell, n, degree, comm)
    data = {"diffusion": 0.05, "velocity": swirl(V), "source": 1.0} | changes
    return *wems.convection_diffusion(V, **data), [dirichlet(V, lambda x: np.cos(3 * x[0]) + x[1])]


def space(form):
    return form.arguments()[0].ufl_function_space()


def gap(u, reference):
    """Return the largest difference at a dof, relative to the largest value."""
    comm = reference.function_space.mesh.comm
    sizes = (np.abs(x).max(initial=0.0) for x in (u.x.array - reference.x.array, reference.x.array))
    difference, size = (np.max(comm.allgather(x)) for x in sizes)
    return difference / size


def assert_reaches_fine(a, L, bcs, **options):
    """Check `solve(rtol)` against `LinearProblem`; return the H1 error of the plain solve."""
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, **options)
    reference = fine_solution(a, L, bcs)
    error = wems.relative_errors(problem.solve(), reference).h1
    assert gap(problem.solve(rtol=1e-10), reference) < 1e-7
    return error


def require_gmsh():
    try:
        importlib.import_module("gmsh")
    except (ImportError, OSError):
        pytest.skip("needs gmsh and its system libraries")


def launch(*arguments, ranks=0, **options):
    """Start Python, under mpirun if `ranks`, with the output piped."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks else []
    environment = os.environ | {"PYTHONPATH": f"{ROOT}:{ROOT / 'benchmarks'}:{ROOT / 'tests'}"}
    environment["PATH"] = f"{Path(sys.executable).parent}:{environment['PATH']}"
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        env=environment | options.pop("env", {}),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **options,
    )


def finish(process, timeout=240):
    """Return a process's exit code and output."""
    try:
        output = process.communicate(timeout=timeout)[0]
    finally:
        process.terminate()
    return process.returncode, output
