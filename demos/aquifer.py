"""A tracer test in a heterogeneous aquifer, from the groundwater flow to the breakthrough curve.

The head falls by 1 m over 200 m of sand and silt. For 100 days the water that enters carries a
tracer. We compute the flow, then the tracer, and record what arrives at the far end. Neither solver
is tuned. Lengths are in metres, and times in days.
"""

from collections.abc import Sequence
from pathlib import Path

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx import demo

import numpy as np
import ufl
from dolfinx import fem, mesh

LENGTH, WIDTH, POROSITY = 200.0, 100.0, 0.25
ALONG, ACROSS, MOLECULAR = 1.0, 0.1, 1e-4  # the two dispersivities, and the diffusion
START, RELEASE, DT, FRAMES = 10.0, 100.0, 5.0, 30


def log_conductivity(x: np.ndarray, seed: int) -> np.ndarray:
    """Return a Gaussian random field of variance 1, with lenses of about 40 m by 10 m."""
    random = np.random.default_rng(seed)  # all ranks draw the same waves
    waves, phases = random.normal(size=(200, 2)) / (12, 3), random.uniform(0, 2 * np.pi, 200)
    field = np.zeros(x.shape[1])
    for wave, phase in zip(waves, phases, strict=True):
        field += np.cos(wave @ x[:2] + phase) / 10
    return field


def integral(form: ufl.Form) -> float:
    """Return the value of a form, summed over the ranks."""
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    """Return the share of the tracer that arrives, and its mean travel time beside the theory's."""
    flags = demo.Flags(__doc__, fine=160)
    flags.add_count("--seed", 0, "generate the aquifer from this seed", least=0)
    flags.add_count("--steps", 20, f"take N steps of {DT:g} days for each of the {FRAMES} frames")
    flags.add_file("--curve", ".png", "plot the breakthrough curve into this file")
    flags.add_file("--animation", ".gif", "write an animation of the tracer")
    args = flags.parse_args(argv)

    # The aquifer: a log-normal conductivity around 10 m a day, with one value in each cell.
    corners, cells = [(0.0, 0.0), (LENGTH, WIDTH)], (2 * args.fine, args.fine)
    domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    conductivity = fem.Function(fem.functionspace(domain, ("DG", 0)))
    conductivity.interpolate(lambda x: 10 * np.exp(log_conductivity(x, args.seed)))
    inlet = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    outlet = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], LENGTH))

    # The flow: div(conductivity grad(head)) = 0. No water crosses the two long sides.
    a, L = wems.convection_diffusion(V, diffusion=conductivity, velocity=(0, 0), source=0)
    bcs = [fem.dirichletbc(1.0, inlet, V), fem.dirichletbc(0.0, outlet, V)]
    head = wems.MultiscaleProblem(a, L, bcs=bcs).solve()
    darcy = -conductivity * ufl.grad(head)
    q = fem.Function(fem.functionspace(domain, ("DG", 0, (2,))))
    q.interpolate(fem.Expression(darcy, q.function_space.element.interpolation_points))
    discharge = integral(q[0] * ufl.dx) / LENGTH

    # The tracer: porosity dc/dt + q . grad(c) = div(D grad(c)), dispersing most along the flow.
    speed = ufl.sqrt(ufl.dot(q, q))
    D = (MOLECULAR + ACROSS * speed) * ufl.Identity(2) + (ALONG - ACROSS) * ufl.outer(q, q) / speed
    a, L = wems.convection_diffusion(V, diffusion=D, velocity=q, source=0)
    m = wems.mass_form(V, diffusion=D, velocity=q, capacity=POROSITY)
    inflow = fem.Constant(domain, 0.0)

    def update(t: float) -> None:
        # BDF2 starts with a step of Euler, in which a jump would add mass.
        inflow.value = float(START < t <= START + RELEASE)

    # The output is the concentration of all the water that leaves, once it is mixed.
    leaving = ufl.conditional(ufl.FacetNormal(domain)[0] > 0.5, q[0], 0)
    outflow = fem.Constant(domain, integral(leaving * ufl.ds))
    mixed = leaving / outflow * ufl.TestFunction(V) * ufl.ds
    tracer = wems.TransientProblem(
        m,
        a,
        L,
        bcs=[fem.dirichletbc(inflow, inlet, V)],
        u0=0.0,
        dt=DT,
        scheme="bdf2",
        update=update,
        outputs=[mixed],
    )
    records, frames = [], []
    for _ in range(FRAMES):
        records.append(tracer.advance(args.steps)[:, 0])
        frames.append((f"tracer on day {tracer.t:.0f}", tracer.solution().copy()))

    # The result. Whatever the aquifer, the mean travel time is its pore volume over the discharge.
    curve = np.concatenate(records)
    days = DT * np.arange(1, len(curve) + 1)
    result: dict[str, float] = {
        "arrived": DT * curve.sum() / RELEASE,
        "travel time": float(days @ curve / curve.sum()) - START - (RELEASE + DT) / 2,
        "theory": POROSITY * LENGTH * WIDTH / discharge,
    }
    demo.say(tracer.report)
    demo.say(f"the concentration at the outlet peaks on day {days[curve.argmax()]:.0f}")
    demo.say(f"{100 * result['arrived']:.1f} % of the tracer has arrived by day {days[-1]:.0f}")
    demo.say(
        "mean travel time so far: {travel time:.0f} days; in theory {theory:.0f}".format_map(result)
    )

    rock = fem.Function(V)
    rock.interpolate(lambda x: 1 + log_conductivity(x, args.seed) / np.log(10))
    fields = {"log10 of the conductivity": rock, "head": head} | dict([frames[3]])
    demo.write(fields, args.picture, args.paraview)
    if args.curve:
        draw_curve(args.curve, days, curve)
    if args.animation:
        from wems_dolfinx import plot

        with demo.output(args.animation) as draft:
            plot.save_animation(draft, frames[:20])
    return result


def draw_curve(path: Path, days: np.ndarray, curve: np.ndarray) -> None:
    """Plot the breakthrough curve."""
    from matplotlib.figure import Figure

    figure = Figure((7.5, 3), layout="constrained")
    axes = figure.add_subplot(xlabel="day", ylabel="concentration at the outlet")
    axes.plot(days, curve)
    with demo.output(path) as draft:
        if MPI.COMM_WORLD.rank == 0:
            figure.savefig(draft)


if __name__ == "__main__":
    main()
