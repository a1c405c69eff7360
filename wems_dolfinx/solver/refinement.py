"""The one loop that corrects a solution.

Each *round* solves the error equation `A e = load - A u` roughly, and adds `e` to `u`. A *goal*
judges the result in its own norm, and says how far the next round must go. A *corrector* is a
matrix with a preconditioner, which carries the round out.
"""

from __future__ import annotations

import functools
import math
import sys
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..kernels.arrays import Block, Reals
from ..parallel.layout import Layout
from ..parallel.matrix import Matrix
from .arnoldi import Arnoldi

UNLIMITED = sys.maxsize


class Aim(NamedTuple):
    """A round lowers each residual by the factor `reduction`, or to `bound` if that is more.

    It takes at most `limit` iterations. A `floor` says that the probe will be asked to look down to
    that error. A corrector may then run the probe at once, and take the residuals along instead.
    """

    reduction: float = 0.0
    bound: Reals | float = 0.0
    limit: int = UNLIMITED
    floor: float = 0.0


class Outcome(NamedTuple):
    """What a round has found, its iterations, and whether it has met its aim.

    Attributes:
        rest: What is left of the residual, if the next round is to start from that.
        digits: Those by which the residual was to fall.
        watched: If the probe has run beside it, the last part of the correction. The same
            iterations have left little of the probe's error.
        space: The Krylov space, if the next round may continue it.
    """

    correction: Block
    iterations: int
    converged: bool
    rest: Block | None = None
    digits: float = 0.0
    watched: Block | None = None
    space: Arnoldi | None = None


class Effort(NamedTuple):
    """A solve's limit of iterations, and whether it may change the coarse space.

    Attributes:
        spent: The iterations so far.
        space: The Krylov space that they have left, if any.
    """

    limit: int = UNLIMITED
    adaptive: bool = False
    spent: int = 0
    space: Arnoldi | None = None

    @property
    def left(self) -> int:
        """The iterations that may still be taken."""
        return self.limit - self.spent


class Corrector(Protocol):
    """A matrix with a preconditioner. All methods are collective."""

    @property
    def matrix(self) -> Matrix:
        """The matrix whose residuals it takes."""

    def correct(self, residual: Block, aim: Aim, effort: Effort) -> Outcome:
        """Solve the error equation for some residuals."""

    def improve(self) -> bool:
        """Become a better preconditioner, since a round was too slow. False gives the solve up."""


class Preconditioner(Corrector, Protocol):
    """A corrector for the fine matrix, which has its rows in a layout of its own."""

    @property
    def layout(self) -> Layout:
        """Moves vectors from and to the owned dofs."""

    @property
    def engine(self) -> str:
        """Its name in the report."""


@dataclass(frozen=True)
class Iterate[C: Corrector]:
    """Solutions on their way. Reading a property is collective.

    Attributes:
        load, guess: Vectors of the corrector. A guess of None is zero.
        walls: The Dirichlet data that `owned` adds.
        last: The round that has led here, if there was one.
    """

    corrector: C
    load: Block
    guess: Block | None
    effort: Effort
    walls: Block | float = 0.0
    last: Outcome | None = None

    @property
    def u(self) -> Block:
        """The solutions."""
        return np.zeros(self.load.shape) if self.guess is None else self.guess

    @functools.cached_property
    def residual(self) -> Block:
        """`load - A u`."""
        if self.last is not None and self.last.rest is not None:
            return self.last.rest
        if self.guess is None:
            return self.load
        return self.corrector.matrix.residual(self.load, self.guess)

    @functools.cached_property
    def residual_norms(self) -> Reals:
        """The norm of each residual."""
        return self.corrector.matrix.load_norms(self.residual)

    @functools.cached_property
    def owned(self: Iterate[Preconditioner]) -> Block:
        """The solutions at the owned dofs, with their Dirichlet data."""
        return self.corrector.layout.to_owners(self.u, self.walls)

    def after(self, outcome: Outcome) -> Iterate[C]:
        """Return the solutions with a round's corrections."""
        u = outcome.correction if self.guess is None else self.guess + outcome.correction
        spent = self.effort.spent + max(outcome.iterations, 1)
        effort = self.effort._replace(spent=spent, space=outcome.space)
        return Iterate(self.corrector, self.load, u, effort, self.walls, outcome)


class Verdict(NamedTuple):
    """What a goal makes of an iterate.

    Attributes:
        aim: That of the next round, or None if there is to be none.
        failure: Why the iterate will not do, in words for the user. It is empty if it will.
        error: The estimate of its error, if the goal has one.
    """

    aim: Aim | None = None
    failure: str = ""
    error: float = math.nan


class Goal[C: Corrector](Protocol):
    """The accuracy that one solve is to reach. It may remember the earlier rounds."""

    def judge(self, iterate: Iterate[C]) -> Verdict:
        """Judge the first guess, or the result of the round that it has asked for. Collective."""


def refine[C: Corrector](iterate: Iterate[C], goal: Goal[C]) -> tuple[Iterate[C], Verdict]:
    """Correct an iterate until the goal is met, or given up, or the iterations are used up."""
    while True:
        verdict = goal.judge(iterate)
        if verdict.aim is None or iterate.effort.left <= 0:
            return iterate, verdict
        outcome = iterate.corrector.correct(iterate.residual, verdict.aim, iterate.effort)
        iterate = iterate.after(outcome)
        is_slow = not outcome.converged and iterate.effort.adaptive and iterate.effort.left > 0
        if is_slow and not iterate.corrector.improve():
            return iterate, verdict
