"""The steps of a user's own time loop. Each solves for the change of the solution.

The next load is made of a step's solution, so the errors add up. Each is therefore held within
`tol` of its step's change, and within a share of what the earlier ones have left of `tol`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..fine.gauges import Gauges
from ..fine.species import Selection
from ..kernels.arrays import Reals
from ..parallel.communicator import Communicator
from ..solver.goals import judged
from ..solver.step_goals import Demand
from .budget import FINE_FLOOR, USUAL_RUN
from .series import Field, Series
from .vectors import norm

_LEAP = 0.5  # of its variation: a solution that is further from its guess stands alone
_SLACK = 1.25  # a step may miss its aim by this factor, since the aim rests on a guess
_SURPRISE = 10  # a guess that is this much worse than the last one shows a change of the data
_ROUGH_SHARE = 1 / 8  # of `tol`: a step's aim in H1 and in the flux, were its error all noise
_WATCHED = 1e4  # steps between two checks, times the contrast: the flux may fade that much faster
_MOST_PASSES = 4


class Sizes(NamedTuple):
    """The norms of a solution's last change, of the solution less its mean, and of its mean.

    Each species has its own mean. `faintest` is the least `variation` of one of them.
    """

    change: float = 0.0
    variation: float = 0.0
    offset: float = 0.0
    faintest: float = 0.0

    @property
    def floor(self) -> float:
        """The error that rounding leaves."""
        return FINE_FLOOR * (self.change + self.variation + self.offset)

    def is_foreseen(self, miss: float) -> bool:
        """Return whether a guess with this error shows that the solution follows from the last."""
        return miss <= max(_LEAP * self.variation, self.floor)


class Lumped(NamedTuple):
    """The L2 norm, as the Euclidean one of `scales * u`. All methods are collective."""

    comm: Communicator
    scales: Reals
    species: list[Selection]

    def norm(self, u: Reals) -> float:
        """Return that of a vector."""
        return norm(self.comm, self.scales * u)

    def noise(self, size: float, u: Reals) -> Reals:
        """Return random signs with that norm, shared evenly. A species that is zero gets none."""
        signs = np.random.default_rng(self.comm.rank).choice([-1.0, 1.0], len(self.scales))
        for dofs in self.species:
            signs[dofs] *= self.comm.any(u[dofs].any())
        return size / math.sqrt(self.comm.sum(len(signs))) * signs / self.scales

    def sizes(self, u: Reals, change: float) -> Sizes:
        """Return those of a solution, given the norm of its change."""
        each = [self._parts(self.scales[dofs], u[dofs]) for dofs in self.species]
        variations, offsets = zip(*each, strict=True)
        faintest = min((variation for variation, offset in each if variation or offset), default=0)
        return Sizes(change, math.hypot(*variations), math.hypot(*offsets), faintest)

    def _parts(self, scales: Reals, u: Reals) -> tuple[float, float]:
        weighted = scales * u
        total, volume = self.comm.sum([scales @ weighted, scales @ scales]).tolist()
        weighted -= total / volume * scales
        return norm(self.comm, weighted), abs(total) / math.sqrt(volume)


class Change(NamedTuple):
    """One step: from the `last` solution with its `sizes`, and from a `guess` of the change.

    Attributes:
        load: That of the change.
    """

    last: Reals
    sizes: Sizes
    load: Reals
    guess: Reals


class Stepped(NamedTuple):
    """A step's solution, and the work on it.

    Attributes:
        miss: The error of the guess.
        error: The estimate, in the worst of the three norms. It is NaN if a check has failed.
    """

    u: Reals
    sizes: Sizes
    miss: float
    error: float
    iterations: int
    engines: tuple[str, ...]


class _Checked(NamedTuple):
    """What the steps since the last check take for granted.

    Attributes:
        roughness: The largest of the errors in the three norms, over the claimed one in L2.
        age: Their count.
        path: The sum of the changes since then, each relative to the variation.
        miss: The error of the last guess.
    """

    roughness: float = 1.0
    age: int = 0
    path: float = math.inf
    miss: float = 0.0


class OwnSteps:
    """Keeps the account of a loop's errors.

    Args:
        gauges: Measure the errors that a check finds.
        tol: That of every solution, and of the sum of their errors.
    """

    def __init__(self, gauges: Gauges, tol: float) -> None:
        self._gauges = gauges
        self._tol = tol
        self._checked = _Checked()
        self._left = tol
        self._step_count = 0

    def _allowed(self, sizes: Sizes) -> float:
        """Return the error in L2 that a step may have."""
        share = self._left / (2 * max(self._step_count, USUAL_RUN))
        smooth = _ROUGH_SHARE * self._tol / self._checked.roughness
        allowed = min(self._tol * sizes.change / 2, min(share, smooth) * sizes.faintest)
        return max(allowed, sizes.floor)

    def _demand(self, sizes: Sizes, lumped: Lumped) -> Demand:
        if not sizes.change:
            return Demand(self._tol / 4, lumped.norm, sizes.floor / self._tol)
        aim = self._allowed(sizes) / _SLACK
        accuracy = min(aim / sizes.change, self._tol / 2)
        return Demand(accuracy, lumped.norm, aim / accuracy)

    def step(self, change: Change, series: Series, lumped: Lumped, contrast: float) -> Stepped:
        """Take a step, in a medium whose diffusion has this contrast. Collective.

        Raises:
            RuntimeError: If no engine converges.
        """
        found = Field(change.guess, 0.0, 0.0, 0, ())
        sizes = change.sizes._replace(change=lumped.norm(change.guess))
        for _ in range(_MOST_PASSES):  # the guess may have misjudged the sizes
            demand = self._demand(sizes, lumped)
            found = series.solve(change.load, demand, found.u).after(found)
            u = change.last + found.u
            sizes = lumped.sizes(u, found.norm)
            if found.error <= self._allowed(sizes):
                break

        scale = max(sizes.faintest, sizes.floor / self._tol) or 1.0
        claimed = max(found.error, sizes.floor) / scale
        before = self._checked
        miss = max(lumped.norm(found.u - change.guess), self._allowed(sizes))
        checked = _Checked(
            before.roughness, before.age + 1, before.path + sizes.change / scale, miss
        )
        error = claimed * before.roughness
        # The further the solution has moved, the less the last check says about its gradient.
        is_due = not error * (1 + checked.path) <= self._tol / 2
        is_due |= miss > _SURPRISE * before.miss or checked.age * contrast > _WATCHED
        if is_due and found.audited is None:
            found = series.audit(change.load, demand, found)
        if found.audited is not None:
            u = change.last + found.u
            # This error may be smooth by chance, and the next one rough.
            rough = found.audited + lumped.noise(found.error, u)
            measured = self._gauges.norms_with_flux.compare(rough, u)
            error = judged(measured, at_rounding=found.error <= sizes.floor).worst
            is_known = found.error and error < math.inf
            roughness = max(error * scale / found.error, 1.0) if is_known else before.roughness
            checked = _Checked(roughness, 0, 0.0, miss)
        self._checked = checked
        self._left -= min(claimed, self._left / (2 * USUAL_RUN))  # more is rounding
        self._step_count += 1
        error = error if error <= self._tol / 2 else math.nan
        return Stepped(u, sizes, miss, error, found.iterations, found.engines)
