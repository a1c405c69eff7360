"""Lends options to PETSc's global database."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

from petsc4py import PETSc


@contextlib.contextmanager
def options_set(prefix: str, defaults: dict[str, Any], chosen: dict[str, Any]) -> Iterator[None]:
    """Set options for a while, and then put the database back as it was.

    What is there already wins over `defaults`, so that the command line works. It loses to
    `chosen`, since a `LinearProblem` leaves its own options behind.
    """
    database = PETSc.Options(prefix)
    values = {key: value for key, value in defaults.items() if not database.hasName(key)} | chosen
    earlier = {key: database.getString(key) for key in values if database.hasName(key)}
    try:
        for key, value in values.items():
            database[key] = value
        yield
    finally:
        for key in values:
            del database[key]
        for key, value in earlier.items():
            database[key] = value or None  # a flag has no value
