"""Builds the multiscale space, and makes it richer on request."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from ..geometry.neighborhoods import Neighborhood
from ..geometry.partition_of_unity import FLAT_TOP
from ..geometry.traces import Walls, trace_count, traces
from ..kernels.arrays import Block, Reals
from ..kernels.indexing import take
from ..local.engine import Congruent
from ..support.log import log
from ..support.report import Report
from ..support.timing import stage
from .basis import Basis
from .memory import check_before_refresh, plan_memory
from .modes import ModeFinder
from .settings import Settings
from .system import LinearSystem, System

_CUT_FACTOR, _CUT_RANGE = 100, (1e-6, 0.1)  # the first cut is this multiple of the accuracy
_SOLID_CUT = 1.0  # in 3-D a mode costs far more, and more iterations are the better buy
_USUAL_MODES = (0, 16, 12)  # by dimension, at the first cut, for the estimate of the memory
_LEAST_CUT = 1e-4  # the step below it is to keep every function


class Space:
    """A system's basis: the hats of each neighborhood's level, and its modes above a cut.

    Construction and every method are collective.

    Attributes:
        basis: The functions. It is replaced when the partition of unity changes.
        is_whole: False while a build is under way, and after one that has broken off.
        revision: Grows whenever the basis has changed on some rank.
    """

    def __init__(
        self, system: System, fine: LinearSystem, settings: Settings, report: Report
    ) -> None:
        self._system, self._settings, self._report = system, settings, report
        self._all, self._dimension = system.cover.neighborhoods, system.overlap.grid.dimension
        self._levels = dict.fromkeys(self._all, settings.level)
        flat_cut = float(np.clip(_CUT_FACTOR * settings.accuracy, *_CUT_RANGE))
        self._first_cut = _SOLID_CUT if self._dimension == 3 else flat_cut
        self._cut = self._first_cut if settings.modes and settings.on_skeleton else None
        self.revision = 0
        self._single = settings.single
        with stage(report, "neighborhoods"):
            system.configure(0.0 if self._cut is None else FLAT_TOP)
            system.allow_single(settings.single)
            expected = self._expected(self._levels, self._cut)
            system.keep_factors(plan_memory(system, expected, settings, settings.keep_factors))
        self.basis = Basis(system)
        self._build(fine, self._all)

    def refresh(self, fine: LinearSystem, neighborhoods: list[Neighborhood]) -> None:
        """Bring the system up to the fine matrix, and rebuild these neighborhoods."""
        self.is_whole = False
        with stage(self._report, "local problems"):
            check_before_refresh(self._system)
        self._build(fine, neighborhoods)

    def use_double(self, fine: LinearSystem) -> bool:
        """Rebuild all with factors in double precision. Return False if that is no change."""
        if not self._single:
            return False
        self._single = False
        self._system.allow_single(False)
        self.refresh(fine, self._all)
        return True

    def _build(self, fine: LinearSystem, neighborhoods: list[Neighborhood]) -> None:
        with stage(self._report, "local problems"):
            self._system.update(fine)
            self._report.cell_kinds = self._system.kind_count()
        self._rebuild(neighborhoods)

    def strengthen(self, neighborhoods: list[Neighborhood]) -> bool:
        """Make the space a better preconditioner. Return False if it cannot be, or would not fit.

        On the skeleton all neighborhoods get modes, or more of them. Otherwise the given ones get
        the next level.
        """
        system, levels, cut = self._system, dict(self._levels), self._cut
        if self._settings.on_skeleton:
            neighborhoods = [] if cut == 0 else self._all
            cut = self._first_cut if cut is None else 0.1 * cut * (cut > 2 * _LEAST_CUT)
        else:
            neighborhoods = [n for n in neighborhoods if self._hat_count(n, levels[n]) < len(n.rim)]
            levels |= {each: levels[each] + 1 for each in neighborhoods}
        if not system.comm.any(bool(neighborhoods)):
            return False
        try:
            plan_memory(system, self._expected(levels, cut), self._settings, system.local.keep)
        except MemoryError:
            return False
        self.is_whole = False
        if self._cut is None and cut is not None:
            system.configure(FLAT_TOP)
            self.basis = Basis(system)
        self._levels, self._cut = levels, cut
        self._rebuild(neighborhoods)
        return True

    def _hat_count(self, each: Neighborhood, level: int) -> int:
        return trace_count(self._dimension, level, len(each.rim))

    def _expected(self, levels: dict[Neighborhood, int], cut: float | None) -> Reals:
        """Return about how many functions each neighborhood would get."""
        if cut == 0:
            return np.array([len(self._system.partition.support(n)) for n in levels], np.float64)
        counts = np.array([self._hat_count(n, level) for n, level in levels.items()], np.float64)
        if cut is None:
            return counts
        decades = 1 + math.log10(self._first_cut / cut)
        return counts + decades * _USUAL_MODES[self._dimension - 1]

    def _rebuild(self, neighborhoods: list[Neighborhood]) -> None:
        system, basis, cut = self._system, self.basis, self._cut
        walls: Walls = "joined"
        if self._settings.variant == "default":
            walls = "split" if cut is None else "dropped"
        if not self._settings.on_skeleton and len(neighborhoods) == len(self._all):
            shapes = [(len(n.unknowns), self._hat_count(n, self._levels[n])) for n in neighborhoods]
            basis.reserve(sum(rows * min(hats, rows) for rows, hats in shapes))

        def build(members: Congruent) -> int:
            finder = None if cut is None else ModeFinder(basis, cut)
            for each in members:
                hats = functools.partial(traces, system.overlap, each, self._levels[each], walls)
                if finder is None:
                    basis.assign(each, system.on_support(each, system.local.extend(each, hats())))
                else:
                    finder.assign(each, hats)
            return len(members)

        self._report.rebuilt = self._visit(neighborhoods, build)
        sizes = self._report.rebuilt, self._report.coarse_dimension
        log(system.comm, "built %d neighborhoods; the space has %d basis functions", *sizes)
        self.is_whole = True

    def add_function(self, neighborhoods: list[Neighborhood], function: Block) -> int:
        """Add weight times a vector, scaled as for `Basis.append`. Return how many grew."""
        support = self._system.partition.support

        def add(members: Congruent) -> int:
            return sum(self.basis.append(each, take(function, support(each))) for each in members)

        return self._visit(neighborhoods, add)

    def _visit(self, neighborhoods: list[Neighborhood], change: Callable[[Congruent], int]) -> int:
        comm = self._system.comm
        with stage(self._report, "local problems"), comm.collective_errors():
            changed = self._system.local.visit(neighborhoods, change)
        count = comm.sum(changed)
        self.revision += bool(count)
        self._report.coarse_dimension = comm.sum(self.basis.starts()[-1])
        return count
