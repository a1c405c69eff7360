"""Pictures of fine functions, without a display and on any number of ranks.

Each rank samples its own cells at the pixels, so that no rank ever holds the whole mesh.
"""

from __future__ import annotations

import ctypes.util
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from dolfinx import fem
from dolfinx.plot import vtk_mesh

from .fine.validation import check_function, check_space
from .kernels.arrays import Block, Reals
from .parallel.communicator import Communicator
from .support.files import replacing

try:
    import pyvista
except ImportError as error:
    raise ImportError(
        "Pictures need pyvista: install wems-dolfinx with its extra [plot]."
    ) from error

__all__ = ["save_picture"]

_PANEL = 520  # pixels along the longest side of a panel
_LINEAR_CELLS = {"triangle": 5, "quadrilateral": 9, "tetrahedron": 10, "hexahedron": 12}


def save_picture(
    path: str | Path,
    functions: Mapping[str, fem.Function],
    *,
    limits: tuple[float, float] | None = None,
) -> None:
    """Write a PNG with one panel for each function; in 3-D, of three slices. Collective.

    Args:
        path: The file. It is replaced only by a complete picture.
        functions: The title and the function of each panel, all of one space in 2-D or 3-D.
        limits: The range of the colors. By default each panel has its own.
    """
    if not functions or Path(path).suffix.lower() != ".png":
        raise ValueError(f"`save_picture` needs a path ending in .png, not {path}, and a function.")
    space: Any = getattr(next(iter(functions.values())), "function_space", None)
    check_space(space)
    for title, function in functions.items():
        check_function(title, function, space)
    if space.mesh.topology.dim < 2:
        raise ValueError("`save_picture` draws in 2-D and 3-D. Use matplotlib for a curve.")
    comm = Communicator.of(space.mesh.comm)
    with replacing(path, comm.mpi) as draft:
        planes, extent = _sampled(comm, space, list(functions.values()))
        with comm.collective_errors():
            if comm.rank == 0:
                draw = _render if _window() else _flat
                draw(draft, planes, extent, dict(enumerate(functions)), limits)


def _window() -> str | None:
    """Return VTK's name for a kind of window that works here without a display, if any does."""
    kinds = {"OSMesa": "vtkOSOpenGLRenderWindow", "EGL_mesa": "vtkEGLRenderWindow"}
    return next((kind for name, kind in kinds.items() if ctypes.util.find_library(name)), None)


def _sampled(
    comm: Communicator, space: fem.FunctionSpace, functions: list[fem.Function]
) -> tuple[list[Any], Reals]:
    """Return planes of pixels with the functions' values, NaN outside, and the domain's extent."""
    if not space.element.interpolation_ident:  # its dofs are no point values
        space = fem.functionspace(space.mesh, ("Lagrange", space.ufl_element().degree))
        given, functions = functions, [fem.Function(space) for _ in functions]
        for function, source in zip(functions, given, strict=True):
            function.interpolate(source)
    points = space.tabulate_dof_coordinates()
    low = -comm.max(-points.min(axis=0, initial=np.inf))
    extent = comm.max(points.max(axis=0, initial=-np.inf)) - low
    size, extent = extent.max(), extent / extent.max()  # VTK's tolerances are absolute
    piece = None
    with comm.collective_errors():
        if space.mesh.topology.index_map(space.mesh.topology.dim).size_local:
            cells, kinds, _ = vtk_mesh(space)
            if space.ufl_element().degree == 1:
                kinds = np.full(
                    len(kinds), _LINEAR_CELLS[space.mesh.topology.cell_name()], np.uint8
                )
            piece = pyvista.UnstructuredGrid(cells, kinds, (points - low) / size)
            for j, function in enumerate(functions):
                piece.point_data[str(j)] = function.x.array

    solid = space.mesh.geometry.dim == 3
    pixels = (_PANEL // 2 if solid else _PANEL) * (2 if extent[1] < 0.6 else 1)
    planes = []
    for normal in range(3) if solid else [2]:
        counts = np.maximum(np.rint(pixels * extent), 2).astype(int)
        spacing = extent / counts
        origin = spacing * (0.4817, 0.5239, 0.5)  # VTK can miss a point that lies on a diagonal
        # Slices lie off the middle, where symmetric solutions are often bland.
        counts[normal], spacing[normal], origin[normal] = 1, 1.0, 0.3125 * extent[normal]
        plane = pyvista.ImageData(dimensions=counts, spacing=spacing, origin=origin)
        values: Block = np.full((len(functions), plane.n_points), -np.inf)
        with comm.collective_errors():
            if piece is not None:
                found = plane.sample(piece)
                inside = found["vtkValidPointMask"] == 1
                values[:, inside] = [found[str(j)][inside] for j in range(len(functions))]
        for j, row in enumerate(comm.max(values)):
            plane.point_data[str(j)] = np.where(np.isinf(row), np.nan, row)
        planes.append(plane)
    return planes, extent


def _colors(planes: list[Any], j: int, limits: tuple[float, float] | None) -> dict[str, Any]:
    """Return a diverging color map for a function that changes sign, and else a sequential one."""
    values = np.concatenate([plane[str(j)] for plane in planes])
    low, high = limits or (np.nanmin(values), np.nanmax(values))
    if limits is None and np.nansum(np.abs(values)) > 1.1 * abs(np.nansum(values)):
        return {"cmap": "RdBu_r", "clim": (-max(-low, high), max(-low, high))}
    return {"cmap": "viridis", "clim": (low, high)}


def _arrangement(extent: Reals, count: int) -> tuple[int, int]:
    columns = 1 if extent[1] < 0.6 else min(count, 4)
    return -(-count // columns), columns


def _render(
    path: Path, planes: list[Any], extent: Reals, titles: dict[int, str], limits: Any
) -> None:
    rows, columns = _arrangement(extent, len(titles))
    width = _PANEL * (2 if extent[1] < 0.6 else 1)
    height = int(0.9 * width * (extent[1] if len(planes) == 1 else 1)) + 130
    with mock.patch.dict(os.environ, VTK_DEFAULT_OPENGL_WINDOW=_window()):
        size = [columns * width, rows * height]
        plotter = pyvista.Plotter(
            off_screen=True, shape=(rows, columns), border=False, window_size=size
        )
    for j, title in titles.items():
        plotter.subplot(*divmod(j, columns))
        # pyvista shares one color bar among panels unless their titles differ.
        bar = {"title": " " * (j + 1), "n_labels": 3, "fmt": "%.3g", "label_font_size": 16}
        bar |= {"position_x": 0.15, "width": 0.7, "position_y": 10 / height, "height": 45 / height}
        for plane in planes:
            plotter.add_mesh(
                plane.copy(),
                scalars=str(j),
                nan_color="white",
                lighting=False,
                scalar_bar_args=bar,
                **_colors(planes, j, limits),
            )
        plotter.add_text(title, position="upper_edge", font_size=11)
        plotter.enable_parallel_projection()
        if len(planes) == 1:
            plotter.view_xy()
            plotter.camera.parallel_scale = height / (1.8 * width)
        else:
            plotter.view_vector((1.0, 0.8, 0.7))
            plotter.camera.parallel_scale = 0.8
    plotter.screenshot(path)
    plotter.close()


def _flat(
    path: Path, planes: list[Any], extent: Reals, titles: dict[int, str], limits: Any
) -> None:
    """Draw with matplotlib. Without a software renderer for OpenGL, VTK would end the process."""
    from matplotlib.figure import Figure

    rows, columns = _arrangement(extent, len(titles))
    figure = Figure((5 * columns * len(planes), 4.5 * rows), layout="constrained")
    for j, title in titles.items():
        images = [p[str(j)].reshape(p.dimensions, order="F").squeeze().T for p in planes]
        tallest = max(len(image) for image in images)
        images = [
            np.pad(i, ((0, tallest - len(i)), (0, 4)), constant_values=np.nan) for i in images
        ]
        axes = figure.add_subplot(rows, columns, j + 1, title=title)
        axes.set_axis_off()
        shown = axes.imshow(np.hstack(images), origin="lower", **_colors(planes, j, limits))
        figure.colorbar(shown, orientation="horizontal", shrink=0.7)
    figure.savefig(path)
