"""The Schur complement on the skeleton: the fine system without the coarse cells' interiors."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from ..linalg.arrays import Block, Ints, Reals, add_at, add_rows, joined, take
from ..linalg.matrix import Cliques, Matrix
from ..linalg.sparse import extract, shift_diagonal
from ..linalg.versions import Cache
from .condensed.cells import Condensation
from .condensed.crosses import CrossEngine
from .condensed.engine import CondensedEngine
from .condensed.substructures import Substructures
from .local_problems import LocalLoad, StackEngine, Storage
from .neighborhoods import Cover, Neighborhood
from .overlap import Overlap
from .partition_of_unity import PartitionOfUnity
from .settings import Settings
from .skeleton import Skeleton, find_interiors
from .submesh import SubmeshEngine
from .system import Condensed, System


class SkeletonSystem(System):
    """The Schur complement, with the local problems of the fine system.

    Its vectors have a row for each skeleton dof, and are valid on all of them. All methods are
    collective.

    Args:
        local: The engine, which solves on the crosses or on the whole neighborhoods.
        fine: The fine matrix.
        skeleton: The dofs of the skeleton.
        cells: The condensation of the fine matrix, followed by any other that `local` needs.
        margin: The margin of the partition of unity.
    """

    local: StackEngine

    def __init__(
        self,
        local: StackEngine,
        fine: Matrix,
        skeleton: Skeleton,
        cells: list[Condensation],
        margin: float,
    ) -> None:
        super().__init__(local, fine, PartitionOfUnity(local.cover, skeleton, margin))
        self.halo = skeleton.halo
        self._skeleton = skeleton
        self._cells = cells[0]
        self._condensations = cells
        self._borders = skeleton.index[self._cells.border_dofs]
        self._sources = skeleton.index[joined([local.unknowns(n) for n in local.stack], np.int32)]
        self._picks, self._blend = self._gluing()
        self._schur = Cache[Matrix]()

    @property
    def matrix(self) -> Matrix:
        """The Schur complement. Its first use eliminates the cells that are new or have changed."""
        return self._schur.get(self.fine.version, self._eliminate)

    def _eliminate(self) -> Matrix:
        with self.comm.collective_errors():
            for each in self._condensations:
                each.update()
        cells = self._cells
        dofs = self._skeleton.dofs
        fine = self.fine.sparse
        scratch = np.full(self.overlap.dof_count, -1, dtype=np.int32)
        rows = extract(fine.indptr, fine.indices, fine.data, dofs, len(dofs), scratch)
        shift_diagonal(*rows, cells.congruence.shifts[dofs])
        sparse = csr_array(rows[::-1], shape=(len(dofs), len(dofs)))
        cliques = Cliques(cells.border_starts, self._borders, cells.schur_starts, cells.schur)
        whole = self.fine

        def column_sizes() -> Reals:
            return whole.oriented(transposed=True).row_sizes[dofs]

        return Matrix(sparse, self.halo, whole.row_sizes[dofs], cliques, column_sizes)

    def row_sizes(self, neighborhood: Neighborhood) -> Reals:
        """Return the sizes of the rows at which a neighborhood has weight. Not collective."""
        return self.fine.row_sizes[self._skeleton.dofs[self.partition.support(neighborhood)]]

    def set_margin(self, margin: float) -> None:
        """Choose the partition of unity."""
        if margin != self.partition.margin:
            self.partition = PartitionOfUnity(self.cover, self._skeleton, margin)
            self._picks, self._blend = self._gluing()

    def _gluing(self) -> tuple[dict[Neighborhood, Ints], csr_array]:
        """Return where each support lies among its unknowns, and the matrix that glues a stack."""
        picks = {}
        place = np.empty(self.halo.dof_count + 1, dtype=np.int32)
        weights = np.zeros(len(self._sources))
        for each, rows in self.local.stack.items():
            place[self._sources[rows]] = np.arange(rows.stop - rows.start)
            picks[each] = place[self.partition.support(each)]
            weights[rows][picks[each]] = self.partition.weights(each)
        used = np.flatnonzero(weights)
        shape = self.halo.dof_count, len(weights)
        return picks, csr_array((weights[used], (self._sources[used], used)), shape)

    def memory(self) -> tuple[int, int]:
        """Return the bytes that are still to be taken if the factors are kept, and if not."""
        parts = [self.local.memory(), *(cells.memory() for cells in self._condensations)]
        return sum(part[0] for part in parts), sum(part[1] for part in parts)

    def class_count(self) -> int:
        """Return the number of congruence classes of cells, summed over the ranks."""
        return self.comm.sum(self._cells.class_count)

    def update(self, fine: Matrix, neighborhoods: list[Neighborhood]) -> None:
        """Take a fine matrix that has changed in these neighborhoods."""
        super().update(fine, neighborhoods)
        for cells in self._condensations:
            cells.forget(neighborhoods)

    def condense(self, load: Block, transposed: bool = False) -> Condensed:
        """Return the system's load for a fine one."""
        with self.comm.collective_errors():
            partial, borders = self._cells.eliminate(load, transposed)
        condensed = self.select(load)
        add_rows(borders, self._borders, condensed)
        return Condensed(self.halo.spread_primary(condensed), partial, borders, transposed)

    def expand(self, x: Block, condensed: Condensed) -> Block:
        """Return the fine solution for the system's. This uses up `condensed`, the load."""
        halo = self.overlap.halo
        u = condensed.partial
        assert u is not None
        if condensed.transposed:  # a rank may lack rows of a cell's border, so the ranks add up
            u[halo.others] = 0.0
            x = x * self.halo.is_primary[:, None]
        add_rows(x, self._skeleton.dofs, u)
        with self.comm.collective_errors():
            self._cells.substitute(u, take(x, self._borders), condensed.transposed)
        return halo.accumulate(u) if condensed.transposed else halo.spread_primary(u)

    def harmonic(self, neighborhood: Neighborhood, functions: Block) -> tuple[Ints, Block]:
        """Return what `expand` makes of functions on a support: some overlap dofs, and values."""
        return self._cells.harmonic(
            neighborhood, self._skeleton.dofs[self.partition.support(neighborhood)], functions
        )

    def select(self, vector: Block) -> Block:
        """Return an overlap vector at the system's dofs."""
        return take(vector, self._skeleton.dofs)

    def on_support(self, neighborhood: Neighborhood, local: Block) -> Block:
        """Return the rows of an engine's local functions at which the neighborhood has weight."""
        return take(local, self._picks[neighborhood])

    def sweep(self, load: Block) -> Block:
        """Solve all local problems with this load and zero trace, and glue the solutions."""
        padded = np.vstack([load, np.zeros((1, load.shape[1]))])  # row -1 serves the interiors
        with self.comm.collective_errors():
            stacked = self.local.solve_stacked(take(padded, self._sources))
        return self.halo.accumulate(self._blend @ stacked)

    def transposed_sweep(self, load: Block) -> Block:
        """Weight the load first, and then add up the solutions of the transposed local problems."""
        with self.comm.collective_errors():
            stacked = self.local.solve_stacked(self._blend.T @ load, transposed=True)
        return self.halo.accumulate(add_at(len(load) + 1, self._sources + 1, stacked)[1:])

    def bubble(self, load: LocalLoad, condensed: Condensed | None) -> Block:
        """Return the sweep of a fine load, given its condensed form if that is known."""
        if condensed is not None and len(self._condensations) == 1:
            load = load._replace(borders=condensed.borders)
        solutions = self.local.bubbles(load)
        stacked = np.empty((len(self._sources), load.vector.shape[1]))
        with self.comm.collective_errors():
            for each, local in solutions:
                stacked[self.local.stack[each]] = local
        return self.halo.accumulate(self._blend @ stacked)


def build_system(
    overlap: Overlap, fine: Matrix, local_matrix: csr_array | None, settings: Settings
) -> System:
    """Return the system of an overlap's matrix, with nothing factorized yet. Collective.

    `local_matrix` has the overlap rows of the local problems, if they differ from the global ones.
    """
    cover = Cover(overlap)
    storage = Storage(settings.keep_factors)
    engine: StackEngine | None = None
    if settings.engine == "submesh":
        assert settings.local_form is not None
        engine = SubmeshEngine(cover, storage, settings.local_form)
        if not settings.on_skeleton:
            return System(engine, fine, PartitionOfUnity(cover))

    with overlap.comm.collective_errors():
        interiors = find_interiors(overlap)
        substructures = Substructures(cover, interiors)
    matrix = fine.sparse if local_matrix is None else local_matrix
    cells = []
    if engine is None:
        cells.append(Condensation(cover, storage, substructures, matrix))
        engine = CrossEngine(cover, storage, substructures, matrix, cells[0])
        if not settings.on_skeleton:
            return System(CondensedEngine(engine), fine, PartitionOfUnity(cover))
    if not cells or local_matrix is not None:
        cells.insert(0, Condensation(cover, storage, substructures, fine.sparse))
    return SkeletonSystem(engine, fine, Skeleton(overlap, interiors), cells, settings.margin)
