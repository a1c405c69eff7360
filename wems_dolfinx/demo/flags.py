"""The demos' command line."""

from __future__ import annotations

import argparse
import contextlib
import math
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..files import require_writable

_COMM = MPI.COMM_WORLD


class Flags(argparse.ArgumentParser):
    """A parser that checks values and output paths at once, and prints on rank 0 alone.

    Args:
        description: For `--help`.
        fine: The default of `--fine`. With it come `--picture` and `--paraview`.
        coarse: The default of `--coarse`. With it come `--level`, `--engine` and `--grid`.
        level: The default of `--level`.
        variants: Whether `--variant` comes with `--coarse`, too.

    Example:
        >>> from wems_dolfinx import demo
        >>> flags = demo.Flags("A demo.", fine=64, coarse=8)
        >>> flags.add_number("--eps", 0.01, "the diffusion", above=0)
        >>> args = flags.parse_args(["--coarse", "4"])
        >>> args.fine, args.coarse, args.eps
        (64, 4, 0.01)
    """

    def __init__(
        self,
        description: str | None,
        *,
        fine: int | None = None,
        coarse: int | None = None,
        level: int = 1,
        variants: bool = True,
    ) -> None:
        super().__init__(
            description=description, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        self._files: list[str] = []
        if fine is not None:
            self.add_count("--fine", fine, "cut the shortest side of the domain into N fine cells")
            self.add_file("--picture", ".png", "draw the fields into this file")
            self.add_file("--paraview", ".bp", "write the fields for ParaView")
        if coarse is None:
            return
        self.add_count("--coarse", coarse, "cut the same side into N coarse cells")
        self.add_count("--level", level, "put 2^N + 1 hats on each side of a neighborhood", least=0)
        self.add_argument("--grid", action="store_true", help="draw the coarse grid in the picture")
        self.add_argument(
            "--engine",
            choices=["condensed", "submesh"],
            default="condensed",
            help="solve the local problems from the assembled matrix, or more slowly on DOLFINx "
            "submeshes (default: %(default)s)",
        )
        if variants:
            self.add_argument(
                "--variant",
                choices=["default", "paper"],
                default="default",
                help="run our variant, or the paper's Algorithm 1 (default: %(default)s)",
            )

    def add_count(self, flag: str, default: int | None, help: str, *, least: int = 1) -> None:
        """Add a flag for a whole number."""

        def count(text: str) -> int:
            with contextlib.suppress(ValueError):
                if int(text) >= least:
                    return int(text)
            raise argparse.ArgumentTypeError(f"{text} is not a whole number of {least} or more")

        help += "" if default is None else f" (default: {default})"
        self.add_argument(flag, type=count, default=default, metavar="N", help=help)

    def add_number(
        self,
        flag: str,
        default: float,
        help: str,
        *,
        above: float = -math.inf,
        below: float = math.inf,
    ) -> None:
        """Add a flag for a finite number between two bounds."""

        def number(text: str) -> float:
            with contextlib.suppress(ValueError):
                if above < float(text) < below:
                    return float(text)
            bounds = {"above": above, "below": below}
            wanted = " and".join(f" {k} {v:g}" for k, v in bounds.items() if math.isfinite(v))
            raise argparse.ArgumentTypeError(f"{text} is not a finite number{wanted}")

        help += f" (default: {default:g})"
        self.add_argument(flag, type=number, default=default, metavar="X", help=help)

    def add_file(self, flag: str, ending: str, help: str) -> None:
        """Add a flag for a file to write, whose name has this ending unless that is empty."""

        def file(text: str) -> Path:
            if ending and Path(text).suffix != ending:
                raise argparse.ArgumentTypeError(f"{text} does not end in {ending}")
            return Path(text)

        self._files.append(
            self.add_argument(flag, type=file, metavar=f"FILE{ending}", help=help).dest
        )

    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Return the values, or stop with a usage line. Collective."""
        values = super().parse_args(args, namespace)
        self.check_grids(getattr(values, "fine", None), getattr(values, "coarse", None))
        for path in filter(None, (getattr(values, name) for name in self._files)):
            self.check_writable(path)
        return values

    def check_grids(self, fine: int | None, coarse: int | None) -> None:
        """Stop with a usage line if the coarse grid is the finer one."""
        if fine and coarse and coarse > fine:
            self.error(
                f"{coarse} coarse cells are more than the {fine} fine ones. Raise --fine, or lower "
                "--coarse."
            )

    def check_writable(self, path: Path) -> None:
        """Stop with a usage line unless this file can be written. Collective."""
        try:
            require_writable(path, _COMM)
        except OSError as error:
            self.error(str(error))

    def _print_message(self, message: str, file: Any = None) -> None:
        if _COMM.rank == 0:
            super()._print_message(message, file)
