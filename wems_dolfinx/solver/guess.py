"""Starts each solve from the earlier ones: from their combination with the least residual.

That needs no times, so it serves a time loop, a sweep of a parameter and Picard's iteration alike.
Residuals are compared in a random sketch of a few hundred numbers, which takes one pass to compute.
"""

from __future__ import annotations

import numpy as np

from ..linalg.arrays import Block, Reals
from ..monitoring import stage
from .refinement import Goal
from .solver import Solved, Solver

_MOST = 12  # changes; more save less than they cost
_SKETCH = 256
_DEPENDENT = 1e-14  # a singular value of the sketches below this share is rounding


class History:
    """The last solution of a solver, and its last few changes. All methods are collective.

    Attributes:
        solver: Has the matrix, which may change between the solves.
    """

    def __init__(self, solver: Solver) -> None:
        self.solver = solver
        self._weights = np.empty(0)  # a random sign over the size of each row
        self._last: tuple[Block, Block, int] | None = None  # solution, load and matrix's version
        self._changes = np.empty((_MOST, len(solver.dofs.fields)))  # untouched rows take no memory
        self._images = np.zeros((_MOST, _SKETCH))  # under the matrices of their time, sketched
        self._count = 0

    def solve(self, load: Block, goal: Goal) -> Solved:
        """Solve for one load, and remember the solution. Neither may be changed afterwards."""
        solver = self.solver
        if self._last is None:
            solved = solver.solve(load, None, goal)
        else:
            u, image, version = self._last
            with stage("guess"), np.errstate(all="ignore"):
                if version != solver.version:
                    image = solver.product(u)
                sketch = self._sketch(load[:, 0] - image[:, 0])
                guess = u + self._change_for(sketch)[:, None]
            solved = solver.solve(load, guess, goal)
            if not solved.failure:
                with stage("guess"), np.errstate(all="ignore"):
                    self._add(solved.u[:, 0], u[:, 0], sketch)
        if not solved.failure:
            self._last = solved.u, load, solver.version
        return solved

    def _sketch(self, load: Reals) -> Reals:
        """Return sums of the weighted rows, whose norm is about that of all of them."""
        comm = self.solver.dofs.comm
        if not self._count:
            signs = np.random.default_rng(comm.rank).choice([-1.0, 1.0], len(load))
            self._weights = signs / self.solver.row_sizes()
        load *= self._weights
        whole = len(load) // _SKETCH * _SKETCH
        sums = load[:whole].reshape(-1, _SKETCH).sum(axis=0)
        sums[: len(load) - whole] += load[whole:]
        return comm.sum(sums)

    def _change_for(self, sketch: Reals) -> Reals:
        count = min(self._count, _MOST)
        factors = np.zeros(count)
        if count and np.isfinite(sketch).all():
            images = self._images[:count]
            units = np.abs(images).max(axis=1)
            factors = np.linalg.lstsq(images.T / units, sketch, _DEPENDENT)[0] / units
            # With nearly dependent images, the factors may depend on the processor.
            comm = self.solver.dofs.comm
            factors = comm.sum(factors if comm.rank == 0 else np.zeros(count))
        return factors @ self._changes[:count]

    def _add(self, u: Reals, before: Reals, sketch: Reals) -> None:
        """Take a change, in place of the oldest if need be."""
        if sketch.any() and np.isfinite(sketch).all():
            slot = self._count % _MOST
            np.subtract(u, before, out=self._changes[slot])
            self._images[slot] = sketch
            self._count += 1
