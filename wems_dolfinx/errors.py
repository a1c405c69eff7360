"""The exceptions of a solve.

Each exception is also the built-in one that describes it best, so `except RuntimeError` works too.
Wrong arguments raise a plain `TypeError` or `ValueError`.
"""

from __future__ import annotations

from typing import Any, Literal


class SolverError(Exception):
    """The base of the errors that a valid call meets with the numbers of its problem."""


class ConvergenceError(SolverError, RuntimeError):
    """An iteration has not reached the level of rounding.

    Attributes:
        result: The last iterate, with the iterations that it has taken.
        cause: Whether the iteration was too `"slow"` to go on, has `"stalled"`, or has reached its
            `"limit"` of iterations.
    """

    def __init__(
        self, message: str, result: Any = None, cause: Literal["slow", "stalled", "limit"] = "limit"
    ) -> None:
        super().__init__(message)
        self.result = result
        self.cause = cause


class FactorizationError(SolverError, RuntimeError):
    """A local or a coarse factorization has failed."""


class IllConditionedError(SolverError, RuntimeError):
    """Rounding errors alone change the solution by more than the tolerance."""


class StaleMatrixError(SolverError, RuntimeError):
    """The entries of a PETSc matrix have been changed, but it has not been assembled since."""


class SingularError(SolverError, ValueError):
    """The problem is singular, or its load is not compatible with a prescribed mean."""


class NotFiniteError(SolverError, ValueError):
    """The matrix, the load or the solution has NaN or infinite values."""


class OutOfMemoryError(SolverError, MemoryError):
    """An estimate shows that the next step would not fit into the free memory."""
