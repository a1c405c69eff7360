"""Forms that notice when their constants, their functions or their mesh have changed."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..linalg.arrays import Flags, touching
from ..linalg.versions import new_version
from .block_form import blocks_of
from .controls import Datum
from .dolfinx_internals import Compiled, cpp_object, functions_of
from .stacked import AnySystem


class Input:
    """An array that the user may change, and a copy of it as of its version.

    Attributes:
        read: Returns the array.
        differs: The values that had changed at the last new version.
        earlier: The version before that.
    """

    def __init__(self, read: Callable[[], np.ndarray]) -> None:
        self.read = read
        self._copy = bytearray(read().ravel().data)  # bytes compare fast, and a NaN equals itself
        self.differs: Flags = np.zeros(0, dtype=np.bool_)
        self.version = new_version()
        self.earlier = self.version

    @property
    def known(self) -> np.ndarray:
        """The flat copy."""
        return np.frombuffer(self._copy, self.read().dtype)

    def has_changed(self) -> bool:
        """Return whether the array differs from the copy on this rank."""
        return self._copy != self.read().ravel().data

    def renew(self) -> None:
        """Copy the array, under a new version."""
        values = self.read().ravel()
        self.differs = values != self.known
        self.earlier = self.version
        self.version = new_version()
        self.known[:] = values


class Tracker:
    """Watches the data of one problem's forms. Versions change only in `poll`, and on all ranks.

    Forms often share a large function, which is then compared only once for all of them.

    Attributes:
        before_change: It is called with each input that is about to get a new version.
    """

    def __init__(self, fine: AnySystem) -> None:
        self.fine = fine
        self.before_change: Callable[[Input], object] = lambda _: None
        self._constants: dict[Any, Input] = {}
        self._functions: dict[Any, Input] = {}
        self._geometry: dict[Any, Input] = {"dirichlet": Input(lambda: fine.dirichlet.flags)}

    def track(self, form: Any) -> TrackedForm:
        """Follow a form or a `BlockForm`, after compiling it if need be. Collective."""
        compiled = self.fine.compiler.form(form)
        constants: dict[Any, Input] = {}
        functions = {}
        for block in blocks_of(compiled).values():
            constants |= self._constants_of(block)
            for each in functions_of(block):
                if each not in self._functions:
                    self._functions[each] = Input(partial(attrgetter("x.array"), each))
                functions[each] = self._functions[each]
            for each in (block.mesh, block.function_spaces[0].mesh):
                if each not in self._geometry:
                    self._geometry[each] = Input(partial(attrgetter("geometry.x"), each))
        return TrackedForm(self, compiled, constants, functions)

    def _constants_of(self, form: Compiled) -> dict[Any, Input]:
        """Follow a form's constants. If the user has compiled it, they count as one."""
        source = form.source
        if isinstance(source, fem.Form):
            own = Input(partial(fem.pack_constants, source))
            return {source: self._constants.setdefault(source, own)}
        constants = source.constants() if isinstance(source, ufl.Form) else []
        return {each: self.watch(each) for each in constants}

    def watch(self, constant: fem.Constant) -> Input:
        """Follow a constant."""
        if constant not in self._constants:
            self._constants[constant] = Input(partial(attrgetter("value"), constant))
        return self._constants[constant]

    @property
    def inputs(self) -> dict[Any, Input]:
        """All constants and functions that are followed. The latter are C++ objects."""
        return self._constants | self._functions

    def poll(self, functions: bool = True) -> None:
        """Renew the versions of the constants that have changed, and if asked of the functions."""
        self._poll([*self._constants.values(), *(self._functions.values() if functions else ())])

    def geometry_version(self) -> int:
        """Poll the meshes' nodes and the set of Dirichlet dofs, and return their version."""
        self._poll(list(self._geometry.values()))
        return max(each.version for each in self._geometry.values())

    def _poll(self, inputs: list[Input]) -> None:
        changed = self.fine.comm.max([int(each.has_changed()) for each in inputs])
        for each in itertools.compress(inputs, changed.tolist()):
            self.before_change(each)
            each.renew()


class TrackedForm:
    """A compiled form, with a version for the values in it. `Tracker.track` makes one."""

    def __init__(
        self,
        tracker: Tracker,
        compiled: Any,
        constants: dict[Any, Input],
        functions: dict[Any, Input],
    ) -> None:
        self.compiled = compiled
        self._space = tracker.fine.members[0].space
        self._constants = constants
        self._functions = functions
        self._first_version = new_version()

    @property
    def inputs(self) -> list[Input]:
        """The values of its constants and functions."""
        return [*self._constants.values(), *self._functions.values()]

    @property
    def version(self) -> int:
        """Grows whenever the tracker has seen one of the form's values change, on any rank."""
        return self.version_without(())

    def version_without(self, data: Collection[Datum]) -> int:
        """Return the version of all values but those of some constants and functions."""
        ignored = {*data, *map(cpp_object, data)}
        inputs = itertools.chain(self._constants.items(), self._functions.items())
        versions = (values.version for each, values in inputs if each not in ignored)
        return max(self._first_version, max(versions, default=0))

    def changed_data(self, since: int) -> tuple[Datum, ...]:
        """Return the constants and the functions that have changed since a version."""
        constants = (each for each, values in self._constants.items() if values.version > since)
        changed = {each for each, values in self._functions.items() if values.version > since}
        functions = self.compiled.source.coefficients() if changed else ()
        return *constants, *(each for each in functions if cpp_object(each) in changed)

    def changed_cells(self, since: int) -> Flags:
        """Flag this rank's cells, ghosts too, where a value may have changed since a version.

        The form must be a single one.
        """
        domain = cpp_object(self._space.mesh)
        is_everywhere = any(each.version > since for each in self._constants.values())
        cells = np.full(len(self._space.dofmap.list), is_everywhere)
        for function, values in self._functions.items():
            space = function.function_space
            if values.version <= since:
                continue
            if values.earlier > since or space.mesh is not domain:
                return np.ones_like(cells)
            dofs = values.differs.reshape(-1, space.dofmap.bs).any(axis=1)
            cells |= touching(space.dofmap.map(), dofs)
        return cells
