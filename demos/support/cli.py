"""The demos' flags, and their printed and written results."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx.support.files import replacing, require_writable

from dolfinx import fem, io

from support.reference import fine_solution

COMM = MPI.COMM_WORLD


def say(*words: Any) -> None:
    """Print on rank 0."""
    if COMM.rank == 0:
        print(*words, flush=True)


def positive(text: str) -> int:
    """Read a flag that counts something."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not a positive whole number")
    return int(text)


def parser(
    description: str | None, *, fine: int, coarse: int, level: int
) -> argparse.ArgumentParser:
    """Return a parser with the flags that all solving demos take, and these defaults."""
    flags = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    flags.add_argument("--fine", type=positive, default=fine, help="fine cells along an axis")
    flags.add_argument("--coarse", type=positive, default=coarse, help="coarse cells along an axis")
    flags.add_argument("--level", type=int, default=level, help="level of the traces")
    flags.add_argument(
        "--engine", choices=["condensed", "submesh"], default="condensed", help="engine"
    )
    flags.add_argument("--picture", type=Path, metavar="FILE.png", help="write a picture")
    flags.add_argument("--paraview", type=Path, metavar="FILE.bp", help="write a file for ParaView")
    return flags


def steady_parser(description: str | None, **defaults: int) -> argparse.ArgumentParser:
    """Return `parser` with the choice of variant."""
    flags = parser(description, **defaults)
    flags.add_argument("--variant", choices=["default", "paper"], default="default", help="variant")
    return flags


def parse(flags: argparse.ArgumentParser, argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the flags, and stop at once if a result could not be written."""
    args = flags.parse_args(argv)
    endings = {
        "picture": ".png",
        "curve": ".png",
        "paraview": ".bp",
        "animation": ".gif",
        "csv": "",
    }
    for name, ending in endings.items():
        if (path := getattr(args, name, None)) is not None:
            if ending and path.suffix != ending:
                flags.error(f"--{name} must end in {ending}, not {path.name}")
            try:
                require_writable(path, COMM)
            except OSError as error:
                flags.error(str(error))
    return args


def method(args: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `MultiscaleProblem` that the flags chose."""
    return {name: getattr(args, name) for name in ("coarse", "level", "engine", "variant")}


def timed[T](task: Callable[[], T]) -> tuple[T, float]:
    """Return a task's result and its seconds."""
    started = time.perf_counter()
    return task(), time.perf_counter() - started


def compare(
    problem: wems.MultiscaleProblem, a: Any, L: Any, bcs: list, args: argparse.Namespace
) -> tuple[fem.Function, Any]:
    """Print a solved problem's report and errors, write what the flags ask for.

    Returns:
        The fine solution, and the errors against it.
    """
    reference, seconds = timed(lambda: fine_solution(a, L, bcs))
    errors = wems.relative_errors(problem.u, reference)
    ours = sum(t for stage, t in problem.report.times.items() if stage != "compilation")
    say(problem.report)
    say(f"multiscale solve: {ours:.2f} s; fine solve: {seconds:.2f} s")
    say(f"error against the fine solution: {errors}")
    difference = fem.Function(reference.function_space)
    difference.x.array[:] = problem.u.x.array - reference.x.array
    write({"reference": reference, "multiscale": problem.u, "difference": difference}, args)
    return reference, errors


def write(functions: dict[str, fem.Function], args: argparse.Namespace) -> None:
    """Write the picture and the ParaView file, if the flags ask for them."""
    if args.picture:
        from wems_dolfinx.plot import save_picture

        save_picture(args.picture, functions)
    if args.paraview:
        for name, function in functions.items():
            function.name = name
        with (
            replacing(args.paraview, COMM) as draft,
            io.VTXWriter(COMM, draft, list(functions.values())) as file,
        ):
            file.write(0.0)
