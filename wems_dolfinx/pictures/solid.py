"""Renders three slices through a solid with pyvista, without a display."""

from __future__ import annotations

import ctypes.util
import functools
import os
from collections.abc import Sequence
from unittest import mock

import numpy as np
import pyvista

from ..kernels.arrays import Reals
from .pixels import Box, Pixels
from .scales import Scale


@functools.cache
def window() -> str | None:
    """Return VTK's name for a kind of window that works here. Any other would end the process."""
    kinds = {"OSMesa": "vtkOSOpenGLRenderWindow", "EGL_mesa": "vtkEGLRenderWindow"}
    return next((kind for name, kind in kinds.items() if ctypes.util.find_library(name)), None)


def render(
    pixels: Pixels, values: list[Reals], scale: Scale, grid: Sequence[Sequence[float]] | None
) -> np.ndarray:
    """Return the image of one field, with shape (height, width, 3)."""
    box = pixels.box
    with mock.patch.dict(os.environ, VTK_DEFAULT_OPENGL_WINDOW=window()):
        plotter = pyvista.Plotter(off_screen=True, window_size=[760, 760])
    style = {"nan_color": "white", "lighting": False, "show_scalar_bar": False}
    for (normal, plane), each in zip(pixels.planes.items(), values, strict=True):
        plotter.add_mesh(plane.copy(), scalars=each, cmap=scale.colors, clim=scale[1:], **style)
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
