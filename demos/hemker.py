"""The Hemker problem: the wake of a hot disc. The estimate finds the error, `adapt` removes it."""

from collections.abc import Sequence

import wems_dolfinx as wems

import numpy as np
import ufl
from dolfinx import fem, mesh

from support import cli, meshes


def channel(fine: int) -> mesh.Mesh:
    """Return the mesh, with about `fine` cells across."""
    return meshes.channel((-3, -3, 9, 3), [(0, 0, 1)], size=6 / fine)[0]


def hemker(domain: mesh.Mesh, eps: float) -> tuple[ufl.Form, ufl.Form, list[fem.DirichletBC]]:
    """Return the forms and the conditions: 0 at the inlet, 1 on the disc, natural elsewhere."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    inlet = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], -3))
    disc = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.hypot(x[0], x[1]), 1))
    bcs = [fem.dirichletbc(0.0, inlet, V), fem.dirichletbc(1.0, disc, V)]
    return *wems.convection_diffusion(V, diffusion=eps, velocity=(1.0, 0.0), source=0.0), bcs


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    """Solve and adapt. Return the H1 errors, and the ratio of the dimensions."""
    flags = cli.steady_parser(__doc__, fine=200, coarse=12, level=1)
    flags.add_argument("--eps", type=float, default=1e-4, help="diffusion")
    flags.add_argument("--tol", type=float, default=0.01, help="relative H1 error to reach")
    args = cli.parse(flags, argv)

    a, L, bcs = hemker(channel(args.fine), args.eps)
    args.coarse = (2 * args.coarse, args.coarse)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, **cli.method(args))

    plain, estimate = problem.solve().copy(), problem.estimate_error()
    cli.say(f"{problem.report.coarse_dimension} basis functions; estimated error: {estimate}")
    problem.adapt(args.tol)
    reference, errors = cli.compare(problem, a, L, bcs, args)
    before = wems.relative_errors(plain, reference)
    cli.say(f"error before `adapt`: {before}")
    share = problem.report.coarse_dimension / problem.report.fine_dimension
    return {"estimate": estimate.h1, "before": before.h1, "after": errors.h1, "share": share}


if __name__ == "__main__":
    main()
