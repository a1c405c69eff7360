"""The Smith-Hutton problem: a sharp inlet profile is carried round a bend to an open outlet."""

from collections.abc import Sequence

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx.fine.points import point_weights
from wems_dolfinx.fine.system import FineSystem

import numpy as np
import ufl
from dolfinx import fem, mesh

from support import cli

# The outlet values at x = 0.1, ..., 0.9 that Smith and Hutton published (1982).
PUBLISHED = {
    0.1: (1.402, 1.146, 0.946, 0.775, 0.621, 0.480, 0.349, 0.227, 0.111),
    0.01: (1.940, 1.836, 1.627, 1.288, 0.869, 0.480, 0.209, 0.070, 0.017),
}


def smith_hutton(fine: int, eps: float) -> tuple[ufl.Form, ufl.Form, list[fem.DirichletBC]]:
    """Return the forms and the conditions, with `fine` cells across."""
    cells, box = (2 * fine, fine), [(-1.0, 0.0), (1.0, 1.0)]
    domain = mesh.create_rectangle(MPI.COMM_WORLD, box, cells, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    inlet = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0) & (x[0] < 1e-12))
    sides = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0]), 1) | np.isclose(x[1], 1))
    profile = fem.Function(V)
    profile.interpolate(lambda x: 1 + np.tanh(10 * (2 * x[0] + 1)))
    bcs = [fem.dirichletbc(profile, inlet), fem.dirichletbc(1 - np.tanh(10), sides, V)]

    x, y = ufl.SpatialCoordinate(domain)
    b = ufl.as_vector([2 * y * (1 - x**2), -2 * x * (1 - y**2)])
    return *wems.convection_diffusion(V, diffusion=eps, velocity=b, source=0.0), bcs


def main(argv: Sequence[str] | None = None) -> list[float]:
    """Solve, and return the values along the outlet."""
    flags = cli.steady_parser(__doc__, fine=320, coarse=10, level=2)
    flags.add_argument("--eps", type=float, default=0.01, help="diffusion")
    args = cli.parse(flags, argv)

    a, L, bcs = smith_hutton(args.fine, args.eps)
    args.coarse = (2 * args.coarse, args.coarse)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, **cli.method(args))
    u = problem.solve()
    cli.compare(problem, a, L, bcs, args)
    cli.say(f"estimated without the fine solution: {problem.estimate_error()}")

    fine = FineSystem(u.function_space)
    weights = np.hstack([point_weights(fine, (j / 10, 0.0)) for j in range(1, 10)])
    outlet = cli.COMM.allreduce(u.x.array[: fine.owned_count] @ weights).tolist()
    cli.say("outlet:   ", *(f"{value:.3f}" for value in outlet))
    if args.eps in PUBLISHED:
        cli.say("published:", *(f"{value:.3f}" for value in PUBLISHED[args.eps]))
    return outlet


if __name__ == "__main__":
    main()
