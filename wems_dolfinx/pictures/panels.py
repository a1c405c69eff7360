"""Lays out sampled fields as a figure, with axes and color bars."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ..kernels.arrays import Reals
from . import solid
from .pixels import Pixels
from .scales import Scale

Lines = Sequence[Sequence[float]]
_INCHES = 3.0  # the side of a square panel
_MARGINS = 1.1, 0.7
_PAGE = 8.7  # inches; in a wider figure, the labels are too small once it is fitted to a page


class Panel(NamedTuple):
    """A title, the values on each plane, and their scale."""

    title: str
    values: list[Reals]
    scale: Scale


def figure_of(pixels: Pixels, panels: list[Panel], grid: Lines | None) -> Figure:
    """Return the figure. A 3-D panel is one scene, or three flat slices if VTK cannot render."""
    box = pixels.box
    is_solid = len(pixels.planes) == 3
    slices = list(pixels.planes) if not is_solid or solid.window() is None else [None]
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
                axes.imshow(solid.render(pixels, panel.values, panel.scale, grid))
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
