"""Forms that notice when their constants, their functions or their mesh have changed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..linalg.arrays import Flags, Reals, touching
from ..linalg.versions import Cache, new_version
from ..monitoring import stage
from .compiler import Compiled
from .system import FineSystem


class _Input:
    """An array that the user may change, and a copy of it as of its version.

    Attributes:
        differs: The values that had changed at the last new version.
        earlier: The version before that.
    """

    def __init__(self, read: Callable[[], np.ndarray]) -> None:
        self._read = read
        self._copy = bytearray(read().ravel().data)  # bytes compare fast, and a NaN equals itself
        self.differs: Flags = np.zeros(0, dtype=np.bool_)
        self.version = new_version()
        self.earlier = self.version

    def has_changed(self) -> bool:
        return self._copy != self._read().ravel().data

    def renew(self) -> None:
        values = self._read().ravel()
        known = np.frombuffer(self._copy, values.dtype)
        self.differs = values != known
        self.earlier = self.version
        self.version = new_version()
        known[:] = values


class Tracker:
    """The inputs of the forms of one problem. Versions change only when it looks, on all ranks.

    Forms often share a large function, which is then compared once for all of them.
    """

    def __init__(self, fine: FineSystem) -> None:
        self.fine = fine
        self._constants: list[_Input] = []
        self._functions: dict[Any, _Input] = {}
        self._frame: dict[Any, _Input] = {"walls": _Input(lambda: fine.dirichlet.flags)}

    def track(self, form: ufl.Form | Compiled) -> TrackedForm:
        """Follow a form, after compiling it if need be. Collective."""
        compiled = form if isinstance(form, Compiled) else self.fine.compiler.form(form)
        self._constants.append(_Input(lambda: fem.pack_constants(compiled)))
        functions = compiled._cpp_object.coefficients
        for each in (each for each in functions if each not in self._functions):
            self._functions[each] = _Input(partial(attrgetter("x.array"), each))
        for each in (compiled.mesh, compiled.function_spaces[0].mesh):
            if each not in self._frame:
                self._frame[each] = _Input(partial(attrgetter("geometry.x"), each))
        inputs = {each: self._functions[each] for each in functions}
        return TrackedForm(self.fine, compiled, self._constants[-1], inputs)

    def look(self, functions: bool = True) -> None:
        """Renew the versions of the constants that have changed, and if asked of the functions."""
        self._look_at([*self._constants, *(self._functions.values() if functions else ())])

    def frame_version(self) -> int:
        """Look at the meshes' nodes and at which dofs are Dirichlet dofs. Return their version."""
        self._look_at(list(self._frame.values()))
        return max(each.version for each in self._frame.values())

    def _look_at(self, inputs: list[_Input]) -> None:
        changed = self.fine.comm.max(np.array([each.has_changed() for each in inputs], np.int8))
        for j in np.flatnonzero(changed):
            inputs[j].renew()


class TrackedForm:
    """A compiled form, with a version for the values in it. `Tracker.track` makes one."""

    def __init__(
        self, fine: FineSystem, compiled: Compiled, constants: _Input, functions: dict[Any, _Input]
    ) -> None:
        self.compiled = compiled
        self._fine = fine
        self._constants = constants
        self._functions = functions
        self._vector = Cache[Reals]()

    @property
    def version(self) -> int:
        """Grows whenever the tracker has seen one of the form's values change, on any rank."""
        return self.version_without(())

    def version_without(self, functions: Sequence[fem.Function]) -> int:
        """Return the version of all values but those of some functions."""
        ignored = {function._cpp_object for function in functions}
        others = (values for each, values in self._functions.items() if each not in ignored)
        return max(each.version for each in (self._constants, *others))

    def changed_functions(self, since: int) -> tuple[fem.Function, ...]:
        """Return the functions in which the tracker has seen a change since a version."""
        changed = {each for each, values in self._functions.items() if values.version > since}
        candidates = self.compiled.source.coefficients() if changed else ()
        return tuple(function for function in candidates if function._cpp_object in changed)

    def vector(self) -> Reals:
        """Return a linear form's owned vector: the same object until a change. Collective."""
        return self._vector.get(self.version, self._assemble)

    def _assemble(self) -> Reals:
        with stage("assembly"):
            return self._fine.vector(self.compiled)[:, 0]

    def changed_cells(self, since: int) -> Flags:
        """Flag this rank's cells, ghosts too, where a value may have changed since a version."""
        domain = self._fine.space.mesh._cpp_object
        cells = np.full(len(self._fine.space.dofmap.list), self._constants.version > since)
        for function, values in self._functions.items():
            space = function.function_space
            if values.version <= since:
                continue
            if values.earlier > since or space.mesh is not domain:
                return np.ones_like(cells)
            dofs = values.differs.reshape(-1, space.dofmap.bs).any(axis=1)
            cells |= touching(space.dofmap.map(), dofs)
        return cells
