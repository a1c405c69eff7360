"""Writes result files so that a killed run never leaves half of one in place of a good one."""

from __future__ import annotations

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

from .linalg.communicator import Communicator


def require_writable(path: str | Path, comm: MPI.Intracomm) -> None:
    """Create the path's folder, and raise on all ranks unless the path can be written."""
    path = Path(path)
    with Communicator.of(comm).collective_errors():
        if comm.rank == 0:
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                if path.is_dir() and not (path.suffix == ".bp" and (path / "md.idx").exists()):
                    raise IsADirectoryError("it is a folder")
                tempfile.TemporaryFile(dir=path.parent).close()
            except OSError as error:
                raise OSError(f"Cannot write {path}: {error}. Choose another path.") from error


@contextlib.contextmanager
def replacing(path: str | Path, comm: MPI.Intracomm) -> Iterator[Path]:
    """Yield a path to write a file or folder to, which takes the place of `path` once complete."""
    path = Path(path)
    ranks = Communicator.of(comm)
    require_writable(path, comm)
    folder = tempfile.mkdtemp(prefix=f".{path.name}.", dir=path.parent) if comm.rank == 0 else None
    draft = Path(comm.bcast(folder), path.name)
    try:
        yield draft
        ranks.wait_asleep()
        comm.Barrier()
        with ranks.collective_errors():
            if comm.rank == 0:
                if path.is_dir():
                    os.replace(path, draft.with_name("previous"))
                os.replace(draft, path)
    finally:
        if comm.rank == 0:
            shutil.rmtree(draft.parent, ignore_errors=True)
