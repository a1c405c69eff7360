"""The interface that ILU, aggregation, the multiscale method and the direct solver all have.

A preconditioner knows its matrix, but no accuracy and no costs. `choice.py` says which one runs.
"""

from __future__ import annotations

import abc
import math
from functools import partial
from typing import Any

import numpy as np

from ..linalg.arrays import Block, Flags
from ..linalg.krylov import Gmres, Result, Stop
from ..linalg.layout import Layout
from ..linalg.matrix import Matrix
from ..linalg.redistribution import Rows
from ..monitoring import stage
from ..multiscale.space import SpaceSummary

MILD_CONTRAST = 100


class Preconditioner[L: Layout](abc.ABC):
    """An approximate inverse of a matrix whose values may change. All methods are collective.

    Attributes:
        layout: The numbering of its vectors on this rank.
        matrix: The present matrix in that numbering.
        contrast: The largest diffusion over the smallest, which its owner sets if it is known.
    """

    def __init__(self, layout: L, gmres: Gmres | None = None, matrix: Matrix | None = None) -> None:
        self.layout = layout
        self.matrix = matrix or Matrix.of(layout)
        self.contrast = math.nan
        self._gmres = gmres or Gmres()

    @property
    @abc.abstractmethod
    def kind(self) -> str:
        """Its row in the table of the costs."""

    @property
    def name(self) -> str:
        """The name of its engine in the report."""
        return self.kind

    @property
    def is_exact(self) -> bool:
        """Whether it has exact factors of the matrix."""
        return isinstance(self, ExactFactors)

    @property
    def iterative(self) -> Preconditioner:
        """Itself, or for exact factors the preconditioner that they have replaced."""
        return self

    @property
    def blocks(self) -> list[Any]:
        """The `Multiscale` of each diagonal block of the matrix, if it has any."""
        return []

    @abc.abstractmethod
    def set_up(self) -> object:
        """Compute the factors for the present matrix, unless they exist. `apply` does so too."""

    @abc.abstractmethod
    def apply(self, residual: Block, transposed: bool = False) -> Block:
        """Return the approximate solutions for residuals, or apply that map's transpose."""

    def iterate(self, residual: Block, stop: Stop, transposed: bool = False) -> Result:
        """Solve for a block of residuals by GMRES with this preconditioner."""
        self.set_up()
        matrix = self.matrix.oriented(transposed)
        apply = partial(self.apply, transposed=transposed)
        with stage("iteration"), np.errstate(all="ignore"):  # a pivot may be near zero
            return self._gmres.solve(matrix, apply, residual, stop)

    def updated(self, rows: Rows, only: Flags | None, local: Rows | None) -> Preconditioner:
        """Take new values, as `Solver.update` does. Return the preconditioner that goes on."""
        layout = self.layout
        if layout.comm.any(layout.update(layout.matrix, rows, only).any()):
            self.matrix = Matrix.of(layout)
        return self

    def release(self) -> None:  # noqa: B027 - a small preconditioner keeps its factors
        """Free the factors, since another preconditioner needs the memory. Not collective."""

    def summary(self) -> SpaceSummary | None:
        """Return the dimensions of the coarse space, if one has been built. Not collective."""
        return None

    @property
    def is_mild(self) -> bool:
        """Whether the diffusion has a low contrast, and no row dwarfs the others."""
        return self.contrast <= MILD_CONTRAST and not self.matrix.has_stiff_rows


class ExactFactors[P: Preconditioner](Preconditioner[Layout]):
    """Exact factors in place of an iterative preconditioner, whose layout and matrix they share."""

    def __init__(self, iterative: P) -> None:
        super().__init__(iterative.layout, matrix=iterative.matrix)
        self._iterative = iterative

    @property
    def iterative(self) -> P:
        """The preconditioner that they have replaced."""
        return self._iterative

    @property
    def blocks(self) -> list[Any]:
        """The diagonal blocks of that preconditioner."""
        return self.iterative.blocks
