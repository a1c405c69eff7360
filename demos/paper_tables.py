"""Computes Tables 1 to 7 of the paper, and prints our errors beside the printed ones."""

from __future__ import annotations

import argparse
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import wems_dolfinx as wems
from wems_dolfinx import baselines
from wems_dolfinx.paper.examples import EXAMPLES, Key, printed, read_table, unit_box
from wems_dolfinx.support.files import replacing

from dolfinx import fem

from support import cli
from support.reference import fine_solution

HEADER = "example,coarse,method,level,l2_percent,h1_percent"
COLUMNS = "coarse  Peclet  method        level        L2  printed        H1  printed  coarse solve"
VARIANTS = {"wems": "paper", "wems-default": "default"}
BASELINES = {"fem": baselines.coarse_fem, "supg": baselines.coarse_supg}
Table = dict[Key, tuple[str, str]]


class Run:
    """One example on one fine mesh. Nothing is computed until a row needs it."""

    def __init__(self, name: str, fine: int) -> None:
        self.example = EXAMPLES[name]
        self.V, self.bcs = unit_box(self.example.dimension, fine)
        self.forms = self.example.forms(self.V)
        self.reference = fine_solution(*self.forms, self.bcs)
        self._problems: dict[tuple[int, str], wems.MultiscaleProblem] = {}

    def solve(self, coarse: int, method: str, level: str) -> tuple[fem.Function, float | None]:
        """Return a method's solution, and the seconds of its coarse solve if it has one."""
        if method in BASELINES:
            self._problems = {}
            data = self.example.coefficients(self.V)
            return BASELINES[method](self.V, **data, bcs=self.bcs, coarse=coarse), None
        if (problem := self._problems.get((coarse, method))) is None:
            options: dict = {"bcs": self.bcs, "coarse": coarse, "variant": VARIANTS[method]}
            problem = wems.MultiscaleProblem(*self.forms, **options)
            self._problems = {(coarse, method): problem}
        problem.level = int(level)  # the levels share the assembly and the local factors
        problem.report.times.clear()
        u = problem.solve()
        return u, sum(t for stage, t in problem.report.times.items() if stage.startswith("coarse"))


def cells(name: str, coarse: int | None) -> Iterator[Key]:
    """Yield the cells of an example's table, on the paper's coarse grids or on the given one."""
    flat = EXAMPLES[name].dimension == 2
    for n in [coarse] if coarse else [8, 16, 32, 64] if flat else [8, 16]:
        yield from (
            (name, n, method, level) for method in VARIANTS for level in ("012" if flat else "0")
        )
        yield from ((name, n, method, "") for method in BASELINES if flat)


def resume(path: Path | None, fine: int | None, stop: Callable[[str], None]) -> Table:
    """Return the finished rows. A file beside the CSV notes any `--fine` that they had."""
    if path is None:
        return {}
    note, wanted = path.with_name(path.name + ".fine"), str(fine or "")
    text = path.read_text(errors="replace") if path.exists() else ""
    if not text.strip():
        cli.COMM.Barrier()
        if cli.COMM.rank == 0:
            note.write_text(wanted) if fine else note.unlink(missing_ok=True)
        return {}
    if (note.read_text() if note.exists() else "") != wanted:
        stop(f"{path} holds rows for another --fine. Choose another --csv.")
    if text.lstrip("\ufeff").splitlines()[0] != HEADER:
        stop(f"{path} is not a table of this program: its first line is not {HEADER}")
    try:
        table = read_table(text.lstrip("\ufeff"))
        for values in table.values():
            list(map(float, values))
    except (TypeError, ValueError):
        stop(f"{path} has a damaged row. Delete that row, or choose another --csv.")
    return table


def save(path: Path, table: Table) -> None:
    """Replace the CSV by one with all rows so far."""
    with replacing(path, cli.COMM) as draft:
        if cli.COMM.rank == 0:
            rows = (",".join(map(str, (*key, *values))) for key, values in table.items())
            draft.write_text("\n".join([HEADER, *rows]) + "\n")


def main(argv: Sequence[str] | None = None) -> Table:
    """Print the tables, and return their rows."""
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--example", choices=EXAMPLES, action="append", help="default: all")
    flags.add_argument("--coarse", type=cli.positive, help="default: the paper's grids")
    flags.add_argument("--fine", type=cli.positive, help="default: 1024 in 2-D and 64 in 3-D")
    flags.add_argument("--csv", type=Path, help="write the rows here, and resume from those there")
    args = cli.parse(flags, argv)
    table, theirs = resume(args.csv, args.fine, flags.error), printed()
    warnings.filterwarnings("ignore", "The forms are not stabilized")  # the paper's choice
    warnings.filterwarnings("ignore", "The solution .* far off")  # the true errors are shown

    for name in args.example or EXAMPLES:
        example = EXAMPLES[name]
        fine = args.fine or example.fine
        remark = " (the paper has 4096^2)" if name[0] == "4" and fine != 4096 else ""
        cli.say(f"\nExample {name}, {fine}^{example.dimension} cells{remark}; errors in percent")
        cli.say(COLUMNS)
        run = functools.cache(functools.partial(Run, name, fine))
        for key in cells(name, args.coarse):
            seconds = None
            if key not in table:
                u, seconds = run().solve(*key[1:])
                l2, h1 = wems.relative_errors(u, run().reference)
                table[key] = f"{100 * l2:.5g}", f"{100 * h1:.5g}"
                if args.csv:
                    save(args.csv, table)
            pairs = zip(table[key], theirs.get(key, ("", "")), strict=True)
            cli.say(
                f"{key[1]:6} {example.peclet(key[1]):7.2f}  {key[2]:13} {key[3]:>5}",
                *(f"{float(ours):9.4g} {paper:>8}" for ours, paper in pairs),
                f"{seconds:11.2f} s" if seconds and example.dimension == 3 else "",
            )
    return table


if __name__ == "__main__":
    main()
