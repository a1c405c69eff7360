"""The Smith-Hutton problem: a sharp inlet profile is carried round a bend to an open outlet.

The flow enters through the left half of the bottom, and leaves through the right half. The outlet
has no condition, which means no diffusive flux. Its values are compared with published ones.
"""

from collections.abc import Sequence

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx import demo

import numpy as np
import ufl
from dolfinx import fem, mesh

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
    flags = demo.Flags(__doc__, fine=320, coarse=10, level=2)
    flags.add_number(
        "--eps", 0.01, "set the diffusion; 0.1 and 0.01 have published values", above=0
    )
    args = flags.parse_args(argv)
    a, L, bcs = smith_hutton(args.fine, args.eps)

    problem = wems.MultiscaleProblem(
        a,
        L,
        bcs=bcs,
        coarse=(2 * args.coarse, args.coarse),
        level=args.level,
        variant=args.variant,
        engine=args.engine,
    )
    u = problem.solve()
    demo.compare(problem, a, L, bcs, args)
    demo.say(f"estimated without the fine solution: {problem.estimate_error()}")

    # The result is an ordinary function. Between the dofs of the bottom it is linear.
    points = u.function_space.tabulate_dof_coordinates()
    bottom = np.isclose(points[:, 1], 0)
    x, values = np.hstack(MPI.COMM_WORLD.allgather([points[bottom, 0], u.x.array[bottom]]))
    outlet = np.interp(np.arange(1, 10) / 10, np.sort(x), values[x.argsort()]).tolist()
    demo.say("outlet:   ", *(f"{value:.3f}" for value in outlet))
    if args.eps in PUBLISHED:
        demo.say("published:", *(f"{value:.3f}" for value in PUBLISHED[args.eps]))
    return outlet


if __name__ == "__main__":
    main()
