"""Aggregation multigrid with ILU smoothing, which users know as the incomplete engine."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..linalg.aggregates import aggregates, box_counts, in_boxes
from ..linalg.arrays import Block, Ints, Longs, take
from ..linalg.fill import MOST_FILL
from ..linalg.ilu import in_pairs
from ..linalg.krylov import Gmres, Inverse
from ..linalg.layout import Dofs
from ..linalg.memory import require_memory, tightest
from ..linalg.multigrid import Level, members, multigrid
from ..linalg.own_rows import OwnRows
from ..linalg.prolongation import WIDTH
from ..linalg.smoother import Smoother
from ..linalg.versions import Cache, new_version
from ..monitoring import log, stage
from ..multiscale.coarse_grid import CoarseGrid
from ..multiscale.coarse_solver import direct_solver, is_chosen
from ..multiscale.settings import Settings
from ..multiscale.space import SpaceSummary
from .decoupling import exchanging
from .preconditioner import Preconditioner

_SIZES = (8, 36, 125)  # the dofs of one species in an aggregate, by dimension


class _Cycle(NamedTuple):
    """The finest level of one matrix, and the solver for its Galerkin system."""

    level: Level
    coarser: Inverse


class Aggregation(Preconditioner[OwnRows]):
    """The incomplete engine: ILU smoothing, and coarse spaces on aggregates of the dofs.

    Args:
        dofs: The owned dofs.
        grid: The coarse grid, over which the aggregates are laid.
        layout: The rows of the matrix.
        settings: The user's choices of grid and coarse solver.
    """

    kind = "incomplete"

    def __init__(self, dofs: Dofs, grid: CoarseGrid, layout: OwnRows, settings: Settings) -> None:
        # A coarse solver that iterates is not linear. In 3-D, FGMRES's vectors would be too many.
        flexible = is_chosen(settings) or grid.dimension < 3
        super().__init__(layout, Gmres(100, flexible))
        self._settings = settings
        self._grid = grid
        self._dofs = dofs
        self._cycle = Cache[_Cycle]()
        self._summary: SpaceSummary | None = None

    def summary(self) -> SpaceSummary | None:
        """Return the dimensions of the first coarse space, with its aggregates as neighborhoods."""
        return self._summary

    def set_up(self) -> _Cycle:
        """Return the factors and the coarse spaces, which are built anew for each matrix."""
        return self._cycle.get(self.matrix.version, self._new_cycle)

    def release(self) -> None:
        """Free the factors and the coarse spaces."""
        self._cycle = Cache()

    def apply(self, residual: Block, transposed: bool = False) -> Block:
        """Return the result of one cycle."""
        level, coarser = self.set_up()
        with stage("sweeps"):
            return in_pairs(lambda pair: level.cycle(pair, coarser, transposed), residual)

    def _new_cycle(self) -> _Cycle:
        layout = self.layout
        comm = layout.comm
        dofs = self._dofs
        fills = needs_fill(dofs, layout)
        with stage("neighborhoods"):
            # The factors and their work space take 20 bytes for each entry; a solve, 60 vectors.
            need = 20 * (MOST_FILL if fills else 1) * layout.matrix.nnz + 8 * 60 * layout.dof_count
            require_memory(*tightest(comm, need), "coarsen the mesh, or ")
            groups, positions, counts = self._aggregates()
            functions = np.zeros((layout.dof_count, WIDTH))
            functions[:, 0] = 1.0
            functions[:, 1 : 1 + len(counts)] = layout.from_owners(
                self._grid.positions(dofs.points)
            )
        with stage("local problems"):
            keeps_pivot = exchanging(dofs, layout) | layout.of_species(dofs.discontinuous)
            smoother = Smoother(layout, self.matrix, keeps_pivot, fills=fills)
        relax = not self.is_mild
        level = Level(smoother, groups, functions, relax)
        each = members(groups[layout.halo.primary])
        system = level.coarse_system(dofs.species[layout.owned[each]], positions[each], counts)
        total, size = comm.sum([len(each), len(system.functions)]).tolist()
        log(comm, "built incomplete factors and %d aggregates, with %d functions", total, size)
        # MUMPS costs the square of its unknowns, and should cost a rank no more than a few cycles.
        small = math.sqrt(comm.max(layout.matrix.nnz))
        if is_chosen(self._settings):  # the user's solver gets the whole coarse system
            small = math.inf
        coarser = multigrid(
            comm, system, partial(direct_solver, comm, self._settings), relax, small
        )
        self._summary = SpaceSummary(new_version(), total, total, 0, size)
        return _Cycle(level, coarser)

    def _aggregates(self) -> tuple[Ints, Block, Longs]:
        """Return each dof's aggregate, the own rows' positions in the boxes, and the box counts."""
        layout = self.layout
        dofs = self._dofs
        species_count = dofs.count_species()
        positions = self._grid.positions(take(dofs.places, layout.owned))
        counts = cells = np.array(self._grid.cells)
        size: float = _SIZES[len(cells) - 1]
        crowd = species_count * size  # a box with far more dofs is split
        if self._settings.has_grid:  # the user's cells are the boxes, however full
            size = layout.starts[-1] / species_count / cells.prod()
            crowd = math.inf
        else:
            counts = box_counts(layout.comm, positions, cells, crowd)
            positions *= counts / cells
        own = in_boxes(positions, counts, crowd)
        boxes = np.full(layout.dof_count, -1)
        boxes[layout.halo.primary] = own * species_count + dofs.species[layout.owned]
        return (
            aggregates(self.matrix.sparse, self.matrix.row_sizes, boxes, size),
            positions,
            counts,
        )


def needs_fill(dofs: Dofs, layout: OwnRows) -> bool:
    """Return whether ILU(1) is the cheaper smoother.

    It is where the rows follow a fast flow, and for DG, whose fill is small. Elsewhere its set-up
    costs as much as the iterations that it saves.
    """
    return layout.follows_flow or bool(dofs.discontinuous)
