"""Version numbers, and the one way to keep what is derived from something that changes."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable

_versions = itertools.count(1)


def new_version() -> int:
    """Return a number that is larger than all earlier ones of this process.

    The numbers differ between ranks. But if all ranks renew a version together, then a comparison
    of two such versions has the same result on each.
    """
    return next(_versions)


class Same:
    """A version that consists of some objects. UFL's own `==` would not tell if they are others."""

    def __init__(self, *objects: object) -> None:
        self._objects = objects

    def __eq__(self, other: object) -> bool:
        """Return whether the other has the very same objects."""
        return isinstance(other, Same) and self._ids() == other._ids()

    def __hash__(self) -> int:
        """Return a hash of their identities."""
        return hash(self._ids())

    def _ids(self) -> tuple[int, ...]:
        return tuple(map(id, self._objects))


class Cache[T]:
    """One value, which is kept for as long as it is asked for under the same version."""

    def __init__(self) -> None:
        self._entry: tuple[Hashable, T] | None = None

    def get(self, version: Hashable, compute: Callable[[], T]) -> T:
        """Return the value for this version. If `compute` fails, nothing is kept."""
        if self._entry is None or self._entry[0] != version:
            self._entry = None  # the old value makes room for the new one
            self._entry = version, compute()
        return self._entry[1]
