"""Chooses how to measure an error: on all cells, or on a sample where that settles the question."""

from __future__ import annotations

import functools

import numpy as np
import ufl

from ..kernels.arrays import Ints, Reals
from ..support.timing import stage
from .norms import Comparison, Norms, is_plain
from .system import FineSystem

_LEAST_SAMPLE = 2**15  # a sample has so many cells,
_SPACING = 32  # or one in so many if that is more
_SAFETY = 3  # for the chance in a sample
_UNSEEN = 10  # if an error peaks this much higher outside it, the sample says too little
_ROUNDING = 1e-11  # of the largest species: what its rounding may leave in the others
_MOST_FAINT = 1e-2


class Gauges:
    """The norms of one bilinear form, each compiled when it is first needed. All is collective.

    On a large mesh, a pass over all cells would take a third of a solve with kept factors.

    Attributes:
        faint: A species below this share of the largest one cannot be had within `tol` beside it.
    """

    def __init__(self, fine: FineSystem, a: ufl.Form, tol: float | None = None) -> None:
        self._fine = fine
        self.faint = min(_ROUNDING / tol, _MOST_FAINT) if tol else 0.0
        self._a = a
        topology = fine.space.mesh.topology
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

    def bound(self, error: Reals, solution: Reals, enough: float, is_mild: bool) -> Comparison:
        """Return the relative errors in all three norms, or estimates from the sample.

        The vectors are at the owned dofs. An estimate counts more as the error peaks higher outside
        the sample. It may show that the errors are above `enough`, since that only costs another
        round. That they are below, it may show only if `is_mild` says that no few cells can hold
        the flux. With an `enough` of 0, all cells are measured.
        """
        if enough and self._is_large and is_plain(self._a, self._fine.space):
            sizes = np.abs(self._fine.expanded(error))
            peaks = [each.max(initial=0.0) for each in (sizes, sizes[self._dofs])]
            peak, seen = self._fine.comm.max(peaks)
            if _UNSEEN * seen > peak:
                found = self._sampled_with_flux.compare(error, solution)
                if is_mild:
                    return found.times(_SAFETY * peak / seen)
                if found.without_offset.worst > enough:
                    return found
        return self.norms_with_flux.compare(error, solution)

    @functools.cached_property
    def _sample(self) -> Ints:
        return self._fine.sample(max(_LEAST_SAMPLE, self._cell_count // _SPACING))

    @functools.cached_property
    def _dofs(self) -> Ints:
        dofs = self._fine.species.cell_dofs[self._sample].ravel()
        return dofs[dofs < self._fine.species.dofs.size_local]

    @functools.cached_property
    def _sampled_with_flux(self) -> Norms:
        return self._compiled(self._a, self._sample)

    def _compiled(self, a: ufl.Form | None, cells: Ints | None = None) -> Norms:
        with stage("compilation"):
            return Norms(self._fine, a, cells=cells, faint=self.faint)
