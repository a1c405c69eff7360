"""A plume in the cellular flow: a pulse is released on the left, and a drift carries it through.

We step du/dt - 0.005 laplace(u) + b . grad(u) = f(t) g(x) from rest. Most steps never touch the
fine mesh, and yet each is within 0.1 % of the same scheme there.
"""

import contextlib
from collections.abc import Sequence
from pathlib import Path

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx import demo, paper

import numpy as np
import ufl
from dolfinx import fem, io

END, FRAMES = 3.0, 20


def main(argv: Sequence[str] | None = None) -> np.ndarray:
    """Step to the end. Return rows of time, outflow, mass, and the value at a well."""
    flags = demo.Flags(__doc__, fine=256, coarse=16, level=1, variants=False)
    flags.add_count("--steps", 25, f"take N time steps for each of the {FRAMES} frames")
    flags.add_file("--curve", ".png", "plot the breakthrough curve into this file")
    flags.add_file("--animation", ".gif", "write an animation of the plume")
    args = flags.parse_args(argv)

    V, _ = paper.unit_box(2, args.fine)
    inlet = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)
    x, t, v = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 0.0), ufl.TestFunction(V)
    b = paper.EXAMPLES["1a"].velocity(x) + ufl.as_vector([0.5, 0.0])
    pulse = ufl.exp(-(((t - 0.3) / 0.1) ** 2))  # a factor of constants costs no fine work
    spot = 200 * ufl.exp(-((x[0] - 0.2) ** 2 + (x[1] - 0.5) ** 2) / 0.05**2)
    a, L = wems.convection_diffusion(V, diffusion=5e-3, velocity=b, source=pulse * spot)
    m = wems.mass_form(V, diffusion=5e-3, velocity=b)

    # An output is a linear form or a point. The solver records it in every step, at little cost.
    outflow = ufl.dot(b, ufl.FacetNormal(V.mesh)) * v * ufl.ds(degree=3)
    problem = wems.TransientProblem(
        m,
        a,
        L,
        bcs=[inlet],
        u0=0.0,
        dt=END / (FRAMES * args.steps),
        scheme="bdf2",
        time=t,
        outputs=[outflow, v * ufl.dx, (0.7, 0.5)],
        coarse=args.coarse,
        level=args.level,
        engine=args.engine,
    )

    # The fine field is formed only when `solution` asks for it.
    records, frames, u = [], [], problem.solution()
    with contextlib.ExitStack() as stack:
        if args.paraview:
            draft = stack.enter_context(demo.output(args.paraview))
            series = stack.enter_context(io.VTXWriter(V.mesh.comm, draft, u))
        for _ in range(FRAMES):
            records.append(problem.advance(args.steps))
            frames.append((f"t = {problem.t:.2f}", problem.solution().copy()))
            if args.paraview:
                series.write(problem.t)

    times = problem.dt * np.arange(1, FRAMES * args.steps + 1)
    flux, mass, _ = outputs = np.vstack(records).T
    demo.say(problem.report)
    demo.say(f"the outflow peaks at t = {times[flux.argmax()]:.2f}")
    demo.say(f"mass: {mass.max():.4f} at most, {problem.dt * flux.sum():.4f} flowed out")
    grid = problem.report.coarse_lines if args.grid else None
    demo.write(dict(frames[j] for j in (2, 5, 9)), args.picture, grid=grid)
    if args.curve:
        draw_curves(args.curve, times, outputs)
    if args.animation:
        from wems_dolfinx import plot

        with demo.output(args.animation) as draft:
            plot.save_animation(draft, frames)
    return np.column_stack([times, *outputs])


def draw_curves(path: Path, times: np.ndarray, outputs: np.ndarray) -> None:
    """Plot the outputs against the time."""
    from matplotlib.figure import Figure

    figure = Figure((10, 3), layout="constrained")
    titles = ("outflow", "mass in the domain", "value at (0.7, 0.5)")
    for axes, values, title in zip(figure.subplots(1, 3), outputs, titles, strict=True):
        axes.plot(times, values)
        axes.set(xlabel="time", title=title)
    with demo.output(path) as draft:
        if MPI.COMM_WORLD.rank == 0:
            figure.savefig(draft)


if __name__ == "__main__":
    main()
