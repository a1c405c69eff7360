"""Makes one form of two bilinear ones: to assemble both in one pass, or as their sum."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import ufl
from basix.ufl import blocked_element
from dolfinx import fem, la

from ...kernels.arrays import Reals
from ..compiler import Compiled
from ..system import FineSystem
from .meaning import added, assemble_alike, pinned


def joint_assembler(
    fine: FineSystem, forms: list[Compiled], like: la.MatrixCSR
) -> Callable[[], list[Reals]] | None:
    """Return a function that gives the owned entries of both matrices. Both are collective.

    With SUPG, most of an assembly goes into the velocity and the parameter, which both forms of a
    time-dependent problem contain. As the diagonal blocks of one form, they evaluate those once.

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


def shifted_sum(
    fine: FineSystem, forms: list[Compiled], like: la.MatrixCSR, shift: fem.Constant
) -> Compiled | None:
    """Return one form for `shift` times the first plus the second, or None if there is none.

    The other arguments are those of `joint_assembler`. Collective.
    """
    m, a = (form.source for form in forms)
    both = added(shift * pinned(m), pinned(a)) if isinstance(a, ufl.Form) else None
    if both is None:
        return None
    total = fine.compiler.form(both)

    def apart() -> Reals:
        return shift.value * fine.entries(like, forms[0]) + fine.entries(like, forms[1])

    alike = assemble_alike(fine.comm, [both], apart, lambda: fine.entries(like, total))
    return total if alike else None
