"""The incomplete engine as a preconditioner, with the rules for when it gives way.

Costs are counted in its iterations, not by the clock, so that runs repeat.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from ..linalg.arrays import Block, Flags, Reals
from ..linalg.layout import Dofs
from ..linalg.matrix import Matrix
from ..linalg.own_rows import OwnRows
from ..linalg.redistribution import Rows
from ..linalg.versions import Cache
from ..monitoring import stage
from ..multiscale.coarse_grid import CoarseGrid
from ..multiscale.memory import check_incomplete
from ..multiscale.settings import Settings
from ..multiscale.space import Build
from .account import Account
from .aggregates import aggregates, best_size, in_boxes
from .cycle import Cycle, stable_factors
from .decoupling import exchanging
from .krylov import LONG_RESTART, Iteration
from .method import Method, Successor
from .refinement import Effort, Outcome

# The exact engine in 3-D: its build, a digit of one solve, and the share of a further load.
_EXACT_BUILD = 600
_EXACT_DIGIT = 20
_EXACT_SHARE = 0.25
_DIGITS = 15  # that a solve gains
_PACE = _EXACT_DIGIT + _EXACT_BUILD // _DIGITS  # for a digit; beyond it the exact engine is cheaper
# Beyond this anisotropy a rough trace does not fade within a neighborhood, so modes are of no use.
_ANISOTROPY = 1e3
_DIRECT_DOFS = 160  # in 3-D, MUMPS costs an iteration for each so many dofs
_LEAST_PACE = 10


class Incomplete(Method[OwnRows]):
    """Incomplete factors under a coarse space, built anew for each matrix.

    Args:
        dofs: The owned dofs.
        grid: The coarse grid.
        rows: The owned rows of the first matrix.
        settings: The user's choices.
    """

    def __init__(self, dofs: Dofs, grid: CoarseGrid, rows: Rows, settings: Settings) -> None:
        layout = OwnRows(dofs.comm, dofs.is_dirichlet, dofs.fields, rows)
        super().__init__("incomplete", layout, Matrix.of(layout))
        self.settings = settings
        self._is_last = False
        self._grid = grid
        self._dofs = dofs
        self._positions = layout.from_owners(grid.positions(dofs.points))
        self._cycle = Cache[Cycle]()
        self._figures: Build | None = None
        counts: tuple[int, int] = layout.comm.sum([len(layout.owned), len(rows.columns)]).tolist()
        self._field_count = dofs.count_fields()
        self._size = best_size(*counts, grid.dimension)
        self._account = Account(_EXACT_BUILD)  # against the exact engine, for this matrix
        self._load_count = 1  # in the last round

    def update(self, rows: Rows, only: Flags | None, local: Rows | None, lasting: bool) -> None:
        """Take new values, as `Solver.update` does. It has no use for the last two arguments."""
        layout = self.layout
        if layout.comm.any(layout.update(layout.matrix, rows, only).any()):
            self.matrix = Matrix.of(layout)
            self._account = Account(_EXACT_BUILD)

    def configure(self, **changes: Any) -> None:
        """Replace some settings, from the next build on."""
        self.settings = dataclasses.replace(self.settings, **changes)

    def release(self) -> None:
        """Free the factors and the coarse space."""
        self._cycle = Cache()

    @property
    def successors(self) -> tuple[Successor, ...]:
        """The exact engine, unless the anisotropy is too strong for it."""
        if self._is_last:
            return ()
        return ("direct", "exact") if self.extremes.anisotropy > _ANISOTROPY else ("exact",)

    def persist(self) -> bool:
        """Take as long as `max_iterations` allows."""
        was_last = self._is_last
        self._is_last = True
        return not was_last

    @property
    def _pace(self) -> float:
        """The iterations for each digit beyond which the next engine is the cheaper one."""
        if self._is_last:
            return math.inf
        if "direct" in self.successors:
            return max(self.layout.starts[-1] / _DIRECT_DOFS / _DIGITS, _LEAST_PACE)
        return _PACE

    @property
    def figures(self) -> Build | None:
        """Those of the coarse space, with the aggregates as its neighborhoods."""
        return self._figures

    @property
    def is_dear(self) -> bool:
        """Whether the exact engine would have paid for its build by now."""
        return not self._is_last and self._account.credit < 0

    def build(self) -> Cycle:
        """Return the factors and the coarse space for the present matrix."""
        return self._cycle.get(self.matrix.version, self._new_cycle)

    def _new_cycle(self) -> Cycle:
        layout = self.layout
        comm = layout.comm
        with stage("neighborhoods"):
            check_incomplete(comm, layout.matrix, LONG_RESTART // 4)  # as a usual solve takes
            dofs = self._dofs
            size = None if self.settings.has_grid else self._size * self._field_count
            own = self._positions[layout.halo.primary]
            if dofs.places is not dofs.points:
                own = self._grid.positions(dofs.places[layout.owned])
            boxes, size = in_boxes(comm, own, self._grid.cells, size)
            boxes = boxes * self._field_count + dofs.fields[layout.owned]
            groups = aggregates(self.matrix, boxes, size / self._field_count)
        with stage("local problems"):
            is_spared = exchanging(dofs, layout) | layout.of_fields(dofs.broken)
            factors = stable_factors(layout, self.matrix, is_spared)
        arguments = factors, groups, self._positions, self.settings
        cycle = Cycle(layout, self.matrix, *arguments, not self.is_mild)
        self._figures = cycle.figures
        return cycle

    def precondition(self, load: Block) -> Block:
        """Return the result of one cycle."""
        return self.build().apply(load)

    def correct(self, residual: Block, targets: Reals, effort: Effort) -> Outcome:
        """Solve for some residuals."""
        cycle = self.build()
        pace = self._pace if effort.adaptive else math.inf
        iteration = Iteration(self.matrix, cycle.apply, pace, cycle.is_linear)
        with stage("iteration"), np.errstate(all="ignore"):  # a pivot may be near zero
            outcome = iteration.correct(residual, targets, effort.left)
        self._load_count = residual.shape[1]
        return outcome

    def record(self, iterations: int) -> None:
        """Book what a solve has cost beside the exact engine."""
        k = self._load_count
        self._account.book(k * iterations, _EXACT_DIGIT * _DIGITS * (1 + _EXACT_SHARE * (k - 1)))

    def improve(self) -> bool:
        """Give up, unless no other engine can follow."""
        return self._is_last
