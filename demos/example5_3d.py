"""Example 5: eddies in a cube, with SUPG local problems under a Galerkin global system."""

import warnings
from collections.abc import Sequence

import wems_dolfinx as wems
from wems_dolfinx.paper.examples import unit_box

import ufl

from support import cli


def main(argv: Sequence[str] | None = None) -> tuple[float, float]:
    """Solve, and return the L2 and H1 errors against the fine solution."""
    flags = cli.steady_parser(__doc__, fine=64, coarse=8, level=0)
    flags.add_argument("--beta", type=float, default=1.0, help="strength of the eddies")
    flags.add_argument("--k", type=float, default=4.0, help="wave number, in units of pi")
    flags.add_argument("--local", choices=["supg", "galerkin"], default="supg", help="local forms")
    args = cli.parse(flags, argv)

    V, bcs = unit_box(3, args.fine)

    x = ufl.SpatialCoordinate(V.mesh)
    k = args.k * ufl.pi
    sines, cosines = ([wave(k * x[i]) for i in range(3)] for wave in (ufl.sin, ufl.cos))
    g = [args.beta * k * cosines[i] * sines[i - 1] * sines[i - 2] for i in range(3)]
    b = ufl.as_vector([g[1] - g[2], g[2] - g[0], g[0] - g[1]])
    data = {"diffusion": 1 / 16, "velocity": b, "source": 1.0}
    a, L = wems.convection_diffusion(V, **data, stabilization=None)
    supg = wems.convection_diffusion(V, **data) if args.local == "supg" else None

    warnings.filterwarnings("ignore", "The forms are not stabilized")  # as in the paper
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, local_forms=supg, **cli.method(args))
    problem.solve()
    return cli.compare(problem, a, L, bcs, args)[1]


if __name__ == "__main__":
    main()
