"""Uncertainty quantification: the mean and variance of the solution over many random sources.

A spill happens at a random place in the flow of Example 1. The basis does not depend on the source,
so it is built once, and each further sample is cheap.
"""

from collections.abc import Iterator, Sequence

import wems_dolfinx as wems
from wems_dolfinx import baselines, demo, paper

import numpy as np
import ufl
from dolfinx import fem


def main(argv: Sequence[str] | None = None) -> tuple[float, float]:
    """Sample. Return the L2 error of the mean against a fine solve, and the largest variance."""
    flags = demo.Flags(__doc__, fine=256, coarse=16, level=1)
    flags.add_count("--samples", 1000, "solve for N random sources")
    args = flags.parse_args(argv)
    V, bcs = paper.unit_box(2, args.fine)  # bilinear elements, and zero on the boundary

    source, mean_source = fem.Function(V), fem.Function(V)
    b = paper.EXAMPLES["1a"].velocity(ufl.SpatialCoordinate(V.mesh))
    a, L = wems.convection_diffusion(V, diffusion=1e-2, velocity=b, source=source)
    problem = wems.MultiscaleProblem(
        a,
        L,
        bcs=bcs,
        coarse=args.coarse,
        level=args.level,
        variant=args.variant,
        engine=args.engine,
    )
    points = V.tabulate_dof_coordinates()[:, :2]

    def spills() -> Iterator[ufl.Form]:
        """Yield the load of a spill at a random place. All ranks draw the same numbers."""
        for center in np.random.default_rng(0).normal((0.4, 0.6), 0.12, (args.samples, 2)):
            source.x.array[:] = np.exp(-((points - center) ** 2).sum(axis=1) / 0.05**2)
            mean_source.x.array[:] += source.x.array / args.samples
            yield L

    # A generator of loads gives a generator of solutions, so memory stays bounded.
    mean, variance = fem.Function(V), fem.Function(V)
    for count, u in enumerate(problem.solve_many(spills()), 1):  # Welford's running moments
        step = u.x.array - mean.x.array
        mean.x.array[:] += step / count
        variance.x.array[:] += step * (u.x.array - mean.x.array) / max(args.samples - 1, 1)

    # The equation is linear, so the mean must be the solution for the mean source.
    source.x.array[:] = mean_source.x.array
    errors = wems.relative_errors(mean, baselines.fine_solution(a, L, bcs))
    demo.say(problem.report)
    demo.say(
        f"mean of {args.samples} solutions against the fine solution for the mean source: {errors}"
    )
    grid = problem.report.coarse_lines if args.grid else None
    demo.write({"mean": mean, "variance": variance}, args.picture, args.paraview, grid=grid)
    return errors.l2, max(V.mesh.comm.allgather(variance.x.array.max(initial=0.0)))


if __name__ == "__main__":
    main()
