"""The fine solvers that we compare with, each timed from the forms to the solution."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, apply_lifting, assemble_matrix, assemble_vector, set_bc
from scipy import sparse

from cases import clock, forms
from jobs import peak_gib

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
ORDERINGS = {"AMD": 0, "AMF": 2, "SCOTCH": 3, "PORD": 4, "METIS": 5}
BEST_MUMPS = {"mat_mumps_icntl_7": ORDERINGS["AMF"]}  # in 2-D
# The best of ten settings of the smoother, the aggregation and the coarsest size on the square.
_GAMG = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 100,
    "pc_type": "gamg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "pc_gamg_coarse_eq_limit": 20_000,
}
KRYLOV: dict[str, dict[str, Any]] = {
    "GMRES + GAMG, SOR": _GAMG | {"mg_levels_pc_type": "sor"},
    "GMRES + GAMG, ILU": _GAMG | {"mg_levels_pc_type": "ilu"},
    "GMRES + GAMG, ILU, plain aggregates": _GAMG
    | {"mg_levels_pc_type": "ilu", "pc_gamg_agg_nsmooths": 0},
    "BiCGStab + ILU": {"ksp_type": "bcgs", "pc_type": "ilu"},
}
SINGLE = MUMPS | {"ksp_type": "fgmres", "pc_precision": "single"}
LOW_RANK = {"mat_mumps_icntl_35": 2, "mat_mumps_icntl_36": 1, "mat_mumps_cntl_7": 1e-5}
PETSC_LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_ordering_type": "nd"}
TIGHT = 1e-8


def direct(options: dict[str, Any], a: Any, L: Any, bcs: list) -> LinearProblem:
    """Return a solved `LinearProblem`, by default with MUMPS."""
    options = (options if "pc_type" in options else MUMPS | options) | {
        "ksp_error_if_not_converged": True
    }
    problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="peer_", petsc_options=options)
    problem.solve()
    return problem


def mumps(name: str, fine: int, ordering: str | None, save: str | None = None) -> dict[str, Any]:
    """Time MUMPS. With `save`, also keep its solution there as the reference."""
    options = {"mat_mumps_icntl_7": ORDERINGS[ordering]} if ordering else {}
    direct(options, *forms(name, 8))
    a, L, bcs = forms(name, fine)
    problem, seconds = clock(lambda: direct(options, a, L, bcs))
    result = {"seconds": seconds, "peak": peak_gib()}
    if save:
        import ufl

        v, u = a.arguments()
        laplace = fem.form(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
        np.save(Path(save, "u.npy"), problem.u.x.array)
        sparse.save_npz(Path(save, "laplace.npz"), fem.assemble_matrix(laplace).to_scipy(), False)
    return result


class Referee:
    """Follows the true H1 error of an iteration, with the clock stopped while it looks.

    Args:
        folder: Where `mumps` has saved the reference.
        patience: The seconds after which the iteration is given up.
    """

    def __init__(self, folder: str, patience: float = 0.0) -> None:
        self._patience = patience
        self._u, self._laplace = (
            np.load(Path(folder, "u.npy")),
            sparse.load_npz(Path(folder, "laplace.npz")),
        )
        self._norm = np.sqrt(self._u @ (self._laplace @ self._u))
        self._started = time.perf_counter()
        self.history: list[tuple[float, float]] = []

    def error(self, u: np.ndarray) -> float:
        """Return the relative error in the H1 seminorm."""
        difference = u - self._u
        return float(np.sqrt(abs(difference @ (self._laplace @ difference))) / self._norm)

    def finished(self, iterate: Any) -> bool:
        """Record the error of `iterate()`. Return whether to stop."""
        now = time.perf_counter()
        self.history.append((now - self._started, self.error(iterate())))
        self._started += time.perf_counter() - now
        seconds, error = self.history[-1]
        return not TIGHT < error < 1e12 or seconds > self._patience

    def result(self) -> dict[str, Any]:
        """Return the history, and the peak memory without the referee's own."""
        own = sum(x.nbytes for x in (self._u, self._laplace.data, self._laplace.indices)) / 2**30
        seconds = time.perf_counter() - self._started
        return {"seconds": seconds, "peak": peak_gib() - own, "history": self.history}


def krylov(
    name: str, fine: int, options: dict[str, Any], folder: str, patience: float
) -> dict[str, Any]:
    """Time a PETSc iteration."""
    fem.form(forms(name, 8)[:2], jit_comm=MPI.COMM_SELF)
    a, L, bcs = forms(name, fine)
    referee = Referee(folder, patience)
    options = options | {"ksp_max_it": 10**5}
    problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="peer_", petsc_options=options)
    work = problem.x.duplicate()
    problem.solver.setConvergenceTest(
        lambda ksp, count, _: count > 0 and referee.finished(lambda: ksp.buildSolution(work).array)
    )
    problem.solve()
    return referee.result()


def air(name: str, fine: int, folder: str, patience: float) -> dict[str, Any]:
    """Time pyamg's approximate ideal restriction, accelerated by BiCGStab."""
    import pyamg

    fem.form(forms(name, 8)[:2], jit_comm=MPI.COMM_SELF)
    a, L, bcs = forms(name, fine)
    referee = Referee(folder, patience)
    a, L = fem.form(a), fem.form(L)
    matrix, load = assemble_matrix(a, bcs), assemble_vector(L)
    matrix.assemble()
    apply_lifting(load, [a], [bcs])
    set_bc(load, bcs)
    rows = sparse.csr_array(matrix.getValuesCSR()[::-1])
    rows.eliminate_zeros()

    def look(u: np.ndarray) -> None:
        if referee.finished(lambda: u):
            raise StopIteration

    try:
        pyamg.air_solver(rows).solve(
            load.array, tol=1e-30, maxiter=1000, accel="bicgstab", callback=look
        )
    except (StopIteration, ValueError):  # pyamg raises the second once its values overflow
        return referee.result()
    return referee.result()
