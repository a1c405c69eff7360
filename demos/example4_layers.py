"""Example 4: oscillating diffusion, with boundary layers where the flow leaves.

We solve -div(k grad(u)) + (1, 1) . grad(u) = 1 in the unit square, with u = 0 on its sides.
Stab-MsFEM, a stabilized coarse method, does well outside the layers. Ours resolves them too.
"""

import warnings
from collections.abc import Sequence

import wems_dolfinx as wems
from wems_dolfinx import baselines, demo, paper

import ufl


def main(argv: Sequence[str] | None = None) -> tuple[float, float]:
    """Run Algorithm 1 and then the default solver. Return the L2 and H1 errors of the first."""
    flags = demo.Flags(__doc__, fine=512, coarse=16, level=1)
    flags.add_number("--period", 1 / 64, "let the diffusion oscillate with this period", above=0)
    flags.set_defaults(variant="paper", engine="submesh")
    args = flags.parse_args(argv)
    V, bcs = paper.unit_box(2, args.fine)  # bilinear elements, and zero on the boundary

    x, y = ufl.SpatialCoordinate(V.mesh)
    k = (1 + 0.5 * ufl.cos(2 * ufl.pi * x / args.period)) / 128
    a, L = wems.convection_diffusion(V, diffusion=k, velocity=(1.0, 1.0), source=1.0)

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
    u = problem.solve()
    example = {1: "4a", 1 / 64: "4b"}.get(args.period)
    reference, errors = demo.compare(problem, a, L, bcs, args, example)

    stabilized = baselines.stab_msfem(
        V, diffusion=k, velocity=(1.0, 1.0), source=1.0, bcs=bcs, coarse=args.coarse
    )
    demo.say(f"Stab-MsFEM: {wems.relative_errors(stabilized, reference)}")

    # A UFL condition limits an error to a region.
    peclet = 128  # the largest velocity component over the mean diffusion
    layer = ufl.max_value(x, y) > 1 - 2 / peclet * ufl.ln(peclet / 2)
    for name, solution in (("multiscale", u), ("Stab-MsFEM", stabilized)):
        inside = 100 * wems.relative_errors(solution, reference, layer).h1
        outside = 100 * wems.relative_errors(solution, reference, ufl.Not(layer)).h1
        demo.say(f"{name}, H1 inside the layer {inside:.3g} %, outside {outside:.3g} %")

    # Then the default solver. It chooses its own space, and iterates until it has the answer of LU.
    demo.say("\n== the default solver")
    default = wems.MultiscaleProblem(a, L, bcs=bcs)
    default.solve()
    demo.summarize(default, reference)
    return errors


if __name__ == "__main__":
    main()
