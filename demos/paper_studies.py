"""The paper's two studies and its pictures, with the default variant and 3-D levels added.

Each study writes a CSV file and a plot. All values are computed here; none is taken from the paper.
"""

from __future__ import annotations

import argparse
import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Final

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx import baselines, demo, paper

PLOTTED = ("1b", "2", "3", "4b")
VARIANTS: Final = ("paper", "default")
STYLES = {"paper": ("o--", "Algorithm 1"), "default": ("s-", "default variant")}
Row = tuple[str, str, float, int, float, float]  # example, variant, x, dimension, L2 %, H1 %


def by_level(
    name: str, example: paper.Example, fine: int, coarse: int, levels: range
) -> Iterator[Row]:
    """Yield the errors of both variants at each level."""
    V, bcs = paper.unit_box(example.dimension, fine)
    a, L = example.forms(V)
    reference = baselines.fine_solution(a, L, bcs)
    for variant in VARIANTS:
        problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=coarse, variant=variant)
        for problem.level in levels:
            l2, h1 = wems.relative_errors(problem.solve(), reference)
            yield name, variant, problem.level, problem.report.coarse_dimension, 100 * l2, 100 * h1


def level(args: argparse.Namespace) -> Iterator[Row]:
    """Yield the errors against the level, for Examples 1 to 4."""
    for name in PLOTTED:
        yield from by_level(
            name, paper.EXAMPLES[name], args.fine or 1024, args.coarse or 16, range(5)
        )


def peclet(args: argparse.Namespace) -> Iterator[Row]:
    """Yield the errors at level 0 against the mesh Peclet number, which the diffusion sets."""
    coarse = args.coarse or 16
    for name in PLOTTED:
        for number in (10, 25, 50, 100, 250):
            example = paper.EXAMPLES[name]
            epsilon = example.epsilon * example.peclet(coarse) / number
            example = dataclasses.replace(example, epsilon=epsilon)
            for row in by_level(name, example, args.fine or 1024, coarse, range(1)):
                yield *row[:2], number, *row[3:]


def level_3d(args: argparse.Namespace) -> Iterator[Row]:
    """Yield the errors at levels 0 to 2 in 3-D."""
    for name in ("5a", "5d"):
        yield from by_level(name, paper.EXAMPLES[name], args.fine or 64, args.coarse or 4, range(3))


def draw(rows: list[Row], label: str, path: Path) -> None:
    """Plot both errors against the study's variable."""
    from matplotlib.figure import Figure

    figure = Figure((10, 4), layout="constrained")
    for axes, column, norm in zip(figure.subplots(1, 2), (4, 5), ("L2", "H1"), strict=True):
        for j, name in enumerate(dict.fromkeys(row[0] for row in rows)):
            for variant, (style, title) in STYLES.items():
                x, y = zip(
                    *((r[2], r[column]) for r in rows if r[:2] == (name, variant)), strict=True
                )
                axes.semilogy(x, y, style, color=f"C{j}", label=f"Example {name}, {title}")
        scale = "log" if min(x) > 0 else "linear"
        axes.set(xlabel=label, ylabel=f"relative {norm} error, %", xscale=scale)
        axes.set_xticks(x, map(str, x))
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=100)


def pictures(args: argparse.Namespace) -> None:
    """Draw the solutions, and the basis of one neighborhood."""
    for name in ("1a", "2", "3", "4b", "5a"):
        example = paper.EXAMPLES[name]
        V, bcs = paper.unit_box(example.dimension, args.fine or example.fine)
        a, L = example.forms(V)
        coarse, level = (16, 1) if example.dimension == 2 else (8, 0)
        problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=args.coarse or coarse, level=level)
        demo.write(
            {"multiscale": problem.solve()},
            args.folder / f"example{name}.png",
            reference=baselines.fine_solution(a, L, bcs),
        )
    basis = paper.basis_functions(paper.EXAMPLES["1a"], coarse=16, level=1)
    demo.write(basis, args.folder / "basis.png", limits=(0, 0.3))


STUDIES = {
    "peclet": (peclet, "mesh Peclet number"),
    "level": (level, "level"),
    "level3d": (level_3d, "level"),
}


def main(argv: Sequence[str] | None = None) -> dict[str, list[Row]]:
    """Run the studies, write a CSV and a plot of each, and return their rows."""
    flags = demo.Flags(__doc__)
    flags.add_argument(
        "--study",
        choices=[*STUDIES, "pictures"],
        action="append",
        help="run only this study; may be repeated (default: all)",
    )
    flags.add_count("--fine", None, "use N fine cells along an axis (default: 1024, in 3-D 64)")
    flags.add_count(
        "--coarse", None, "use N coarse cells along an axis (default: 16, in 3-D fewer)"
    )
    flags.add_argument(
        "--folder", type=Path, default=Path("output"), help="write the files here (default: output)"
    )
    args = flags.parse_args(argv)
    names = args.study or [*STUDIES, "pictures"]
    if set(names) - {"level3d"}:
        flags.check_grids(args.fine or 1024, args.coarse or 16)
    if set(names) & {"level3d", "pictures"}:
        flags.check_grids(args.fine or 64, args.coarse or 4)
    flags.check_writable(args.folder / "basis.png")
    warnings.filterwarnings("ignore", "The forms are not stabilized")  # the paper's choice
    warnings.filterwarnings("ignore", "The solution .* far off")  # the true errors are shown

    results: dict[str, list[Row]] = {}
    for name in names:
        if name == "pictures":
            pictures(args)
            continue
        study, label = STUDIES[name]
        lines = [
            f"example,variant,{label.replace(' ', '_').lower()},dimension,l2_percent,h1_percent"
        ]
        demo.say(lines[0])
        for row in study(args):
            results.setdefault(name, []).append(row)
            lines.append("{},{},{},{},{:.4g},{:.4g}".format(*row))
            demo.say(lines[-1])
        stem = args.folder / name
        with demo.output(f"{stem}.png") as plot, demo.output(f"{stem}.csv") as table:
            if MPI.COMM_WORLD.rank == 0:
                table.write_text("\n".join(lines) + "\n")
                draw(results[name], label, plot)
    return results


if __name__ == "__main__":
    main()
