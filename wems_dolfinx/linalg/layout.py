"""The matrix rows with which a rank works, in a numbering of its own: its *layout*.

A layout has three groups of dofs, in this order:

1. its *rows*, which are the free dofs whose matrix rows it holds;
2. the other free dofs that these are coupled to;
3. the Dirichlet dofs that they are coupled to.

A vector of the layout is a `Block` with one row for each of these dofs. A solution is valid on all
of them, and is zero at the Dirichlet dofs. A load is valid on the rows only. An *owned* vector, in
contrast, has the dofs that the rank owns in the mesh's partition.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ..errors import OutOfMemoryError
from .arrays import Block, Flags, Ints, Longs, Reals, add_at, take
from .communicator import Communicator
from .exchange import Exchange, Halo
from .redistribution import Rows, send_rows
from .sparse import overwrite, row_sizes, subtract_product, subtract_transposed

Route = tuple[Longs, Ints]  # as compressed rows, the owned rows that each rank is to get


class Dofs(NamedTuple):
    """All that the solver knows of a function space: the dofs that this rank owns.

    Their global numbers run through the ranks in order.

    Attributes:
        comm: The ranks.
        places: The coordinates that decide each dof's coarse cell and its weights in the partition
            of unity, shape (n, dimension). All dofs of a DG cell have one place.
        points: The coordinates at which traces are evaluated. If they are the places, all ranks
            should pass the same array for both.
        species: The species of each dof, counted from 0. Each species gets traces of its own.
        is_dirichlet: Which dofs have Dirichlet data.
        nodes: With several species, a number that the dofs of one basis function share.
        discontinuous: The species that are discontinuous.
    """

    comm: Communicator
    places: Block
    points: Block
    species: Ints
    is_dirichlet: Flags
    nodes: Ints | None = None
    discontinuous: tuple[int, ...] = ()

    def count_species(self) -> int:
        """Return how many species there are on all ranks. Collective."""
        return 1 + self.comm.max(int(self.species.max(initial=0)))


class LiftedLoad(NamedTuple):
    """Loads in a layout, with the Dirichlet data lifted.

    Attributes:
        free: Vectors of the layout: the loads, less the matrix times the Dirichlet data.
        dirichlet: The Dirichlet data, at the owned Dirichlet dofs.
    """

    free: Block
    dirichlet: Block


class ReceivedRows:
    """The rows that have come to this rank, before its dofs are put in order. Collective.

    Attributes:
        starts: The first global dof of each rank, and then the number of dofs.
        numbering: The dofs that have come, by their global numbers.
        groups: The group of each, 0 to 2.
    """

    def __init__(self, comm: Communicator, is_dirichlet: Flags, rows: Rows, route: Route) -> None:
        self.comm = comm
        self.route = route
        self.dirichlet_dofs = np.flatnonzero(is_dirichlet)
        self.starts = comm.starts(len(is_dirichlet))
        self.transfer = send_rows(comm, rows, int(self.starts[comm.rank]), *route)
        self.numbering = self.transfer.numbering(self.starts[-1])
        self.exchange = Exchange(comm, self.starts, self.numbering.dofs)
        flags = self.exchange.from_owners(is_dirichlet[:, None].astype(float))
        self.groups = np.where(flags[:, 0], 2, 1)
        self.groups[self.numbering[self.transfer.dofs]] = 0


class Layout:
    """One rank's rows, and the transfers between its vectors and owned ones.

    All methods are collective.

    Args:
        received: The rows. This object is used up.
        order: Its dofs in their final order, which keeps the three groups in turn.
        is_primary: For each dof in that order that is a row: whether it is primary on this rank.

    Attributes:
        matrix: The rows, as a square matrix with empty rows for the other dofs.
        halo: Keeps the copies of the dofs in step.
        row_count, free_count, dof_count: Where the three groups end.
        dirichlet_dofs: The owned Dirichlet dofs.
        species: The species of each dof, which a subclass sets. It may be empty if there is only
            one.
    """

    species: Ints

    def __init__(self, received: ReceivedRows, order: Ints, is_primary: Flags | bool) -> None:
        self.comm = comm = received.comm
        self.starts = received.starts
        self.numbering = received.numbering
        self.numbering.reorder(order)
        self.dof_count = len(order)
        self.row_count = len(received.transfer.dofs)
        self.free_count = int(np.count_nonzero(received.groups < 2))
        self._route = received.route
        self.dirichlet_dofs = received.dirichlet_dofs
        self._exchange = Exchange(comm, self.starts, self.numbering.dofs)

        rows = received.transfer.renumbered(self.numbering, self.numbering[received.transfer.dofs])
        if comm.any(len(rows.columns) >= 2**31):
            raise OutOfMemoryError("A rank would hold over 2^31 matrix entries. Use more ranks.")
        starts = np.pad(rows.starts.astype(np.int32), (0, self.dof_count - self.row_count), "edge")
        self.matrix = csr_array((rows.values, rows.columns, starts), (self.dof_count,) * 2)

        is_shared = np.zeros(self.dof_count, dtype=np.bool_)
        if comm.size > 1:
            copies = self.from_owners(self._exchange.add_up(np.ones((self.dof_count, 1))))
            is_shared = copies[:, 0] > 1
        is_primary = (np.arange(self.dof_count) < self.row_count) & is_primary
        self.halo = Halo(comm, self.starts, self.numbering.dofs, is_shared, is_primary)

    def update(self, matrix: csr_array, rows: Rows, only: Flags | None = None) -> Flags:
        """Put owned rows, all or the flagged ones, into a matrix of ours. Return which changed."""
        transfer = send_rows(self.comm, rows, int(self.starts[self.comm.rank]), *self._route, only)
        places = self.numbering[transfer.dofs]
        local = transfer.renumbered(self.numbering)
        changed = np.zeros(self.dof_count, dtype=np.bool_)
        overwrite(matrix.indptr, matrix.indices, matrix.data, places, *local, changed)
        return changed

    def row_sizes(self) -> Reals:
        """Return the sum of the magnitudes in the row of each free dof, and 0 at the others."""
        matrix = self.matrix
        sizes = row_sizes(matrix.indptr, matrix.data, np.arange(self.dof_count, dtype=np.int32))
        return self.halo.spread_primary(sizes[:, None])[:, 0]

    @functools.cached_property
    def connected_parts(self) -> Ints:
        """The connected part of each dof among the rows. Any other is alone. Not collective."""
        # The pattern is symmetric, so its strong components are its parts, and need no transpose.
        return connected_components(self.matrix, connection="strong")[1]

    def product(self, owned: Block, transposed: bool = False) -> Block:
        """Return the matrix times some owned vectors. The Dirichlet rows are the identity's."""
        rows = self.matrix.indptr, self.matrix.indices, self.matrix.data
        u = self.from_owners(owned)
        image = np.zeros(u.shape)
        if not transposed:
            subtract_product(*rows, image, u, image)
            return self.to_owners(np.negative(image, out=image), owned[self.dirichlet_dofs])
        subtract_transposed(*rows, self.halo.is_primary, u, image)
        image = self._exchange.add_up(np.negative(image, out=image))
        image[self.dirichlet_dofs] += owned[self.dirichlet_dofs]
        return image

    def distribute(self, rows: Rows) -> csr_array:
        """Return our rows of another matrix, whose pattern lies within that of the first."""
        pattern = self.matrix
        matrix = csr_array((np.zeros(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape)
        self.update(matrix, rows)
        return matrix

    def fill(self, matrix: PETSc.Mat, places: Longs) -> None:
        """Copy the rows into a matrix. It gets the identity's at Dirichlet dofs and further rows.

        `places` has each owned dof's row among those that this rank has in that matrix.
        """
        free = self.matrix[self.halo.primary][:, : self.free_count].tocoo()
        count = matrix.getLocalSize()[0]
        first = self.comm.starts(count)[self.comm.rank]
        numbers = self.from_owners((first + places)[:, None].astype(float))[:, 0].astype(np.int32)
        dirichlet = first + np.delete(np.arange(count), np.delete(places, self.dirichlet_dofs))
        rows = np.append(numbers[self.halo.primary[free.row]], dirichlet)
        columns = np.append(numbers[free.col], dirichlet)
        matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        matrix.setValuesCOO(np.append(free.data, np.ones(len(dirichlet))))

    def from_owners(self, owned: Block) -> Block:
        """Return the vector of the layout that has the given values at the owned dofs."""
        return self._exchange.from_owners(owned)

    def to_owners(self, vector: Block, dirichlet: Block | float = 0.0) -> Block:
        """Return a vector of the layout at the owned dofs, with given values at Dirichlet dofs."""
        if self.comm.size == 1:
            owned = take(vector if len(vector) else np.zeros((1, vector.shape[1])), self._places)
        else:
            owned = self._exchange.add_up(self.without_copies(vector))
        owned[self.dirichlet_dofs] = dirichlet
        return owned

    @functools.cached_property
    def _places(self) -> Longs:
        """The row of each free dof, if there is only one rank."""
        places = np.zeros(self.starts[1], np.int64)
        places[self.numbering.dofs[: self.row_count]] = np.arange(self.row_count)
        return places

    def without_copies(self, vector: Block) -> Block:
        """Return the vector in which each free dof is non-zero on one rank only."""
        return add_at(self.dof_count, self.halo.primary, take(vector, self.halo.primary))

    def load(self, owned: Block, matrix: csr_array | None = None) -> LiftedLoad:
        """Return owned loads in the layout. Their entries at the Dirichlet dofs are the data."""
        free = self.from_owners(owned)
        if free[self.free_count :].any():
            free -= (self.matrix if matrix is None else matrix) @ self.dirichlet_part(free)
        return LiftedLoad(free, owned[self.dirichlet_dofs])

    def dirichlet_part(self, vector: Block) -> Block:
        """Return a copy of a vector that is zero but at the Dirichlet dofs."""
        part = np.zeros(vector.shape)
        part[self.free_count :] = vector[self.free_count :]
        return part

    def guess(self, owned: Block) -> Block:
        """Return owned solutions in the layout, without their Dirichlet data."""
        free = self.from_owners(owned)
        free[self.free_count :] = 0.0
        return free
