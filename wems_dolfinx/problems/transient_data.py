"""Reads the data of each time step from the user's forms, assembling only what has changed."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl

from ..errors import NotFiniteError
from ..fem.dofs import describe_dofs
from ..fem.loads import Load, separated_loads
from ..fem.points import point_weights
from ..fem.tracking import Tracker
from ..linalg.arrays import Reals
from ..linalg.versions import new_version
from ..multiscale.coarse_grid import bounding_box
from ..stepping.data import Data, Outputs
from ..stepping.pencil import Pencil


class StepInput(NamedTuple):
    """The data of a step.

    Attributes:
        assembled: Whether something had to be assembled for them.
        unsteady: Whether a load has changed by more than its scalar factor.
    """

    data: Data
    assembled: bool
    unsteady: bool


def _species_outputs(pencil: Pencil) -> list[Reals]:
    """Return an extra output for each of several species, which keeps its error within `tol`.

    An output keeps the whole error below `tol` times its range over its sensitivity. That quotient
    is at most twice the variation of the species. The output's weight function has no symmetry, so
    that the quotient is seldom much smaller.
    """
    fine = pencil.fine
    if fine.species.count == 1:
        return []
    dofs = describe_dofs(fine)
    low, high = bounding_box(fine.comm, dofs.points)
    slopes = np.sqrt([2.0, 3.0, 5.0][: len(low)])
    weights = pencil.volumes * np.exp((dofs.points - low) / (high - low) @ slopes)
    return [weights * pencil.free * (dofs.species == j) for j in range(fine.species.count)]


class DataReader:
    """Keeps the matrices and the vectors up to date with the forms. All methods are collective.

    Attributes:
        outputs: The outputs as of the last `read`. The user's come first, then the
            `_species_outputs`.
        output_count: How many of them are the user's.
    """

    def __init__(
        self, pencil: Pencil, L: ufl.Form, outputs: Sequence[Any], tracker: Tracker
    ) -> None:
        self._pencil = pencil
        self._tracker = tracker
        self._fine = fine = pencil.fine
        terms = separated_loads(L, tracker)
        self._factors = [factor for factor, _ in terms]
        self._loads = [load for _, load in terms]
        rows: list[Reals] = []
        self._output_forms: dict[int, Load] = {}
        for output in outputs:
            if isinstance(output, ufl.BaseForm):
                self._output_forms[len(rows)] = Load(output, tracker)
                rows.append(np.zeros(fine.owned_count))
            else:
                rows.extend(point_weights(fine, output))
        self.output_count = len(rows)
        rows += _species_outputs(pencil)
        self.outputs = Outputs.of(np.reshape(rows, (len(rows), fine.owned_count)), pencil)
        self._dirichlet = fine.dirichlet_values()
        self._geometry_version = tracker.geometry_version()
        self._read_version = new_version()
        self._assembled: dict[Load, int] = {}  # the version of each one's last assembly
        with contextlib.suppress(NotFiniteError):  # `update` may yet have to set their functions
            self._assemble(list(self._output_forms.values()))

    def require_same_mesh(self) -> None:
        """Raise if the mesh's nodes have moved."""
        if self._tracker.geometry_version() != self._geometry_version:
            raise RuntimeError("The mesh has moved. Create a new `TransientProblem` on it.")

    def read(self, functions: bool) -> StepInput:
        """Return the current data. The forms' functions are looked at only if `functions`."""
        fine = self._fine
        factors = np.array([factor() for factor in self._factors])
        same_dirichlet = np.array_equal(fine.dirichlet.values(), self._dirichlet)
        flags = not np.isfinite(factors).all(), not same_dirichlet or fine.dirichlet.replaced()
        undefined, new_dirichlet = fine.comm.max(np.array(flags, np.int8))
        if undefined:
            fine.require_finite(factors, "The load", "the constants in `L`")
        if new_dirichlet:
            self._dirichlet = self._read_dirichlet()

        self._tracker.poll(functions)
        used = [load for load, factor in zip(self._loads, factors, strict=True) if factor]
        unsteady = any(load.form.version > self._read_version for load in used)
        needed = [*used, *self._output_forms.values()]
        missing = [load for load in needed if self._assembled.get(load) != load.form.version]
        assembled = bool(missing) or not self._pencil.is_current
        if assembled:
            self.require_same_mesh()
        operator = self._pencil.latest()
        self._assemble(missing)
        loads = [load.vector() if load in used else None for load in self._loads]
        self._read_version = new_version()
        data = Data(operator, factors, loads, self._dirichlet, self.outputs)
        return StepInput(data, assembled, unsteady)

    def _read_dirichlet(self) -> Reals:
        dirichlet = self._fine.dirichlet
        with self._fine.comm.collective_errors():
            if dirichlet.replaced() and not np.array_equal(dirichlet.listed(), dirichlet.flags):
                raise RuntimeError(
                    "The conditions in `bcs` are now on other dofs. Create a new "
                    "`TransientProblem` for them, and start it from `solution()`."
                )
        return self._fine.dirichlet_values()

    def _assemble(self, forms: list[Load]) -> None:
        vectors = {load: load.vector() for load in forms}
        if new := [j for j, load in self._output_forms.items() if load in vectors]:
            rows = self.outputs.rows.copy()
            rows[new] = [vectors[self._output_forms[j]] for j in new]
            if self._fine.comm.any(not np.array_equal(rows, self.outputs.rows)):
                self.outputs = Outputs.of(rows, self._pencil)
        self._assembled |= {load: load.form.version for load in forms}
