"""The Hemker problem: the wake of a hot disc. The estimate finds the error, `adapt` removes it.

We solve -eps laplace(u) + du/dx = 0 around a disc at u = 1, with u = 0 at the inlet. The edges of
the wake are far thinner than a trace, so a fixed space is poor here, and the solver warns of that.
"""

from collections.abc import Sequence

import wems_dolfinx as wems
from wems_dolfinx import demo

import numpy as np
import ufl
from dolfinx import fem, mesh


def channel(fine: int) -> mesh.Mesh:
    """Return the mesh, with about `fine` cells across."""
    return demo.channel((-3, -3, 9, 3), [(0, 0, 1)], size=6 / fine)[0]


def hemker(domain: mesh.Mesh, eps: float) -> tuple[ufl.Form, ufl.Form, list[fem.DirichletBC]]:
    """Return the forms and the conditions: 0 at the inlet, 1 on the disc, natural elsewhere."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    inlet = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], -3))
    disc = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.hypot(x[0], x[1]), 1))
    bcs = [fem.dirichletbc(0.0, inlet, V), fem.dirichletbc(1.0, disc, V)]
    return *wems.convection_diffusion(V, diffusion=eps, velocity=(1.0, 0.0), source=0.0), bcs


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    """Solve and adapt. Return the H1 errors, and the ratio of the dimensions."""
    flags = demo.Flags(__doc__, fine=200, coarse=12, level=1)
    flags.add_number("--eps", 1e-4, "set the diffusion", above=0)
    flags.add_number(
        "--tol", 0.01, "adapt until the relative error is below this", above=0, below=1
    )
    args = flags.parse_args(argv)
    a, L, bcs = hemker(channel(args.fine), args.eps)

    # The coarse grid is laid over the triangles. It need not follow them, nor the disc.
    problem = wems.MultiscaleProblem(
        a,
        L,
        bcs=bcs,
        coarse=(2 * args.coarse, args.coarse),
        level=args.level,
        variant=args.variant,
        engine=args.engine,
    )
    plain = problem.solve().copy()  # the next solve fills the same function
    estimate = problem.estimate_error()  # this needs no fine solution
    demo.say(f"{problem.report.coarse_dimension} basis functions; estimated error: {estimate}")

    # Only the neighborhoods that hold the error get more basis functions.
    problem.adapt(args.tol)
    reference, errors = demo.compare(problem, a, L, bcs, args)
    before = wems.relative_errors(plain, reference)
    demo.say(f"error before `adapt`: {before}")
    share = problem.report.coarse_dimension / problem.report.fine_dimension
    return {"estimate": estimate.h1, "before": before.h1, "after": errors.h1, "share": share}


if __name__ == "__main__":
    main()
