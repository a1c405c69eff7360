"""Example 3: thin layers that flow left and right in turn.

We solve -laplace(u) + b . grad(u) = 1 in the unit square, with u = 0 on its sides. The mean of the
flow is zero, but its shear acts like a much larger diffusion along x.
"""

from collections.abc import Sequence

import wems_dolfinx as wems
from wems_dolfinx import demo, paper

import ufl


def main(argv: Sequence[str] | None = None) -> tuple[float, float]:
    """Solve, and return the L2 and H1 errors against the fine solution."""
    args = demo.Flags(__doc__, fine=512, coarse=16, level=1).parse_args(argv)
    V, bcs = paper.unit_box(2, args.fine)  # bilinear elements, and zero on the boundary

    _, y = ufl.SpatialCoordinate(V.mesh)
    b = ufl.as_vector([200 * ufl.sin(48 * ufl.pi * y), 0])
    a, L = wems.convection_diffusion(V, diffusion=1.0, velocity=b, source=1.0)

    # The flow is periodic, so the report shows few kinds of cells. Each kind is factorized once.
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

    _, errors = demo.compare(problem, a, L, bcs, args)
    return errors


if __name__ == "__main__":
    main()
