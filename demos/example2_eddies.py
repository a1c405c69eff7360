"""Example 2: eddies with open channels between them.

We solve -0.001 laplace(u) + b . grad(u) = 1 in the unit square, with u = 0 on its sides. The source
builds up within the closed eddies, while the channels carry it to the sides.
"""

import warnings
from collections.abc import Sequence

import wems_dolfinx as wems
from wems_dolfinx import demo, paper

import ufl


def main(argv: Sequence[str] | None = None) -> tuple[float, float]:
    """Run Algorithm 1 and then the default solver. Return the L2 and H1 errors of the first."""
    flags = demo.Flags(__doc__, fine=512, coarse=16, level=1)
    flags.set_defaults(variant="paper", engine="submesh")
    args = flags.parse_args(argv)
    V, bcs = paper.unit_box(2, args.fine)  # bilinear elements, and zero on the boundary

    # UFL differentiates the stream function, so the velocity is free of divergence.
    x, y = ufl.SpatialCoordinate(V.mesh)
    stream = ufl.sin(5 * ufl.pi * x) * ufl.sin(6 * ufl.pi * y) / (60 * ufl.pi) + (x + y) / 200
    b = ufl.as_vector([-stream.dx(1), stream.dx(0)])
    a, L = wems.convection_diffusion(V, diffusion=1e-3, velocity=b, source=1.0)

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
    reference, errors = demo.compare(problem, a, L, bcs, args, "2")

    # Then the default solver. It chooses its own space, and iterates until it has the answer of LU.
    demo.say("\n== the default solver")
    default = wems.MultiscaleProblem(a, L, bcs=bcs)
    default.solve()
    demo.summarize(default, reference)
    return errors


if __name__ == "__main__":
    main()
