"""The errors after which another engine may still solve the problem."""

from __future__ import annotations


class Breakdown(Exception):
    """An engine cannot go on with this matrix. If no other can, the user gets this error."""


class FactorizationError(Breakdown, RuntimeError):
    """A local, coarse or direct factorization has failed."""


class SingularSystemError(Breakdown, ValueError):
    """The system that an engine has made of the matrix has no finite solution."""
