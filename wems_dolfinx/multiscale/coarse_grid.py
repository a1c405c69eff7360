"""The Cartesian coarse grid.

A *position* is a point in units of coarse cells: grid line j of an axis lies at j. The hat of a
node is then a product of `max(0, 1 - |position - node|)`, however the grid is graded.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..linalg.arrays import Block, Reals, Table
from ..linalg.communicator import Communicator
from ..linalg.jit import kernel

Coarse = int | Sequence[int] | Sequence[ArrayLike] | np.ndarray


class CoarseGrid:
    """Grid lines that cover the given points.

    Args:
        comm: The ranks.
        coarse: A number of cells, or for each axis a number of cells or its grid lines.
        points: The dof coordinates on this rank, shape (n, dimension).
    """

    def __init__(self, comm: Communicator, coarse: Coarse, points: Block) -> None:
        low, high = bounding_box(comm, points)
        limit = comm.sum(len(points))
        axes = _per_axis(coarse, len(low))
        self.lines = [_lines(*axis, limit) for axis in zip(axes, low, high, strict=True)]
        self.cells = tuple(len(lines) - 1 for lines in self.lines)
        self.nodes = tuple(len(lines) for lines in self.lines)
        self.dimension = len(self.cells)
        if math.prod(self.cells) > limit:
            raise too_fine(f"it has {math.prod(self.cells)} cells for {limit} dofs")
        # Corner c of a coarse cell lies at the upper end of the axes where `corners[c]` is 1.
        self.corners: Table = np.array(list(np.ndindex((2,) * self.dimension)), dtype=np.int64)

    def positions(self, points: Block) -> Block:
        """Return the positions of points. One within rounding of a grid line is put on it."""
        result = np.empty((len(points), self.dimension))
        points = np.ascontiguousarray(points)
        for axis, lines in enumerate(self.lines):
            _locate(points, axis, lines, result)
        return result


def bounding_box(comm: Communicator, points: Block) -> tuple[Reals, Reals]:
    """Return the corners of the box around the points of all ranks. Raise if it is flat."""
    low = -comm.max(np.array([-axis.min(initial=np.inf) for axis in points.T]))
    high = comm.max(np.array([axis.max(initial=-np.inf) for axis in points.T]))
    if not (np.isfinite(high - low).all() and (high > low).all()):
        raise ValueError(
            f"The mesh spans {low} to {high}: it needs a finite, non-zero extent along "
            "every axis. Give a flat mesh only the coordinates that it uses."
        )
    return low, high


def too_fine(reason: str) -> ValueError:
    """Return the error for a coarse grid that the mesh does not resolve."""
    return ValueError(
        f"The coarse grid is finer than the mesh: {reason}. Choose `coarse` so that a coarse cell "
        "is several fine cells wide (8 to 64 is usual), or refine the mesh."
    )


def _per_axis(coarse: Any, dimension: int) -> list[Any]:
    if not np.iterable(coarse) or isinstance(coarse, str):
        return [coarse] * dimension
    axes = list(coarse)
    if dimension == 1 and len(axes) > 1 and not any(np.iterable(a) for a in axes):
        return [axes]
    if len(axes) != dimension:
        raise ValueError(
            f"`coarse` has {len(axes)} entries, but the mesh has {dimension} axes. Give one number "
            "of cells, or for each axis a number of cells or an array of grid lines."
        )
    return axes


def _lines(axis: Any, low: float, high: float, limit: int) -> Reals:
    if isinstance(axis, numbers.Integral) and not isinstance(axis, bool):
        count = int(axis)
        if count < 1:
            raise ValueError(f"`coarse` asks for {count} cells along an axis; use at least 1.")
        if count > limit:
            raise too_fine(f"it has {count} cells along an axis for {limit} dofs")
        return np.linspace(low, high, count + 1)
    if isinstance(axis, str) or np.ndim(axis) != 1:
        raise TypeError(f"`coarse` takes whole numbers of cells or arrays of lines, not {axis!r}.")
    lines = np.array(axis, dtype=np.float64)
    if len(lines) < 2 or not np.isfinite(lines).all() or (np.diff(lines) <= 0).any():
        raise ValueError(
            f"The grid lines in `coarse` must be two or more finite, increasing numbers: {lines}."
        )
    slack = 1e-10 * (high - low) + 1e-14 * max(abs(low), abs(high))
    if lines[0] > low + slack or lines[-1] < high - slack:
        raise ValueError(
            f"The coarse grid does not cover the mesh: its lines run from {lines[0]:g} to "
            f"{lines[-1]:g}, the mesh from {low:g} to {high:g}. Extend the lines in `coarse`."
        )
    return lines


@kernel
def _locate(points: Block, axis: int, lines: Reals, positions: Block) -> None:
    rounding = 2e-15 * max(abs(lines[0]), abs(lines[-1]))
    cell = 0
    for p in range(len(points)):
        x = points[p, axis]
        while cell > 0 and x < lines[cell]:  # successive dofs are near each other
            cell -= 1
        while cell < len(lines) - 2 and x >= lines[cell + 1]:
            cell += 1
        width = lines[cell + 1] - lines[cell]
        t = (x - lines[cell]) / width
        snap = 1e-10 + rounding / width
        positions[p, axis] = cell + (0.0 if t < snap else 1.0 if t > 1.0 - snap else t)
