"""A solvent leaks into a meandering stream, and decays into two daughters in turn.

The three species share one space of discontinuous elements, with upwind fluxes and interior
penalties. Such a scheme conserves mass, so what leaks in must leave by the outlet or decay.
"""

from collections.abc import Sequence

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx import demo

import ufl
from dolfinx import fem, mesh

NAMES = "solvent", "daughter", "granddaughter"
RATES = 2.0, 1.0, 0.1
DIFFUSION = 2e-4


def main(argv: Sequence[str] | None = None) -> list[float]:
    """Return the shares of the leak that leave as each species, and the share that is gone."""
    args = demo.Flags(__doc__, fine=64).parse_args(argv)
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (3, 1)], (3 * args.fine, args.fine))
    V = fem.functionspace(domain, ("DG", 1, (3,)))
    x, y = ufl.SpatialCoordinate(domain)
    stream = y + 0.2 * ufl.sin(2 * ufl.pi * x) * ufl.sin(ufl.pi * y)
    b = ufl.as_vector([stream.dx(1), -stream.dx(0)])
    leak = ufl.exp(-((x - 0.2) ** 2 + (y - 0.5) ** 2) / 0.05**2)

    n, penalty = ufl.FacetNormal(domain), 20 / ufl.avg(ufl.CellDiameter(domain))
    leaving = ufl.max_value(ufl.dot(b, n), 0)
    dx, ds, dS = (measure(domain, degree=3) for measure in (ufl.dx, ufl.ds, ufl.dS))
    F, gain = 0, leak
    for u, v, rate in zip(ufl.TrialFunctions(V), ufl.TestFunctions(V), RATES, strict=True):
        F += (ufl.dot(DIFFUSION * ufl.grad(u) - b * u, ufl.grad(v)) + (rate * u - gain) * v) * dx
        F += leaving * u * v * ds + ufl.jump(leaving * u) * ufl.jump(v) * dS
        F += DIFFUSION * penalty * ufl.jump(u) * ufl.jump(v) * dS
        F -= DIFFUSION * ufl.dot(ufl.avg(ufl.grad(u)), ufl.jump(v, n)) * dS
        F -= DIFFUSION * ufl.dot(ufl.avg(ufl.grad(v)), ufl.jump(u, n)) * dS
        gain = rate * u

    problem = wems.MultiscaleProblem(*ufl.system(F))
    c = problem.solve()
    demo.say(problem.report)

    forms = [leak * dx, *(leaving * each * ds for each in c), RATES[-1] * c[2] * dx]
    leaked, *fates = (domain.comm.allreduce(fem.assemble_scalar(f)) for f in fem.form(forms))
    shares = [each / leaked for each in fates]
    for name, share in zip(NAMES, shares, strict=False):
        demo.say(f"leaves as {name}: {share:.2%}")
    demo.say(f"decays for good: {shares[-1]:.2%}; in all: {sum(shares):.4%}")
    fields = {name: c.sub(j).collapse() for j, name in enumerate(NAMES)}
    demo.write(fields, args.picture, args.paraview)
    return shares


if __name__ == "__main__":
    main()
