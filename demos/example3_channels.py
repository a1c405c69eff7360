"""Example 3: thin layers that flow left and right in turn."""

from collections.abc import Sequence

import wems_dolfinx as wems
from wems_dolfinx.paper.examples import unit_box

import ufl

from support import cli


def main(argv: Sequence[str] | None = None) -> tuple[float, float]:
    """Solve, and return the L2 and H1 errors against the fine solution."""
    flags = cli.steady_parser(__doc__, fine=512, coarse=16, level=1)
    args = cli.parse(flags, argv)

    V, bcs = unit_box(2, args.fine)  # as in example1_cellular.py

    x = ufl.SpatialCoordinate(V.mesh)
    b = ufl.as_vector([200 * ufl.sin(48 * ufl.pi * x[1]), 0])
    a, L = wems.convection_diffusion(V, diffusion=1.0, velocity=b, source=1.0)

    problem = wems.MultiscaleProblem(a, L, bcs=bcs, **cli.method(args))
    problem.solve()
    return cli.compare(problem, a, L, bcs, args)[1]


if __name__ == "__main__":
    main()
