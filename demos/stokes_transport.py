"""A solute that leaves round obstacles, carried by a computed Stokes flow.

The velocity is a DOLFINx function, the elements are quadratic, and the forms get a Robin term. The
solver takes all that as `LinearProblem` would.
"""

from collections.abc import Sequence

import wems_dolfinx as wems
from wems_dolfinx import baselines, demo

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh

INLET, OUTLET, OBSTACLES = 1, 2, 4  # the facet tags of `demo.channel`
DISCS = [
    (0.7, 0.3, 0.14),
    (0.9, 0.75, 0.12),
    (1.4, 0.45, 0.16),
    (2.0, 0.72, 0.13),
    (2.1, 0.22, 0.1),
]


def stokes(domain: mesh.Mesh, tags: mesh.MeshTags) -> fem.Function:
    """Return the Taylor-Hood velocity for a parabolic inflow."""
    elements = [element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)]
    W = fem.functionspace(domain, mixed_element(elements))
    U = W.sub(0).collapse()[0]
    inflow = fem.Function(U)
    inflow.interpolate(lambda x: np.array([4 * x[1] * (1 - x[1]) * (x[0] < 1e-9), 0 * x[0]]))
    closed = tags.indices[tags.values != OUTLET]
    bc = fem.dirichletbc(inflow, fem.locate_dofs_topological((W.sub(0), U), 1, closed), W.sub(0))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    L = fem.Constant(domain, 0.0) * q * ufl.dx
    return baselines.fine_solution(a, L, [bc]).sub(0).collapse()


def main(argv: Sequence[str] | None = None) -> tuple[float, float]:
    """Solve, and return the L2 and H1 errors against the fine solution."""
    args = demo.Flags(__doc__, fine=80, coarse=8, level=2).parse_args(argv)

    domain, tags = demo.channel((0, 0, 3, 1), DISCS, size=1 / args.fine)
    V = fem.functionspace(domain, ("Lagrange", 2))
    a, L = wems.convection_diffusion(V, diffusion=2e-3, velocity=stokes(domain, tags), source=0.0)

    # The obstacles dissolve, at a rate proportional to the distance from saturation: a Robin term.
    u, v, ds = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.ds(subdomain_data=tags)
    a += 0.1 * u * v * ds(OBSTACLES)
    L += 0.1 * v * ds(OBSTACLES)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, tags.find(INLET)), V)]

    problem = wems.MultiscaleProblem(
        a,
        L,
        bcs=bcs,
        coarse=(3 * args.coarse, args.coarse),
        level=args.level,
        variant=args.variant,
        engine=args.engine,
    )
    problem.solve()

    _, errors = demo.compare(problem, a, L, bcs, args)
    demo.say(f"estimated without the fine solution: {problem.estimate_error()}")
    return errors


if __name__ == "__main__":
    main()
