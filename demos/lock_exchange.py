"""Salt water slumps under fresh water in a porous box: a flow solver coupled to a transport loop.

It is a script of plain DOLFINx. The salt drives Darcy's flow, and the flow carries the salt, by
Crank-Nicolson with SUPG. It runs twice, and only the class of the transport problem differs.
"""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx import demo

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
DIFFUSION = 1e-3


def simulate(
    V: fem.FunctionSpace, steps: int, dt: float, Problem: Callable[..., Any]
) -> tuple[fem.Function, float]:
    """Return the salt after some steps, and the seconds that its transport has taken."""
    domain = V.mesh
    old = fem.Function(V)
    old.interpolate(lambda x: (1 - np.tanh(20 * (x[0] - 1))) / 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    # The flow, by its stream function, which is zero on the closed walls.
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
    walls = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, facets), V)
    forms = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, -old.dx(0) * v * ufl.dx
    flow = LinearProblem(*forms, bcs=[walls], petsc_options_prefix="flow_", petsc_options=LU)
    b = ufl.as_vector([flow.u.dx(1), -flow.u.dx(0)])

    # The transport.
    h, middle = ufl.CellDiameter(domain), (u + old) / 2
    tau = 1 / ufl.sqrt(4 * ufl.dot(b, b) / h**2 + (12 * DIFFUSION / h**2) ** 2)
    rest = (u - old) / fem.Constant(domain, dt) + ufl.dot(b, ufl.grad(middle))
    F = rest * (v + tau * ufl.dot(b, ufl.grad(v)))
    F += DIFFUSION * ufl.dot(ufl.grad(middle), ufl.grad(v))
    transport = Problem(*ufl.system(F * ufl.dx(degree=2)))

    seconds = 0.0
    for _ in range(steps):
        flow.solve()
        started = time.perf_counter()
        old.x.array[:] = transport.solve().x.array
        seconds += time.perf_counter() - started
    return old, seconds


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    """Return the L2 error against the loop with LU, the total salt, and its mean height."""
    flags = demo.Flags(__doc__, fine=96)
    flags.add_count("--steps", 150, "take N steps up to the time 1.5")
    args = flags.parse_args(argv)
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (2, 1)], (2 * args.fine, args.fine))
    V = fem.functionspace(domain, ("Lagrange", 1))
    run = partial(simulate, V, args.steps, 1.5 / args.steps)

    reference, plain = run(partial(LinearProblem, petsc_options_prefix="salt_", petsc_options=LU))
    salt, ours = run(wems.MultiscaleProblem)

    total, moment = (
        domain.comm.allreduce(fem.assemble_scalar(fem.form(each * ufl.dx)))
        for each in (salt, salt * ufl.SpatialCoordinate(domain)[1])
    )
    errors = wems.relative_errors(salt, reference)
    demo.say(f"transport with MultiscaleProblem: {ours:.1f} s; with LinearProblem: {plain:.1f} s")
    demo.say(f"difference after {args.steps} steps: {errors}")
    demo.say(
        f"total salt: {total:.6f}; its mean height has fallen from 0.5 to {moment / total:.3f}"
    )
    demo.write({"salt": salt}, args.picture, args.paraview)
    return {"error": errors.l2, "salt": total, "height": moment / total}


if __name__ == "__main__":
    main()
