"""Chooses among the engines, and moves on from one that gives up to the next.

The order is incomplete, exact, direct. An engine that has been left is not tried again.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from ..errors import Breakdown
from ..fem.coefficients import Extremes
from ..linalg.arrays import Block, Flags, Reals
from ..linalg.layout import Dofs, Layout
from ..linalg.own_rows import OwnRows
from ..linalg.redistribution import Rows
from ..monitoring import log, stage
from ..multiscale.coarse_grid import CoarseGrid
from ..multiscale.memory import direct_fits
from ..multiscale.overlap import Overlap
from ..multiscale.settings import Settings
from ..multiscale.space import Build
from .chain import Chain
from .decoupling import Decoupling
from .direct import Direct
from .groups import feeds, turns
from .incomplete import Incomplete
from .method import Method, Successor
from .multiscale import Multiscale
from .refinement import Corrector, Effort, Outcome


class _Decoupled:
    """An engine that has the matrix `W A`, as a corrector for residuals of A in another layout."""

    def __init__(self, method: Method, decoupling: Decoupling, layout: Layout) -> None:
        self._method = method
        self._decoupling = decoupling
        self._layout = layout
        self.improve = method.improve
        self.sharpen = method.sharpen

    def correct(self, residual: Block, targets: Reals, effort: Effort) -> Outcome:
        inner = self._method.layout
        combined = inner.from_owners(self._decoupling.load(self._layout.to_owners(residual)))
        outcome = self._method.correct(combined, targets, effort)
        correction = self._layout.from_owners(inner.to_owners(outcome.correction))
        return outcome._replace(correction=correction)


class Ladder:
    """The engine for the present matrix. All methods are collective, unless they say otherwise.

    Args:
        dofs: The dofs that this rank owns.
        grid: The coarse grid.
        settings: The user's choices.
    """

    def __init__(self, dofs: Dofs, grid: CoarseGrid, settings: Settings) -> None:
        self._dofs = dofs
        self._grid = grid
        self._direct_fits = functools.partial(direct_fits, dofs)
        self._first_settings = settings  # until an engine has them
        self._holder: Incomplete | Multiscale | Chain | None = None  # has the rows
        self._direct: Direct | None = None
        self._decoupling = Decoupling(dofs)
        self._coupled: Rows | None = None  # as it came, if the last exact engine was given W A

    @property
    def settings(self) -> Settings:
        """The user's choices, with what `configure` or a solve has changed. Not collective."""
        return self._first_settings if self._holder is None else self._holder.settings

    def configure(self, **changes: Any) -> None:
        """Replace some of the settings. Not collective."""
        if self._holder is None:
            self._first_settings = dataclasses.replace(self.settings, **changes)
        else:
            self._holder.configure(**changes)

    @property
    def figures(self) -> Build | None:
        """Those of the coarse space, if it has been built. Not collective."""
        method = self._direct or self._holder
        return None if method is None else method.figures

    def update(
        self,
        matrix: Rows,
        extremes: Extremes,
        lasting: bool,
        only: Flags | None = None,
        local: Rows | None = None,
    ) -> None:
        """Take a matrix, as `Solver.update` does."""
        holder = self._holder
        direct = self._direct
        self._first_settings = self.settings
        self._holder = self._direct = None  # half an update is not kept
        self._coupled = None
        with stage("distribution"):
            if isinstance(holder, Multiscale | Chain) and only is None:
                holder.update(self._decoupled(matrix), only, local, lasting)
                self._keep_digits(holder)
            elif holder is not None:
                holder.update(matrix, only, local, lasting)
            elif self._starts_incomplete():
                holder = Incomplete(self._dofs, self._grid, matrix, self.settings)
            else:
                holder = self._new_exact(self._decoupled(matrix), local)
            if isinstance(holder, Chain) and not holder.is_in_order:
                holder = self._new_exact(holder.layout.owned_rows())
        holder.extremes = extremes
        self._holder = holder
        if direct is not None:
            self._direct = direct if direct.matrix is holder.matrix else self._new_direct()

    def _starts_incomplete(self) -> bool:
        """In 3-D, exact local factors cost more than a whole solve without them.

        They do not in 2-D, nor on a mesh so small that it is one coarse cell.
        """
        engine = self.settings.engine
        if engine is None and self._grid.dimension == 3 and max(self._grid.cells) > 1:
            log(self._dofs.comm, "starting with the incomplete engine, the cheapest in 3-D")
            return True
        return engine == "incomplete"

    def _new_exact(self, rows: Rows, local: Rows | None = None) -> Multiscale | Chain:
        """Return one method for each group of species, if there are several and we may choose."""
        dofs = self._dofs
        if self.settings.engine is not None or (count := dofs.count_fields()) == 1:
            return self._multiscale(rows, local)
        layout = OwnRows(dofs.comm, dofs.is_dirichlet, dofs.fields, rows)
        groups = turns(feeds(layout, count))
        if not groups.any():
            del layout
            return self._multiscale(rows, local)
        log(dofs.comm, "the species are solved in groups, in the turns %s", groups.tolist())
        chain = Chain(dofs, self._grid, layout, groups, self.settings, self._direct_fits)
        self._keep_digits(chain)
        return chain

    def _multiscale(self, rows: Rows, local: Rows | None = None) -> Multiscale:
        overlap = Overlap(self._dofs, self._grid, rows)
        method = Multiscale(overlap, self.settings, local, self._direct_fits)
        self._keep_digits(method)
        return method

    def _decoupled(self, matrix: Rows) -> Rows:
        rows = self._decoupling.rows(matrix)
        self._coupled = None if rows is matrix else matrix
        return rows

    def _keep_digits(self, method: Multiscale | Chain) -> None:
        if self._coupled is not None and method.settings.single:  # W magnifies their rounding
            method.configure(single=False)

    @property
    def coupled(self) -> Rows | None:
        """The matrix as it came, if the engine has its species decoupled. Not collective."""
        return None if isinstance(self._holder, Incomplete) else self._coupled

    def corrector(self, layout: Layout) -> Corrector:
        """Return the engine, for residuals in a layout of the matrix as it came."""
        if self.coupled is None:
            return self.method
        return _Decoupled(self.method, self._decoupling, layout)

    def load(self, load: Block) -> Block:
        """Return owned loads as they go with the engine's matrix. Not collective."""
        return load if self.coupled is None else self._decoupling.load(load)

    def _recouple(self) -> None:
        """Go on without the decoupling, which magnifies rounding errors."""
        self._decoupling.give_up()
        if (matrix := self.coupled) is not None:
            self.update(matrix, self.method.extremes, lasting=True)

    def _new_direct(self) -> Direct:
        assert self._holder is not None
        self._holder.release()
        return Direct(self._holder)

    @property
    def method(self) -> Method:
        """The engine that is to work."""
        assert self._holder is not None, "The solver has no matrix."
        if self.settings.engine not in (None, "incomplete", self._holder.engine):
            return self.exact()  # the user has changed the settings
        return self._direct or self._holder

    def exact(self) -> Multiscale:
        """Return one method with exact local problems for all species. From here on, it works."""
        self._direct = None
        if not isinstance(self._holder, Multiscale):
            self._holder = self._following(self._multiscale)
        return self._holder

    def _following[M: Method](self, new: Callable[[Rows], M]) -> M:
        """Return a new method with exact local problems, for the present matrix."""
        holder = self._holder
        assert isinstance(holder, Incomplete | Chain), "The solver has no matrix."
        with stage("distribution"):
            rows = holder.layout.owned_rows()
            method = new(self._decoupled(rows) if isinstance(holder, Incomplete) else rows)
        method.extremes = holder.extremes
        return method

    def economize(self) -> None:
        """Move on to the exact engine if so many loads have come that it pays."""
        method = self.method
        if method.is_dear and self.settings.engine is None:
            method.complaint = "exact factors pay for so many loads"
            self.escalate()

    def escalate(self) -> bool:
        """Leave an engine that has failed. Return False if there is no other way."""
        method = self.method
        if not any(map(self._take, method.successors)):
            return method.persist()
        reason = method.complaint or "it has used up its iterations"
        engines = method.engine, self.method.engine
        log(self._dofs.comm, "the %s engine gives way to the %s one: %s", *engines, reason)
        method.complaint = ""
        return True

    def _take(self, successor: Successor) -> bool:
        """Let an engine take over. Return False if it does not fit in memory."""
        if successor == "direct":
            if self._direct_fits():
                self._recouple()
                self._direct = self._new_direct()
            return self._direct is not None
        exact = self._following(self._new_exact)
        try:
            exact.build()
        except MemoryError as error:
            log(self._dofs.comm, "the incomplete engine goes on, for lack of memory: %s", error)
            return False
        except Breakdown:  # its first solve meets that again, and hands over
            pass
        self._holder = exact
        return True
