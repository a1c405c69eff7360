"""Estimates the memory of a build before it starts, and decides whether factors can be kept."""

from __future__ import annotations

import math

import numpy as np

from ..linalg.arrays import Longs, Reals
from ..linalg.layout import Dofs
from ..linalg.memory import require_memory, tightest
from .coarse_grid import CoarseGrid
from .coarse_solver import MULTIGRID, preferred_solvers
from .settings import Settings
from .system import System
from .traces import trace_count

_VECTORS = 12  # overlap vectors that a solve has alive at a time
_HEADROOM = 0.8  # factors are kept unasked only within this share of the free memory
_LOWER = "lower `level`, or "
_DROP = f"pass `keep_factors=False`, {_LOWER}"


def check_before_assembly(
    dofs: Dofs, grid: CoarseGrid, settings: Settings, entry_count: float
) -> None:
    """Raise on all ranks if even the least that a build takes cannot fit."""
    d = grid.dimension
    owned_count = len(dofs.places)
    vector_count = float(_VECTORS)
    if not settings.on_skeleton:  # each dof is in 2^d neighborhoods, with their hats
        width = (dofs.comm.sum(owned_count) / math.prod(grid.cells)) ** (1 / d)
        vector_count += 2**d * trace_count(d, settings.level, int(width ** (d - 1)))
    require_memory(*tightest(dofs.comm, 12 * entry_count + 8 * vector_count * owned_count), _LOWER)


def check_before_refresh(system: System) -> None:
    """Raise on all ranks if the factors cannot fit, now that fewer cells may be congruent."""
    require_memory(*tightest(system.comm, system.memory()[not system.local.storage.keep]), _DROP)


def _coarse_factors(system: System, widths: Reals | Longs) -> float:
    """Return this rank's bytes of MUMPS's factors, under nested dissection. Collective."""
    fill = _fill(system.comm.sum(len(widths)), system.overlap.grid.dimension)
    return float(8 * fill * (widths @ widths))


def _fill(count: int, dimension: int) -> float:
    """Return the entries in a row of the factors, for a grid of so many nodes."""
    return (3, 8 * math.log2(count + 2), 20 * count ** (1 / 3))[dimension - 1]


def direct_fits(dofs: Dofs) -> bool:
    """Return whether MUMPS's factors of the fine matrix fit into the memory. Collective."""
    count, dimension = dofs.places.shape
    need, free = tightest(dofs.comm, 16 * count * _fill(dofs.comm.sum(count), dimension))
    return need <= _HEADROOM * free


def check_coarse_factors(system: System, widths: Longs) -> None:
    """Raise on all ranks if the coarse factors cannot fit, for blocks of these widths."""
    require_memory(*tightest(system.comm, _coarse_factors(system, widths)), _LOWER)


def plan_memory(system: System, traces: Reals, settings: Settings) -> bool:
    """Return whether to keep the local factors. Raise on all ranks if the build cannot fit.

    Args:
        system: With its partition of unity.
        traces: How many functions each of this rank's neighborhoods is expected to get.
        settings: They decide how the coarse system is solved.
    """
    overlap = system.overlap
    comm = system.comm
    local = system.local
    d = overlap.grid.dimension
    neighborhoods = system.cover.neighborhoods
    supports = np.array([len(system.partition.support(n)) for n in neighborhoods], dtype=np.float64)
    unknowns = np.array([len(local.unknowns(n)) for n in neighborhoods], dtype=np.float64)
    widths = np.minimum(traces, supports)
    basis = 8 * (supports @ widths + 4 * (unknowns * traces).max(initial=0))
    coarse = 40 * 3**d * (widths @ widths)  # our blocks, PETSc's copy and the solver's
    if MULTIGRID not in preferred_solvers(int(comm.sum(widths.sum())), d, settings):
        coarse += _coarse_factors(system, widths)
    needs = np.array(system.memory()) + basis + coarse + 8 * _VECTORS * overlap.dof_count
    kept, streamed = (tightest(comm, need) for need in needs.tolist())
    keep = local.storage.keep
    if keep is None:
        keep = bool(kept[0] <= _HEADROOM * kept[1])
    require_memory(
        *(kept if keep else streamed), _DROP if keep and streamed[0] <= streamed[1] else _LOWER
    )
    return keep
