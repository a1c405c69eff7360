"""Assembles two bilinear forms in one pass, so that what they share is evaluated once.

With SUPG, most of an assembly goes into the velocity and the parameter, which both forms of a
time-dependent problem contain. The forms become the diagonal blocks of one on a vector space.
"""

from __future__ import annotations

import numpy as np
import ufl
from basix.ufl import blocked_element
from dolfinx import fem, la

from .compiler import Compiler
from .system import FineSystem


def added(first: ufl.Form, second: ufl.Form) -> ufl.Form | None:
    """Return a sum that DOLFINx can compile, or None if the forms use different tags or meshes.

    DOLFINx wants the same tags in all integrals of a type, even in those over the whole mesh.
    """
    integrals = (*first.integrals(), *second.integrals())
    if len({each.ufl_domain() for each in integrals}) > 1:
        return None
    tags: dict[str, object] = {}
    for each in integrals:
        data = None if each.subdomain_id() == "everywhere" else each.subdomain_data()
        if data is not None and tags.setdefault(each.integral_type(), data) is not data:
            return None
    return ufl.Form(
        [
            ufl.Integral(
                each.integrand(),
                each.integral_type(),
                each.ufl_domain(),
                each.subdomain_id(),
                each.metadata(),
                tags.get(each.integral_type()),
            )
            for each in integrals
        ]
    )


class JointAssembler:
    """Fills two matrices that have one pattern. All methods are collective.

    Attributes:
        usable: False if the forms cannot be added, or the vector space is numbered otherwise.
    """

    def __init__(
        self,
        fine: FineSystem,
        forms: tuple[ufl.Form, ufl.Form],
        like: la.MatrixCSR,
        compiler: Compiler,
    ) -> None:
        space, self._fine = fine.space, fine
        pairs = fem.functionspace(space.mesh, blocked_element(space.ufl_element(), shape=(2,)))
        u, v = ufl.TrialFunction(pairs), ufl.TestFunction(pairs)
        first, second = (
            ufl.replace(form, dict(zip(form.arguments(), (v[j], u[j]), strict=True)))
            for j, form in enumerate(forms)
        )
        self.usable = not fine.comm.any(not np.array_equal(pairs.dofmap.list, space.dofmap.list))
        if (both := added(first, second)) is None:
            self.usable = False
        elif self.usable:
            self._form = compiler.form(both)
            self._matrix = fine.empty_matrices([self._form])[0]
            self.usable = not fine.comm.any(not np.array_equal(self._matrix.indices, like.indices))

    def assemble(self, first: la.MatrixCSR, second: la.MatrixCSR) -> None:
        """Overwrite the matrices with those of the two forms."""
        blocks = self._fine.assemble(self._matrix, self._form).data
        first.data[:], second.data[:] = blocks[0::4], blocks[3::4]
