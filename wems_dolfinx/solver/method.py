"""What the solver asks of every engine that has a coarse space."""

from __future__ import annotations

import abc
from typing import Literal

from ..fem.coefficients import Extremes
from ..linalg.arrays import Block, Reals
from ..linalg.layout import Layout
from ..linalg.matrix import Matrix
from ..multiscale.space import Build
from .refinement import Effort, Outcome

_MILD_CONTRAST = 100

Successor = Literal["exact", "direct"]


class Method[L: Layout](abc.ABC):
    """A preconditioner for the matrix of a layout. All methods are collective.

    Attributes:
        engine: Its name in the report.
        matrix: The fine matrix as it is now.
        extremes: Those of the coefficients behind the matrix. They may be set.
        complaint: Once it has given up, why, in words for the log.
    """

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
        """Whether the diffusion has a low contrast, and no row dwarfs the others."""
        return self.extremes.contrast <= _MILD_CONTRAST and not self.matrix.has_stiff_rows

    @property
    def is_dear(self) -> bool:
        """Whether its successor would have paid for its build by now."""
        return False

    @property
    def successors(self) -> tuple[Successor, ...]:
        """The engines that may take over after a failed solve, the best first."""
        return ("direct",) if self.complaint else ()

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
    def correct(self, residual: Block, targets: Reals, effort: Effort) -> Outcome:
        """Solve for some residuals, until the norms of what is left are the targets."""

    def improve(self) -> bool:
        """Become a better preconditioner if that is possible. Return False to give up instead."""
        return False

    def sharpen(self) -> bool:
        """Drop what limits the digits of a correction. Return False if nothing does."""
        return False

    def persist(self) -> bool:
        """Go on at any pace, since no successor fits. Return False if that changes nothing."""
        return False

    def record(self, iterations: int) -> None:  # noqa: B027 - most need not know
        """Note what a solve has cost."""
