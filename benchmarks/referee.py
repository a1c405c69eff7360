"""Runs a peer on a saved fine system, and follows its true H1 error.

The system is assembled once for all peers, and these jobs start without DOLFINx.
"""

from __future__ import annotations

import contextlib
import signal
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from jobs import peak_gib, warm_memory
from peers import Options, flush_subnormals

_DRIFTED = 1e-12  # by then a recurrence has left the true residual, so the peer gets a restart
_DIVERGED = 1e12
_GRACE = 0.2  # seconds beyond its patience, after which a peer is killed


def save(folder: str, matrix: PETSc.Mat, load: PETSc.Vec, laplace: sparse.csr_array) -> None:
    """Keep a system, and the matrix of the H1 seminorm. A block has one dof of each species."""
    sparse.save_npz(
        Path(folder, "matrix.npz"), sparse.csr_array(matrix.getValuesCSR()[::-1]), False
    )
    sparse.save_npz(Path(folder, "laplace.npz"), laplace, False)
    np.save(Path(folder, "load.npy"), load.array.reshape(-1, matrix.getBlockSize()))


def _system(folder: str) -> tuple[PETSc.Mat, PETSc.Vec]:
    rows = sparse.load_npz(Path(folder, "matrix.npz"))
    arrays = rows.indptr, rows.indices, rows.data
    load = np.load(Path(folder, "load.npy"))
    matrix = PETSc.Mat().createAIJWithArrays(rows.shape, arrays, comm=MPI.COMM_SELF)
    matrix.setBlockSize(load.shape[1])
    return matrix, PETSc.Vec().createWithArray(load.ravel(), bsize=load.shape[1], comm=matrix.comm)


def _solver(matrix: PETSc.Mat, options: Options) -> PETSc.KSP:
    for key, value in ({"ksp_max_it": 10**5} | options).items():
        PETSc.Options()[key] = value
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setFromOptions()
    return solver


def find_reference(folder: str, options: Options) -> float:
    """Solve by iterative refinement, and save the solution. Return the last change in H1.

    The residual is taken in extended precision, so that rounding sets no floor to the reference.
    """
    matrix, load = _system(folder)
    rows = sparse.load_npz(Path(folder, "matrix.npz")).astype(np.longdouble)
    laplace = sparse.load_npz(Path(folder, "laplace.npz"))
    solver = _solver(matrix, options | {"ksp_rtol": 1e-5, "ksp_error_if_not_converged": True})
    u = np.zeros(rows.shape[0])
    rest, step = load.duplicate(), load.duplicate()
    for _ in range(8):
        rest.array[:] = load.array - rows @ u
        solver.solve(rest, step)
        u += step.array
        steps, values = (each.reshape(-1, matrix.getBlockSize()) for each in (step.array, u))
        change = float((_seminorms(laplace, steps) / _seminorms(laplace, values)).max())
        if change < 1e-10:  # what is left is far smaller again
            np.save(Path(folder, "u.npy"), values)
            return change
    raise RuntimeError(f"The reference still changes by {change:.0e}.")


def _seminorms(laplace: sparse.csr_array, u: np.ndarray) -> np.ndarray:
    """Return that of each species, given a column for each."""
    return np.sqrt(abs((u * (laplace @ u.ravel()).reshape(u.shape)).sum(axis=0)))


class Referee:
    """Measures errors against the reference in a folder. Its clock stands still while it looks."""

    def __init__(self, folder: str) -> None:
        self._u = np.load(Path(folder, "u.npy"))
        self._laplace = sparse.load_npz(Path(folder, "laplace.npz"))
        self._norms = _seminorms(self._laplace, self._u)

    def error(self, u: np.ndarray) -> float:
        """Return the relative error in the H1 seminorm, of the species for which it is largest."""
        error = u.reshape(self._u.shape) - self._u
        return float((_seminorms(self._laplace, error) / self._norms).max())

    def watch(
        self, solve: Callable[[Callable], Any], target: float, patience: float
    ) -> list[tuple[float, float]]:
        """Return the seconds and the error of each iterate. A long set-up ends the process.

        `solve` gets a function to call after each iteration, with a function for the iterate. That
        call returns whether to stop.
        """
        history: list[tuple[float, float]] = []
        started = time.perf_counter()

        def look(iterate: Callable[[], np.ndarray]) -> bool:
            nonlocal started
            seconds = time.perf_counter() - started
            signal.setitimer(signal.ITIMER_REAL, 0)
            error = self.error(iterate())
            history.append((seconds, error))
            if not target < error < _DIVERGED or seconds > patience:
                return True
            signal.setitimer(signal.ITIMER_REAL, patience + _GRACE)  # room for one more iteration
            started = time.perf_counter() - seconds
            return False

        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.setitimer(signal.ITIMER_REAL, patience + _GRACE)
        solve(look)
        signal.setitimer(signal.ITIMER_REAL, 0)
        return history


def attempt(folder: str, options: Options | None, target: float, patience: float) -> dict[str, Any]:
    """Run a peer, or with None pyamg's AIR. Return its history, and the GiB that it has added."""
    matrix, load = _system(folder)
    referee = Referee(folder)
    flush_subnormals()
    warm_memory()
    before = peak_gib()
    solve = _by_pyamg(matrix, load) if options is None else _by_petsc(matrix, load, options)
    with np.errstate(all="ignore"):
        history = referee.watch(solve, target, patience)
    return {"history": history, "added": peak_gib() - before}


def _by_petsc(matrix: PETSc.Mat, load: PETSc.Vec, options: Options) -> Callable[[Callable], None]:
    def solve(look: Callable) -> None:
        # A direct solver refines its solution too, if that is not yet exact enough.
        is_direct = options["ksp_type"] == "preonly"
        solver = _solver(matrix, options | ({"ksp_type": "fgmres"} if is_direct else {}))
        u = load.duplicate()
        work = load.duplicate()
        is_done = False
        first = 0.0

        def test(ksp: PETSc.KSP, count: int, residual: float) -> bool:
            nonlocal is_done, first
            if count == 0:
                first = residual
                return False
            is_done = look(lambda: ksp.buildSolution(work).array)
            return is_done or residual <= _DRIFTED * first

        solver.setConvergenceTest(test)
        solver.solve(load, u)
        solver.setInitialGuessNonzero(True)
        while not is_done and solver.getConvergedReason() > 0:
            solver.solve(load, u)

    return solve


def _by_pyamg(matrix: PETSc.Mat, load: PETSc.Vec) -> Callable[[Callable], None]:
    import pyamg

    rows = sparse.csr_array(matrix.getValuesCSR()[::-1])
    rows.eliminate_zeros()

    def solve(look: Callable) -> None:
        def after_iteration(u: np.ndarray) -> None:
            if look(lambda: u):
                raise StopIteration

        # pyamg raises a ValueError once its values overflow.
        with contextlib.suppress(StopIteration, ValueError):
            pyamg.air_solver(rows).solve(
                load.array, tol=1e-30, maxiter=1000, accel="bicgstab", callback=after_iteration
            )

    return solve
