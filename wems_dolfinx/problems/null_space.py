"""Turns the null space that is attached to a PETSc matrix into conditions on means."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc
from scipy.linalg import qr

from ..fem.stacked import AnySystem
from ..linalg.arrays import Flags, Longs


def null_space_means(
    matrix: PETSc.Mat, fine: AnySystem, is_dirichlet: Flags, places: Longs | slice = slice(None)
) -> dict[int, float]:
    """Return a mean of zero for as many species as the null space has vectors. Collective.

    The species are those whose means tell the vectors apart best. `places` has the matrix's row
    for each entry of an owned vector.
    """
    if not (null_space := matrix.getNullSpace()):
        return {}
    species = fine.species_of_dofs
    count = fine.species.count
    vectors = [each.array_r[places] for each in null_space.getVecs()]
    vectors += [np.ones(len(species))] * null_space.hasConstant()
    sums = fine.comm.sum(
        [np.bincount(species, each, count) * 1.0 for each in [*vectors, is_dirichlet]]
    )
    if not vectors:
        return {}
    _, triangle, order = qr(sums[:-1] * (sums[-1] == 0), pivoting=True)
    sizes = np.abs(np.diag(triangle))
    return dict.fromkeys(sorted(order[np.flatnonzero(sizes > 1e-8 * sizes[0])].tolist()), 0.0)
