"""The map from the mesh's global dof numbers to one rank's own."""

from __future__ import annotations

import numpy as np

from ..kernels.arrays import ConstInts, Flags, Ints
from ..kernels.jit import kernel

PAGE = 10  # `Numbering` stores 2^PAGE consecutive global dofs together


class Numbering:
    """The local numbers of a set of global dofs, in memory proportional to the set.

    Args:
        size: The number of global dofs.
        lists: Arrays of global dofs, which may repeat. `dofs` becomes their union.
    """

    def __init__(self, size: int, *lists: Ints) -> None:
        used = np.zeros((size >> PAGE) + 1, dtype=np.bool_)
        for dofs in lists:
            _mark_pages(dofs, used)
        self.pages: Ints = ((np.cumsum(used) - 1) << PAGE).astype(np.int32)
        self.local: Ints = np.full(used.sum() << PAGE, -1, dtype=np.int32)
        for dofs in lists:
            _mark_dofs(dofs, self.pages, self.local)
        self.dofs: Ints = self.local[self.local >= 0]
        _number(self.dofs, self.pages, self.local)

    def reorder(self, order: Ints) -> None:
        """Give local number j to the dof that now has `order[j]`."""
        self.dofs = self.dofs.take(order)
        _number(self.dofs, self.pages, self.local)

    def __getitem__(self, dofs: Ints) -> Ints:
        """Return the local numbers of global dofs of the set."""
        return self.local[self.pages[dofs >> PAGE] + (dofs & (2**PAGE - 1))]

    def find(self, dofs: np.ndarray) -> Ints:
        """Return the local numbers of any global dofs, with -1 for those outside the set."""
        if not len(self.dofs):
            return np.full(dofs.shape, -1, dtype=np.int32)
        local = self[dofs]  # an unused page reads as its predecessor
        return np.where(self.dofs[local] == dofs, local, -1)


@kernel
def _mark_pages(dofs: ConstInts, used: Flags) -> None:
    for dof in dofs:
        used[dof >> PAGE] = True


@kernel
def _mark_dofs(dofs: ConstInts, pages: Ints, local: Ints) -> None:
    for dof in dofs:
        local[pages[dof >> PAGE] + (dof & (2**PAGE - 1))] = dof


@kernel
def _number(dofs: Ints, pages: Ints, local: Ints) -> None:
    for j in range(len(dofs)):
        local[pages[dofs[j] >> PAGE] + (dofs[j] & (2**PAGE - 1))] = j
