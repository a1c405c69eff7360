"""Uncertainty quantification: the mean and variance of the solution over many random sources."""

from collections.abc import Iterator, Sequence

import wems_dolfinx as wems
from wems_dolfinx.paper.examples import EXAMPLES, unit_box

import numpy as np
import ufl
from dolfinx import fem

from support import cli
from support.reference import fine_solution


def main(argv: Sequence[str] | None = None) -> tuple[float, float]:
    """Sample. Return the L2 error of the mean against a fine solve, and the largest variance."""
    flags = cli.steady_parser(__doc__, fine=256, coarse=16, level=1)
    flags.add_argument("--samples", type=cli.positive, default=1000, help="random sources")
    args = cli.parse(flags, argv)

    V, bcs = unit_box(2, args.fine)
    source, mean_source = fem.Function(V), fem.Function(V)
    a, L = wems.convection_diffusion(V, **EXAMPLES["1a"].coefficients(V) | {"source": source})
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, **cli.method(args))
    points = V.tabulate_dof_coordinates()[:, :2]

    def spills() -> Iterator[ufl.Form]:
        """Yield the load of a spill at a random place. All ranks draw the same numbers."""
        for center in np.random.default_rng(0).normal((0.4, 0.6), 0.12, (args.samples, 2)):
            source.x.array[:] = np.exp(-((points - center) ** 2).sum(axis=1) / 0.05**2)
            mean_source.x.array[:] += source.x.array / args.samples
            yield L

    mean, variance = fem.Function(V), fem.Function(V)
    for count, u in enumerate(problem.solve_many(spills()), 1):  # Welford's running moments
        step = u.x.array - mean.x.array
        mean.x.array[:] += step / count
        variance.x.array[:] += step * (u.x.array - mean.x.array) / max(args.samples - 1, 1)

    source.x.array[:] = mean_source.x.array
    errors = wems.relative_errors(mean, fine_solution(a, L, bcs))
    cli.say(problem.report)
    cli.say(
        f"mean of {args.samples} solutions against the fine solution for the mean source: {errors}"
    )
    cli.write({"mean": mean, "variance": variance}, args)
    return errors.l2, max(V.mesh.comm.allgather(variance.x.array.max(initial=0.0)))


if __name__ == "__main__":
    main()
