"""The load of a steady problem. In a loop it becomes a matrix product, once that pays."""

from __future__ import annotations

from collections.abc import Hashable

from dolfinx import fem

from ..fem.affine import AffineLoad, Slopes, slopes_of
from ..fem.system import FineSystem
from ..fem.tracking import TrackedForm
from ..linalg.arrays import Block
from ..linalg.versions import Cache, new_version
from ..monitoring import log, stage

_PATIENCE = 4  # assemblies. The matrices cost about twice that, and so long a loop usually goes on.


class SteadyLoad:
    """Follows which functions of a linear form change from one solve to the next.

    Attributes:
        form: The form.
    """

    def __init__(self, form: TrackedForm, fine: FineSystem) -> None:
        self.form = form
        self._fine = fine
        self._read: int | None = None  # the version at the last `vector`
        self._varied: tuple[fem.Function, ...] = ()
        self._others: Hashable = None  # the version of all else
        self._count = 0  # the assemblies since that has changed
        self._slopes = Cache[Slopes | None]()
        self._affine: AffineLoad | None = None

    def vector(self, frame: int) -> Block:
        """Return the owned vector for what the tracker has last seen. Collective.

        `frame` is the version of the mesh.
        """
        changed = () if self._read is None else self.form.changed_functions(self._read)
        self._read = new_version()
        if (frame, self.form.version_without(self._varied)) != self._others:
            self._affine = None
            self._varied = changed
            self._others = frame, self.form.version_without(changed)
            self._count = 0
        self._count += 1
        if self._count == _PATIENCE and self._varied:
            self._affine = self._as_product()
        with stage("assembly"):
            if self._affine is None:
                return self._fine.vector(self.form.compiled)
            return self._fine.finite_load(self._affine.vector())

    def _as_product(self) -> AffineLoad | None:
        fine = self._fine
        form = self.form.compiled
        varied = self._varied
        try:
            with stage("compilation"):
                key = tuple(map(id, varied))
                slopes = self._slopes.get(key, lambda: slopes_of(form, varied, fine))
            if slopes is None:
                return None
            with stage("assembly"):
                affine = AffineLoad(form, slopes, fine)
                agrees = affine.agrees_with(form, varied)
        except Exception as error:  # not every element can be a trial function
            log(fine.comm, "the load stays a form, since its derivative fails: %s", error)
            return None
        log(fine.comm, "the load is now a matrix product" if agrees else "the load stays a form")
        return affine if agrees else None
