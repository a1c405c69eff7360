"""The paper's two studies and its pictures, with the default variant and 3-D levels added."""

from __future__ import annotations

import argparse
import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Final

import wems_dolfinx as wems
from wems_dolfinx.paper.basis import basis_functions
from wems_dolfinx.paper.examples import EXAMPLES, Example, unit_box
from wems_dolfinx.support.files import replacing, require_writable

from dolfinx import fem

from support import cli
from support.reference import fine_solution

PLOTTED = ("1b", "2", "3", "4b")
VARIANTS: Final = ("paper", "default")
Row = tuple[str, str, float, int, float, float]  # example, variant, x, dimension, L2 %, H1 %


def by_level(name: str, example: Example, fine: int, coarse: int, levels: range) -> Iterator[Row]:
    """Yield the errors of both variants at each level."""
    V, bcs = unit_box(example.dimension, fine)
    a, L = example.forms(V)
    reference = fine_solution(a, L, bcs)
    for variant in VARIANTS:
        problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=coarse, variant=variant)
        for problem.level in levels:
            l2, h1 = wems.relative_errors(problem.solve(), reference)
            yield name, variant, problem.level, problem.report.coarse_dimension, 100 * l2, 100 * h1


def level(args: argparse.Namespace) -> Iterator[Row]:
    """Yield the errors against the level, for Examples 1 to 4."""
    for name in PLOTTED:
        yield from by_level(name, EXAMPLES[name], args.fine or 1024, args.coarse or 16, range(5))


def peclet(args: argparse.Namespace) -> Iterator[Row]:
    """Yield the errors at level 0 against the mesh Peclet number, which the diffusion sets."""
    coarse = args.coarse or 16
    for name in PLOTTED:
        for number in (10, 25, 50, 100, 250):
            example = EXAMPLES[name]
            epsilon = example.epsilon * example.peclet(coarse) / number
            example = dataclasses.replace(example, epsilon=epsilon)
            for row in by_level(name, example, args.fine or 1024, coarse, range(1)):
                yield *row[:2], number, *row[3:]


def level_3d(args: argparse.Namespace) -> Iterator[Row]:
    """Yield the errors at levels 0 to 2 in 3-D."""
    for name in ("5a", "5d"):
        yield from by_level(name, EXAMPLES[name], args.fine or 64, args.coarse or 4, range(3))


def draw(rows: list[Row], label: str, path: Path) -> None:
    """Plot both errors against the study's variable."""
    from matplotlib.figure import Figure

    figure = Figure((10, 4), layout="constrained")
    for axes, column, norm in zip(figure.subplots(1, 2), (4, 5), ("L2", "H1"), strict=True):
        for j, name in enumerate(dict.fromkeys(row[0] for row in rows)):
            for variant, style in zip(VARIANTS, ("o--", "s-"), strict=True):
                x, y = zip(
                    *((r[2], r[column]) for r in rows if r[:2] == (name, variant)), strict=True
                )
                axes.semilogy(x, y, style, color=f"C{j}", label=f"Example {name}, {variant}")
        scale = "log" if min(x) > 0 else "linear"
        axes.set(xlabel=label, ylabel=f"relative {norm} error, %", xscale=scale)
        axes.set_xticks(x, map(str, x))
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=100)


def pictures(args: argparse.Namespace) -> None:
    """Draw the solutions, and the basis of one neighborhood."""
    from wems_dolfinx.plot import save_picture

    for name in ("1a", "2", "3", "4b", "5a"):
        example = EXAMPLES[name]
        V, bcs = unit_box(example.dimension, args.fine or example.fine)
        a, L = example.forms(V)
        coarse, level = (16, 1) if example.dimension == 2 else (8, 0)
        problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=args.coarse or coarse, level=level)
        u, reference, difference = problem.solve(), fine_solution(a, L, bcs), fem.Function(V)
        difference.x.array[:] = u.x.array - reference.x.array
        panels = {"reference": reference, "multiscale": u, "difference": difference}
        save_picture(args.folder / f"example{name}.png", panels)
    save_picture(args.folder / "basis.png", basis_functions(EXAMPLES["1a"], 16, 1), limits=(0, 0.3))


STUDIES = {
    "peclet": (peclet, "mesh Peclet number"),
    "level": (level, "level"),
    "level3d": (level_3d, "level"),
}


def main(argv: Sequence[str] | None = None) -> dict[str, list[Row]]:
    """Run the studies, write a CSV and a plot of each, and return their rows."""
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument(
        "--study", choices=[*STUDIES, "pictures"], action="append", help="default: all"
    )
    flags.add_argument("--fine", type=cli.positive, help="default: 1024 in 2-D and 64 in 3-D")
    flags.add_argument("--coarse", type=cli.positive, help="default: 16 in 2-D and 4 in 3-D")
    flags.add_argument("--folder", type=Path, default=Path("output"), help="default: output")
    args = flags.parse_args(argv)
    require_writable(args.folder / "basis.png", cli.COMM)
    warnings.filterwarnings("ignore", "The forms are not stabilized")  # the paper's choice
    warnings.filterwarnings("ignore", "The solution .* far off")  # the true errors are shown

    results: dict[str, list[Row]] = {}
    for name in args.study or [*STUDIES, "pictures"]:
        if name == "pictures":
            pictures(args)
            continue
        study, label = STUDIES[name]
        lines = [
            f"example,variant,{label.replace(' ', '_').lower()},dimension,l2_percent,h1_percent"
        ]
        cli.say(lines[0])
        for row in study(args):
            results.setdefault(name, []).append(row)
            lines.append("{},{},{},{},{:.4g},{:.4g}".format(*row))
            cli.say(lines[-1])
        stem = args.folder / name
        with (
            replacing(f"{stem}.csv", cli.COMM) as table,
            replacing(f"{stem}.png", cli.COMM) as plot,
        ):
            if cli.COMM.rank == 0:
                table.write_text("\n".join(lines) + "\n")
                draw(results[name], label, plot)
    return results


if __name__ == "__main__":
    main()
