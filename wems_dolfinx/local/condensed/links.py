"""The dofs that the cells' borders and the crosses have in common."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from ...kernels.arrays import Block, joined, offsets
from ...kernels.indexing import take
from .substructures import Substructures


class Links:
    """Ties two lists of rows: the borders of all cells, and the ordered dofs of all crosses.

    Attributes:
        cross_starts: Where each cross starts in its list.
        dofs: The overlap dof of each row of the crosses.
        in_borders, in_crosses: The two rows of each link.
    """

    def __init__(self, substructures: Substructures) -> None:
        cells = substructures.cells
        crosses = list(substructures.crosses.values())
        self.cross_starts = offsets([len(cross.dofs) for cross in crosses])
        self.dofs = joined([cross.ordered for cross in crosses], np.int32)
        number = {cell: j for j, cell in enumerate(cells)}
        around = [number[cell] for cross in crosses for cell in cross.cells]
        counts = joined([np.diff(cross.starts) for cross in crosses], np.int64)
        self.in_borders = np.repeat(substructures.border_starts[around], counts)
        self.in_borders += joined([cross.picks for cross in crosses], np.int64)
        places = zip(self.cross_starts, crosses, strict=False)
        self.in_crosses = joined(
            [start + np.argsort(c.symbolic.order)[c.members] for start, c in places], np.int32
        )
        entries = np.ones(len(self.in_borders)), (self.in_crosses, self.in_borders)
        self._inward = csr_array(entries, shape=(len(self.dofs), substructures.border_starts[-1]))

    def loads(self, load: Block, borders: Block) -> Block:
        """Return the loads of the crosses, given what the cells have passed to their borders."""
        return take(load, self.dofs) + self._inward @ borders
