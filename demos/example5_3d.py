"""Example 5: eddies in a cube, with SUPG local problems under a Galerkin global system.

We solve -laplace(u) / 16 + b . grad(u) = 1 in the unit cube, with u = 0 on its faces. Run it on
several ranks, as in `mpirun -n 8 python example5_3d.py`: each takes a share of the neighborhoods.
"""

import warnings
from collections.abc import Sequence

import wems_dolfinx as wems
from wems_dolfinx import demo, paper

import ufl


def main(argv: Sequence[str] | None = None) -> tuple[float, float]:
    """Run Algorithm 1 and then the default solver. Return the L2 and H1 errors of the first."""
    flags = demo.Flags(__doc__, fine=64, coarse=8, level=0)
    flags.add_number("--beta", 1.0, "scale the speed of the flow by this factor")
    flags.add_number("--k", 4.0, "put this many eddies along each axis")
    flags.add_argument(
        "--local",
        choices=["supg", "galerkin"],
        default="supg",
        help="stabilize the local problems (the default), or give them the global forms",
    )
    flags.set_defaults(variant="paper", engine="submesh")
    args = flags.parse_args(argv)
    V, bcs = paper.unit_box(3, args.fine)  # trilinear elements, and zero on the boundary

    x, k = ufl.SpatialCoordinate(V.mesh), args.k * ufl.pi
    sines, cosines = ([wave(k * x[i]) for i in range(3)] for wave in (ufl.sin, ufl.cos))
    g = [args.beta * k * cosines[i] * sines[i - 1] * sines[i - 2] for i in range(3)]
    b = ufl.as_vector([g[1] - g[2], g[2] - g[0], g[0] - g[1]])

    # The forms of the global system define the solution. `local_forms` shape only the basis.
    a, L = wems.convection_diffusion(
        V, diffusion=1 / 16, velocity=b, source=1.0, stabilization=None
    )
    supg = wems.convection_diffusion(V, diffusion=1 / 16, velocity=b, source=1.0)
    warnings.filterwarnings("ignore", "The forms are not stabilized")  # as in the paper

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
        local_forms=supg if args.local == "supg" else None,
    )
    problem.solve()
    examples = {(1, 4): "5a", (1, 8): "5b", (4, 4): "5c", (4, 8): "5d"}
    example = examples.get((args.beta, args.k)) if args.local == "supg" else None
    reference, errors = demo.compare(problem, a, L, bcs, args, example)

    # Then the default solver. It chooses its own space, and iterates until it has the answer of LU.
    demo.say("\n== the default solver")
    default = wems.MultiscaleProblem(a, L, bcs=bcs)
    default.solve()
    demo.summarize(default, reference)
    return errors


if __name__ == "__main__":
    main()
