"""The hierarchical edge basis, whose functions are the Dirichlet data of the local problems."""

from __future__ import annotations

import functools
import itertools
from typing import Literal

import numpy as np

from ..linalg.arrays import Block, Ints, Reals, Table
from ..linalg.jit import kernel
from .neighborhoods import Neighborhood
from .overlap import Overlap

DirichletPart = Literal["joined", "split", "dropped"]


def trace_count(dimension: int, level: int, interface: int) -> int:
    """Return the number of traces on an interface of that many dofs, before any are split."""
    level = min(level, 31)
    hats = (2**level + 1) ** dimension - (2**level - 1) ** dimension
    return interface if dimension == 1 else min(hats, interface)


@functools.cache
def hierarchy(dimension: int, level: int) -> Table:
    """Return the tensor hats on the surface of the unit box, shape (hats, dimension).

    An entry numbers a hat of one variable: 0 and 1 are the linear functions of the two ends, and
    2^(l-1) + 1 to 2^l are the hats that level l adds. The hats of lower levels come first.
    """
    hats = {
        (*along[:axis], end, *along[axis:])
        for axis in range(dimension)
        for end in (0, 1)
        for along in itertools.product(range(2**level + 1), repeat=dimension - 1)
    }
    return np.array(sorted(hats, key=lambda hat: (max(hat), hat)), dtype=np.int64)


def traces(
    overlap: Overlap, neighborhood: Neighborhood, level: int, dirichlet_part: DirichletPart
) -> Block:
    """Return the values of the traces at a neighborhood's interface, shape (interface, traces).

    Args:
        overlap: The overlap's dofs.
        neighborhood: The neighborhood.
        level: A side of its box has 2^level + 1 nodes. Once there would be as many hats as
            interface dofs, each interface dof is a trace of its own.
        dirichlet_part: What becomes of a hat's part on the problem's Dirichlet dofs. It stays
            "joined" to the rest, is "split" off as a trace of its own, or is "dropped".
    """
    grid = overlap.grid
    interface = neighborhood.interface
    if trace_count(grid.dimension, level, len(interface)) == len(interface):
        return np.eye(len(interface))
    box = np.array(
        [
            (lines[max(i - 1, 0)], lines[i], lines[min(i + 1, len(lines) - 1)])
            for lines, i in zip(grid.lines, map(int, neighborhood.center), strict=True)
        ]
    )
    table = hierarchy(len(box), level)
    hats = _evaluate(overlap.trace_positions, interface, neighborhood.center, box, table)
    if overlap.species_count > 1:
        species = overlap.species[interface, None]
        hats = np.hstack([hats * (species == each) for each in range(overlap.species_count)])
    if dirichlet_part != "joined" and interface[-1] >= overlap.free_count:
        on_dirichlet = (interface >= overlap.free_count)[:, None]
        hats = np.hstack(
            [hats * ~on_dirichlet, hats * (on_dirichlet & (dirichlet_part == "split"))]
        )
    used = hats.max(axis=0) > 1e-10  # the others vanish on this interface, but for rounding
    return hats if used.all() else np.ascontiguousarray(hats[:, used])


@kernel
def _evaluate(positions: Block, interface: Ints, center: Reals, box: Block, hats: Table) -> Block:
    """Evaluate hats at the interface, clamped to the box. `box[axis]` is (low, node, high)."""
    values = np.ones((len(interface), len(hats)))
    line = np.empty(hats[-1].max() + 1)  # the last hat is of the highest level
    for j in range(len(interface)):
        for axis in range(len(center)):
            low = box[axis, 0]
            node = box[axis, 1]
            high = box[axis, 2]
            step = min(max(positions[interface[j], axis] - center[axis], -1.0), 1.0)
            s = (node - low + step * (high - node if step > 0.0 else node - low)) / (high - low)
            line[0] = 1.0 - s
            line[1] = s
            added = 1  # the number of hats that the level adds
            while added + 1 < len(line):
                for i in range(added):
                    line[added + 1 + i] = max(0.0, 1.0 - abs(2 * added * s - (2 * i + 1)))
                added *= 2
            for h in range(len(hats)):
                values[j, h] *= line[hats[h, axis]]
    return values
