"""Algorithm 1 of the paper, on overlap vectors."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from ..geometry.neighborhoods import Cover, Neighborhood
from ..geometry.overlap import Overlap
from ..geometry.traces import trace_count, traces
from ..kernels.arrays import Block, Flags
from ..kernels.indexing import take
from ..kernels.sparse import row_sizes, subtract_product
from ..local.condensed.engine import CondensedEngine
from ..local.engine import Engine
from ..local.submesh.engine import SubmeshEngine
from ..support.progress import progress
from ..support.report import Report
from ..support.timing import stage
from .basis import Basis
from .coarse_solver import COMPRESSED, DIRECT, CoarseSolver, petsc_matrix
from .memory import plan_memory
from .projection import Projection
from .settings import Settings

_LARGE = 25_000  # from about this size on, compressed coarse factors pay in 3-D


class Approximation(NamedTuple):
    """The result of Algorithm 1, and the same after the default variant's extra sweep."""

    galerkin: Block
    solution: Block


class Algorithm:
    """The multiscale method for one fine matrix. Construction and every method are collective.

    Args:
        matrix: The overlap rows of the global system. Changes to it must be followed by `refresh`.
        local: The solver of the local problems.
        settings: The user's choices.
        report: Receives the dimensions and the times.

    Attributes:
        row_sizes: The sum of the magnitudes in each overlap row.
    """

    def __init__(
        self, matrix: csr_array, local: Engine, settings: Settings, report: Report
    ) -> None:
        self.matrix, self.local, self.report = matrix, local, report
        self.cover, self.overlap = local.cover, local.cover.overlap
        self.comm = self.overlap.comm
        self.basis = Basis(self.cover)
        self.projection = Projection(self.basis, matrix)
        self._coarse: CoarseSolver | None = None
        report.neighborhoods = self.comm.sum(len(self.cover.neighborhoods))
        self._measure_rows()
        self.configure(settings)

    def approximate(self, load: Block, bubble: Block | None = None) -> Approximation:
        """Run Algorithm 1. The bubble is that of the load, unless the local forms give another."""
        if bubble is None:
            bubble = self.sweep(load)
        coarse = self.coarse()
        with stage(self.report, "restrict and extend"):
            coarse_load = self.basis.restrict(self.residual(load, bubble))
            with stage(self.report, "coarse solve"):
                coefficients = coarse.solve(coarse_load)
            u = self.basis.extend(coefficients)
        u += bubble
        if self.settings.variant == "paper":
            return Approximation(u, u)
        polished = self.sweep(self.residual(load, u))
        polished += u
        return Approximation(u, polished)

    def apply(self, load: Block) -> Block:
        """Return the multiscale solution for fine loads."""
        return self.approximate(load).solution

    def residual(self, load: Block, u: Block) -> Block:
        """Return `load - A u`."""
        matrix, result = self.matrix, np.empty(load.shape)
        subtract_product(matrix.indptr, matrix.indices, matrix.data, load, u, result)
        return result

    def sweep(self, load: Block) -> Block:
        """Return the sum of hat times local solution with this load and zero trace."""
        with stage(self.report, "sweeps"):
            return self.local.sweep(load)

    def bubble(self, form: fem.Form, dirichlet: Block, load: Block) -> Block:
        """Return the global bubble; see `Engine.bubble`."""
        with stage(self.report, "sweeps"):
            return self.local.bubble(form, dirichlet, load)

    def configure(self, settings: Settings) -> None:
        """Build the basis for these settings. Raise first if the memory would not suffice."""
        self._levels = dict.fromkeys(self.cover.neighborhoods, settings.level)
        self.local.keep_factors(plan_memory(self.local, self._levels, settings.keep_factors))
        self.settings = settings
        self._rebuild(self.cover.neighborhoods)

    def refresh(self, rows: Flags) -> None:
        """Rebuild the neighborhoods in which some of the flagged overlap rows have changed."""
        touched = self.cover.touching(rows)
        self.local.forget(touched)
        self._measure_rows()
        self._rebuild(touched)

    def raise_levels(self, neighborhoods: list[Neighborhood]) -> int:
        """Raise the level of those that are not exact yet. Return how many that were."""
        dimension = self.overlap.grid.dimension
        inexact = [
            n
            for n in neighborhoods
            if trace_count(dimension, self._levels[n], len(n.rim)) < len(n.rim)
        ]
        for each in inexact:
            self._levels[each] += 1
        return self._rebuild(inexact)

    def _measure_rows(self) -> None:
        rows = np.arange(self.overlap.row_count, dtype=np.int32)
        self.row_sizes = row_sizes(self.matrix.indptr, self.matrix.data, rows)

    def _rebuild(self, neighborhoods: list[Neighborhood]) -> int:
        """Give these neighborhoods the basis of their level: hat times the extended traces."""
        split = self.settings.variant == "default"
        if len(neighborhoods) == len(self._levels):
            self.basis.reserve(sum(len(n.unknowns) * self._most_traces(n) for n in neighborhoods))

        def build(each: Neighborhood) -> bool:
            edge_basis = traces(self.overlap, each, self._levels[each], split)
            self.basis.assign(each, self.local.extend(each, edge_basis), self.row_sizes)
            return True

        self.report.rebuilt = count = self._visit(neighborhoods, build)
        return count

    def _most_traces(self, each: Neighborhood) -> int:
        count = trace_count(self.overlap.grid.dimension, self._levels[each], len(each.rim))
        return min(
            2 * count if count and each.rim[-1] >= self.overlap.free_count else count,
            len(each.unknowns),
        )

    def add_local_solutions(
        self, neighborhoods: list[Neighborhood], load: Block, trace: Block
    ) -> int:
        """Add hat times the local solutions with these loads and traces. Return how many grew.

        See `Basis.append` for their scale.
        """

        def add(each: Neighborhood) -> bool:
            local = self.local.solve(each, take(load, each.unknowns))
            if (rim := take(trace, each.rim)).any():
                local += self.local.extend(each, rim)
            return self.basis.append(each, local, self.row_sizes)

        return self._visit(neighborhoods, add)

    def add_function(self, neighborhoods: list[Neighborhood], function: Block) -> int:
        """Add hat times an overlap vector, scaled as for `Basis.append`. Return how many grew."""
        return self._visit(
            neighborhoods,
            lambda each: self.basis.append(each, take(function, each.unknowns), self.row_sizes),
        )

    def _visit(
        self, neighborhoods: list[Neighborhood], change: Callable[[Neighborhood], bool]
    ) -> int:
        with stage(self.report, "local problems"), self.comm.collective_errors():
            ready = self.local.factorized(neighborhoods)
            changed = list(filter(change, progress(self.comm, ready, len(neighborhoods), "basis")))
        count = self.comm.sum(len(changed))
        if count:
            self._coarse = None
        self.report.coarse_dimension = self.comm.sum(self.basis.starts()[-1])
        return count

    def coarse(self) -> CoarseSolver:
        """Return the solver of the coarse system of the current basis."""
        if self._coarse is None:
            with stage(self.report, "projection"):
                matrix = petsc_matrix(self.comm, self.projection.rows())
            large = self.overlap.grid.dimension == 3 and matrix.getSize()[0] > _LARGE
            with stage(self.report, "coarse factorization"):
                preferred = COMPRESSED if large else DIRECT
                self._coarse = CoarseSolver(self.comm, matrix, self.settings, preferred)
        return self._coarse


def build_algorithm(
    overlap: Overlap,
    settings: Settings,
    report: Report,
    local_matrix: csr_array | None = None,
    local_form: tuple[fem.FunctionSpace, fem.Form] | None = None,
) -> Algorithm:
    """Return the method for the overlap's matrix, with its basis built. Collective.

    Args:
        overlap: The dofs and rows of this rank.
        settings: The user's choices.
        report: Receives the dimensions and the times.
        local_matrix: The overlap rows of the local problems, if they differ from the global ones.
        local_form: The space and the local bilinear form, which the submesh engine needs.
    """
    with stage(report, "neighborhoods"):
        cover = Cover(overlap)
        local: Engine
        if settings.engine == "submesh":
            assert local_form is not None
            local = SubmeshEngine(cover, *local_form)
        else:
            with overlap.comm.collective_errors():
                local = CondensedEngine(
                    cover, overlap.matrix if local_matrix is None else local_matrix
                )
        return Algorithm(overlap.matrix, local, settings, report)
