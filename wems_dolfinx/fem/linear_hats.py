"""Tests a matrix's row sums with linear hat functions, to find how fast solutions can grow."""

from __future__ import annotations

import operator
from collections.abc import Callable

import numpy as np
from dolfinx import fem, la
from scipy.sparse import csr_array

from ..linalg.arrays import SUM_ROUNDING, Block, Reals
from .stacked import AnySystem
from .system import FineSystem


class LinearHats:
    """The linear hat functions that vanish at the Dirichlet dofs. All methods are collective.

    Basis functions of a higher degree change sign, so their rows' sums alone would say nothing. A
    discontinuous species has the constants of its cells in place of hats.
    """

    def __init__(self, fine: AnySystem) -> None:
        self._fine = fine
        self._comm = fine.comm
        self._tests = [[_test_of(m, j) for j in range(m.species.count)] for m in fine.members]
        # A master's load holds those of its slaves, whose hats get their shares back.
        copies = np.ones((fine.full_count, 1))
        self._copies = np.maximum(fine.restricted(copies)[:, 0], 1.0)
        at_dirichlet = self._tested(fine.dirichlet.flags.astype(np.float64))
        self._free = [np.abs(each) < 1e-9 for each in at_dirichlet]

    def _tested(self, load: Reals) -> list[Reals]:
        """Return for each species what a linear form, an owned vector, gives for its owned hats."""
        loads = self._fine.split(self._fine.expanded(load / self._copies))
        return [test(own) for own, tests in zip(loads, self._tests, strict=True) for test in tests]

    def _at_free(self, load: Reals) -> list[Reals]:
        return [each[free] for each, free in zip(self._tested(load), self._free, strict=True)]

    def rates(self, rows: Block, columns: Block, sizes: Reals, masses: Reals) -> list[float]:
        """Return the largest rates of growth: of the norm, of the peak and of the total.

        Args:
            rows: The row sums of A, over the dofs of each species.
            columns: The column sums, in the same way.
            sizes: The row sizes of A, which tell what is only rounding.
            masses: The lumped M.
        """
        capacities, noise = (np.concatenate(self._at_free(each)) for each in (masses, sizes))
        gains = []
        for sums in rows, columns:
            total = -SUM_ROUNDING * noise
            for source, tested in enumerate(map(self._at_free, sums)):
                # Another species may have either sign, so its coupling always counts as a gain.
                total += np.concatenate(
                    [-t if j == source else abs(t) for j, t in enumerate(tested)]
                )
            gains.append(total / capacities)
        rates = [(gains[0] + gains[1]) / 2, *gains]
        return self._comm.max([each.max(initial=0.0) for each in rates]).tolist()


def _test_of(fine: FineSystem, species: int) -> Callable[[Reals], Reals]:
    """Return what tests a load at all owned dofs with the owned hats of one species. Collective."""
    scalar = fine.species.scalars[species]
    degree = int(not scalar.element.discontinuous)
    if scalar.element.degree == degree:
        return operator.itemgetter(fine.species.selections[species])
    hats = fem.functionspace(fine.space.mesh, ("P" if degree else "DG", degree))
    values = hats.element.basix_element.tabulate(0, scalar.points)[0, :, :, 0]
    dofs, firsts = np.unique(fine.species.cell_dofs[:, scalar.columns], return_index=True)
    is_owned = dofs < fine.species.dofs.size_local
    cells, places = np.divmod(firsts[is_owned], len(values))
    sums = la.vector(hats.dofmap.index_map)
    entries = hats.dofmap.list[cells].ravel(), np.repeat(dofs[is_owned], values.shape[1])
    shape = len(sums.array), fine.species.dofs.size_local
    weights = csr_array((values[places].ravel(), entries), shape)

    def test(load: Reals) -> Reals:
        sums.array[:] = weights @ load
        sums.scatter_reverse(la.InsertMode.add)
        return sums.array[: sums.index_map.size_local].copy()

    return test
