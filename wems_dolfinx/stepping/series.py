"""Many solves that spend no round on measuring their errors, and are audited now and then.

An audit solves for the error itself. If that is larger than was claimed, later solves go deeper.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..kernels.arrays import Reals
from ..solver.refinement import Effort
from ..solver.solver import MAX_ITERATIONS, Accuracy, Solver
from ..solver.step_goals import Bounded, Demand, Predicted, Scrutiny

_AUDITS = (1, 8, 64)  # these solves of a series are checked, and then every one in the last
_AUDIT_ACCURACIES = (0.03, 1e-6, 1e-6)  # the first correction usually settles it
_ROUNDING = 1e-11  # a relative error below this may be rounding, which no solver claims to know
_RECURRING = 0.2
_MOST_EXCESS = 1e6


class Field(NamedTuple):
    """A solution, its norm, and a bound for the norm of its error.

    Attributes:
        iterations, engines: What has worked on it.
        audited: If there was an audit, the error that it has found and removed.
    """

    u: Reals
    norm: float
    error: float
    iterations: int
    engines: tuple[str, ...]
    audited: Reals | None = None

    def after(self, earlier: Field) -> Field:
        """Return this field, with the work of an earlier solve added."""
        engines = tuple(dict.fromkeys(earlier.engines + self.engines))
        return self._replace(iterations=earlier.iterations + self.iterations, engines=engines)


class Series:
    """Loads hold the Dirichlet data, as the solver's do. All methods are collective.

    Args:
        solver: Has the matrix.

    Attributes:
        scrutiny: That of the probe. It may be set.
        limit: The most iterations of each engine in a solve. It may be set.
        noise: The largest relative error that an audit has put down to rounding.
    """

    def __init__(self, solver: Solver) -> None:
        self.solver = solver
        self.limit = MAX_ITERATIONS
        self.noise = 0.0
        self.scrutiny = Scrutiny()
        self._guess_error = math.inf  # of the last guess, relative to the demand's size
        self._gain = 1 / 3  # the last solution from zero, over the bound that its load gave
        self._count = "", 0  # an engine, and its solves since it was new or since `restart`
        self._excess = 1.0  # by how much true errors have exceeded those that the solver claimed

    def restart(self) -> None:
        """Audit the next solve, and count from there. Not collective."""
        self._count = "", 0

    def solve(self, load: Reals, demand: Demand, guess: Reals | None = None) -> Field:
        """Return a solution that meets a demand.

        Raises:
            RuntimeError: If no engine converges.
        """
        found = self._claimed(load, demand, guess)
        while self._is_due(found):
            found, passed = self._audited(load, demand, found)
            if passed:
                break
            found = self._claimed(load, demand, found.u).after(found)
        return found

    def audit(self, load: Reals, demand: Demand, found: Field) -> Field:
        """Audit the result of `solve` out of turn."""
        found, passed = self._audited(load, demand, found)
        return found if passed else self.solve(load, demand, found.u).after(found)

    def _claimed(self, load: Reals, demand: Demand, guess: Reals | None = None) -> Field:
        """Solve by the solver's own measure of the error, as the audits have corrected it."""
        stricter = demand._replace(accuracy=demand.accuracy / self._excess)
        predicted = Predicted(stricter, self._guess_error, self.scrutiny)
        bounded = Bounded(stricter, self._gain)
        goals = Accuracy(predicted, Effort(self.limit, adaptive=True), bounded)
        solved = self.solver.solve(load[:, None], goals, None if guess is None else guess[:, None])
        if solved.failure:
            raise RuntimeError(solved.failure)
        u = solved.u[:, 0]
        norm = demand.norm(u)
        if not math.isfinite(norm):
            raise undefined()

        engine = solved.engines[-1]
        if engine != self._count[0]:
            self._count = engine, 0
        if engine == "ilu" and guess is None and norm:
            self._gain = norm / bounded.first
        elif engine != "ilu" and guess is not None and demand.size:
            self._guess_error = demand.norm(u - guess) / demand.size or math.inf
        return Field(u, norm, solved.error * self._excess, solved.iterations, solved.engines)

    def _is_due(self, found: Field) -> bool:
        """Count a solve, and return whether its error is to be checked."""
        if not found.error:
            return False
        engine, count = self._count
        self._count = engine, count + 1
        return count + 1 in _AUDITS or (count + 1) % _AUDITS[-1] == 0

    def _audited(self, load: Reals, demand: Demand, found: Field) -> tuple[Field, bool]:
        """Solve for the error itself. Return the corrected solution, and whether it is final."""
        before = found.u
        errors = []
        for accuracy in _AUDIT_ACCURACIES:
            rest = load - self.solver.product(found.u[:, None])[:, 0]
            correction = self._claimed(rest, Demand(accuracy, demand.norm, 0.0))
            u = found.u + correction.u
            found = found._replace(u=u, audited=u - before).after(correction)
            errors.append(correction.norm)
            if errors[0] <= max(found.error, _ROUNDING * found.norm):
                return found, True
        # The solver's error goes with the corrections. That of rounding comes anew.
        *first, last = errors
        if last > _RECURRING * max(first) or self._excess == _MOST_EXCESS or not found.error:
            self.noise = max(self.noise, last / max(found.norm, last))
            return found, True
        self._excess = min(self._excess * 2 * sum(first) / found.error, _MOST_EXCESS)
        self.restart()
        return found, False


def undefined() -> ValueError:
    """Return the error for a solution that is not finite."""
    return ValueError(
        "The solution has NaN or infinite values. Check the sizes of the data and the time step."
    )
