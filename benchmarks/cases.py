"""The problems of the benchmarks, and how our solver is timed on them."""

from __future__ import annotations

import contextlib
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx import demo
from wems_dolfinx.paper import EXAMPLES, unit_box

import numpy as np
from basix.ufl import element
from dolfinx import fem, mesh

from jobs import peak_gib, warm_memory
from support import gallery, materials, mixtures, runs, solids

warnings.filterwarnings("ignore", "The forms are not stabilized")  # as in the paper
warnings.filterwarnings(
    "ignore", "The solution .* far off|The space is too poor"
)  # the tables say so


_EDDIES = {"mild eddies": (1e-2, 2), "eddies": (1e-5, 2), "solid eddies": (1e-5, 3)}
_SOLIDS: dict[str, Callable[[int], gallery.Case]] = {
    "duct": partial(solids.duct, 1),
    "quadratic duct": partial(solids.duct, 2),
    "layers": partial(solids.layers, 1e7),
    "anisotropy": partial(solids.anisotropy, 1e6),
    "slanted anisotropy": partial(solids.anisotropy, 1e6, axis=(1, 2, 3)),
}
_MIXTURES: dict[str, Callable[[int], mixtures.Mixture]] = {
    "broken eddies": partial(mixtures.broken_eddies, 2),
    "solid broken eddies": partial(mixtures.broken_eddies, 3),
    "stiff chain": partial(mixtures.stiff_chain, 2),
    "solid stiff chain": partial(mixtures.stiff_chain, 3),
}
_MATERIALS = {"two materials": 2, "two solid materials": 3}


class OnSubmeshes(list):
    """Rows of bilinear forms, with their entity maps."""

    def __init__(self, rows: list, entity_maps: list) -> None:
        super().__init__(rows)
        self.entity_maps = entity_maps


def maps_of(a: Any) -> list | None:
    """Return the entity maps that go with a bilinear form of `forms`."""
    return a.entity_maps if isinstance(a, OnSubmeshes) else None


def forms(name: str, fine: int) -> tuple[Any, Any, list]:
    """Return (a, L, bcs) of one of the paper's examples, or of a problem that is named here."""
    if name in _EDDIES:
        return gallery.flow("random", _EDDIES[name][0], fine, _EDDIES[name][1])[:3]
    if name in _SOLIDS:
        return _SOLIDS[name](fine)[:3]
    if name in _MIXTURES:
        return _MIXTURES[name](fine)[1:]
    if name in _MATERIALS:
        found = materials.two_materials(_MATERIALS[name], fine)
        return OnSubmeshes(found.a, found.maps), found.L, found.bcs
    if name == "cylinder":
        return gallery.cylinder(1 / fine)[:3]
    if name == "pressure":
        return gallery.darcy(1e3, fine)[:3]
    if name == "age":  # the time since the water has entered
        V, transport = runs.aquifer(fine)
        inlet = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
        return *wems.convection_diffusion(V, **transport, source=0.25), [inlet]
    if name == "hemker":
        from hemker import channel, hemker

        # gmsh takes a minute for a million nodes, so the jobs share its mesh.
        if not (path := Path(tempfile.gettempdir(), f"wems_hemker_{fine}.npz")).exists():
            geometry = channel(fine).geometry
            with demo.output(path) as draft:
                np.savez(draft, cells=geometry.dofmaps[0].astype(np.int64), x=geometry.x[:, :2])
        saved, triangle = np.load(path), element("P", "triangle", 1, shape=(2,))
        return hemker(mesh.create_mesh(MPI.COMM_WORLD, saved["cells"], triangle, saved["x"]), 1e-4)
    V, bcs = unit_box(EXAMPLES[name].dimension, fine)
    return *EXAMPLES[name].forms(V), bcs


def clock[T](task: Callable[[], T]) -> tuple[T, float]:
    """Return a task's result, and the seconds until the last rank has finished."""
    if MPI.COMM_WORLD.rank < 2:  # jobs on more ranks are only counted, and would fill the memory
        warm_memory()
    MPI.COMM_WORLD.Barrier()
    started = time.perf_counter()
    result = task()
    return result, MPI.COMM_WORLD.allreduce(time.perf_counter() - started, MPI.MAX)


@contextlib.contextmanager
def as_if_large() -> Iterator[None]:
    """Let a tiny mesh load the kernels that a large one does, the vectorized ones too."""
    with contextlib.ExitStack() as patches:
        for limit in "fem.vectorized._LEAST_WORK", "solver.direct_first._MOST_DOFS":
            with contextlib.suppress(AttributeError):  # `against.py` runs commits that lack it
                patches.enter_context(mock.patch(f"wems_dolfinx.{limit}", 0))
        yield


@as_if_large()
def warm_up(name: str) -> None:
    """Load the compiled forms and kernels, on a tiny mesh."""
    a, L, bcs = forms(name, 8)
    for coarse in (None, 2):
        problem = wems.MultiscaleProblem(
            a, L, bcs=bcs, coarse=coarse, level=0, entity_maps=maps_of(a)
        )
        problem.solve(rtol=0.1)
    problem.estimate_error()


def timed_solve(
    a: Any, L: Any, bcs: list, options: dict[str, Any]
) -> tuple[wems.MultiscaleProblem, dict[str, Any]]:
    """Time the whole job, from the forms to the solution. `options` may hold `rtol`."""

    def solve() -> wems.MultiscaleProblem:
        arguments = {key: value for key, value in options.items() if key != "rtol"}
        problem = wems.MultiscaleProblem(a, L, bcs=bcs, entity_maps=maps_of(a), **arguments)
        problem.solve(options.get("rtol"))
        return problem

    problem, seconds = clock(solve)
    report = problem.report
    sizes = {"unknowns": report.fine_dimension, "dimension": report.coarse_dimension}
    return problem, {"seconds": seconds, "peak": peak_gib(), "stages": dict(report.times)} | sizes


def solve_once(name: str, fine: int, options: dict[str, Any]) -> dict[str, Any]:
    """Return the time and memory of one job."""
    warm_up(name)
    return timed_solve(*forms(name, fine), options)[1]
