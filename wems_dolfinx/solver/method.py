"""What the goals ask of every preconditioner that the probe vouches for, and when that runs."""

from __future__ import annotations

import abc
import math
from collections.abc import Hashable
from typing import Literal

from ..fine.physics import Extremes
from ..kernels.arrays import Block
from ..kernels.versions import Cache
from ..multiscale.space import Build
from ..parallel.layout import Layout
from ..parallel.matrix import Matrix
from ..support.timing import stage
from .krylov import DEEPEST, Iteration
from .probe import Safe, Trial, probe
from .refinement import Aim, Effort, Outcome

_MILD_CONTRAST = 100
_TIGHT_CONTRAST = 1e4
# Behind a tight wall or near a resonance, the probe's solution may by chance have next to no hidden
# error, and the user's a large one. So there, and for an old method, no floor is above these.
_TIGHT_FLOOR = 1e-6
_OUTDATED_FLOOR = 1e-3

Successor = Literal["exact", "direct"]


class Method[L: Layout](abc.ABC):
    """A preconditioner for the matrix of a layout. All methods are collective.

    Attributes:
        engine: Its name in the report.
        matrix: The fine matrix as it is now.
        extremes: Those of the coefficients behind the matrix. They may be set.
        complaint: Once it has given up, why, in words for the log.
        estimate_limit: The iterations within which the round of an estimate must end. One would
            miss the errors that the space cannot see. A few find them, and whether they converge
            tells whether the estimate can be trusted.
    """

    estimate_limit = 20

    def __init__(self, engine: str, layout: L, matrix: Matrix) -> None:
        self.engine = engine
        self.layout = layout
        self.matrix = matrix
        self.extremes = Extremes()
        self.complaint = ""

    @property
    def is_outdated(self) -> bool:
        """Whether the factors of an earlier matrix serve."""
        return False

    @property
    def is_mild(self) -> bool:
        """Whether no few cells can hold the flux: the contrast is low, and no row is stiff."""
        return self.extremes.contrast <= _MILD_CONTRAST and not self.matrix.has_stiff_rows

    @property
    def is_on_trial(self) -> bool:
        """Whether it may stall or break down on a sound problem, and then has a successor."""
        return False

    @property
    def is_dear(self) -> bool:
        """Whether its successor would have paid for its build by now."""
        return False

    @property
    def successors(self) -> tuple[Successor, ...]:
        """The engines that may take over after a failed solve, the best first."""
        return ()

    @property
    @abc.abstractmethod
    def figures(self) -> Build | None:
        """Those of the coarse space, if it has been built. Not collective."""

    @abc.abstractmethod
    def build(self) -> object:
        """Build or mend now what the next solve would."""

    @abc.abstractmethod
    def precondition(self, load: Block) -> Block:
        """Return the result of one run, with factors for the matrix as it is now."""

    @abc.abstractmethod
    def correct(self, residual: Block, aim: Aim, effort: Effort) -> Outcome:
        """Solve the error equation for some residuals."""

    @abc.abstractmethod
    def improve(self) -> bool:
        """Become a better preconditioner if that is possible. Return False to give up instead."""

    def sharpen(self) -> bool:
        """Give up what limits the digits of a correction. Return False if nothing does."""
        return False

    def persist(self) -> bool:
        """Go on at any pace, since no successor fits. Return False if that changes nothing."""
        return False

    def record(self, iterations: int) -> None:  # noqa: B027 - most need not know
        """Note what a solve has cost."""

    @abc.abstractmethod
    def safe_reduction(
        self, least: float, floor: float, effort: Effort, follows: bool = False
    ) -> float | None:
        """Return by what factor a round must lower the residual, so that it leaves little error.

        A method that fails the probe is improved, as far as the effort allows. Then the result may
        be None.

        Args:
            least: The largest factor to return for a first round.
            floor: The relative error down to which that must hold.
            effort: That of the solve.
            follows: Whether the round follows another, and so may be a light one.
        """

    @property
    def _is_tight(self) -> bool:
        matrix = self.matrix
        is_tight = self.extremes.contrast > _TIGHT_CONTRAST or matrix.has_stiff_rows
        return is_tight or matrix.has_negative_sums

    def _lowered(self, floor: float) -> float:
        """Return the floor down to which the probe must look, for this matrix and these factors."""
        if self._is_tight:
            return min(floor, _TIGHT_FLOOR)
        return min(floor, _OUTDATED_FLOOR) if self.is_outdated else floor


class Probed[L: Layout](Method[L]):
    """A method with one iteration, which the probe tests once for each of its versions."""

    def __init__(self, engine: str, layout: L, matrix: Matrix) -> None:
        super().__init__(engine, layout, matrix)
        self._probed = Cache[dict[float, Safe]]()

    def _record_probe(self, iterations: int) -> None:
        """Note what the probe has cost."""

    @abc.abstractmethod
    def _version(self) -> Hashable:
        """Return that of the preconditioner together with the matrix, once it is built."""

    @abc.abstractmethod
    def _tested(self, effort: Effort) -> tuple[Iteration, Block]:
        """Return the iteration that the probe is to test, and the error from which it starts."""

    def _recover(self, effort: Effort) -> bool:
        """Answer a failed probe. Return whether another is worth a try."""
        self.improve()
        return False

    def safe_reduction(
        self, least: float, floor: float, effort: Effort, follows: bool = False
    ) -> float | None:
        """Return what the probe finds, after running it if need be."""
        while True:
            outcome = self._probe(least, floor, effort)
            if outcome is None or outcome.converged:
                break
            if not self._recover(effort):
                return None
        found = self._probed.get(self._version(), dict)
        safe = found[min(found)]
        return (follows and safe.light) or min(least, safe.reduction)

    def _probe(
        self, least: float, floor: float, effort: Effort, loads: Block | None = None
    ) -> Outcome | None:
        """Run the probe beside some loads, unless it has run for this version down to the floor."""
        floor = self._lowered(floor)
        found = self._probed.get(self._version(), dict)  # by floor
        if floor >= min(found, default=math.inf):
            return None
        with stage("error check" if loads is None else "iteration"):
            iteration, known = self._tested(effort)
            known[iteration.matrix.row_sizes == 0] = 0.0
            deepest = least if self.is_outdated else DEEPEST
            light = self.is_mild and not (self._is_tight or self.is_outdated)
            trial = Trial(iteration, known, least, deepest, floor, light)
            safe, outcome = probe(trial, loads, effort)
        self._record_probe(outcome.iterations)
        if safe is not None:
            found[floor] = safe
        return outcome
