"""Starts each solve from the earlier ones: from their combination with the least residual.

That needs no times, so it serves a time loop, a sweep of a parameter and Picard's iteration alike.
Residuals are compared in a random sketch of a few hundred numbers, which takes one pass to compute.
"""

from __future__ import annotations

import numpy as np

from ..linalg.arrays import Block, Reals
from ..linalg.communicator import Communicator
from ..linalg.krylov import Sketch
from ..monitoring import stage
from .preconditioner import Preconditioner

_MOST = 12  # changes; more save less than they cost
_SKETCH = 256
_DEPENDENT = 1e-14  # a singular value of the sketches below this share is rounding


class History:
    """The last solution of a sequence, and its last few changes. All methods are collective."""

    def __init__(self, comm: Communicator, owned_count: int) -> None:
        self._comm = comm
        self._sketch = Sketch(comm, owned_count, _SKETCH)
        self._weights = np.empty(0)  # a random sign over the size of each row
        self._last: tuple[Block, Block, int] | None = None  # solution, load and matrix's version
        self._pending = np.empty(0)  # the sketch of the last solution's residual
        self._changes = np.empty((_MOST, owned_count))  # untouched rows take no memory
        # The sketches of their images under the matrices of their time.
        self._images = np.zeros((_MOST, self._sketch.size))
        self._count = 0

    def guess(self, load: Block, preconditioner: Preconditioner, version: int) -> Block | None:
        """Return a guess for one owned load, with the preconditioner's matrix of that version."""
        if self._last is None:
            return None
        u, image, last_version = self._last
        layout = preconditioner.layout
        with stage("guess"), np.errstate(all="ignore"):
            if version != last_version:
                image = layout.product(u)
            if not self._count:
                sizes = layout.to_owners(preconditioner.matrix.row_sizes[:, None], 1.0)
                self._weights = self._sketch.signs / sizes[:, 0]
            self._pending = self._sketch(load[:, 0] - image[:, 0], self._weights)
            return u + self._change_for(self._pending)[:, None]

    def remember(self, u: Block, load: Block, version: int) -> None:
        """Take the solution for the load of the last `guess`. Neither may be changed afterwards."""
        if self._last is not None:
            with stage("guess"), np.errstate(all="ignore"):
                self._add(u[:, 0], self._last[0][:, 0], self._pending)
        self._last = u, load, version

    def _change_for(self, sketch: Reals) -> Reals:
        count = min(self._count, _MOST)
        factors = np.zeros(count)
        if count and np.isfinite(sketch).all():
            images = self._images[:count]
            units = np.abs(images).max(axis=1)
            factors = np.linalg.lstsq(images.T / units, sketch, _DEPENDENT)[0] / units
            # With nearly dependent images, the factors may depend on the processor.
            comm = self._comm
            factors = comm.sum(factors if comm.rank == 0 else np.zeros(count))
        return factors @ self._changes[:count]

    def _add(self, u: Reals, before: Reals, sketch: Reals) -> None:
        """Take a change, in place of the oldest if need be."""
        if sketch.any() and np.isfinite(sketch).all():
            slot = self._count % _MOST
            np.subtract(u, before, out=self._changes[slot])
            self._images[slot] = sketch
            self._count += 1
