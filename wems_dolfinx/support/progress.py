"""Shows the progress of long loops."""

from __future__ import annotations

import sys
from collections.abc import Iterable

from tqdm import tqdm

from ..parallel.communicator import Communicator


def progress[T](
    comm: Communicator, items: Iterable[T], total: int | None, what: str
) -> Iterable[T]:
    """Show a bar while a loop takes long, on rank 0 and on a terminal only."""
    if comm.rank or sys.stderr is None or not sys.stderr.isatty():
        return items
    return tqdm(items, what, total, leave=False, delay=0.5)
