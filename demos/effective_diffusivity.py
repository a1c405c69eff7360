"""How much a periodic array of eddies enhances diffusion. It needs dolfinx_mpc.

Over many eddies, a solute spreads with an effective diffusivity that one problem on a torus gives.
That problem has no Dirichlet data, so `mean` fixes its constant. At a high Peclet number, the
enhancement nears 1.0655 times its square root (Soward, 1987).
"""

from collections.abc import Sequence

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx import demo

import dolfinx_mpc
import numpy as np
import ufl
from dolfinx import fem, mesh

PERIOD = 2 * np.pi
SOWARD = 1.0655


def main(argv: Sequence[str] | None = None) -> dict[int, float]:
    """Return the effective diffusivity over the molecular one, by Peclet number."""
    flags = demo.Flags(__doc__, fine=192)
    flags.add_count("--decades", 4, "go up to the Peclet number 10^N")
    args = flags.parse_args(argv)
    box, cells = [(0, 0), (PERIOD, PERIOD)], (args.fine, args.fine)
    domain = mesh.create_rectangle(MPI.COMM_WORLD, box, cells, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 2))

    # Each dof on the right side or the top takes the value of its image.
    mpc = dolfinx_mpc.MultiPointConstraint(V)
    mpc.create_periodic_constraint_geometrical(
        V,
        lambda x: np.isclose(x, PERIOD).any(axis=0),
        lambda x: np.where(np.isclose(x, PERIOD), 0.0, x),
        bcs=[],
        tol=np.float64(1e-10),
    )
    mpc.finalize()

    x, y = ufl.SpatialCoordinate(domain)
    b = ufl.as_vector([-ufl.sin(x) * ufl.cos(y), ufl.cos(x) * ufl.sin(y)])
    diffusion = fem.Constant(domain, 1.0)
    a, L = wems.convection_diffusion(V, diffusion=diffusion, velocity=b, source=-b[0])
    problem = wems.MultiscaleProblem(a, L, mpc=mpc, mean=0)
    # The flow carries the deviation u from the mean gradient along x.
    carried = fem.form(-b[0] * problem.u * ufl.dx(degree=5))

    demo.say("Peclet  enhancement  square-root law")
    found = {}
    for peclet in (10**n for n in range(args.decades + 1)):
        diffusion.value = 1 / peclet
        problem.solve()
        flux = domain.comm.allreduce(fem.assemble_scalar(carried)) / PERIOD**2
        found[peclet] = 1 + peclet * flux
        demo.say(f"{peclet:6}  {found[peclet]:11.4g}  {SOWARD * peclet**0.5:15.4g}")
    demo.write({"deviation": problem.u}, args.picture, args.paraview)
    return found


if __name__ == "__main__":
    main()
