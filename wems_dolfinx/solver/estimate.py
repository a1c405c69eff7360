"""Estimates the error of a solution from its residual, by an iteration on the error equation."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..fem.norms import Comparison, Norms
from ..linalg.arrays import Block
from ..linalg.layout import LiftedLoad
from .method import Method
from .refinement import DEEPEST, ROUNDING, Effort

_REDUCTION = 1e-3  # of the residual; with mild coefficients that leaves little of the error
_PACE = 10  # the iterations for a digit, beyond which a space is too poor for an estimate
_INCOMPLETE_PACE = 150  # those iterations are far cheaper, and far weaker


class Estimate(NamedTuple):
    """The relative errors, the layout's vector of the error, and whether they can be trusted."""

    errors: Comparison
    error: Block
    trusted: bool


def revealing_reduction(method: Method) -> float:
    """Return how far the residual must fall for an iteration to have found the error. Collective.

    The level of a highly conductive lens leaves next to no residual, and so does a resonant mode.
    """
    is_plain = method.is_mild and not method.matrix.has_negative_sums
    return _REDUCTION if is_plain else DEEPEST


def estimate(method: Method, norms: Norms, load: LiftedLoad, u: Block) -> Estimate:
    """Estimate the error of one solution in the method's layout. Collective."""
    layout = method.layout
    matrix = method.matrix
    residual = matrix.residual(load.free, u)
    size = matrix.load_norms(residual)[0]
    rounding = ROUNDING * layout.halo.norms(u)[0]
    reduction = max(revealing_reduction(method), min(rounding / (size or 1.0), 0.1))
    pace = _INCOMPLETE_PACE if method.engine == "incomplete" else _PACE
    left = math.ceil(pace * (1 - math.log10(reduction)))
    targets = np.array([reduction * size])
    error = np.zeros(u.shape)
    rest = residual
    while left > 0 and not matrix.load_norms(rest)[0] <= 2 * targets[0]:
        outcome = method.correct(rest, targets, Effort(left))
        left -= max(outcome.iterations, 1)
        error += outcome.correction
        rest = matrix.residual(residual, error)
        targets = np.maximum(targets, ROUNDING * layout.halo.norms(error))
    owned = layout.to_owners(error)
    found = norms.compare(owned, layout.to_owners(u, load.walls) + owned)
    return Estimate(found, error, bool(matrix.load_norms(rest)[0] <= max(2 * targets[0], rounding)))
