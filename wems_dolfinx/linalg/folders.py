"""A place for caches where the usual folders cannot take them, as on many clusters."""

from __future__ import annotations

import atexit
import contextlib
import functools
import os
import shutil
import stat
import tempfile
from pathlib import Path


def is_writable(folder: Path) -> bool:
    """Return whether a folder, which is created if need be, takes a file with content."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(bytes(2**16))
    except OSError:
        return False
    return True


@functools.cache
def private_folder() -> Path:
    """Return a temporary folder that only this user can enter, if possible the same in each run.

    A cache holds code that we run, so a folder that someone else could have filled is not used.
    """
    folder = Path(tempfile.gettempdir(), f"wems_dolfinx-{os.getuid()}")
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        is_ours = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid()
        if is_ours and not status.st_mode & 0o077:
            return folder
    folder = Path(tempfile.mkdtemp(prefix=f"{folder.name}-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
