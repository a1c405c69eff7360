"""Pictures of fine functions, without a display and on any number of ranks.

They need the extra `[plot]`. In 3-D a panel shows three slices.
"""

from __future__ import annotations

import io
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from dolfinx import fem

from ..fem.validation import check_function, check_space
from ..files import replacing
from ..linalg.communicator import Communicator

try:
    from PIL import Image

    from .panels import Panel, Scale, figure_of, scale_for
    from .pixels import Pixels
except ImportError as error:
    raise ImportError(
        "Pictures need pyvista, matplotlib and Pillow: install wems-dolfinx with its extra [plot]."
    ) from error

__all__ = ["save_animation", "save_picture"]


def save_picture(
    path: str | Path,
    functions: Mapping[str, fem.Function],
    *,
    limits: tuple[float, float] | None = None,
    reference: fem.Function | None = None,
    grid: Sequence[Sequence[float]] | None = None,
) -> None:
    """Write a PNG with one panel for each function. Collective.

    Args:
        path: The file. It is replaced only by a complete picture.
        functions: The title and the function of each panel, all of one space in 2-D or 3-D.
        limits: The range of the colors, for all panels but differences. By default each panel has
            a round range of its own, which is centered on zero if its signs mix.
        reference: A function to compare with. It gets the first panel, and one scale with all
            `functions`. Their differences from it follow, on one scale that is centered on zero.
        grid: Lines to draw on top, for each axis, such as `problem.report.coarse_lines`.

    Example:
        >>> from wems_dolfinx import MultiscaleProblem, baselines, paper, plot
        >>> V, bcs = paper.unit_box(2, 32)
        >>> a, L = paper.EXAMPLES["2"].forms(V)
        >>> problem = MultiscaleProblem(a, L, bcs=bcs)
        >>> plot.save_picture(
        ...     "eddies.png",
        ...     {"multiscale": problem.solve()},
        ...     reference=baselines.fine_solution(a, L, bcs),
        ...     grid=problem.report.coarse_lines,
        ... )
    """
    if not functions or Path(path).suffix.lower() != ".png":
        raise ValueError(f"`save_picture` needs a path ending in .png, not {path}, and a function.")
    shown = [*([] if reference is None else [("reference", reference)]), *functions.items()]
    space = _checked_space(shown[0][1], limits, grid)
    for title, function in shown:
        check_function(title, function, space)
    comm = Communicator.of(space.mesh.comm)
    with replacing(path, comm.mpi) as draft:
        pixels = Pixels(space)
        fields = pixels.values([function for _, function in shown])
        shared = None if limits is None else Scale("viridis", *limits)
        if shared is None and reference is not None:
            shared = scale_for([plane for field in fields for plane in field])
        panels = [
            Panel(title, field, shared or scale_for(field))
            for (title, _), field in zip(shown, fields, strict=True)
        ]
        if reference is not None:
            panels += _differences(*panels)
        with comm.collective_errors():
            if comm.rank == 0:
                figure_of(pixels, panels, grid).savefig(draft, bbox_inches="tight")


def save_animation(
    path: str | Path,
    frames: Iterable[tuple[str, fem.Function]],
    *,
    limits: tuple[float, float] | None = None,
) -> None:
    """Write a GIF with one frame for each title and function, all on one scale. Collective.

    Args:
        path: The file. It is replaced only by a complete animation.
        frames: Each is sampled when it is drawn, so a generator may yield one function many times.
        limits: The range of the colors. By default it is round, and holds all frames.

    Example:
        >>> from wems_dolfinx import TransientProblem, mass_form, paper, plot
        >>> V, bcs = paper.unit_box(2, 32)
        >>> m = mass_form(V, diffusion=1e-3, velocity=(0, 0), stabilization=None)
        >>> run = TransientProblem(m, *paper.EXAMPLES["2"].forms(V), bcs=bcs, u0=0.0, dt=0.1)
        >>> def frames():
        ...     for _ in range(3):
        ...         run.advance(5)
        ...         yield f"t = {run.t:.1f}", run.solution()
        >>> plot.save_animation("eddies.gif", frames())
    """
    if Path(path).suffix.lower() != ".gif":
        raise ValueError(f"`save_animation` needs a path ending in .gif, not {path}.")
    pixels = None
    sampled = []
    for title, function in frames:
        if pixels is None:
            space = _checked_space(function, limits, None)
            pixels = Pixels(space)
            comm = Communicator.of(space.mesh.comm)
        check_function(title, function, space)
        field = pixels.values([function])[0]
        if comm.rank == 0:
            sampled.append((title, field))
    if pixels is None:
        raise ValueError("`save_animation` needs at least one frame.")
    with replacing(path, comm.mpi) as draft, comm.collective_errors():
        if comm.rank == 0:
            planes = [plane for _, field in sampled for plane in field]
            scale = scale_for(planes) if limits is None else Scale("viridis", *limits)
            first, *rest = (_frame(pixels, Panel(*each, scale)) for each in sampled)
            first.save(draft, save_all=True, append_images=rest, duration=150, loop=0)


def _frame(pixels: Pixels, panel: Panel) -> Image.Image:
    figure_of(pixels, [panel], None).savefig(stream := io.BytesIO(), format="png")
    return Image.open(stream).convert("RGB")


def _differences(reference: Panel, *others: Panel) -> list[Panel]:
    fields = [[u - v for u, v in zip(p.values, reference.values, strict=True)] for p in others]
    scale = scale_for([plane for field in fields for plane in field], signed=True)
    titles = [f"{p.title} - reference" for p in others] if len(others) > 1 else ["difference"]
    return [Panel(*pair, scale) for pair in zip(titles, fields, strict=True)]


def _checked_space(function: Any, limits: Any, grid: Any) -> fem.FunctionSpace:
    space: Any = getattr(function, "function_space", None)
    check_space(space)
    if space.value_shape:
        raise ValueError("The function is vector-valued or mixed. Draw its `sub(i).collapse()`.")
    if space.mesh.topology.dim < 2:
        raise ValueError("Pictures are drawn in 2-D and 3-D. Use matplotlib for a curve.")
    if limits is not None and (len(limits) != 2 or not all(map(math.isfinite, limits))):
        raise ValueError(f"`limits` is {limits!r}; give two finite numbers.")
    if grid is not None and not (
        isinstance(grid, Sequence)
        and len(grid) == space.mesh.geometry.dim
        and all(isinstance(lines, Iterable) for lines in grid)
    ):
        raise ValueError(f"`grid` is {grid!r}; give the lines of each axis: `report.coarse_lines`.")
    return space
