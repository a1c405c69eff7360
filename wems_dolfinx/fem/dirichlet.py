"""The user's Dirichlet conditions, as they are now."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from ..linalg.arrays import Block, Flags, Longs, Reals, offsets
from .blocks import UserSpace
from .controls import Datum, Sums, among, values_of
from .dolfinx_internals import applies_to
from .species import Selection, Species


class Dirichlet:
    """Follows a list of conditions, which the user may change in place. Nothing is collective.

    Args:
        parts: The user's spaces, on which the conditions are.
        kept: The owned dofs that are no slaves.
        bcs: The conditions.

    Attributes:
        bcs: The list. As in `LinearProblem`, it is the user's own if that was a list.
        known: The conditions at the last `read`.
        flags: Which kept dofs had Dirichlet data at the last `read`.
    """

    def __init__(self, parts: Sequence[UserSpace], kept: Selection, bcs: Any) -> None:
        self._parts = parts
        self._kept = kept
        # The scratch has the local dofs of the user's spaces, one space after another.
        self._ranges = [Species(part.space).dofs for part in parts]
        self._starts = offsets([each.size_local + len(each.ghosts) for each in self._ranges])
        self._scratch = np.zeros(self._starts[-1])
        self.flags: Flags = np.zeros(sum(each.size_local for each in self._ranges), np.bool_)[kept]
        self.bcs: list[fem.DirichletBC] = []
        self.known: list[fem.DirichletBC] = []
        self._dofs = self._sources = np.flatnonzero(self.flags)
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
            if not self._shares(bc, self._scratch):
                raise ValueError(
                    "A condition in `bcs` is on another function space or mesh than the forms, so "
                    "it would have no effect. Build it on the space of the test function."
                )

    def _shares(self, bc: fem.DirichletBC, array: np.ndarray) -> list[np.ndarray]:
        """Return the views of an array like the scratch to which a condition applies."""
        return [
            array[self._starts[j] : self._starts[j + 1]]
            for j, part in enumerate(self._parts)
            if applies_to(bc, part.space)
        ]

    def _at_owned(self, array: np.ndarray) -> np.ndarray:
        """Return an array like the scratch at the owned dofs, slaves too."""
        owned = np.empty(sum(each.size_local for each in self._ranges), array.dtype)
        for part, first, dofs in zip(self._parts, self._starts, self._ranges, strict=False):
            owned[part.dofs] = array[first : first + dofs.size_local]
        return owned

    def replaced(self) -> bool:
        """Return whether the list has other conditions than at the last `read`."""
        return len(self.bcs) != len(self.known) or any(map(operator.is_not, self.bcs, self.known))

    def listed(self) -> Flags:
        """Flag the kept dofs of the conditions that are in the list now."""
        self._check(self.bcs)
        flags = np.zeros(len(self._scratch), dtype=np.bool_)
        for bc in self.bcs:
            for share in self._shares(bc, flags):
                share[bc.dof_indices()[0]] = True  # its count of the owned ones needs sorted dofs
        flags = self._at_owned(flags)
        if np.count_nonzero(flags[self._kept]) < np.count_nonzero(flags):
            raise ValueError(
                "A slave of `mpc` has a Dirichlet condition. Pass the conditions to the call that "
                "creates the constraint, which then leaves their dofs out."
            )
        return flags[self._kept]

    def read(self) -> None:
        """Take in the current list. If its dofs are the same, `flags` stays the same array."""
        if not np.array_equal(flags := self.listed(), self.flags):
            self.flags = flags
            self._dofs = np.flatnonzero(flags)
            self._sources = self._in_scratch(self._dofs)
        self.known = list(self.bcs)

    def _in_scratch(self, dofs: Longs) -> Longs:
        return self._at_owned(np.arange(len(self._scratch), dtype=np.int32))[self._kept][dofs]

    def values(self) -> Reals:
        """Return the current data at the flagged dofs."""
        for bc in self.known:
            for share in self._shares(bc, self._scratch):
                bc.set(share)
        return self._scratch[self._sources]

    def sources(self, datum: Datum) -> tuple[Longs, Longs]:
        """Return which of the `values` come from a constant or a function, and from where in it.

        DOLFINx does not tell that, so the datum gets other values for a moment.
        """
        own = values_of(datum)
        kept = own.copy()
        try:
            own[:] = 0.0
            zeros = self.values()
            own[:] = np.arange(1, len(own) + 1)
            numbers = self.values()
        finally:
            own[:] = kept
        places = np.flatnonzero(numbers != zeros)
        return places, numbers[places].astype(np.int64) - 1

    def pull_back(self, slopes: Reals, controls: list[Datum], sums: Sums) -> None:
        """Turn the derivatives by the data, given in an owned vector, into those by controls."""
        for control in among(controls, [bc.g for bc in self.known]):
            places, sources = self.sources(control)
            np.add.at(sums[control], sources, slopes[self._dofs[places]])

    def imposed(self, vector: Block, values: Reals | float) -> Block:
        """Give an owned vector these values at the flagged dofs, in place."""
        vector[self._dofs, 0] = values
        return vector
