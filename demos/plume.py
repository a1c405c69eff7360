"""A plume in the cellular flow: a pulse enters on the left, and a drift carries it through."""

import contextlib
import io
import tempfile
from collections.abc import Sequence
from pathlib import Path

import wems_dolfinx as wems
from wems_dolfinx.paper.examples import EXAMPLES, unit_box
from wems_dolfinx.support.files import replacing

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io import VTXWriter

from support import cli

END, FRAMES = 3.0, 20


def main(argv: Sequence[str] | None = None) -> np.ndarray:
    """Step to the end. Return rows of time, outflow, mass, and the value at a well."""
    flags = cli.parser(__doc__, fine=256, coarse=16, level=1)
    flags.add_argument("--steps", type=cli.positive, default=25, help="time steps for each frame")
    flags.add_argument("--curve", type=Path, metavar="FILE.png", help="plot the breakthrough curve")
    flags.add_argument("--animation", type=Path, metavar="FILE.gif", help="write an animation")
    args = cli.parse(flags, argv)

    V = unit_box(2, args.fine)[0]
    x, t, v = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 0.0), ufl.TestFunction(V)
    b = EXAMPLES["1a"].velocity(x) + ufl.as_vector([0.5, 0.0])
    pulse = ufl.exp(-(((t - 0.3) / 0.1) ** 2))  # a factor of constants costs no fine work
    spot = 200 * ufl.exp(-((x[0] - 0.2) ** 2 + (x[1] - 0.5) ** 2) / 0.05**2)
    a, L = wems.convection_diffusion(V, diffusion=5e-3, velocity=b, source=pulse * spot)
    m = wems.mass_form(V, diffusion=5e-3, velocity=b)
    inlet = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)
    outflow = ufl.dot(b, ufl.FacetNormal(V.mesh)) * v * ufl.ds(degree=3)

    dt = END / (FRAMES * args.steps)
    problem = wems.TransientProblem(
        m, a, L, bcs=[inlet], u0=0.0, dt=dt, scheme="bdf2", coarse=args.coarse, level=args.level,
        engine=args.engine, time=t, outputs=[outflow, v * ufl.dx, (0.7, 0.5)],
    )  # fmt: skip

    records, frames, shown = [], [], {}
    with contextlib.ExitStack() as stack:
        if args.paraview:
            draft = stack.enter_context(replacing(args.paraview, cli.COMM))
            series = stack.enter_context(VTXWriter(cli.COMM, draft, problem.solution()))
        for frame in range(1, FRAMES + 1):
            records.append(problem.advance(args.steps))
            if args.paraview:
                problem.solution()
                series.write(problem.t)
            if args.animation:
                frames.append(picture(f"t = {problem.t:.2f}", problem.solution()))
            if args.picture and frame in (3, 6, 10):
                shown[f"t = {problem.t:.2f}"] = problem.solution().copy()

    rows = np.column_stack([dt * np.arange(1, FRAMES * args.steps + 1), np.vstack(records)])
    cli.say(problem.report)
    cli.say(f"the outflow peaks at t = {rows[rows[:, 1].argmax(), 0]:.2f}")
    cli.say(f"mass: {rows[:, 2].max():.4f} at most, {dt * rows[:, 1].sum():.4f} flowed out")
    args.paraview = None
    cli.write(shown, args)
    if args.curve:
        draw_curve(args.curve, rows)
    if args.animation:
        animate(args.animation, frames)
    return rows


def picture(title: str, u: fem.Function) -> bytes:
    """Return a PNG of the field, on rank 0."""
    from wems_dolfinx.plot import save_picture

    with tempfile.TemporaryDirectory() as folder:
        path = Path(cli.COMM.bcast(folder), "frame.png")
        save_picture(path, {title: u}, limits=(0.0, 3.0))
        return path.read_bytes() if cli.COMM.rank == 0 else b""


def animate(path: Path, frames: list[bytes]) -> None:
    """Join PNGs to a GIF."""
    from PIL import Image

    with replacing(path, cli.COMM) as draft:
        if cli.COMM.rank == 0:
            first, *rest = (Image.open(io.BytesIO(frame)).convert("RGB") for frame in frames)
            first.save(draft, save_all=True, append_images=rest, duration=150, loop=0)


def draw_curve(path: Path, rows: np.ndarray) -> None:
    """Plot the outputs against the time."""
    from matplotlib.figure import Figure

    with replacing(path, cli.COMM) as draft:
        if cli.COMM.rank == 0:
            figure = Figure((10, 3), layout="constrained")
            titles = ("outflow", "mass in the domain", "value at (0.7, 0.5)")
            for axes, values, title in zip(figure.subplots(1, 3), rows.T[1:], titles, strict=True):
                axes.plot(rows[:, 0], values)
                axes.set(xlabel="time", title=title)
            figure.savefig(draft)


if __name__ == "__main__":
    main()
