"""The layout in which each rank keeps the rows of its own free dofs."""

from __future__ import annotations

import numpy as np

from ..kernels.arrays import Flags, Ints, offsets
from ..kernels.incomplete import IncompleteFactors, incomplete_factors
from .communicator import Communicator
from .layout import Arrival, Layout
from .sparse_rows import Rows


class OwnRows(Layout):
    """The rows are in the reverse of DOLFINx's order. Construction is collective.

    DOLFINx numbers the dofs in fronts, as the Cuthill-McKee order does. Incomplete factors drop
    less in the reverse order, which with quadratic elements halves their iterations.

    Attributes:
        owned: The owned dof of each row.
    """

    def __init__(self, comm: Communicator, is_dirichlet: Flags, rows: Rows) -> None:
        free = np.flatnonzero(~is_dirichlet).astype(np.int32)
        bounds = len(free) * (np.arange(comm.size + 1) > comm.rank)
        arrival = Arrival(comm, is_dirichlet, rows, (bounds, free))
        order = np.argsort(-arrival.groups.astype(np.int8), kind="stable")[::-1]
        super().__init__(arrival, order.astype(np.int32), is_primary=True)
        self.owned: Ints = free[::-1].copy()

    def factors(self, relaxation: float = 0.0, shift: float = 0.0) -> IncompleteFactors:
        """Return the incomplete factors of this rank's block of the matrix. Collective."""
        matrix = self.matrix
        starts = matrix.indptr[: self.row_count + 1]
        with self.comm.collective_errors():
            rows = starts, matrix.indices, matrix.data
            return incomplete_factors(*rows, relaxation, shift, self.free_count)

    def owned_rows(self) -> Rows:
        """Return the matrix as it came, but with empty rows at the Dirichlet dofs."""
        rows = self.matrix[: self.row_count][::-1]
        lengths = np.zeros(self.starts[self.comm.rank + 1] - self.starts[self.comm.rank], np.int64)
        lengths[self.owned[::-1]] = np.diff(rows.indptr)
        return Rows(offsets(lengths), self.numbering.dofs[rows.indices], rows.data)
