"""Reads the data of each time step from the user's forms, assembling only what has changed."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..fine import validation
from ..fine.compiler import Compiler
from ..fine.points import point_weights
from ..fine.separation import separate
from ..fine.watch import MeshWatch, Watch
from ..kernels.arrays import Reals
from ..stepping.data import Data, Outputs
from ..stepping.pencil import Pencil
from ..support.timing import stage


class _Term:
    """A linear form, and the vector of its last assembly unless that is out of date."""

    def __init__(self, form: fem.Form) -> None:
        self.form, self.watch = form, Watch([form])
        self.vector: Reals | None = None


class DataReader:
    """Keeps the pencil and the vectors up to the forms. All methods are collective.

    Attributes:
        outputs: As of the last `read`.
        unsteady: Whether the last `read` found a load changed by more than its factor.
        assembled: Whether it had to assemble anything.
    """

    def __init__(
        self, pencil: Pencil, L: ufl.Form, outputs: Sequence[Any], compiler: Compiler
    ) -> None:
        self._pencil, self._fine, self._comm = pencil, pencil.fine, pencil.comm
        self._separated = separate(L, self._fine, compiler)
        self._loads = [_Term(term.form) for term in self._separated]
        rows = np.zeros((len(outputs), self._fine.owned_count))
        self._output_terms: dict[int, _Term] = {}
        for j, output in enumerate(outputs):
            if isinstance(output, ufl.BaseForm):
                validation.check_form("outputs", output, 1, self._fine.space, compiler.entity_maps)
                self._output_terms[j] = _Term(compiler.form(output))
            else:
                rows[j] = point_weights(self._fine, output)[:, 0]
        self.outputs = Outputs.of(rows, pencil)
        self._dirichlet = self._fine.dirichlet_values()
        self._terms = [*self._loads, *self._output_terms.values()]
        self._forms = [*pencil.forms, *(term.form for term in self._terms)]
        self._mesh_watch = MeshWatch(self._forms)
        # Forms often share a large function. One look at it usually settles that none has changed.
        self._watch: Watch | None = None
        self._changes_in_a_row = 0
        self.unsteady = self.assembled = False
        with contextlib.suppress(ValueError):  # `update` may yet have to set their functions
            self._assemble(list(self._output_terms.values()))

    def require_same_mesh(self) -> None:
        """Raise if the mesh's nodes have moved."""
        if self._comm.any(self._mesh_watch.moved()):
            raise RuntimeError("The mesh has moved. Create a new `TransientProblem` on it.")

    def read(self, functions: bool) -> Data:
        """Return the current data. The forms' functions are looked at only if `functions`."""
        fine, terms = self._fine, self._terms
        factors = np.array([term.renew() for term in self._separated])
        same_wall = np.array_equal(fine.dirichlet.values(), self._dirichlet)
        # In the usual step nothing but the factors has changed, and one reduction tells so.
        flags = [not np.isfinite(factors).all(), not same_wall or fine.dirichlet.replaced()]
        flags += self._changes(functions)
        undefined, new_wall, mass, rest, *changed = self._comm.max(
            np.array(flags, np.int8)
        ).tolist()
        if undefined:
            fine.require_finite(factors, "The load", "the constants in `L`")
        if new_wall:
            self._dirichlet = self._read_walls()
        for term, flag in zip(terms, changed, strict=True):
            if flag:
                term.vector = None
                term.watch.remember()
        used = [term for term, factor in zip(self._loads, factors, strict=True) if factor]
        missing = [each for each in (*used, *self._output_terms.values()) if each.vector is None]
        self.unsteady = any(
            flag and term in used for term, flag in zip(terms, changed, strict=True)
        )
        self.assembled = bool(mass or rest or missing)
        if self.assembled:
            self.require_same_mesh()
        self._changes_in_a_row = count = self._changes_in_a_row + 1 if mass or rest else 0
        if count:  # a check costs as much as an assembly, so it thins out: at 1, 2, 4, 8, ...
            self._pencil.assemble([mass, rest], check=count.bit_count() == 1)
        if missing:
            self._assemble(missing)
        loads = [term.vector if term in used else None for term in self._loads]
        return Data(self._pencil.latest, factors, loads, self._dirichlet, self.outputs)

    def _read_walls(self) -> Reals:
        dirichlet = self._fine.dirichlet
        with self._comm.collective_errors():
            if dirichlet.replaced() and not np.array_equal(dirichlet.listed(), dirichlet.flags):
                raise RuntimeError(
                    "The conditions in `bcs` are now on other dofs. Create a new "
                    "`TransientProblem` for them, and start it from `solution()`."
                )
        return self._fine.dirichlet_values()

    def _changes(self, functions: bool) -> list[bool]:
        """Return whether, on this rank, M, A and each linear form have changed."""
        if self._watch is not None and not self._watch.changed(functions):
            return [False] * (2 + len(self._terms))
        flags = self._pencil.changes(functions)
        flags += [term.watch.changed(functions) for term in self._terms]
        if any(flags):
            self._watch = None
        elif functions:
            self._watch = Watch(self._forms)
        return flags

    def _assemble(self, terms: list[_Term]) -> None:
        with stage(self._pencil.report, "assembly"):
            vectors = {term: self._fine.vector(term.form)[:, 0] for term in terms}
        if new := [j for j, term in self._output_terms.items() if term in vectors]:
            rows = self.outputs.rows.copy()
            rows[new] = [vectors[self._output_terms[j]] for j in new]
            if self._comm.any(not np.array_equal(rows, self.outputs.rows)):
                self.outputs = Outputs.of(rows, self._pencil)
        for term, vector in vectors.items():
            term.vector = vector
