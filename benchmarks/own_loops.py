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
from jobs import job, table, warm_memory
from race import EXACT, ROUGH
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
) -> tuple[float, fem.Function | None]:
    """Return the seconds of a whole loop with its set-up, and its last state.

    A loop is given up once its pace shows that it will take longer than the limit.
    """
    with as_if_large():
        small = loops.stirred(arguments[0], 4, *arguments[2:])
        list(small.states(way(small), 12))
    loop = loops.stirred(*arguments)
    warm_memory()
    started = time.perf_counter()
    for step, _ in enumerate(loop.states(way(loop), steps)):
        now = time.perf_counter()
        if not step:
            first = now
        if step >= 3 and first - started + (now - first) / step * (steps - 1) > 1.5 * limit:
            return math.inf, None
    return time.perf_counter() - started, loop.old


def compare(label: str) -> list:
    """Return the row of one loop."""
    arguments, steps = CASES[label]
    run = partial(timed, arguments, steps)
    exact = run(partial(tuned, options=_ILU | {"ksp_rtol": 1e-14}))[1]
    assert exact is not None

    def error(state: Any) -> float:
        found = exact.copy()
        found.x.array[:] = state.x.array
        return wems.relative_errors(found, exact).h1

    def loosest(target: float) -> tuple[float, float]:
        """Return the seconds and the `rtol` of the fastest iteration that ends within a target."""
        for rtol in target * 0.1 ** np.arange(1, 6):
            seconds, state = run(partial(tuned, options=_ILU | {"ksp_rtol": rtol}))
            if error(state) <= target:
                break
        return seconds, rtol

    best, rtol = loosest(EXACT)
    name = f"BiCGStab + ILU, rtol {rtol:.0e}"
    direct: peers.Options = peers.PETSC_LU if arguments[0] == 2 else peers.MUMPS
    if (seconds := run(partial(tuned, options=direct), best)[0]) < best:
        name, best = "LU", seconds
    rough = min(loosest(ROUGH)[0], best)
    seconds, state = run(ours)
    row = [label, seconds, f"{error(state):.0e}", name, best, seconds / best, seconds / rough]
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
    header = ["loop", "ours, s", "our error", "fastest peer", "its s", "ours / peer"]
    header.append("ours / peer at 1e-3")
    first = table(header, (job(compare, label) for label in CASES))
    header = ["linear solver", "s", "Newton steps", "difference", "over MUMPS"]
    return f"{first}\n\n{table(header, job(newton_rows))}"
