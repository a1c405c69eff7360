"""Times wems_dolfinx beside DOLFINx's fine solvers, and prints the tables of the docs."""

import argparse
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "demos"))

import accuracy
import reuse
import scaling
import steady
import transient

SUITES = {
    suite.__name__: suite
    for suite in (
        *(
            steady.overview,
            steady.square,
            steady.cube,
            steady.hemker,
            steady.coarse,
            steady.warning,
        ),
        *(reuse.reuse, transient.stepping),
        *(scaling.speedup, scaling.growth, scaling.ranks, scaling.large),
        *(accuracy.tolerance, accuracy.peclet, accuracy.control, accuracy.layers),
    )
}


def main() -> None:
    """Run the chosen suites, one at a time."""
    listing = "\n".join(f"  {name:10}{suite.__doc__}" for name, suite in SUITES.items())
    flags = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"suites:\n{listing}",
        formatter_class=argparse.RawTextHelpFormatter,
    )
    flags.add_argument("suites", nargs="*", metavar="SUITE", help="default: square cube; or all")
    flags.add_argument("--folder", type=Path, default=Path("output"), help="for tables and plots")
    args = flags.parse_args()
    names = list(SUITES) if args.suites == ["all"] else args.suites or ["square", "cube"]
    if unknown := set(names) - set(SUITES):
        flags.error(f"no suite is called {unknown.pop()}; see --help")
    args.folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        print(f"## {name}\n\n{SUITES[name].__doc__}\n", flush=True)
        text = SUITES[name](args.folder)
        print(text, end="\n\n", flush=True)
        (args.folder / f"{name}.md").write_text(text + "\n")


if __name__ == "__main__":
    main()
