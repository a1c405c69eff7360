"""Chooses how to measure an error: on all cells, or on a sample where that settles the question."""

from __future__ import annotations

import functools

import numpy as np
import ufl

from ..control.fixed_space import MILD_CONTRAST
from ..fine.norms import Comparison, Norms, is_plain
from ..kernels.arrays import Ints, Reals
from ..support.timing import stage
from .tracked_operator import TrackedOperator

_LEAST_SAMPLE, _SPACING = 2**15, 32  # a sample has so many cells, or one in so many
_SAFETY = 3  # for the chance in a sample


class Gauges:
    """The norms of one problem, each compiled when it is first needed. All uses are collective."""

    def __init__(self, operator: TrackedOperator) -> None:
        self._operator, self._space = operator, operator.fine.space
        self._a: ufl.Form = operator.forms["a"].source
        topology = self._space.mesh.topology
        self._cell_count = topology.index_map(topology.dim).size_global
        self._is_large = self._cell_count > 2 * _LEAST_SAMPLE

    @functools.cached_property
    def norms(self) -> Norms:
        """Measures in L2 and H1, with a compiled form that all problems share."""
        return self._compiled(None)

    @functools.cached_property
    def norms_with_flux(self) -> Norms:
        """Measures in L2, in H1 and in the flux."""
        return self._compiled(self._a)

    @functools.cached_property
    def rough_norms(self) -> Norms:
        """Measures in L2 and H1, on a sample of a large mesh."""
        return self._compiled(None, self._sample) if self._is_large else self.norms

    def bound(
        self, error: Reals, solution: Reals, enough: float, stiff: bool = False
    ) -> Comparison:
        """Return the relative errors in all three norms, or upper estimates below `enough`.

        The vectors are at the owned dofs. A sample is trusted only at a mild contrast and without
        `stiff` rows, where no few cells can hold the flux. It counts more as the error peaks higher
        outside it.
        """
        operator = self._operator
        mild = operator.extremes.contrast <= MILD_CONTRAST and not stiff
        if self._is_large and mild and is_plain(self._a, self._space):
            sizes = np.abs(error)
            peak, seen = operator.comm.max([v.max(initial=0.0) for v in (sizes, sizes[self._dofs])])
            if seen > 0:
                found = self._sampled_with_flux.compare(error, solution)
                l2, h1, flux, centered = _SAFETY * (peak / seen) * np.array(found[:4])
                found = Comparison(l2, h1, flux, centered, found.spread)
                if found.without_offset.worst <= enough:
                    return found
        return self.norms_with_flux.compare(error, solution)

    @functools.cached_property
    def _sample(self) -> Ints:
        return self._operator.fine.sample(max(_LEAST_SAMPLE, self._cell_count // _SPACING))

    @functools.cached_property
    def _dofs(self) -> Ints:
        dofs = self._space.dofmap.list[self._sample].ravel()
        return dofs[dofs < self._operator.fine.owned_count]

    @functools.cached_property
    def _sampled_with_flux(self) -> Norms:
        return self._compiled(self._a, self._sample)

    def _compiled(self, a: ufl.Form | None, cells: Ints | None = None) -> Norms:
        with stage(self._operator.report, "compilation"):
            return Norms(self._operator.fine, self._operator.compiler, a, cells=cells)
