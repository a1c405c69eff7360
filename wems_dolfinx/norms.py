"""The relative error between two fine functions."""

from __future__ import annotations

from typing import Any

from dolfinx import fem

from .fine.norms import Errors, Norms
from .fine.system import FineSystem
from .fine.validation import check_on_mesh, check_same_space


def relative_errors(u: fem.Function, reference: fem.Function, region: Any = None) -> Errors:
    """Return the errors of `u` against a function of the same space. Collective.

    With several species, each counts by its own size, and the worst for all. Gradients are taken
    cell by cell, so the H1 error of DG is the broken one, and that of degree 0 is zero.

    Args:
        u: The approximation.
        reference: The function to compare with.
        region: A UFL condition such as `x[0] > 0.9`. The error is then measured only where it
            holds, but still divided by the norm of `reference` on the whole domain. So the squares
            for `region` and `ufl.Not(region)` add up to the square of the whole error.

    Example:
        >>> import wems_dolfinx as wems
        >>> from wems_dolfinx import paper
        >>> V, bcs = paper.unit_box(2, 32)
        >>> a, L = wems.convection_diffusion(V, diffusion=0.01, velocity=(1, 0.5), source=1)
        >>> u = wems.MultiscaleProblem(a, L, bcs=bcs).solve()
        >>> half = u.copy()
        >>> half.x.array[:] /= 2
        >>> print(wems.relative_errors(half, u))
        L2 50 %, H1 50 %
    """
    space = reference.function_space
    check_same_space("`u`", u.function_space, space, "`reference`")
    if region is not None:
        check_on_mesh("region", region, space.mesh)
    fine = FineSystem(space)
    norms = Norms(fine, region=region)
    values, exact = (fine.from_parts([f]) for f in (u, reference))
    return norms.compare(values - exact, exact).errors
