"""Reads the data of each time step from the user's forms, assembling only what has changed."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl

from ..errors import NotFiniteError
from ..fem.block_form import BlockForm
from ..fem.dofs import describe_dofs
from ..fem.loads import AnyLoad, new_load, separated_loads
from ..fem.point_sources import PointSources
from ..fem.points import point_weights
from ..fem.tracking import Tracker
from ..linalg.arrays import Reals
from ..linalg.versions import new_version
from ..multiscale.coarse_grid import bounding_box
from ..stepping.data import Data, Outputs
from ..stepping.pencil import Operator, Pencil
from .journal import DIRICHLET, Journal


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
        output_forms: Those of the user's that are forms, by their columns.
        terms: The linear form, as a sum of factors times forms.
        points, point_loads: The point sources, and the vector for each of their strengths.
        dirichlet: The Dirichlet values as of the last `read`.
        journal: The record of the changes since the last `restart`.
    """

    def __init__(
        self,
        pencil: Pencil,
        L: Any,
        outputs: Sequence[Any],
        points: PointSources,
        tracker: Tracker,
    ) -> None:
        self._pencil = pencil
        self._tracker = tracker
        self._fine = fine = pencil.fine
        self.terms = terms = list(separated_loads(L, tracker))
        self.points = points
        self._factors = [factor for factor, _ in terms] + points.strengths
        self._loads = [load for _, load in terms]
        self.point_loads = list(points.rows().toarray())
        for constant in (each for factor in self._factors for each in factor.constants):
            tracker.watch(constant)
        rows: list[Reals] = []
        self.output_forms: dict[int, AnyLoad] = {}
        probes = [each for each in outputs if not isinstance(each, ufl.BaseForm | BlockForm)]
        at_probes = point_weights(fine, probes, "outputs")
        for output in outputs:
            if isinstance(output, ufl.BaseForm | BlockForm):
                self.output_forms[len(rows)] = new_load(output, tracker)
                rows.append(np.zeros(fine.owned_count))
            else:
                rows.extend(next(at_probes))
        self.output_count = len(rows)
        rows += _species_outputs(pencil)
        self.outputs = Outputs.of(np.reshape(rows, (len(rows), fine.owned_count)), pencil)
        self.dirichlet = fine.dirichlet_values()
        self._geometry_version = tracker.geometry_version()
        self._read_version = new_version()
        self._assembled: dict[AnyLoad, int] = {}  # the version of each one's last assembly
        self.journal = Journal(0, ())

    def refresh(self) -> Operator:
        """Take in the data before a run, so that they count as no change. Return its operator."""
        self.require_same_mesh()
        self._tracker.poll()
        operator = self._pencil.latest()
        self._read_version = new_version()
        with contextlib.suppress(NotFiniteError):  # `update` may yet have to set their functions
            self._assemble(list(self.output_forms.values()))
        return operator

    def restart(self, first_level: int) -> None:
        """Begin a new journal. Not collective."""
        forms = *self._pencil.tracked, *(load.form for load in self.output_forms.values())
        self.journal = journal = Journal(first_level, [i for form in forms for i in form.inputs])
        self._tracker.before_change = lambda each: journal.note_change(each, each.known)

    def require_same_mesh(self) -> None:
        """Raise if the mesh's nodes have moved."""
        if self._tracker.geometry_version() != self._geometry_version:
            raise RuntimeError("The mesh has moved. Create a new `TransientProblem` on it.")

    def read(self, functions: bool) -> StepInput:
        """Return the current data. The forms' functions are looked at only if `functions`."""
        fine = self._fine
        factors = np.array([factor() for factor in self._factors])
        same_dirichlet = np.array_equal(fine.dirichlet.values(), self.dirichlet)
        flags = not np.isfinite(factors).all(), not same_dirichlet or fine.dirichlet.replaced()
        undefined, new_dirichlet = fine.comm.max(np.array(flags, np.int8))
        if undefined:
            fine.require_finite(factors, "The load", "the constants in `L` and in `point_sources`")
        if new_dirichlet:
            self._read_dirichlet()

        self._tracker.poll(functions)
        used = [load for load, factor in zip(self._loads, factors, strict=False) if factor]
        unsteady = any(load.form.version > self._read_version for load in used)
        needed = [*used, *self.output_forms.values()]
        missing = [load for load in needed if self._assembled.get(load) != load.form.version]
        assembled = bool(missing) or not self._pencil.is_current
        if assembled:
            self.require_same_mesh()
        operator = self._pencil.latest()
        self._assemble(missing)
        loads = [load.vector() if load in used else None for load in self._loads]
        strengths = zip(self.point_loads, factors[len(loads) :], strict=True)
        loads += [vector if strength else None for vector, strength in strengths]
        self._read_version = new_version()
        data = Data(operator, factors, loads, self.dirichlet, self.outputs)
        return StepInput(data, assembled, unsteady)

    def _read_dirichlet(self) -> None:
        dirichlet = self._fine.dirichlet
        with self._fine.comm.collective_errors():
            if dirichlet.replaced() and not np.array_equal(dirichlet.listed(), dirichlet.flags):
                raise RuntimeError(
                    "The conditions in `bcs` are now on other dofs. Create a new "
                    "`TransientProblem` for them, and start it from `solution()`."
                )
        if dirichlet.replaced():
            self.journal.note_conditions([*dirichlet.known, *dirichlet.bcs])
        values = self._fine.dirichlet_values()
        self.journal.note_change(DIRICHLET, self.dirichlet)
        self.dirichlet = values

    def _assemble(self, forms: list[AnyLoad]) -> None:
        vectors = {load: load.vector() for load in forms}
        if new := [j for j, load in self.output_forms.items() if load in vectors]:
            rows = self.outputs.rows.copy()
            rows[new] = [vectors[self.output_forms[j]] for j in new]
            if self._fine.comm.any(not np.array_equal(rows, self.outputs.rows)):
                self.outputs = Outputs.of(rows, self._pencil)
        self._assembled |= {load: load.form.version for load in forms}
