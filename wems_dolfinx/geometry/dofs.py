"""All that the solver knows of a function space."""

from __future__ import annotations

from typing import NamedTuple

from ..kernels.arrays import Block, Flags, Ints
from ..parallel.communicator import Communicator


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
