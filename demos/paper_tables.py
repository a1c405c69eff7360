"""Computes Tables 1 to 7 of the paper, and prints our errors beside the printed ones.

The method "wems" is the paper's Algorithm 1, and "wems-default" our default variant. "fem" and
"supg" are finite elements on the coarse grid. With --csv, an interrupted run can be resumed.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Iterator, Sequence
from typing import Final, Literal

import wems_dolfinx as wems
from wems_dolfinx import baselines, demo, paper

from dolfinx import fem

COLUMNS = "coarse  Peclet  method        level        L2  printed        H1  printed  coarse solve"
VARIANTS: Final[dict[str, Literal["paper", "default"]]] = {
    "wems": "paper",
    "wems-default": "default",
}
BASELINES = {"fem": baselines.coarse_fem, "supg": baselines.coarse_supg}
Key = tuple[str, int, str, str]  # example, coarse cells, method, level


class Run:
    """One example on one fine mesh. Nothing is computed until a row needs it."""

    def __init__(self, name: str, fine: int) -> None:
        self.example = paper.EXAMPLES[name]
        self.V, self.bcs = paper.unit_box(self.example.dimension, fine)
        self.forms = self.example.forms(self.V)
        self.reference = baselines.fine_solution(*self.forms, self.bcs)
        self._problems: dict[tuple[int, str], wems.MultiscaleProblem] = {}

    def solve(self, coarse: int, method: str, level: str) -> tuple[fem.Function, float | None]:
        """Return a method's solution, and the seconds of its coarse solve if it has one."""
        if method in BASELINES:
            self._problems = {}
            data = self.example.coefficients(self.V)
            return BASELINES[method](self.V, **data, bcs=self.bcs, coarse=coarse), None
        if (problem := self._problems.get((coarse, method))) is None:
            problem = wems.MultiscaleProblem(
                *self.forms, bcs=self.bcs, coarse=coarse, variant=VARIANTS[method]
            )
            self._problems = {(coarse, method): problem}
        problem.level = int(level)  # the levels share the assembly and the local factors
        problem.report.times.clear()
        u = problem.solve()
        return u, sum(t for stage, t in problem.report.times.items() if stage.startswith("coarse"))


def cells(name: str, coarse: int | None) -> Iterator[Key]:
    """Yield the cells of an example's table, on the paper's coarse grids or on the given one."""
    flat = paper.EXAMPLES[name].dimension == 2
    for n in [coarse] if coarse else [8, 16, 32, 64] if flat else [8, 16]:
        yield from (
            (name, n, method, level) for method in VARIANTS for level in ("012" if flat else "0")
        )
        yield from ((name, n, method, "") for method in BASELINES if flat)


def main(argv: Sequence[str] | None = None) -> dict[Key, tuple[str, str]]:
    """Print the tables, and return their rows."""
    flags = demo.Flags(__doc__)
    flags.add_argument(
        "--example",
        choices=paper.EXAMPLES,
        action="append",
        help="compute only this example's table; may be repeated (default: all)",
    )
    flags.add_count(
        "--coarse", None, "use only N coarse cells along an axis (default: the paper's)"
    )
    flags.add_count("--fine", None, "use N fine cells along an axis (default: 1024, in 3-D 64)")
    flags.add_file("--csv", "", "write the rows here, and skip those that are there already")
    args = flags.parse_args(argv)
    try:
        table, theirs = paper.ErrorTable(args.csv), paper.printed()
    except (OSError, ValueError) as error:
        flags.error(str(error))
    for name, fine in table.fine.items():
        if fine != (args.fine or paper.EXAMPLES[name].fine):
            flags.error(
                f"{args.csv} has rows for --fine {fine}. Pass that, or choose another --csv."
            )
    for name in args.example or paper.EXAMPLES:
        most = max(key[1] for key in cells(name, args.coarse))
        flags.check_grids(args.fine or paper.EXAMPLES[name].fine, most)
    warnings.filterwarnings("ignore", "The forms are not stabilized")  # the paper's choice
    warnings.filterwarnings("ignore", "The solution .* far off")  # the true errors are shown

    for name in args.example or paper.EXAMPLES:
        example = paper.EXAMPLES[name]
        fine = args.fine or example.fine
        remark = " (the paper has 4096^2)" if name[0] == "4" and fine != 4096 else ""
        demo.say(f"\nExample {name}, {fine}^{example.dimension} cells{remark}; errors in percent")
        demo.say(COLUMNS)
        run = functools.cache(functools.partial(Run, name, fine))
        for key in cells(name, args.coarse):
            seconds = None
            if key not in table.errors:
                u, seconds = run().solve(*key[1:])
                l2, h1 = wems.relative_errors(u, run().reference)
                table.add(key, fine, (100 * l2, 100 * h1))
            pairs = zip(table.errors[key], theirs.get(key, ("", "")), strict=True)
            demo.say(
                f"{key[1]:6} {example.peclet(key[1]):7.2f}  {key[2]:13} {key[3]:>5}",
                *(f"{float(ours):9.4g} {printed:>8}" for ours, printed in pairs),
                f"{seconds:11.2f} s" if seconds and example.dimension == 3 else "",
            )
    if args.csv:
        demo.say(f"\nthe rows are in {args.csv}")
    return table.errors


if __name__ == "__main__":
    main()
