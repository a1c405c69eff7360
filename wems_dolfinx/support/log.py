"""The package's logger. It is silent until the user lowers its level."""

from __future__ import annotations

import logging

from ..parallel.communicator import Communicator

LOGGER = logging.getLogger("wems_dolfinx")


def log(comm: Communicator, message: str, *values: object) -> None:
    """Log at the level INFO, on rank 0 alone."""
    if comm.rank == 0:
        LOGGER.info(message, *values, stacklevel=2)
