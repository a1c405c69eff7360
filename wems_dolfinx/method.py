"""The method on a held matrix: the basis, the coarse system, and the map from load to solution."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from .arrays import Block, Flags
from .coarse import COMPRESSED, DIRECT, CoarseSolver, petsc_matrix
from .cover import Neighborhood
from .local.engine import Engine
from .memory import plan_memory
from .parallel import take
from .projection import Projection
from .report import Report, progress, stage
from .rows import row_sizes, subtract_product
from .settings import Settings
from .space import Space
from .traces import trace_count, traces

_LARGE = 25_000  # from about this size on, compressed coarse factors pay in 3-D


class Method:
    """The multiscale method for one fine matrix. All vectors are held vectors.

    Every method is collective. The basis is built by `rebuild`.
    """

    def __init__(
        self, matrix: csr_array, local: Engine, settings: Settings, report: Report
    ) -> None:
        self.matrix, self.local, self.report = matrix, local, report
        self.cover, self.layout = local.cover, local.cover.layout
        self.team = self.layout.team
        self.space = Space(self.cover)
        self.projection = Projection(self.space, matrix)
        self._coarse: CoarseSolver | None = None
        self.configure(settings)
        report.neighborhoods = self.team.sum(len(self.levels))

    def configure(self, settings: Settings) -> None:
        """Take settings, for the next `rebuild`. Raise if the memory would not suffice."""
        self.settings = settings
        self.levels = dict.fromkeys(self.cover.neighborhoods, settings.level)
        self.local.keep = plan_memory(self.local, self.levels, settings.keep_factors)

    def apply(self, load: Block) -> Block:
        """Return the multiscale solution for fine loads."""
        return self.polish(load, self.galerkin(load, self.sweep(load)))

    def galerkin(self, load: Block, bubble: Block) -> Block:
        """Return the result of Algorithm 1: the bubble plus the Galerkin solution for the rest."""
        u = self.correct(self.residual(load, bubble))
        u += bubble
        return u

    def polish(self, load: Block, u: Block) -> Block:
        """Return the solution after the default variant's extra sweep."""
        if self.settings.variant == "paper":
            return u
        polished = self.sweep(self.residual(load, u))
        polished += u
        return polished

    def residual(self, load: Block, u: Block) -> Block:
        """Return `load - A u`."""
        matrix, result = self.matrix, np.empty(load.shape)
        subtract_product(matrix.indptr, matrix.indices, matrix.data, load, u, result)
        return result

    def sweep(self, load: Block) -> Block:
        """Return the sum of hat times local solution with this load and zero trace."""
        with stage(self.report, "sweeps"):
            return self.local.sweep(load)

    def bubble(self, form: fem.Form, wall: Block, load: Block) -> Block:
        """Return the global bubble; see `Engine.bubble`."""
        with stage(self.report, "sweeps"):
            return self.local.bubble(form, wall, load)

    def correct(self, load: Block) -> Block:
        """Return the Galerkin solution in the multiscale space."""
        coarse = self.coarse()
        with stage(self.report, "restrict and extend"):
            coarse_load = self.space.restrict(load)
            with stage(self.report, "coarse solve"):
                coefficients = coarse.solve(coarse_load)
            return self.space.extend(coefficients)

    def rebuild(self, neighborhoods: list[Neighborhood]) -> None:
        """Give these neighborhoods the basis of their level: hat times the extended traces."""
        split = self.settings.variant == "default"
        rows = np.arange(self.layout.rows, dtype=np.int32)
        self.space.roots = np.sqrt(row_sizes(self.matrix.indptr, self.matrix.data, rows))

        if len(neighborhoods) == len(self.levels):
            self.space.reserve(sum(len(n.unknowns) * self._most_traces(n) for n in neighborhoods))

        def build(each: Neighborhood) -> bool:
            edge_basis = traces(self.layout, each, self.levels[each], split)
            self.space.assign(each, self.local.extend(each, edge_basis))
            return True

        self.report.rebuilt = self._visit(neighborhoods, build)

    def refresh(self, rows: Flags) -> None:
        """Rebuild the neighborhoods in which some of the flagged held rows have changed."""
        touched = self.cover.touching(rows)
        self.local.forget(touched)
        self.rebuild(touched)

    def _most_traces(self, each: Neighborhood) -> int:
        count = trace_count(self.layout.grid.dimension, self.levels[each], len(each.rim))
        return min(
            2 * count if count and each.rim[-1] >= self.layout.free else count, len(each.unknowns)
        )

    def enrich(self, neighborhoods: list[Neighborhood], load: Block, trace: Block) -> int:
        """Add hat times the local solutions with these loads and traces. Return how many grew.

        See `Space.enrich` for their scale.
        """

        def add(each: Neighborhood) -> bool:
            local = self.local.solve(each, take(load, each.unknowns))
            if (rim := take(trace, each.rim)).any():
                local += self.local.extend(each, rim)
            return self.space.enrich(each, local)

        return self._visit(neighborhoods, add)

    def add(self, neighborhoods: list[Neighborhood], function: Block) -> int:
        """Add hat times a held vector, scaled as for `Space.enrich`. Return how many grew."""
        return self._visit(
            neighborhoods, lambda each: self.space.enrich(each, take(function, each.unknowns))
        )

    def _visit(
        self, neighborhoods: list[Neighborhood], change: Callable[[Neighborhood], bool]
    ) -> int:
        with stage(self.report, "local problems"), self.team.together():
            ready = self.local.factorized(neighborhoods)
            changed = list(filter(change, progress(self.team, ready, len(neighborhoods), "basis")))
        count = self.team.sum(len(changed))
        if count:
            self._coarse = None
        self.report.coarse_dimension = self.team.sum(self.space.starts()[-1])
        return count

    def coarse(self) -> CoarseSolver:
        """Return the solver of the coarse system of the current basis."""
        if self._coarse is None:
            with stage(self.report, "projection"):
                matrix = petsc_matrix(self.team, self.projection.rows())
            large = self.layout.grid.dimension == 3 and matrix.getSize()[0] > _LARGE
            with stage(self.report, "coarse factorization"):
                preferred = COMPRESSED if large else DIRECT
                self._coarse = CoarseSolver(self.team, matrix, self.settings, preferred)
        return self._coarse
