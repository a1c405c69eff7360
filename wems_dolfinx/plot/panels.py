"""Chooses color maps, and round limits for them.

Lays out sampled fields as a figure, with axes and color bars.

Renders three slices through a solid with pyvista, without a display.
"""

from __future__ import annotations

import ctypes.util
import functools
import os
from collections.abc import Sequence
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pyvista
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..linalg.arrays import Reals
from .pixels import Box, Pixels

_SLACK = 0.01  # a limit does not move on for an overshoot of this fraction of the range
Lines = Sequence[Sequence[float]]
_INCHES = 3.0  # the side of a square panel
_MARGINS = 1.1, 0.7
_PAGE = 8.7  # inches; in a wider figure, the labels are too small once it is fitted to a page


class Scale(NamedTuple):
    """The name of a color map, and the values at its ends."""

    colors: str
    low: float
    high: float


def scale_for(values: list[Reals], signed: bool = False) -> Scale:
    """Return a scale for all these values. It is centered on 0 if `signed`, or if signs mix."""
    finite = np.concatenate(values)
    finite = finite[np.isfinite(finite)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
    if signed or np.abs(finite).sum() > 1.1 * abs(finite.sum()):
        limit = _rounded(0.0, max(-low, high) or 1.0)[1]
        return Scale("RdBu_r", -limit, limit)
    if high - low <= 1e-12 * abs(high):  # a constant
        low = min(low, 0.0)
        high = max(high, 0.0) if high else 1.0
    return Scale("viridis", *_rounded(low, high))


def _rounded(low: float, high: float) -> tuple[float, float]:
    size = 10.0 ** np.floor(np.log10(high - low))  # the locator takes tiny ranges for empty ones
    slack = _SLACK * (high - low)
    locator = MaxNLocator(10, steps=[1, 2, 5, 10])
    ticks = size * locator.tick_values((low + slack) / size, (high - slack) / size)
    return float(ticks[0]), float(ticks[-1])


class Panel(NamedTuple):
    """A title, the values on each plane, and their scale."""

    title: str
    values: list[Reals]
    scale: Scale


def figure_of(pixels: Pixels, panels: list[Panel], grid: Lines | None) -> Figure:
    """Return the figure. A 3-D panel is one scene, or three flat slices if VTK cannot render."""
    box = pixels.box
    is_solid = len(pixels.planes) == 3
    slices = list(pixels.planes) if not is_solid or _render_window() is None else [None]
    abreast = 2 if is_solid or len(panels) == 4 else 3
    columns = len(slices) if len(slices) > 1 else 1 if box.is_wide else min(len(panels), abreast)
    rows = -(-len(panels) * len(slices) // columns)
    shape = (1.05, 1.05) if is_solid else box.extent[:2] * (2.2 if box.is_wide else 1)
    inches = min(_INCHES, _PAGE / columns - _MARGINS[0])
    width, height = inches * np.maximum(shape, 0.15) + _MARGINS
    dpi = round(110 * _INCHES / inches)
    figure = Figure((columns * width, rows * height), dpi=dpi, layout="compressed")
    for j, panel in enumerate(panels):
        for k, normal in enumerate(slices):
            axes = figure.add_subplot(rows, columns, j * len(slices) + k + 1, title=panel.title)
            if normal is None:
                axes.imshow(_render_solid(pixels, panel.values, panel.scale, grid))
                axes.set_axis_off()
            else:
                _draw_slice(axes, pixels, normal, panel.values[k], panel.scale, grid)
        _add_bar(figure, axes, panel)
    return figure


def _draw_slice(
    axes: Any, pixels: Pixels, normal: int, values: Reals, scale: Scale, grid: Lines | None
) -> None:
    (low, high) = pixels.box
    plane = pixels.planes[normal]
    i, j = (axis for axis in range(3) if axis != normal)
    image = values.reshape(plane.dimensions, order="F").squeeze(normal).T
    sides = low[i], high[i], low[j], high[j]
    axes.imshow(image, scale.colors, vmin=scale.low, vmax=scale.high, origin="lower", extent=sides)
    if grid is not None:
        style = {"colors": "0.5", "linewidths": 0.4}
        axes.vlines(grid[i], low[j], high[j], **style)
        axes.hlines(grid[j], low[i], high[i], **style)
    axes.set(xlabel="xyz"[i], ylabel="xyz"[j], xlim=sides[:2], ylim=sides[2:])
    if min(pixels.box.extent[[i, j]]) < 0.07:  # a sliver would show nothing
        axes.set_aspect("auto")
    if len(pixels.planes) == 3:
        place = low[normal] + pixels.box.size * plane.origin[normal]
        axes.set_title(f"{axes.get_title()}, {'xyz'[normal]} = {place:.3g}")


def _add_bar(figure: Figure, axes: Any, panel: Panel) -> None:
    """Add a color bar, with a tip at each end that the values clearly pass."""
    colors, low, high = panel.scale
    values = np.concatenate(panel.values)
    slack = 0.02 * (high - low)
    passed = int((values < low - slack).any()) + 2 * int((values > high + slack).any())
    extend = ("neither", "min", "max", "both")[passed]
    bar = figure.colorbar(ScalarMappable(Normalize(low, high), colors), ax=axes, extend=extend)
    bar.formatter.set_powerlimits((-3, 4))
    bar.ax.yaxis.set_offset_position("left")
    bar.ax.yaxis.OFFSETTEXTPAD = 7  # clear of the top tick's label


@functools.cache
def _render_window() -> str | None:
    """Return VTK's name for a kind of window that works here. Any other would end the process."""
    kinds = {"OSMesa": "vtkOSOpenGLRenderWindow", "EGL_mesa": "vtkEGLRenderWindow"}
    return next((kind for name, kind in kinds.items() if ctypes.util.find_library(name)), None)


def _render_solid(
    pixels: Pixels, values: list[Reals], scale: Scale, grid: Sequence[Sequence[float]] | None
) -> np.ndarray:
    """Return the image of one field, with shape (height, width, 3)."""
    box = pixels.box
    with mock.patch.dict(os.environ, VTK_DEFAULT_OPENGL_WINDOW=_render_window()):
        plotter = pyvista.Plotter(off_screen=True, window_size=[760, 760])
    style = {"lighting": False, "show_scalar_bar": False}
    for (normal, plane), each in zip(pixels.planes.items(), values, strict=True):
        inside = plane.copy()
        inside["values"] = each
        if np.isfinite(each).any():  # pixels outside the domain would hide the other planes
            inside = inside.threshold(all_scalars=True)
            plotter.add_mesh(inside, scalars="values", cmap=scale.colors, clim=scale[1:], **style)
        if grid is not None:
            lines = [
                np.clip((np.array(at) - low) / box.size, 0, side)
                for at, low, side in zip(grid, box.low, box.extent, strict=True)
            ]
            lines[normal] = np.array([plane.origin[normal] + 2e-3])  # just in front of the slice
            plotter.add_mesh(pyvista.RectilinearGrid(*lines).extract_all_edges(), color="grey")
    plotter.enable_parallel_projection()
    plotter.view_vector((1.0, 0.8, 0.7))
    _add_axes(plotter, box)
    plotter.camera.parallel_scale = 0.6 * np.linalg.norm(box.extent)
    image = plotter.screenshot(return_img=True)
    plotter.close()
    return image


def _add_axes(plotter: pyvista.Plotter, box: Box) -> None:
    """Label three edges of the box. Those of `show_bounds` overprint where two edges meet."""
    ends = np.where(abs(np.array(box)) < 1e-9 * box.size, 0.0, box)
    gap = 0.08 * np.linalg.norm(box.extent)
    starts = ((0, 1, 0), (1, 0, 0), (1, 0, 0))
    outward = ((0, 1, 0), (1, 0, 0), (0, -1, 0))
    for axis, name in enumerate("xyz"):
        edge = box.extent * (starts[axis] + np.outer([0, 0.5, 1], np.eye(3)[axis]))
        plotter.add_lines(edge[::2], color="black", width=2)
        plotter.add_point_labels(
            edge + gap * np.array(outward[axis]),
            [f"{ends[0, axis]:.3g}", name, f"{ends[1, axis]:.3g}"],
            font_size=36,
            bold=False,
            shape=None,
            show_points=False,
            always_visible=True,
            justification_horizontal="center",
            justification_vertical="center",
        )
