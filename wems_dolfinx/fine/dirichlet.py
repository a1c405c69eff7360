"""The user's Dirichlet conditions, as they are now."""

from __future__ import annotations

import operator
from typing import Any

import numpy as np
from dolfinx import fem

from ..kernels.arrays import Block, Flags, Reals


class Dirichlet:
    """Follows a list of conditions, which the user may change in place. Nothing is collective.

    Attributes:
        bcs: The list. As in `LinearProblem`, it is the user's own if that was a list.
        flags: Which owned dofs had Dirichlet data at the last `read`.
    """

    def __init__(self, space: fem.FunctionSpace, bcs: Any) -> None:
        self._space = space
        index_map = space.dofmap.index_map
        self._owned_count = index_map.size_local
        self._scratch = np.zeros(index_map.size_local + index_map.num_ghosts)
        self.flags: Flags = np.zeros(self._owned_count, dtype=np.bool_)
        self.bcs: list[fem.DirichletBC] = []
        self._known: list[fem.DirichletBC] = []  # the conditions at the last `read`
        self._dofs = np.flatnonzero(self.flags)
        self.assign(bcs)
        self.read()

    def assign(self, bcs: Any) -> None:
        """Follow another list, from the next `read` on."""
        if not isinstance(bcs, list):
            bcs = [] if bcs is None else list(bcs) if np.iterable(bcs) else [bcs]
        self._check(bcs)
        self.bcs = bcs

    def _check(self, bcs: list[Any]) -> None:
        for bc in bcs:
            if not isinstance(bc, fem.DirichletBC):
                kind = type(bc).__name__
                raise TypeError(f"`bcs` must hold fem.DirichletBC objects, not a {kind}.")
            if not self._space._cpp_object.contains(bc._cpp_object.function_space):
                raise ValueError(
                    "A condition in `bcs` is on another function space or mesh than the forms, so "
                    "it would have no effect. Build it on the space of the test function."
                )

    def replaced(self) -> bool:
        """Return whether the list has other conditions than at the last `read`."""
        return len(self.bcs) != len(self._known) or any(map(operator.is_not, self.bcs, self._known))

    def listed(self) -> Flags:
        """Flag the owned dofs of the conditions that are in the list now."""
        self._check(self.bcs)
        flags = np.zeros(len(self._scratch), dtype=np.bool_)
        for bc in self.bcs:
            flags[bc.dof_indices()[0]] = True  # its count of the owned ones needs sorted dofs
        return flags[: self._owned_count]

    def read(self) -> None:
        """Take in the current list. If its dofs are the same, `flags` stays the same array."""
        if not np.array_equal(flags := self.listed(), self.flags):
            self.flags = flags
        self._known = list(self.bcs)
        self._dofs = np.flatnonzero(self.flags)

    def values(self) -> Reals:
        """Return the current data at the flagged dofs."""
        for bc in self._known:
            bc.set(self._scratch)
        return self._scratch[self._dofs]

    def imposed(self, vector: Block, values: Reals) -> Block:
        """Give an owned vector these values at the flagged dofs, in place."""
        vector[self._dofs, 0] = values
        return vector
