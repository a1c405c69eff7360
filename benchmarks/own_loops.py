"""A user's own time loop and Newton's method, beside hand-tuned ones."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import wems_dolfinx as wems

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import (
    NonlinearProblem,
    apply_lifting,
    assemble_matrix,
    assemble_vector,
    set_bc,
)

import peers
from cases import as_if_large, clock
from jobs import job, table
from support import loops
from support.runs import new_ksp

# The arguments of `stirred`, and the steps.
CASES: dict[str, tuple[tuple, int]] = {
    "Fixed operator, 131,000 unknowns in 2-D, 200 steps": ((2, 361), 200),
    "The same, 50 steps": ((2, 361), 50),
    "The same, 200 steps at a Courant number of 5": ((2, 361, False, 5.0), 200),
    "Fixed operator, 47,000 on tetrahedra, 100 steps": ((3, 35), 100),
    "Changing velocity, 131,000 in 2-D, 100 steps": ((2, 361, True), 100),
    "Changing velocity, 47,000 on tetrahedra, 50 steps": ((3, 35, True), 50),
    "Changing velocity, 5,000 in 2-D, 200 steps": ((2, 70, True), 200),
}
_ILU = peers.KRYLOV["BiCGStab + ILU(0)"]
_TOL = 1e-3
Solve = Callable[[], fem.Function]


def tuned(loop: loops.Loop, options: peers.Options) -> Solve:
    """Return a step by PETSc: with a kept matrix if it can be, from an extrapolated guess."""
    a, L = fem.form([loop.a, loop.L], jit_options=peers.TUNED_C)
    matrix, load, u = assemble_matrix(a, loop.bcs), assemble_vector(L), loop.old.copy()
    matrix.assemble()
    earlier = u.x.array.copy()
    solver = new_ksp(matrix.comm, options)
    solver.setOperators(matrix)

    def solve() -> fem.Function:
        if loop.is_changing:
            matrix.zeroEntries()
            assemble_matrix(matrix, a, loop.bcs)
            matrix.assemble()
        load.zeroEntries()
        assemble_vector(load, L)
        apply_lifting(load, [a], [loop.bcs])
        set_bc(load, loop.bcs)
        u.x.array[:] = 2 * loop.old.x.array - earlier
        earlier[:] = loop.old.x.array
        solver.solve(load, u.x.petsc_vec)
        return u

    return solve


def ours(loop: loops.Loop) -> Solve:
    """Return a step by our solver."""
    return wems.MultiscaleProblem(loop.a, loop.L, bcs=loop.bcs).solve


def timed(
    arguments: tuple, steps: int, way: Callable[[loops.Loop], Solve], limit: float = math.inf
) -> tuple[float, np.ndarray | None]:
    """Return the seconds of a whole loop with its set-up, and its last state.

    A loop is given up once its pace shows that it will take longer than the limit.
    """
    with as_if_large():
        small = loops.stirred(arguments[0], 4, *arguments[2:])
        list(small.states(way(small), 12))
    loop = loops.stirred(*arguments)
    started = time.perf_counter()
    for step, _ in enumerate(loop.states(way(loop), steps)):
        now = time.perf_counter()
        if not step:
            first = now
        if step >= 3 and first - started + (now - first) / step * (steps - 1) > 1.5 * limit:
            return math.inf, None
    return time.perf_counter() - started, loop.old.x.array.copy()


def compare(label: str) -> list:
    """Return the row of one loop."""
    arguments, steps = CASES[label]
    run = partial(timed, arguments, steps)
    exact = run(partial(tuned, options=_ILU | {"ksp_rtol": 1e-12}))[1]
    assert exact is not None

    def error(state: Any) -> float:
        return float(np.linalg.norm(state - exact) / np.linalg.norm(exact - exact.mean()))

    for rtol in 1e-4, 1e-5, 1e-6, 1e-7, 1e-8:  # the loosest that ends within our `tol`
        best, state = run(partial(tuned, options=_ILU | {"ksp_rtol": rtol}))
        if error(state) <= _TOL:
            break
    name, off, options = f"BiCGStab + ILU, rtol {rtol:.0e}", error(state), _ILU | {"ksp_rtol": rtol}
    direct: peers.Options = peers.PETSC_LU if arguments[0] == 2 else peers.MUMPS
    if (seconds := run(partial(tuned, options=direct), best)[0]) < best:
        name, best, off, options = "LU", seconds, 0.0, direct
    seconds, state = run(ours)
    best = min(best, run(partial(tuned, options=options))[0])
    seconds = min(seconds, run(ours)[0])
    errors = f"{error(state):.0e}", f"{off:.0e}" if off else "rounding"
    row = [label, seconds, errors[0], name, best, errors[1], seconds / best]
    print(row, file=sys.stderr, flush=True)
    return row


def newton(cells: int, way: str) -> tuple[float, int, np.ndarray]:
    """Return the seconds, the steps and the solution of Newton's method."""
    F, u, bcs = loops.heated(cells)
    options = {"snes_rtol": 1e-9, "snes_error_if_not_converged": True}

    def solve() -> NonlinearProblem:
        linear = peers.MUMPS | peers.BEST_MUMPS
        if way == "preconditioner_options":
            linear = wems.preconditioner_options(u.function_space)
        problem = NonlinearProblem(
            F,
            u,
            bcs=bcs,
            petsc_options_prefix="newton_",
            petsc_options=options | linear,
            jit_options=peers.TUNED_C,
        )
        (wems.precondition(problem) if way == "precondition" else problem).solve()
        return problem

    problem, seconds = clock(solve)
    return seconds, problem.solver.getIterationNumber(), u.x.array.copy()


def newton_rows(cells: int = 512) -> list[list]:
    """Return the rows of MUMPS and of our two ways."""
    ways = "MUMPS", "precondition", "preconditioner_options"
    for way in ways:
        newton(16, way)
    rounds = [{way: newton(cells, way) for way in ways} for _ in range(3)]
    results = {way: min((each[way] for each in rounds), key=lambda r: r[0]) for way in ways}
    base, _, exact = results["MUMPS"]
    rows = []
    for way, (seconds, steps, u) in results.items():
        difference = np.linalg.norm(u - exact) / np.linalg.norm(exact)
        rows.append([way, seconds, steps, f"{difference:.0e}", seconds / base])
    return rows


def own(output: Path) -> str:
    """The user's own time loop, and Newton's method."""
    header = ["loop", "ours, s", "our error", "fastest peer", "its s", "its error", "ours / peer"]
    first = table(header, (job(compare, label) for label in CASES))
    header = ["linear solver", "s", "Newton steps", "difference", "over MUMPS"]
    return f"{first}\n\n{table(header, job(newton_rows))}"
