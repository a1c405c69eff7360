"""Notices when the values inside a form have changed, and where, or its mesh has moved."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from dolfinx import fem, mesh

from ..kernels.arrays import ConstReals, Flags
from ..kernels.jit import kernel


class Watch:
    """Remembers the values of some compiled forms' constants, and digests of their functions."""

    def __init__(self, forms: Sequence[fem.Form]) -> None:
        self._forms = forms
        functions = (f for form in forms for f in form._cpp_object.coefficients)
        self._functions = list({id(function): function for function in functions}.values())
        self.remember()

    def _constants(self) -> bytes:
        return b"".join(fem.pack_constants(form).tobytes() for form in self._forms)

    def _digests(self) -> list[int]:
        return [digest(function.x.array) for function in self._functions]

    def remember(self) -> None:
        """Take the current values as the known ones."""
        self._known_constants, self._known_digests = self._constants(), self._digests()

    def changed(self, functions: bool) -> bool:
        """Return whether a constant differs, or if asked a function, on this rank."""
        if self._constants() != self._known_constants:
            return True
        return functions and self._digests() != self._known_digests


class CellWatch(Watch):
    """Keeps copies of the functions too, and so can tell where they have changed."""

    def remember(self) -> None:
        """Take the current values as the known ones."""
        super().remember()
        self._known = [function.x.array.copy() for function in self._functions]

    def changed_cells(self, domain: mesh.Mesh) -> Flags | None:
        """Flag this rank's cells, ghosts too, where a value differs. Return None if none does."""
        index_map = domain.topology.index_map(domain.topology.dim)
        count, cells = index_map.size_local + index_map.num_ghosts, None
        if self._constants() != self._known_constants:
            return np.ones(count, dtype=np.bool_)
        for function, known in zip(self._functions, self._known, strict=True):
            differs = function.x.array != known
            if not differs.any():
                continue
            space = function.function_space
            if space.mesh is not domain._cpp_object:
                return np.ones(count, dtype=np.bool_)
            dofs = differs.reshape(-1, space.dofmap.bs).any(axis=1)
            cells = touching(space.dofmap.map(), dofs) | (False if cells is None else cells)
        return cells


class MeshWatch:
    """Remembers the nodes of the meshes on which some compiled forms live."""

    def __init__(self, forms: Sequence[fem.Form]) -> None:
        meshes = (each for form in forms for each in (form.mesh, form.function_spaces[0].mesh))
        self._meshes = list({id(each): each for each in meshes}.values())
        self._known = self._digests()

    def _digests(self) -> list[int]:
        return [digest(each.geometry.x.ravel()) for each in self._meshes]

    def moved(self) -> bool:
        """Return whether a node has moved on this rank."""
        return self._digests() != self._known


@kernel
def digest(values: ConstReals) -> int:
    """Return a hash of 64 bits. It is faster than a comparison with a copy, and needs none."""
    bits, total, place = values.view(np.uint64), np.uint64(0), np.uint64(0)
    for j in range(len(bits)):
        place += np.uint64(0x9E3779B97F4A7C15)
        mixed = bits[j] + place  # each step is one to one, so no change of one value is missed
        mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
        mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0x94D049BB133111EB)
        total += mixed ^ (mixed >> np.uint64(32))
    return int(total)


def touching(dofmap: np.ndarray, flags: Flags) -> Flags:
    """Flag the rows of a table of indices that hold a flagged index."""
    result = np.zeros(len(dofmap), dtype=np.bool_)
    for column in dofmap.T:
        result |= flags[column]
    return result
