"""The checks at the end of a step: errors that cannot be undone raise, or warn for an output."""

from __future__ import annotations

import numpy as np

from ..kernels.arrays import Reals
from ..solver.refinement import ROUNDING
from ..support.warn import warn
from .budget import Budget
from .yardstick import Yardstick

MOST_NOISE = 1e-6  # of the field; less rounding than this is let pass even beyond `tol`
_OUTPUT_FLOOR = 1e-10  # of the field; a smaller error is no reason for a warning
_SPECIES_FLOOR = 1e-12  # of the largest species


def check_field(
    budget: Budget, yardstick: Yardstick, error: float, noise: float, has_grown: bool
) -> None:
    """Raise unless the field is within `tol`.

    Args:
        budget: The terms of the step.
        yardstick: The extremes, with this step.
        error: The bound for the field's error.
        noise: The relative error that rounding gives to one solve.
        has_grown: Whether the step's operator lets errors grow.
    """
    tol = budget.tol
    allowed = tol * budget.scale(yardstick)
    if not error <= allowed and has_grown:
        raise RuntimeError(
            f"The error estimate has reached `tol` = {tol:.2g}: under this operator, the errors of "
            "earlier steps, or rounding errors, grow much faster than the field. Choose a larger "
            "`tol`, or accept the current state and start a new `TransientProblem` from it."
        )
    if not error <= allowed:
        raise RuntimeError(
            f"The error estimate has reached `tol` = {tol:.2g}, through rounding errors or a "
            "sudden rise of `dt`. Choose a larger `tol`, or raise `dt` by smaller factors."
        )
    noise = noise if noise > MOST_NOISE else ROUNDING  # a smaller figure is only an upper bound
    if noise * yardstick.size > allowed:
        raise RuntimeError(
            f"`tol` is {tol:.2g}, but rounding errors alone change a step by {noise:.1e} of the "
            "field. A high contrast does that, or a huge coefficient that ends within a cell. "
            "Lower it, or choose a larger `tol`."
        )


def check_outputs_by_bound(budget: Budget, yardstick: Yardstick, error: float) -> None:
    """Warn if an error of that norm could take an output beyond `tol`."""
    scale = max(yardstick.for_outputs, budget.assumed)
    if error > max(budget.tol * scale, _OUTPUT_FLOOR * yardstick.size):
        _warn()


def check_outputs(budget: Budget, yardstick: Yardstick, errors: Reals) -> None:
    """Warn if one of the outputs' own errors is beyond `tol`."""
    floors = _OUTPUT_FLOOR * yardstick.size * yardstick.sensitivities
    if (np.abs(errors) > np.maximum(budget.tol * yardstick.ranges, floors)).any():
        _warn()


def check_species(budget: Budget, yardstick: Yardstick, count: int) -> None:
    """Warn if one of the species, which have the last outputs, is below the floor but not zero."""
    peaks = np.maximum(yardstick.highs, -yardstick.lows) / yardstick.sensitivities
    shares = peaks[-count:] / (peaks[-count:].max() or 1.0)
    for species in np.flatnonzero((shares > 0) & (budget.tol * shares < _SPECIES_FLOOR)):
        warn(
            f"Species {species} has stayed so faint that rounding in the others may take it beyond "
            "`tol`. Unless it is zero, measure it in a smaller unit."
        )


def _warn() -> None:
    warn(
        "An output may be off by more than `tol`, or a faint species: a form or `dt` has changed "
        "so much that the earlier steps are not exact enough for it. Choose a smaller `tol`."
    )
