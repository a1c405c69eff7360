"""Sums the derivatives of `a(u_n, z_n)` over many pairs of vectors, in a few assemblies.

The sum needs the matrix `S = sum_n z_n u_n^T` only within the pattern of `a`. Color the columns so
that those of a row all differ. Then S is one pair for each color: the indicator of that color, and
the entries of S in its columns. Each rank does that by itself, for the dofs of its own cells.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from dolfinx import fem

from ..linalg.arrays import Block, Ints, Reals, offsets
from ..linalg.exchange import Exchange
from ..linalg.jit import kernel
from ..linalg.numba_internals import at
from ..linalg.short_rows import dot
from ..monitoring import stage
from .controls import Sums
from .derivatives import Derivative
from .stacked import AnySystem


class ColoredPattern:
    """The pattern at this rank's dofs with their ghosts. Construction and `local` are collective.

    Args:
        fine: The space.
        matrix: A `new_matrix` on it, whose values are not read.

    Attributes:
        colors: The color of each dof.
        by_color: The entries of each color, and their rows. All ranks have as many colors.
    """

    def __init__(self, fine: AnySystem, matrix: Any) -> None:
        self._fine = fine
        numbers = fine.local_numbers().astype(np.int32)
        self._exchange = Exchange(fine.comm, fine.comm.starts(fine.full_count), numbers)
        count = len(numbers)
        pattern = fine.local_pattern(matrix)
        self.rows, mirrored = (
            (each.indptr.astype(np.int32), each.indices.astype(np.int32))
            for each in (pattern, pattern.tocsc())
        )
        self.colors = _color(*self.rows, *mirrored)
        row_of = np.repeat(np.arange(count, dtype=np.int32), np.diff(pattern.indptr))
        of_entries = self.colors[pattern.indices]
        bounds = offsets(
            np.bincount(of_entries, minlength=fine.comm.max(self.colors.max(initial=0)) + 1)
        )
        entries = np.split(np.argsort(of_entries, kind="stable"), bounds[1:-1])
        self.by_color = [(each, row_of[each]) for each in entries]

    def local(self, vectors: Block) -> Block:
        """Return some owned vectors with their slaves and their ghosts."""
        return self._exchange.from_owners(self._fine.expanded_block(vectors))


class PairSum:
    """The matrix S, within a pattern. All methods are collective."""

    def __init__(self, pattern: ColoredPattern) -> None:
        self._pattern = pattern
        self._values = np.zeros(len(pattern.rows[1]))

    def add(self, tests: Block, trials: Block) -> None:
        """Add a pair for each column of two blocks of owned vectors."""
        pattern = self._pattern
        with stage("assembly"):
            _add_pairs(*pattern.rows, pattern.local(tests), pattern.local(trials), self._values)

    def add_to(
        self,
        sums: Sums,
        derivative: Derivative,
        test: list[fem.Function],
        trial: list[fem.Function],
    ) -> None:
        """Add the sum over the pairs of a derivative, written in these `member_functions`."""
        colors = self._pattern.colors
        for color, (entries, rows) in enumerate(self._pattern.by_color):
            values = np.zeros(len(colors))
            values[rows] = self._values[entries]
            _set_local(trial, colors == color)
            _set_local(test, values)
            derivative.add_to(sums)


def _set_local(functions: list[fem.Function], values: np.ndarray) -> None:
    """Fill some functions, ghosts too, one after another."""
    for function in functions:
        function.x.array[:], values = np.split(values, [len(function.x.array)])


@kernel
def _color(starts: Ints, columns: Ints, column_starts: Ints, rows: Ints) -> Ints:
    """Give each column the first color that no earlier one in its rows has."""
    colors = np.full(len(starts) - 1, -1, np.int32)
    taken_for = np.full(len(starts) + 1, -1, np.int32)  # by color, from -1 on
    for column in range(len(colors)):
        for row in rows[column_starts[column] : column_starts[column + 1]]:
            for e in range(starts[row], starts[row + 1]):
                at(taken_for, at(colors, at(columns, e)[0])[0])[1] = column
        color = 0
        while taken_for[color + 1] == column:
            color += 1
        colors[column] = color
    return colors


@kernel
def _add_pairs(starts: Ints, columns: Ints, tests: Block, trials: Block, values: Reals) -> None:
    k = tests.shape[1]
    for row in range(len(starts) - 1):
        own = at(tests, k * row)
        for e in range(starts[row], starts[row + 1]):
            other = at(trials, k * at(columns, e)[0])
            at(values, e)[0] += own[0] * other[0] if k == 1 else dot(own, other, k)
