"""Example 1: a grid of eddies, each smaller than a coarse cell.

We solve -0.01 laplace(u) + b . grad(u) = 1 in the unit square, with u = 0 on its sides. The eddies
spread u faster than diffusion alone would. Plain finite elements on the coarse grid do not see
them, and are tens of percent off. The multiscale basis has them built in.
"""

from collections.abc import Sequence

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx import demo

import ufl
from dolfinx import fem, mesh


def main(argv: Sequence[str] | None = None) -> tuple[float, float]:
    """Solve, and return the L2 and H1 errors against the fine solution."""
    flags = demo.Flags(__doc__, fine=512, coarse=16, level=1)
    flags.add_number("--beta", 2.0, "set the largest speed of the flow")
    flags.add_number("--k", 24.0, "put this many eddies along each axis")
    args = flags.parse_args(argv)

    # The mesh, the space and the boundary condition are those of any DOLFINx script.
    domain = mesh.create_unit_square(
        MPI.COMM_WORLD, args.fine, args.fine, mesh.CellType.quadrilateral
    )
    V = fem.functionspace(domain, ("Lagrange", 1))
    domain.topology.create_connectivity(1, 2)
    wall = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    bcs = [fem.dirichletbc(0.0, wall, V)]

    # The forms get SUPG where a fine cell is too wide for Galerkin. Your own forms work as well.
    s, t = args.k * ufl.pi * ufl.SpatialCoordinate(domain)
    b = args.beta * ufl.as_vector([ufl.sin(s) * ufl.cos(t), -ufl.cos(s) * ufl.sin(t)])
    a, L = wems.convection_diffusion(V, diffusion=1e-2, velocity=b, source=1.0)

    # `coarse` and `level` fix the space, as in the paper. With `bcs` alone, the solver chooses a
    # space itself, and iterates until it has the answer of LU.
    problem = wems.MultiscaleProblem(
        a,
        L,
        bcs=bcs,
        coarse=args.coarse,
        level=args.level,
        variant=args.variant,
        engine=args.engine,
    )
    problem.solve()

    # The errors are against DOLFINx's own solution on the fine mesh.
    _, errors = demo.compare(problem, a, L, bcs, args)
    return errors


if __name__ == "__main__":
    main()
