"""Example 4: oscillating diffusion, with boundary layers where the flow leaves."""

from collections.abc import Sequence

import wems_dolfinx as wems
from wems_dolfinx.baselines import stab_msfem
from wems_dolfinx.paper.examples import unit_box

import ufl

from support import cli


def main(argv: Sequence[str] | None = None) -> tuple[float, float]:
    """Solve, and return the L2 and H1 errors against the fine solution."""
    flags = cli.steady_parser(__doc__, fine=512, coarse=16, level=1)
    flags.add_argument("--period", type=float, default=1 / 64, help="period of the diffusion")
    args = cli.parse(flags, argv)

    V, bcs = unit_box(2, args.fine)  # as in example1_cellular.py

    x = ufl.SpatialCoordinate(V.mesh)
    diffusion = (1 + 0.5 * ufl.cos(2 * ufl.pi * x[0] / args.period)) / 128
    data = {"diffusion": diffusion, "velocity": (1.0, 1.0), "source": 1.0}
    a, L = wems.convection_diffusion(V, **data)

    problem = wems.MultiscaleProblem(a, L, bcs=bcs, **cli.method(args))
    problem.solve()
    reference, errors = cli.compare(problem, a, L, bcs, args)

    peclet = 128  # the largest velocity component over the mean diffusion
    layer = ufl.max_value(x[0], x[1]) > 1 - 2 / peclet * ufl.ln(peclet / 2)
    rival = stab_msfem(V, **data, bcs=bcs, coarse=args.coarse)
    cli.say(f"Stab-MsFEM: {wems.relative_errors(rival, reference)}")
    for name, u in (("multiscale", problem.u), ("Stab-MsFEM", rival)):
        inside, outside = (
            wems.relative_errors(u, reference, r).h1 for r in (layer, ufl.Not(layer))
        )
        cli.say(f"{name}, H1 inside the layer {100 * inside:.3g} %, outside {100 * outside:.3g} %")
    return errors


if __name__ == "__main__":
    main()
