"""Example 1: a grid of eddies, each smaller than a coarse cell.

We solve -0.01 laplace(u) + b . grad(u) = 1 in the unit square, with u = 0 on its sides. The eddies
spread u faster than diffusion alone would. Plain finite elements on the coarse grid do not see
them, and are tens of percent off. The multiscale basis has them built in.
"""

import warnings
from collections.abc import Sequence

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx import demo

import ufl
from dolfinx import fem, mesh


def main(argv: Sequence[str] | None = None) -> tuple[float, float]:
    """Run Algorithm 1 and then the default solver. Return the L2 and H1 errors of the first."""
    flags = demo.Flags(__doc__, fine=512, coarse=16, level=1)
    flags.add_number("--beta", 2.0, "set the largest speed of the flow")
    flags.add_number("--k", 24.0, "put this many eddies along each axis")
    flags.set_defaults(variant="paper", engine="submesh")
    args = flags.parse_args(argv)

    # The mesh, the space and the boundary condition are those of any DOLFINx script.
    domain = mesh.create_unit_square(
        MPI.COMM_WORLD, args.fine, args.fine, mesh.CellType.quadrilateral
    )
    V = fem.functionspace(domain, ("Lagrange", 1))
    domain.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    bcs = [fem.dirichletbc(0.0, boundary, V)]

    # The forms get SUPG where a fine cell is too wide for Galerkin. Your own forms work as well.
    s, t = args.k * ufl.pi * ufl.SpatialCoordinate(domain)
    b = args.beta * ufl.as_vector([ufl.sin(s) * ufl.cos(t), -ufl.cos(s) * ufl.sin(t)])
    a, L = wems.convection_diffusion(V, diffusion=1e-2, velocity=b, source=1.0)

    # First, Algorithm 1 of the paper: one run in the space that `coarse` and `level` fix. Its
    # error is the result here, so we do not need the warning that it may be large.
    demo.say(f"== {args.variant} variant, {args.engine} engine, in a fixed space")
    warnings.filterwarnings("ignore", "The solution .* far off")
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
    example = {(2, 24): "1a", (8, 48): "1b"}.get((args.beta, args.k))
    reference, errors = demo.compare(problem, a, L, bcs, args, example)

    # Then the default solver. It chooses its own space, and iterates until it has the answer of LU.
    demo.say("\n== the default solver")
    default = wems.MultiscaleProblem(a, L, bcs=bcs)
    default.solve()
    demo.summarize(default, reference)
    return errors


if __name__ == "__main__":
    main()
