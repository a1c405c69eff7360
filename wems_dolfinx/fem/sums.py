"""Makes one form of two bilinear ones, for the submesh engine."""

from __future__ import annotations

import ufl
from dolfinx import fem, la

from ..linalg.arrays import Reals
from .compiler import Compiled
from .rewriting import added, assemble_alike, data_of, pinned
from .system import FineSystem


def shifted_sum(
    fine: FineSystem, forms: list[Compiled], like: la.MatrixCSR, shift: fem.Constant
) -> Compiled | None:
    """Return one form for `shift` times the first plus the second, if there is one. Collective.

    Args:
        fine: The space.
        forms: The two forms.
        like: A matrix with the pattern of both, which is overwritten.
        shift: The factor.
    """
    m, a = (form.source for form in forms)
    both = added(shift * pinned(m), pinned(a)) if isinstance(a, ufl.Form) else None
    if both is None:
        return None
    total = fine.compiler.form(both)

    def apart() -> Reals:
        return shift.value * fine.entries(like, forms[0]) + fine.entries(like, forms[1])

    alike = assemble_alike(fine.comm, data_of(both), apart, lambda: fine.entries(like, total))
    return total if alike else None
