"""The loads of a steady problem, with its point sources and its Dirichlet data."""

from __future__ import annotations

from typing import Any

from ..fem.loads import new_load
from ..fem.point_sources import PointSources
from ..linalg.arrays import Block, Reals
from ..monitoring import stage
from ..solver.fixed_space import BubbleLoad
from .steady_operator import SteadyOperator, Version


class SteadyLoad:
    """Returns owned loads as the solver takes them. All methods are collective.

    Args:
        operator: The problem's matrix.
        forms: The linear form, followed by that of the local problems if it differs.
        points: The point sources.

    Attributes:
        forms: The same, compiled.
    """

    def __init__(self, operator: SteadyOperator, forms: list[Any], points: PointSources) -> None:
        self._operator = operator
        self._fine = fine = operator.tracker.fine
        self._own = new_load(forms[0], operator.tracker)
        self.forms = [self._own.form.compiled, *map(fine.compiler.form, forms[1:])]
        self.points = points
        if points.strengths:
            points.rows(operator.version.geometry)  # a point outside the mesh raises now

    def present(self, given: Any = None) -> tuple[Block, Version]:
        """Return a load for the data as they are now, and the version of the matrix for those.

        `given` takes the place of the problem's linear form. It is a compiled form, or a vector
        for each of the user's spaces.
        """
        dirichlet = self._fine.dirichlet_values()
        version = self._operator.poll()
        return self._load(self.forms[0] if given is None else given, dirichlet, version), version

    def with_bubbles(self) -> tuple[Block, BubbleLoad, Version]:
        """Return the present load, the load of the bubble problems, and the matrix's version."""
        dirichlet = self._fine.dirichlet_values()
        version = self._operator.poll()
        load, *local = (self._load(form, dirichlet, version) for form in self.forms)
        is_submesh = self._operator.solver.settings.engine == "submesh"
        form = self.forms[-1] if is_submesh and not self.points.strengths else None
        return load, BubbleLoad(local[0] if local else None, form), version

    def _load(self, form: Any, dirichlet: Reals, version: Version) -> Block:
        fine = self._fine
        with stage("assembly"):
            if isinstance(form, list):
                load = fine.load_from_parts(form, "loads")
            elif form.source is self.forms[0].source:
                load = self._own.vector(version.geometry)[:, None].copy()
            else:
                load = fine.vector(form)
        self.points.add_to(load, version.geometry)
        fine.dirichlet.imposed(load, dirichlet)
        means = self._operator.means(version)
        if means is not None and not isinstance(form, list):
            load = means.balanced(load, lambda: fine.error_of(form))
        return load
