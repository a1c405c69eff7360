"""All that the solver knows of a function space.

The matrix rows with which a rank works, in a numbering of its own.

A layout has three groups of dofs, in this order:

1. its *rows*: the free dofs whose matrix rows it holds;
2. the other free dofs that those are coupled to;
3. the Dirichlet dofs that they are coupled to.

A vector of the layout is a `Block` with one row for each of these dofs. A solution is valid on all
of them, and zero at the Dirichlet dofs. A load is valid on the rows only.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from .arrays import Block, Flags, Ints, Longs, Reals, offsets
from .communicator import Communicator
from .exchange import Exchange, Halo
from .indexing import add_at, take
from .redistribution import Rows, ship
from .sparse import overwrite, row_sizes, subtract_product

Route = tuple[Longs, Ints]  # as compressed rows, the owned rows that each rank is to get


class Dofs(NamedTuple):
    """The dofs that this rank owns. Their global numbers run through the ranks in order.

    Attributes:
        comm: The ranks.
        places: The coordinates that decide each dof's coarse cell and its weights in the partition
            of unity, shape (n, dimension).
        points: The coordinates at which traces are evaluated. Where they are the places, all ranks
            should pass the same array for both.
        fields: The species of each dof, counted from 0. Each such field gets traces of its own.
        is_dirichlet: Which dofs have given values.
        nodes: With several species, a number that the dofs of one basis function share.
        broken: The fields that are discontinuous.
    """

    comm: Communicator
    places: Block
    points: Block
    fields: Ints
    is_dirichlet: Flags
    nodes: Ints | None = None
    broken: tuple[int, ...] = ()

    def count_fields(self) -> int:
        """Return how many fields there are on all ranks. Collective."""
        return 1 + self.comm.max(int(self.fields.max(initial=0)))


class LiftedLoad(NamedTuple):
    """Loads as a layout holds them.

    Attributes:
        free: Vectors of the layout, with the Dirichlet data moved into them.
        walls: Those data, at the owned Dirichlet dofs.
    """

    free: Block
    walls: Block


class Arrival:
    """The rows that have come to this rank, before its dofs are put in order. Collective.

    Attributes:
        starts: The first global dof of each rank, and then the number of dofs.
        numbering: The dofs that have come, by their global numbers.
        groups: The group of each, 0 to 2.
    """

    def __init__(self, comm: Communicator, is_dirichlet: Flags, rows: Rows, route: Route) -> None:
        self.comm = comm
        self.route = route
        self.walls = np.flatnonzero(is_dirichlet)
        self.starts = offsets(comm.mpi.allgather(len(is_dirichlet)))
        self.shipment = ship(comm, rows, int(self.starts[comm.rank]), *route)
        self.numbering = self.shipment.numbering(self.starts[-1])
        self.exchange = Exchange(comm, self.starts, self.numbering.dofs)
        flags = self.exchange.from_owners(is_dirichlet[:, None].astype(float))
        self.groups = np.where(flags[:, 0], 2, 1)
        self.groups[self.numbering[self.shipment.dofs]] = 0


class Layout:
    """One rank's rows, and the moves between its vectors and owned ones. All is collective.

    Args:
        arrival: The rows. It is used up.
        order: Its dofs in their final order, which keeps the groups in turn.
        is_primary: For each dof in that order: if it is a row, whether this rank answers for it.

    Attributes:
        matrix: The rows, as a square matrix with empty rows for the other dofs.
        halo: Sums vectors over the ranks.
        row_count, free_count, dof_count: Where the three groups end.
        walls: The owned Dirichlet dofs.
        fields: The species of each dof, which a subclass sets. It may be empty if there is one.
    """

    fields: Ints

    def __init__(self, arrival: Arrival, order: Ints, is_primary: Flags | bool) -> None:
        self.comm = comm = arrival.comm
        self.starts = arrival.starts
        self.numbering = arrival.numbering
        self.numbering.reorder(order)
        self.dof_count = len(order)
        self.row_count = len(arrival.shipment.dofs)
        self.free_count = int(np.count_nonzero(arrival.groups < 2))
        self._route = arrival.route
        self.walls = arrival.walls
        self._exchange = Exchange(comm, self.starts, self.numbering.dofs)

        rows = arrival.shipment.renumbered(self.numbering, self.numbering[arrival.shipment.dofs])
        if comm.any(len(rows.columns) >= 2**31):
            raise MemoryError("A rank would hold over 2^31 matrix entries. Use more ranks.")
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
        shipment = ship(self.comm, rows, int(self.starts[self.comm.rank]), *self._route, only)
        places = self.numbering[shipment.dofs]
        local = shipment.renumbered(self.numbering)
        changed = np.zeros(self.dof_count, dtype=np.bool_)
        overwrite(matrix.indptr, matrix.indices, matrix.data, places, *local, changed)
        return changed

    def row_sizes(self) -> Reals:
        """Return the sum of the magnitudes in the row of each free dof, and 0 at the others."""
        matrix = self.matrix
        sizes = row_sizes(matrix.indptr, matrix.data, np.arange(self.dof_count, dtype=np.int32))
        return self.halo.spread_primary(sizes[:, None])[:, 0]

    def product(self, owned: Block) -> Block:
        """Return the owned loads of which some owned vectors are the solutions."""
        matrix = self.matrix
        u = self.from_owners(owned)
        image = np.zeros(u.shape)
        subtract_product(matrix.indptr, matrix.indices, matrix.data, image, u, image)
        return self.to_owners(np.negative(image, out=image), owned[self.walls])

    def distribute(self, rows: Rows) -> csr_array:
        """Return our rows of another matrix, whose pattern lies within that of the first."""
        pattern = self.matrix
        matrix = csr_array((np.zeros(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape)
        self.update(matrix, rows)
        return matrix

    def fill(self, matrix: PETSc.Mat, places: Longs) -> None:
        """Copy the rows into a matrix, and the identity's at the Dirichlet dofs.

        `places` has each owned dof's row among those that this rank has in that matrix.
        """
        free = self.matrix[self.halo.primary][:, : self.free_count].tocoo()
        owned = self.starts[self.comm.rank] + places
        numbers = self.from_owners(owned[:, None].astype(float))[:, 0].astype(np.int32)
        walls = owned[self.walls]
        rows = np.append(numbers[self.halo.primary[free.row]], walls)
        columns = np.append(numbers[free.col], walls)
        matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        matrix.setValuesCOO(np.append(free.data, np.ones(len(walls))))

    def from_owners(self, owned: Block) -> Block:
        """Return the vector of the layout that has the given values at the owned dofs."""
        return self._exchange.from_owners(owned)

    def to_owners(self, vector: Block, walls: Block | float = 0.0) -> Block:
        """Return a vector of the layout at the owned dofs, with `walls` at the Dirichlet dofs."""
        if self.comm.size == 1:
            owned = take(vector if len(vector) else np.zeros((1, vector.shape[1])), self._places)
        else:
            owned = self._exchange.add_up(self.without_copies(vector))
        owned[self.walls] = walls
        return owned

    @functools.cached_property
    def _places(self) -> Longs:
        """On one rank: the row of each free dof."""
        places = np.zeros(self.starts[1], np.int64)
        places[self.numbering.dofs[: self.row_count]] = np.arange(self.row_count)
        return places

    def without_copies(self, vector: Block) -> Block:
        """Return the vector in which each free dof is non-zero on one rank only."""
        return add_at(self.dof_count, self.halo.primary, take(vector, self.halo.primary))

    def load(self, owned: Block, matrix: csr_array | None = None) -> LiftedLoad:
        """Return owned loads, whose entries at the Dirichlet dofs are the data, in the layout."""
        free = self.from_owners(owned)
        if free[self.free_count :].any():
            free -= (self.matrix if matrix is None else matrix) @ self.dirichlet_part(free)
        return LiftedLoad(free, owned[self.walls])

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
