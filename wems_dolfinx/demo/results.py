"""Prints and writes the demos' results."""

from __future__ import annotations

import argparse
import contextlib
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import psutil
import ufl
from dolfinx import fem, io

from ..baselines import named_fine_solution
from ..fem.norms import Errors, relative_errors
from ..files import replacing
from ..paper.examples import EXAMPLES
from ..paper.table import printed
from ..steady import MultiscaleProblem

_COMM = MPI.COMM_WORLD


def say(*words: Any) -> None:
    """Print on rank 0.

    Example:
        >>> from wems_dolfinx import demo
        >>> demo.say("level", 2)
        level 2
    """
    if _COMM.rank == 0:
        print(*words, flush=True)


@contextlib.contextmanager
def output(path: str | Path) -> Iterator[Path]:
    """Yield a path to write to. Once complete it replaces `path`, which is printed. Collective.

    Example:
        >>> from wems_dolfinx import demo
        >>> with demo.output("note.txt") as draft:
        ...     draft.touch()
        wrote note.txt
    """
    with replacing(path, _COMM) as draft:
        yield draft
    say(f"wrote {path}")


def compare(
    problem: MultiscaleProblem,
    a: ufl.Form,
    L: ufl.Form,
    bcs: Sequence[fem.DirichletBC],
    args: argparse.Namespace,
    example: str | None = None,
) -> tuple[fem.Function, Errors]:
    """Print a solved problem's report and its errors against the fine solution. Collective.

    Both solutions and their difference go to the files that the flags name.

    If `example` names one of `paper.EXAMPLES`, the paper's own errors are printed too, provided
    that it has some for the grid, the level and the variant in `args`.

    Returns:
        The fine solution, and the errors.

    Example:
        >>> from wems_dolfinx import MultiscaleProblem, demo, paper
        >>> V, bcs = paper.unit_box(2, 32)
        >>> a, L = paper.EXAMPLES["2"].forms(V)
        >>> problem = MultiscaleProblem(a, L, bcs=bcs)
        >>> u = problem.solve()
        >>> args = demo.Flags("A demo.", fine=32).parse_args([])
        >>> reference, errors = demo.compare(problem, a, L, bcs, args)
        fine dimension                         1,089
        ...
    """
    started = time.perf_counter()
    reference, solver = named_fine_solution(a, L, bcs)
    seconds = time.perf_counter() - started
    errors = relative_errors(problem.u, reference)
    say(problem.report)
    say(f"multiscale solve: {_seconds(problem):.2f} s; fine solve: {seconds:.2f} s")
    say(f"the fine solver is {solver}, set up as a reference; it is not the fastest one")
    if _has_more_ranks_than_cores():
        say("there are more ranks than cores, so these times mean little")
    say(f"error against the fine solution: {errors}")
    if example is not None and args.variant == "paper":
        _say_printed_errors(example, args)
    grid = problem.report.coarse_lines if getattr(args, "grid", False) else None
    write({"multiscale": problem.u}, args.picture, reference=reference, grid=grid)
    if args.paraview:
        difference = problem.u.copy()
        difference.x.array[:] -= reference.x.array
        fields = {"reference": reference, "multiscale": problem.u, "difference": difference}
        write(fields, args.paraview)
    return reference, errors


def _seconds(problem: MultiscaleProblem) -> float:
    return sum(seconds for stage, seconds in problem.report.times.items() if stage != "compilation")


def _say_printed_errors(example: str, args: argparse.Namespace) -> None:
    if (errors := printed().get((example, args.coarse, "wems", str(args.level)))) is None:
        return
    fine = EXAMPLES[example].fine
    mesh = "" if args.fine == fine else f", on the mesh of --fine {fine}"
    say(f"the paper prints for this setting{mesh}: L2 {errors[0]} %, H1 {errors[1]} %")


def summarize(problem: MultiscaleProblem, reference: fem.Function) -> Errors:
    """Print a solved problem's engine, iterations, time and errors. Return the errors. Collective.

    Example:
        >>> from wems_dolfinx import MultiscaleProblem, baselines, demo, paper
        >>> V, bcs = paper.unit_box(2, 32)
        >>> a, L = paper.EXAMPLES["2"].forms(V)
        >>> problem = MultiscaleProblem(a, L, bcs=bcs)
        >>> u = problem.solve()
        >>> errors = demo.summarize(problem, baselines.fine_solution(a, L, bcs))
        engine: ...
    """
    report = problem.report
    errors = relative_errors(problem.u, reference)
    say(f"engine: {report.engine}; {report.iterations} iterations; {_seconds(problem):.2f} s")
    say(f"error against the fine solution: {errors}")
    return errors


def _has_more_ranks_than_cores() -> bool:
    """Return whether the ranks on some machine must share cores. Collective."""
    machine = _COMM.Split_type(MPI.COMM_TYPE_SHARED)
    process = psutil.Process()
    can_bind = hasattr(process, "cpu_affinity")  # not on macOS
    own = process.cpu_affinity() if can_bind else list(range(psutil.cpu_count()))
    is_crowded = machine.size > len(set(machine.allreduce(own)))
    machine.Free()
    return _COMM.allreduce(is_crowded, MPI.LOR)


def write(functions: Mapping[str, fem.Function], *paths: Path | None, **options: Any) -> None:
    """Write named functions to each path that is not None, and print it. Collective.

    Args:
        functions: The name and the function of each field.
        *paths: A name that ends in `.bp` gets a file for ParaView, and any other a picture.
        **options: For `plot.save_picture`.

    Example:
        >>> from pathlib import Path
        >>> from wems_dolfinx import baselines, demo, paper
        >>> V, bcs = paper.unit_box(2, 32)
        >>> u = baselines.fine_solution(*paper.EXAMPLES["2"].forms(V), bcs)
        >>> demo.write({"u": u}, Path("u.bp"))
        wrote u.bp
    """
    for path in filter(None, paths):
        with output(path) as draft:
            if draft.suffix == ".bp":
                named = [function.copy() for function in functions.values()]
                for function, name in zip(named, functions, strict=True):
                    function.name = name
                with io.VTXWriter(_COMM, draft, named) as file:
                    file.write(0.0)
            else:
                from ..plot import save_picture  # its libraries are an extra

                save_picture(draft, functions, **options)
