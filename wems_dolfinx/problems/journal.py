"""Records what changes in the course of a run, so that its gradient can go back through it.

*Level* n is the time after n steps. The data of a level are those that were read for that time.
"""

from __future__ import annotations

import bisect
import contextlib
from array import array
from collections.abc import Collection, Hashable, Iterator
from typing import Any

import numpy as np

from ..fem.dolfinx_internals import storage_of
from ..fem.tracking import Input
from ..linalg.arrays import Reals

MOST_BYTES = 2**28  # on a rank; beyond that the record is dropped, so that memory stays bounded
_OVERHEAD = 150  # the bytes of an entry beside its values
DIRICHLET = "Dirichlet values"


class Journal:
    """The lengths of the steps, and the values that some data had before each of their changes.

    The data are the tracker's `Input`s, and `DIRICHLET`. Nothing here is collective.

    Args:
        first_level: The first level whose data count. That is 0 if a step takes both its ends.
        fixed: The inputs of the operator and the outputs. A change of one ends the record.

    Attributes:
        level: The level whose data are being read.
        lengths: The length of each step so far.
        is_whole: Whether all changes are on record.
        has_fixed_operator: Whether none of the `fixed` inputs has changed.
        replaced: The data of the Dirichlet conditions from before and after a replacement.
    """

    def __init__(self, first_level: int, fixed: Collection[Input]) -> None:
        self.level = self._first_level = first_level
        self.lengths = array("d")
        self.is_whole = True
        self.has_fixed_operator = True
        self.replaced: set[Any] = set()
        self._fixed = set(fixed)
        self._changes: dict[Hashable, tuple[list[int], list[Reals]]] = {}  # levels and old values
        self._size = 0

    @property
    def _is_open(self) -> bool:
        """Whether a change now would be one within the run, and would be recorded."""
        return self.level > self._first_level and self.is_whole

    def note_step(self, number: int, length: float) -> None:
        """Take note that a step begins, perhaps not for the first time."""
        if self.is_whole:
            del self.lengths[number - 1 :]
            self.lengths.append(length)
            self._count(self.lengths.itemsize)

    def note_change(self, key: Hashable, old: Reals) -> None:
        """Take note that a datum leaves these values."""
        if self.level > self._first_level and key in self._fixed:
            self.has_fixed_operator = False
            self._drop()
        if self._is_open:
            levels, values = self._changes.setdefault(key, ([], []))
            if not levels or levels[-1] < self.level:
                levels.append(self.level)
                values.append(old.copy())
                self._count(old.nbytes + _OVERHEAD)

    def note_conditions(self, bcs: Collection[Any]) -> None:
        """Take note of the Dirichlet conditions from before and after a change of their list."""
        for datum in (bc.g for bc in bcs):
            if self._is_open and datum not in self.replaced:
                self.replaced.add(datum)
                self._count(storage_of(datum).array.nbytes if hasattr(datum, "x") else _OVERHEAD)

    def _count(self, size: int) -> None:
        self._size += size
        if self._size > MOST_BYTES:
            self._drop()

    def _drop(self) -> None:
        self.is_whole = False
        self._changes.clear()
        self.replaced.clear()

    def has_changed(self, key: Hashable) -> bool:
        """Return whether a datum has changed within the run."""
        return key in self._changes

    def spans(self, keys: Collection[Hashable], last: int) -> list[range]:
        """Return the stretches of levels, up to the last, within which these data are the same."""
        changes = {level for key in keys for level in self._changes.get(key, [[]])[0]}
        bounds = [self._first_level, *sorted(each for each in changes if each <= last), last + 1]
        return list(map(range, bounds, bounds[1:]))

    def value_at(self, key: Hashable, level: int, present: Reals) -> Reals:
        """Return the values of a datum at a level, given its values at the last reading."""
        levels, values = self._changes.get(key, ([], []))
        place = bisect.bisect_right(levels, level)
        return values[place] if place < len(values) else present

    def course(self, datum: Input, last: int) -> np.ndarray:
        """Return the values of a constant, with a further axis for the levels 0 to `last`."""
        levels, values = self._changes.get(datum, ([], []))
        places = np.searchsorted(levels, np.arange(last + 1), "right")
        return np.array([*values, datum.known])[places].T.reshape(*datum.read().shape, last + 1)

    @contextlib.contextmanager
    def rewound(self, inputs: Collection[Input], level: int) -> Iterator[None]:
        """Give the user's constants and functions the values of a level, within the block."""
        kept = {each: each.read().copy() for each in inputs if self.has_changed(each)}
        try:
            for each in kept:
                each.read().flat = self.value_at(each, level, each.known)
            yield
        finally:
            for each, values in kept.items():
                each.read()[...] = values
