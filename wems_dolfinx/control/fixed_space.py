"""Solves in a fixed space, and warns at little cost when the solution is far off."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..fine.norms import Comparison, Norms
from ..kernels.arrays import Block, Flags
from ..local.engine import LocalLoad
from ..multiscale.algorithm import Algorithm
from ..multiscale.system import System
from ..support.timing import stage
from ..support.warn import warn
from .krylov import DEEPEST, ROUNDING, fgmres
from .probe import Probe

_REDUCTION = 0.1  # of the residual; a warning needs the error's size only roughly
_LIMITS = (3, 200)  # a short look decides most cases, either way
_SMALL_MEAN, _SMALL_PEAK = 0.01, 0.03  # errors below both need no closer look
_FAR = 0.05
_MILD_CONTRAST = 100


def solve_fixed(
    algorithm: Algorithm,
    probe: Probe,
    norms: Callable[[], Norms],
    load: Block,
    dirichlet: Block,
    local: LocalLoad | None,
) -> Block:
    """Return the overlap vectors of the solutions. Warn above about 5 % in L2 or H1. Collective.

    A second run of the method, on the residual, is the first look at the error. The default variant
    adds its result to the solution, if that lowers the residual.
    """
    system, overlap = algorithm.system, algorithm.overlap
    result = algorithm.approximate(load, local)
    with stage(algorithm.report, "error check"):
        x, residual = result.polished, system.residual(result.condensed.load, result.polished)
        step = algorithm.apply(residual)
        rest = system.residual(residual, step)
        before, after = system.load_norms(residual), system.load_norms(rest)
        if algorithm.settings.variant == "default":
            x, residual = x + step * (after < before), np.where(after < before, rest, residual)
        u = algorithm.expand(result._replace(polished=x))

        reduction: float | None = _REDUCTION
        if _may_hide_errors(algorithm):
            reduction = probe.reduction(algorithm, _REDUCTION, _SMALL_MEAN, lambda _: _LIMITS[-1])
        depth, noise = reduction or DEEPEST, 100 * ROUNDING * system.halo.norms(x)
        if (after <= np.maximum(depth * before, noise)).all() and _is_small(system, step, x).all():
            return u

        targets = np.maximum(depth * system.load_norms(residual), noise)
        for limit in _LIMITS:
            error, _, converged = fgmres(system, algorithm.apply, residual, targets, limit)
            if (suspects := ~_is_small(system, error, x)).any():
                errors = overlap.to_owners(system.expand(np.ascontiguousarray(error[:, suspects])))
                exact = overlap.to_owners(u)[:, suspects] + dirichlet + errors
                if far := next(filter(_is_far, map(norms().compare, errors.T, exact.T)), None):
                    _warn(
                        f"is far off: by an estimated {far.errors}" + " or more" * (not converged)
                    )
                    return u
            if converged:
                return u
    _warn("may be far off: the space is too poor to estimate its error")
    return u


def _may_hide_errors(algorithm: Algorithm) -> bool:
    """Return whether the contrast or the Peclet number allows errors with a tiny residual."""
    sizes = algorithm.fine.row_sizes[: algorithm.overlap.row_count]
    largest, least = algorithm.comm.max([sizes.max(initial=0.0), -sizes.min(initial=np.inf)])
    return bool(largest > -_MILD_CONTRAST * least or not algorithm.report.fine_peclet <= 1)


def _is_far(found: Comparison) -> bool:
    # With a gradient that is right to about 1 %, only an L2 error near 10 % is worth a warning.
    return found.h1 > _FAR or found.l2 > (_FAR if found.h1 > 0.015 else 1.8 * _FAR)


def _warn(what: str) -> None:
    warn(f"The solution {what}. For a known error, pass `tol` or leave out `coarse`.")


def _is_small(system: System, error: Block, x: Block) -> Flags:
    """Flag the small errors. In a mean, each neighborhood counts by its volume."""
    partition, lines = system.partition, system.overlap.grid.lines
    places = np.array(list(partition.places.values()), dtype=np.int64)
    volumes = np.ones(len(places))
    for axis, node in zip(lines, partition.cover.centers[places].T.astype(np.int64), strict=True):
        volumes *= np.gradient(axis)[node] / (axis[-1] - axis[0])
    weights = np.zeros(len(partition.starts) - 1)
    weights[places] = volumes / np.maximum(np.diff(partition.starts)[places], 1)
    weights = np.bincount(partition.dofs, np.repeat(weights, np.diff(partition.starts)), len(x))
    peaks = system.comm.max([np.abs(v).max(axis=0, initial=0.0) for v in (error, x)])
    scales = np.where(peaks[1] > 0, peaks[1], 1.0)
    means = np.sqrt(system.comm.sum([weights @ np.square(v / scales) for v in (error, x)]))
    return (means[0] <= _SMALL_MEAN * means[1]) & (peaks[0] <= _SMALL_PEAK * peaks[1])
