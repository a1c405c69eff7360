"""Ends an MPI run when one rank has an uncaught exception."""

from __future__ import annotations

import sys
import time
from types import TracebackType

from mpi4py import MPI


def abort_on_uncaught_error() -> None:
    """Make an uncaught exception on one rank end the run, instead of leaving the rest waiting."""
    previous = sys.excepthook

    def abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        previous(kind, error, trace)
        sys.stdout.flush()
        sys.stderr.flush()
        if not MPI.Is_finalized():
            time.sleep(0.5)  # lets the launcher forward the traceback
            MPI.COMM_WORLD.Abort(130 if issubclass(kind, KeyboardInterrupt) else 1)

    if MPI.Is_initialized() and MPI.COMM_WORLD.size > 1:
        sys.excepthook = abort
