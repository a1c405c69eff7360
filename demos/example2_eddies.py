"""Example 2: eddies with open channels between them."""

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
    stream = ufl.sin(5 * ufl.pi * x[0]) * ufl.sin(6 * ufl.pi * x[1]) / (60 * ufl.pi)
    stream += (x[0] + x[1]) / 200
    b = ufl.as_vector([-stream.dx(1), stream.dx(0)])
    a, L = wems.convection_diffusion(V, diffusion=1e-3, velocity=b, source=1.0)

    problem = wems.MultiscaleProblem(a, L, bcs=bcs, **cli.method(args))
    problem.solve()
    return cli.compare(problem, a, L, bcs, args)[1]


if __name__ == "__main__":
    main()
