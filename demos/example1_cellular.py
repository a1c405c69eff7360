"""Example 1: a grid of eddies, each smaller than a coarse cell."""

from collections.abc import Sequence

import wems_dolfinx as wems
from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

from support import cli


def main(argv: Sequence[str] | None = None) -> tuple[float, float]:
    """Solve, and return the L2 and H1 errors against the fine solution."""
    flags = cli.steady_parser(__doc__, fine=512, coarse=16, level=1)
    flags.add_argument("--beta", type=float, default=2.0, help="speed of the eddies")
    flags.add_argument("--k", type=float, default=24.0, help="eddies along an axis")
    args = cli.parse(flags, argv)

    domain = mesh.create_unit_square(
        MPI.COMM_WORLD, args.fine, args.fine, mesh.CellType.quadrilateral
    )
    V = fem.functionspace(domain, ("Lagrange", 1))
    domain.topology.create_connectivity(1, 2)
    wall = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    bcs = [fem.dirichletbc(0.0, wall, V)]

    x = ufl.SpatialCoordinate(V.mesh)
    s, t = args.k * ufl.pi * x[0], args.k * ufl.pi * x[1]
    b = args.beta * ufl.as_vector([ufl.sin(s) * ufl.cos(t), -ufl.cos(s) * ufl.sin(t)])
    a, L = wems.convection_diffusion(V, diffusion=1e-2, velocity=b, source=1.0)

    problem = wems.MultiscaleProblem(a, L, bcs=bcs, **cli.method(args))
    problem.solve()
    return cli.compare(problem, a, L, bcs, args)[1]


if __name__ == "__main__":
    main()
