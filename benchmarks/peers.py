"""The fine solvers that we compare with, as PETSc's options."""

from __future__ import annotations

import ctypes
import platform
from collections.abc import Sequence
from typing import Any

Options = dict[str, Any]

MUMPS: Options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
ORDERINGS = {"AMD": 0, "AMF": 2, "SCOTCH": 3, "PORD": 4, "METIS": 5}
BEST_MUMPS = {"mat_mumps_icntl_7": ORDERINGS["AMF"]}  # in 2-D
PETSC_LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_ordering_type": "nd"}
AIR = "BiCGStab + pyamg AIR"
TUNED_C = {"cffi_extra_compile_args": ["-O3", "-march=native"]}  # DOLFINx's assembly gains a fifth
_SINGLE = {"ksp_type": "fgmres", "pc_precision": "single"}
_LOW_RANK = {"mat_mumps_icntl_35": 2, "mat_mumps_icntl_36": 1, "mat_mumps_cntl_7": 1e-5}
_GMRES: Options = {"ksp_type": "gmres", "ksp_gmres_restart": 100}
# The best of ten settings of the smoother, the aggregation and the coarsest size on the square.
_GAMG = _GMRES | {
    "pc_type": "gamg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "pc_gamg_coarse_eq_limit": 20_000,
}
_BOOMER = _GMRES | {"pc_type": "hypre", "pc_hypre_type": "boomeramg"}
_LEAN = _BOOMER | {
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_strong_threshold": 0.5,
    "pc_hypre_boomeramg_agg_nl": 1,
}
_ILU_SMOOTHER = {
    "pc_hypre_boomeramg_smooth_type": "ILU",
    "pc_hypre_boomeramg_smooth_num_levels": 25,
}
_ILU: Options = {"ksp_type": "bcgs", "pc_type": "ilu"}
KRYLOV: dict[str, Options] = {
    "BiCGStab + ILU(0)": _ILU,
    "BiCGStab + ILU(0), RCM": _ILU | {"pc_factor_mat_ordering_type": "rcm"},
    "BiCGStab + ILU(1)": _ILU | {"pc_factor_levels": 1},
    "GMRES + BoomerAMG, lean": _LEAN,
    "GMRES + BoomerAMG, lean, ILU": _LEAN | _ILU_SMOOTHER,
    "GMRES + BoomerAMG": _BOOMER,
    "GMRES + GAMG, ILU, plain aggregates": _GAMG
    | {"mg_levels_pc_type": "ilu", "pc_gamg_agg_nsmooths": 0},
    "GMRES + GAMG, ILU": _GAMG | {"mg_levels_pc_type": "ilu"},
    "GMRES + GAMG, SOR": _GAMG | {"mg_levels_pc_type": "sor"},
}
_IN_TURN = "MUMPS", "MUMPS, single", "BiCGStab + ILU(0)"


def flush_subnormals() -> None:
    """Let this thread take them for zero, on Linux for x86-64.

    Factors in single precision are full of them, which slows MUMPS down five times on a Xeon.
    """
    if (platform.system(), platform.machine()) == ("Linux", "x86_64"):
        libm = ctypes.CDLL("libm.so.6")
        environment = (ctypes.c_uint32 * 8)()
        libm.fegetenv(environment)
        environment[7] |= 0x8040  # the bits FTZ and DAZ of the register MXCSR
        libm.fesetenv(environment)


def of_one_solve(dimension: int, groups: Sequence[str] = ()) -> dict[str, Options | None]:
    """Return all peers of a steady solve, the likely winners first. pyamg has no options.

    `groups` are the species of a blocked space that can be solved in turn, such as "0" and "1,2".
    """
    whole = _of_one_matrix(dimension)
    inner = {label: whole[label] for label in (_IN_TURN if groups else ())}
    return {f"{label}, in turn": _in_turn(each, groups) for label, each in inner.items()} | whole


def _in_turn(options: Any, groups: Sequence[str]) -> Options:
    """Return the same Krylov method, with the same preconditioner on each group of species."""
    split = {key: value for key, value in options.items() if key.startswith("ksp_")}
    split |= {"pc_type": "fieldsplit", "pc_fieldsplit_block_size": ",".join(groups).count(",") + 1}
    inner = {key: value for key, value in options.items() if not key.startswith("ksp_")}
    for turn, species in enumerate(groups):
        split[f"pc_fieldsplit_{turn}_fields"] = species
        for key, value in (inner | {"ksp_type": "preonly"}).items():
            split[f"fieldsplit_{turn}_{key}"] = value
    return split


def _of_one_matrix(dimension: int) -> dict[str, Options | None]:
    if dimension == 2:
        mumps = MUMPS | BEST_MUMPS
        return {"MUMPS, single": mumps | _SINGLE, **KRYLOV, "MUMPS": mumps, AIR: None}
    mumps = MUMPS | {"mat_mumps_icntl_7": ORDERINGS["METIS"]}
    return {
        **KRYLOV,
        "MUMPS, single, low rank": mumps | _SINGLE | _LOW_RANK,
        "MUMPS, single": mumps | _SINGLE,
        "MUMPS": mumps,
        AIR: None,
    }
