"""Builds the multiscale space, and makes it richer on request."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import OutOfMemoryError
from ..linalg.arrays import Block, Reals, scale_rows, take
from ..linalg.matrix import Matrix
from ..linalg.versions import new_version
from ..monitoring import log, stage
from .basis import Basis
from .local_problems import Congruent
from .memory import check_before_refresh, plan_memory
from .modes import ModeFinder
from .neighborhoods import Neighborhood
from .partition_of_unity import FLAT_TOP
from .settings import Settings
from .system import System
from .traces import DirichletPart, trace_count, traces

_TRUNCATION_3D = 1.0  # in 3-D a mode costs far more, and more iterations are the better buy
_USUAL_MODES = (0, 16, 12)  # by dimension, at the first truncation, for the estimate of the memory
_LEAST_TRUNCATION = 1e-4  # the step below it is to keep every function


class SpaceSummary(NamedTuple):
    """The dimensions of a multiscale space, summed over the ranks.

    Attributes:
        version: The version of the space when neighborhoods were last built.
        rebuilt: How many were built then.
    """

    version: int = 0
    rebuilt: int = 0
    neighborhoods: int = 0
    cell_kinds: int = 0
    coarse_dimension: int = 0


def combined(summaries: list[SpaceSummary | None]) -> SpaceSummary | None:
    """Return the summary of the space that was built last, with the functions of all."""
    built = [each for each in summaries if each is not None]
    dimension = sum(each.coarse_dimension for each in built)
    return max(built)._replace(coarse_dimension=dimension) if built else None


class Space:
    """The multiscale space: the hats of each neighborhood's level, and its modes if there are any.

    Construction and all methods are collective. After an exception the space is of no use.

    Attributes:
        basis: The basis functions. The object is replaced when the partition of unity changes.
        version: It is renewed whenever the basis has changed on some rank.
    """

    def __init__(self, system: System, settings: Settings) -> None:
        self._system = system
        self._settings = settings
        self._all = system.cover.neighborhoods
        self._dimension = system.overlap.grid.dimension
        self._levels = dict.fromkeys(self._all, settings.level)
        self._first_truncation = _TRUNCATION_3D if self._dimension == 3 else settings.truncation
        self._truncation = self._first_truncation if settings.margin else None
        with stage("neighborhoods"):
            system.set_margin(settings.margin)
            expected = self._expected(self._levels, self._truncation)
            system.local.storage.keep = plan_memory(system, expected, settings)
        self.basis = Basis(system)
        self.version = new_version()
        self.summary = SpaceSummary()
        self._rebuild(self._all)

    def refresh(self, fine: Matrix, neighborhoods: list[Neighborhood]) -> None:
        """Bring the system up to a fine matrix that has changed in these neighborhoods."""
        self._system.update(fine, neighborhoods)
        with stage("local problems"):
            check_before_refresh(self._system)
        self._rebuild(neighborhoods)

    def enrich(self, neighborhoods: list[Neighborhood]) -> bool:
        """Add functions for a faster iteration. Return False if there are none, or no memory.

        On the skeleton, all neighborhoods get modes, or more of them. Otherwise the given
        neighborhoods get the next level.
        """
        system = self._system
        levels = dict(self._levels)
        truncation = self._truncation
        if self._settings.on_skeleton:
            neighborhoods = [] if truncation == 0 else self._all
            truncation = (
                self._first_truncation
                if truncation is None
                else 0.1 * truncation * (truncation > 2 * _LEAST_TRUNCATION)
            )
        else:
            neighborhoods = [
                n for n in neighborhoods if self._hat_count(n, levels[n]) < len(n.interface)
            ]
            levels |= {each: levels[each] + 1 for each in neighborhoods}
        if not system.comm.any(bool(neighborhoods)):
            return False
        try:
            plan_memory(system, self._expected(levels, truncation), self._settings)
        except OutOfMemoryError:
            return False
        if self._truncation is None and truncation is not None:
            system.set_margin(FLAT_TOP)
            self.basis = Basis(system)
        self._levels = levels
        self._truncation = truncation
        self._rebuild(neighborhoods)
        return True

    def _hat_count(self, each: Neighborhood, level: int) -> int:
        return trace_count(self._dimension, level, len(each.interface))

    def _expected(self, levels: dict[Neighborhood, int], truncation: float | None) -> Reals:
        """Return about how many functions each neighborhood would get."""
        if truncation == 0:
            return np.array([len(self._system.partition.support(n)) for n in levels], np.float64)
        counts = np.array([self._hat_count(n, level) for n, level in levels.items()], np.float64)
        if truncation is None:
            return counts
        decades = 1 + math.log10(self._first_truncation / truncation)
        return counts + decades * _USUAL_MODES[self._dimension - 1]

    def _rebuild(self, neighborhoods: list[Neighborhood]) -> None:
        system = self._system
        basis = self.basis
        truncation = self._truncation

        def build(members: Congruent) -> int:
            finder = None if truncation is None else ModeFinder(basis, truncation)
            for each in members:
                if finder is None:
                    basis.assign(each, self._local_solutions(each))
                else:
                    finder.assign(each, functools.partial(self._traces, each))
            return len(members)

        with stage("local problems"):
            _ = system.matrix  # on the skeleton, this eliminates the cells for the local problems
        count = self._visit(neighborhoods, build)
        total = system.comm.sum(len(self._all))
        dimension = self.summary.coarse_dimension
        self.summary = SpaceSummary(self.version, count, total, system.class_count(), dimension)
        log(
            system.comm,
            "built %d neighborhoods; the space has %d basis functions",
            count,
            dimension,
        )

    def _traces(self, each: Neighborhood) -> Block:
        dirichlet_part: DirichletPart = "joined"
        if self._settings.variant == "default":
            dirichlet_part = "split" if self._truncation is None else "dropped"
        return traces(self._system.overlap, each, self._levels[each], dirichlet_part)

    def _local_solutions(self, each: Neighborhood) -> Block:
        return self._system.on_support(each, self._system.local.extend(each, self._traces(each)))

    def plain_basis(self) -> Basis:
        """Return the weights times the local solutions for the traces, not orthonormalized."""
        system = self._system
        basis = Basis(system)

        def build(members: Congruent) -> int:
            for each in members:
                local = np.ascontiguousarray(self._local_solutions(each))
                basis.set(each, scale_rows(local, system.partition.weights(each)))
            return 0

        self._visit(self._all, build)
        return basis

    def add_function(self, neighborhoods: list[Neighborhood], function: Block) -> int:
        """Add weight times a vector, scaled as for `Basis.append`. Return how many bases grew."""
        support = self._system.partition.support

        def add(members: Congruent) -> int:
            return sum(self.basis.append(each, take(function, support(each))) for each in members)

        return self._visit(neighborhoods, add)

    def _visit(self, neighborhoods: list[Neighborhood], change: Callable[[Congruent], int]) -> int:
        comm = self._system.comm
        with stage("local problems"), comm.collective_errors():
            changed = self._system.local.visit(neighborhoods, change)
        count, dimension = comm.sum([changed, self.basis.starts()[-1]]).tolist()
        if count:
            self.version = new_version()
        self.summary = self.summary._replace(coarse_dimension=dimension)
        return count
