"""Assembles two bilinear forms in one pass, so that what they share is evaluated once.

With SUPG, most of an assembly goes into the velocity and the parameter, which both forms of a
time-dependent problem contain. The forms become the diagonal blocks of one on a vector space.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import ufl
from basix.ufl import blocked_element
from dolfinx import fem, la

from ..kernels.arrays import Reals
from .compiler import Compiled
from .rewriting import added, assemble_alike, pinned
from .system import FineSystem


def joint_assembler(
    fine: FineSystem, forms: list[Compiled], like: la.MatrixCSR
) -> Callable[[], list[Reals]] | None:
    """Return a function that gives the owned entries of both matrices. Both are collective.

    Args:
        fine: The space.
        forms: The two forms.
        like: A matrix with the pattern of both, which is overwritten.

    Returns:
        None if the forms cannot be joined, or then no longer give the same matrices.
    """
    space = fine.space
    sources = [form.source for form in forms]
    if not all(isinstance(source, ufl.Form) for source in sources):
        return None
    pairs = fem.functionspace(space.mesh, blocked_element(space.ufl_element(), shape=(2,)))
    u = ufl.TrialFunction(pairs)
    v = ufl.TestFunction(pairs)
    first, second = (
        ufl.replace(pinned(source), dict(zip(source.arguments(), (v[j], u[j]), strict=True)))
        for j, source in enumerate(sources)
    )
    both = added(first, second)
    if fine.comm.any(not np.array_equal(pairs.dofmap.list, space.dofmap.list)) or both is None:
        return None
    joint = fine.compiler.form(both)
    matrix = la.matrix_csr(fine.pattern([joint]))
    if fine.comm.any(not np.array_equal(matrix.indices, like.indices)):
        return None

    def assemble() -> list[Reals]:
        blocks = fine.entries(matrix, joint)
        return [blocks[0::4].copy(), blocks[3::4].copy()]

    def apart() -> Reals:
        return np.concatenate([fine.entries(like, form).copy() for form in forms])

    alike = assemble_alike(fine.comm, sources, apart, lambda: np.concatenate(assemble()))
    return assemble if alike else None
