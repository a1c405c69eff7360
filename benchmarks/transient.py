"""Whole runs in time, beside the fastest loops on the fine mesh."""

from __future__ import annotations

import hashlib
import itertools
import subprocess
import sys
import tempfile
import time
from collections.abc import Container, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from wems_dolfinx import demo

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy.spatial import KDTree

import peers
from cases import as_if_large
from jobs import job, peak_gib, table, warm_memory
from support import runs

# The function of `runs`, and its cells along an axis.
CASES = {
    "A pulse through eddies, 1024^2, 1000 steps": ("pulse", 1024),
    "Example 1 (2, 24) from rest, 1024^2, 1000 steps": ("from_rest", 1024),
    "A tracer in a Darcy flow, 446^2, 300 steps": ("tracer", 446),
    "A pulse in Example 5 (1, 4 pi), 64^3, 1000 steps": ("pulse_3d", 64),
    "A reversing velocity, 512^2, 200 steps": ("reversing", 512),
    "A moving source, 512^2, 200 steps": ("moving_source", 512),
}
BRIEF = {
    "A pulsed source in random eddies, 768^2, 1000 steps": ("pulsed_source", 768),
    "A pulse through eddies, 512^2, 1000 steps": ("pulse", 512),
    "A tracer in a Darcy flow, 446^2, 300 steps": ("tracer", 446),
    "A pulse in Example 5 (1, 4 pi), 48^3, 1000 steps": ("pulse_3d", 48),
    "A reversing velocity, 128^2, 200 steps": ("reversing", 128),
}
_MUMPS = peers.MUMPS | peers.BEST_MUMPS
DIRECT = {
    "MUMPS": _MUMPS,
    "MUMPS, single": _MUMPS | {"pc_precision": "single"},
    "PETSc LU": peers.PETSC_LU,
}
KRYLOV = {
    "BiCGStab + ILU": peers.KRYLOV["BiCGStab + ILU(0)"],
    "GMRES + GAMG": peers.KRYLOV["GMRES + GAMG, ILU"],
}
if PETSc.Sys.hasExternalPackage("hypre"):
    KRYLOV["GMRES + BoomerAMG"] = peers.KRYLOV["GMRES + BoomerAMG, lean"]
_LEADERS = "PETSc LU", "BiCGStab + ILU"  # one of these is the fastest peer in each run
_LONGEST = 120  # seconds for the job of a direct solver
SAMPLE = 16  # the steps from which the time of a direct solver's loop is worked out


def marks(steps: int) -> list[int]:
    """Return the steps after which errors are measured."""
    return sorted({1, 3, 10, 30, *range(steps // 10, steps + 1, steps // 10)})


def marked(fields: Iterable[fem.Function], steps: int) -> Iterator[fem.Function]:
    """Yield the fields of the marked steps."""
    return (u for step, u in enumerate(fields, 1) if step in marks(steps))


def reference(name: str, cells: int) -> str:
    """Return the file with the fine fields of the marked steps, which the jobs share."""
    digest = hashlib.sha256(Path(runs.__file__).read_bytes()).hexdigest()[:8]
    if not (path := Path(tempfile.gettempdir(), f"wems_{name}_{cells}_{digest}.npy")).exists():
        run = getattr(runs, name)(cells)
        iterate = run.varying or run.space.mesh.topology.dim == 3
        options = KRYLOV["BiCGStab + ILU"] | {"ksp_rtol": 1e-10} if iterate else peers.PETSC_LU
        fields = [u.x.array.copy() for u in marked(runs.fine_steps(run, options), run.steps)]
        with demo.output(path) as draft:
            np.save(draft, fields)
    return str(path)


def timed(
    run: runs.Run,
    fields: Iterator[np.ndarray],
    exact: str,
    limits: tuple[float, float] = (np.inf, np.inf),
) -> dict[str, Any]:
    """Return the seconds for the marked fields, and their errors relative to the largest so far.

    A run is given up, without seconds, once it has passed the limit for the seconds or for the
    error, or its pace shows that it will take twice the former.
    """
    V = run.space
    mass = fem.assemble_matrix(fem.form(ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx))
    product, errors, seconds, setup, size = mass.to_scipy(), [], 0.0, 0.0, 0.0
    warm_memory()
    for step, wanted in zip(marks(run.steps), np.load(exact, "r"), strict=True):
        started = time.perf_counter()
        u = next(fields)
        seconds += time.perf_counter() - started
        size = max(size, np.sqrt(wanted @ (product @ wanted)))
        errors.append(np.sqrt((u - wanted) @ (product @ (u - wanted))) / size)
        setup = seconds if step == 30 else setup
        pace = (seconds - setup) / (step - 30) if step > 30 else 0.0
        slow = step < run.steps and (seconds > limits[0] or pace * run.steps > 2 * limits[0])
        if slow or errors[-1] > limits[1]:
            return {"seconds": None, "slow": slow}
    return {"seconds": seconds, "error": max(errors), "late": max(errors[-10:]), "peak": peak_gib()}


def ours(name: str, cells: int, exact: str, whole: bool) -> dict[str, Any]:
    """Time our solver from the forms on: with one call of `advance`, or one for each mark."""
    with as_if_large():
        getattr(runs, name)(8).problem().advance(6)
    run, fields = getattr(runs, name)(cells), []
    stops = [0, run.steps] if whole else [0, *marks(run.steps)]

    def update(t: float) -> None:
        if round(t / run.dt) - 1 in marks(run.steps):
            fields.append(problem.solution().x.array.copy())
        if run.update is not None:
            run.update(t)

    warm_memory()
    started = time.perf_counter()
    problem = run.problem(update=update)
    for done, step in itertools.pairwise(stops):
        problem.advance(step - done)
    fields.append(problem.solution().x.array)
    result: dict[str, Any] = {
        "seconds": time.perf_counter() - started,
        "fine steps": problem.report.fine_steps,
    }
    result["engine"] = problem.report.engine
    return timed(run, iter(fields), exact) | result | {"stages": problem.report.times}


def warmed(name: str, cells: int) -> runs.Run:
    """Return a run whose fine loop has been compiled."""
    small, run = (replace(getattr(runs, name)(n), jit_options=peers.TUNED_C) for n in (8, cells))
    next(runs.fine_steps(small))
    return run


def direct(name: str, cells: int, options: dict[str, Any]) -> dict[str, Any]:
    """Time a loop with kept factors. Its steps all cost the same, so a sample stands for them."""
    peers.flush_subnormals()
    run = warmed(name, cells)
    run.scheme, run.dt = "euler", run.dt / 1.5 if run.scheme == "bdf2" else run.dt
    if run.space.mesh.topology.dim == 3:
        options = options | {"mat_mumps_icntl_7": peers.ORDERINGS["METIS"]}
    warm_memory()
    clock = [time.perf_counter()]  # with BDF2's matrix from the start, one factorization serves
    clock += [time.perf_counter() for _ in itertools.islice(runs.fine_steps(run, options), SAMPLE)]
    seconds = np.diff(clock)
    return {"seconds": seconds[0] + np.median(seconds[1:]) * (run.steps - 1), "error": None}


def krylov(name: str, cells: int, options: dict[str, Any], exact: str, limits: Any) -> dict:
    """Time a loop with a warm-started iteration."""
    run = warmed(name, cells)
    fields = (u.x.array for u in marked(runs.fine_steps(run, options), run.steps))
    return timed(run, fields, exact, limits)


def halved(name: str, cells: int, options: dict[str, Any], exact: str) -> dict[str, Any]:
    """Time plain steps on a mesh of half the resolution; their error is against the fine ones."""
    run, fine = warmed(name, cells // 2), getattr(runs, name)(cells)
    warm_memory()
    started = time.perf_counter()
    fields = [u.x.array.copy() for u in marked(runs.fine_steps(run, options), run.steps)]
    seconds = time.perf_counter() - started
    # A fine dof is the mean of the nearest coarse ones: exactly so on quadrilaterals and
    # hexahedra, and to second order on triangles.
    tree = KDTree(run.space.tabulate_dof_coordinates())
    distances, nearest = tree.query(
        fine.space.tabulate_dof_coordinates(), 2**fine.space.mesh.geometry.dim
    )
    weights = distances < distances[:, :1] + 1e-9
    refined = ((u[nearest] * weights).sum(axis=1) / weights.sum(axis=1) for u in fields)
    # The first steps are left out: their thin layers say little about the run.
    return {"seconds": seconds, "error": timed(fine, refined, exact)["late"]}


def race(
    case: tuple[str, int], exact: str, own: dict[str, Any], names: Container[str]
) -> dict[str, dict]:
    """Return the result of each named peer. It has no seconds if it was given up."""
    results: dict[str, dict] = {}
    solid, changing = case[0] == "pulse_3d", case[0] == "reversing"
    for name, options in DIRECT.items():
        is_hopeless = name == "PETSc LU" and (solid or changing)  # its factorizations dominate
        if name in names and not is_hopeless:
            try:  # a job takes a few steps only, so one that outlasts a whole run has lost
                limit = min(
                    (each["seconds"] or np.inf for each in results.values()), default=np.inf
                )
                results[name] = job(direct, *case, options, timeout=min(limit + 30, _LONGEST))
            except subprocess.TimeoutExpired:
                results[name] = {"seconds": None}
    # In 3-D our own ILU gains from this ordering, so the peer may try it too.
    rcm = KRYLOV["BiCGStab + ILU"] | {"pc_factor_mat_ordering_type": "rcm"}
    reordered = [("BiCGStab + ILU", rcm)] * solid
    for name, options in (*KRYLOV.items(), *reordered):
        if name not in names:
            continue
        best = min((each["seconds"] or np.inf for each in results.values()), default=np.inf)
        limits = best, 2 * own["error"]
        for rtol in own["error"] * 0.1 ** np.arange(5):  # the loosest one that has our error
            result = job(krylov, *case, options | {"ksp_rtol": rtol}, exact, limits)
            print(name, rtol, result, file=sys.stderr, flush=True)
            if result["seconds"] or result["slow"]:
                break
        results[name] = min(results.get(name, result), result, key=lambda r: r["seconds"] or np.inf)
    return results


def _fastest(results: dict[str, dict]) -> str:
    return min(results, key=lambda name: results[name]["seconds"] or np.inf)


def transient(output: Path) -> str:
    """Five runs of `TransientProblem`, beside the leading peers."""
    rows = []
    for label, case in BRIEF.items():
        exact = job(reference, *case)
        own = job(ours, *case, exact, True)
        is_kept = case[0] not in ("pulse_3d", "reversing")  # whether MUMPS is worth keeping
        results = race(case, exact, own, (*_LEADERS, *["MUMPS"] * is_kept))
        best = _fastest(results)
        seconds = results[best]["seconds"]
        row = [label, own["engine"], own["seconds"], f"{own['error']:.0e}", best, seconds]
        kept = results["MUMPS"]["seconds"] if is_kept else None
        rows.append([*row, own["seconds"] / seconds, kept and own["seconds"] / kept])
    header = ["run", "our engine", "ours, s", "our error", "fastest peer", "its s", "ours / peer"]
    return table([*header, "ours / kept MUMPS"], rows)


def compare(label: str) -> tuple[list, dict[str, Any]]:
    """Return the rows of one case, and our result."""
    case = CASES[label]
    exact = job(reference, *case)
    own = job(ours, *case, exact, True)
    if own["fine steps"] < 200:  # otherwise the length of the run does not matter
        own["in parts"] = job(ours, *case, exact, False)["seconds"]
    results = race(case, exact, own, DIRECT | KRYLOV)
    best = _fastest(results)
    options = (
        KRYLOV["BiCGStab + ILU"] | {"ksp_rtol": 1e-6} if best in KRYLOV else DIRECT["PETSc LU"]
    )
    half = job(halved, *case, options, exact)

    def cell(result: dict[str, Any] | None) -> str:
        if result is None or result["seconds"] is None:
            return "slower" if result else ""
        return f"{result['seconds']:.3g}" + (f" ({result['error']:.0e})" if result["error"] else "")

    times = (cell(results.get(name)) for name in (*DIRECT, *KRYLOV))
    row = [label, cell(own), *times, results[best]["seconds"] / own["seconds"], cell(half)]
    print(row, own, file=sys.stderr, flush=True)
    return row, own


def stepping(output: Path) -> str:
    """Seconds for a whole run (largest L2 error), at the default `tol`."""
    rows, own = zip(*map(compare, CASES), strict=True)
    header = ["run", "ours", *DIRECT, *KRYLOV, "fastest peer / ours", "half the resolution"]
    keys = "engine", "fine steps", "peak", "in parts"
    details = ([label, *map(each.get, keys)] for label, each in zip(CASES, own, strict=True))
    names = ["run", "our engine", "steps with fine work", "peak GiB", "s, in 13 or 14 calls"]
    return f"{table(header, rows)}\n\n{table(names, details)}"
