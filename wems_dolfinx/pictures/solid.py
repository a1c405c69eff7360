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
from .pixels import Pixels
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
    ranges = np.column_stack(box).ravel()
    plotter.show_bounds(
        bounds=np.column_stack([np.zeros(3), box.extent]).ravel(),
        axes_ranges=np.where(abs(ranges) < 1e-9 * box.size, 0.0, ranges),
        location="outer",
        font_size=30,
        fmt="{:.3g}",
        use_3d_text=False,
        **{f"{axis}title": axis for axis in "xyz"},
        **{f"n_{axis}labels": 2 for axis in "xyz"},
    )
    plotter.camera.parallel_scale = 0.58 * np.linalg.norm(box.extent)
    image = plotter.screenshot(return_img=True)
    plotter.close()
    return image
