"""One steady solve by us and by the peers, each in a process of its own."""

from __future__ import annotations

import math
import signal
import subprocess
import tempfile
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import mpi4py.MPI  # noqa: F401 - the binary DOLFINx needs it first
from wems_dolfinx.fem.blocks import flattened

import ufl
from dolfinx import fem
from dolfinx.fem.petsc import apply_lifting, assemble_matrix, assemble_vector, set_bc
from petsc4py import PETSc
from scipy import sparse

import peers
import referee
from cases import clock, forms, maps_of, timed_solve, warm_up
from jobs import fastest, job, peak_gib

OURS = "wems_dolfinx"
EXACT = 1e-9  # the error to which a peer is timed
ROUGH = 1e-3  # and that of a second column
_SLACK = 1.25  # a peer's solve is given up once it takes this much longer than the best so far
_REPEATED = 8  # seconds; a shorter job of ours runs three times against the leading peer


class Case(NamedTuple):
    """The arguments of `forms`, the dimension, the reference's peer, and the groups of species."""

    name: str
    fine: int
    dimension: int = 2
    reference: str = "MUMPS"
    groups: tuple[str, ...] = ()


def assemble(name: str, fine: int, folder: str) -> dict[str, Any]:
    """Time DOLFINx's assembly, which all peers share, and save the system if there is a folder."""

    def assembled(a: Any, L: Any, bcs: list) -> tuple:
        is_list = isinstance(a, list)
        a, L = fem.form([a, L], jit_options=peers.TUNED_C, entity_maps=maps_of(a))
        matrix = assemble_matrix(a, bcs)
        matrix.assemble()
        load = assemble_vector(L, kind="mpi" if is_list else None)
        by_space = fem.bcs_by_block(fem.extract_function_spaces(L), bcs) if is_list else [bcs]
        apply_lifting(load, a if is_list else [a], by_space)
        set_bc(load, by_space if is_list else bcs)
        return matrix, load

    assembled(*forms(name, 8))
    a, L, bcs = forms(name, fine)
    (matrix, load), seconds = clock(partial(assembled, a, L, bcs))
    result = {"seconds": seconds, "peak": peak_gib()}
    if not folder:
        return result
    blocks = []
    for form in flattened(L):
        (v,) = form.arguments()
        u = ufl.TrialFunction(v.ufl_function_space())
        laplace = fem.form(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
        blocks.append(sparse.csr_array(fem.assemble_matrix(laplace).to_scipy()))
    referee.save(folder, matrix, load, sparse.block_diag(blocks, "csr"))
    return result


def ours(name: str, fine: int, folder: str) -> dict[str, Any]:
    """Time our solver, and measure its error."""
    warm_up(name)
    problem, result = timed_solve(*forms(name, fine), {})
    error = referee.Referee(folder).error(problem.x.array)
    return result | {"error": error, "history": [(result["seconds"], error)]}


def _peer(
    folder: str, options: peers.Options | None, patience: float, target: float = EXACT
) -> dict[str, Any]:
    """Return a peer's result without the assembly. If it has no seconds, it has a verdict."""
    try:
        result = job(referee.attempt, folder, options, target, patience)
    except subprocess.CalledProcessError as error:
        if error.returncode > 0:  # a fault of the benchmark; a signal is the peer's own end
            raise
        verdict = "slower" if error.returncode == -signal.SIGALRM else "crashes"
        return {"seconds": math.inf, "rough": math.inf, "verdict": verdict, "history": []}
    history = result["history"]
    seconds, rough = (
        next((s for s, error in history if error <= each), math.inf) for each in (target, ROUGH)
    )
    was_going = bool(history) and history[-1][0] > patience
    verdict = "slower" if was_going else "fails"
    return result | {"seconds": seconds, "rough": rough, "verdict": verdict}


def race(
    case: Case, chosen: Sequence[str] | None = None, repeated: bool = False
) -> dict[str, dict]:
    """Return the best result of our solver and of some peers, by default all, the fastest first.

    If `repeated`, we and the leading peer get the best of three runs, unless ours is long.
    """
    options = peers.of_one_solve(case.dimension, case.groups)
    if not PETSc.Sys.hasExternalPackage("hypre"):
        options = {label: each for label, each in options.items() if "BoomerAMG" not in label}
    chosen = [label for label in chosen or () if label in options]
    with tempfile.TemporaryDirectory() as folder:
        assembly = job(assemble, case.name, case.fine, folder)
        job(referee.find_reference, folder, options.get(case.reference, options["MUMPS"]))
        calls = {OURS: partial(job, ours, case.name, case.fine, folder)}
        own = calls[OURS]()
        target = max(EXACT, 10 * own["error"])  # where rounding stops us, it stops a peer too
        patience = 6 * own["seconds"]
        results = {}
        for label in chosen or options:
            calls[label] = partial(_peer, folder, options[label], patience, target)
            results[label] = calls[label]()
            patience = min(patience, _SLACK * results[label]["seconds"])
        best = min(results, key=lambda label: results[label]["seconds"])
        finalists = {label: calls[label] for label in (OURS, best)}
        finalists["assembly"] = partial(job, assemble, case.name, case.fine, "")
        results |= {OURS: own, "assembly": assembly}
        repeats = 2 * (repeated and own["seconds"] < _REPEATED)
        results = fastest(finalists, repeats, math.inf, results)
        assembly = results.pop("assembly")
        own = results.pop(OURS)
        results = dict(sorted(results.items(), key=lambda pair: pair[1]["seconds"]))
    for result in results.values():
        result["seconds"] += assembly["seconds"]
        result["rough"] += assembly["seconds"]
        result["curve"] = [(assembly["seconds"] + s, error) for s, error in result["history"]]
        result["peak"] = assembly["peak"] + result.get("added", math.nan)
    return {OURS: own, **results}
