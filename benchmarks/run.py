"""Times wems_dolfinx beside DOLFINx's fine solvers, and prints the tables of the docs."""

import argparse
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "demos"))

import mpi4py.MPI  # noqa: F401 - the binary DOLFINx needs it first

import afterwards
import other_spaces
import own_loops
import sizes
from petsc4py import PETSc

import accuracy
import adjoints
import parts
import publish
import reuse
import scaling
import shortcuts
import steady
import transient

SUITES = {
    suite.__name__: suite
    for suite in (
        *(steady.overview, steady.leaders, steady.square, steady.cube, steady.hemker),
        *(other_spaces.spaces, other_spaces.festim, other_spaces.materials, sizes.sizes),
        *(parts.coarse, parts.warning, parts.engines, shortcuts.shortcuts),
        *(reuse.reuse, transient.transient, transient.stepping, own_loops.own, adjoints.gradients),
        *(scaling.speedup, scaling.growth, scaling.ranks, scaling.large),
        *(afterwards.afterwards, afterwards.resolution),
        *(accuracy.exactness, accuracy.peclet, accuracy.control, accuracy.layers),
    )
}


def main() -> None:
    """Run the chosen suites, one at a time."""
    listing = "\n".join(f"  {name:11}{suite.__doc__}" for name, suite in SUITES.items())
    flags = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"suites:\n{listing}",
        formatter_class=argparse.RawTextHelpFormatter,
    )
    flags.add_argument("suites", nargs="*", metavar="SUITE", help="default: square cube; or all")
    flags.add_argument("--folder", type=Path, default=Path("output"), help="for tables and plots")
    flags.add_argument(
        "--publish",
        action="store_true",
        help="write the results into the docs and the README; by default for all suites there",
    )
    args = flags.parse_args()
    usual = publish.published_suites() if args.publish else ["square", "cube"]
    names = list(SUITES) if args.suites == ["all"] else args.suites or usual
    if unknown := set(names) - set(SUITES):
        flags.error(f"no suite is called {unknown.pop()}; see --help")
    with_hypre = set(names) & {"leaders", "overview", "square", "cube", "hemker", "spaces"}
    if with_hypre and not PETSc.Sys.hasExternalPackage("hypre"):
        print("This PETSc has no hypre, so BoomerAMG is left out. See environment.yml.\n")
    args.folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        print(f"## {name}\n\n{SUITES[name].__doc__}\n", flush=True)
        text = SUITES[name](args.folder)
        print(text, end="\n\n", flush=True)
        (args.folder / f"{name}.md").write_text(text + "\n")
        if args.publish:
            publish.publish(name, text, args.folder)


if __name__ == "__main__":
    main()
