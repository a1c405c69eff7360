"""Fast exchanges between a mobile species and two others, at random rates, against LU."""

import os

import wems_dolfinx as wems

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import example, given, settings
from hypothesis import strategies as st
from ufl import dot, dx, grad

from helpers import box
from plate import largest
from spaces import by_lu

pytestmark = [
    pytest.mark.usefixtures("both_solvers"),
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore:The forms are not stabilized"),
]
MESHES = {"triangle": 32, "tetrahedron": 8, "interval": 60}
WAYS = [None, "precondition", "incomplete", "condensed", "loop"]


def powers(low, high):
    return st.integers(2 * low, 2 * high).map(lambda twice: 10 ** (twice / 2))


class Traps:
    """The first species flows in at x = 0. Each other one captures it, and releases it again."""

    def __init__(self, cell):
        domain = box(cell, MESHES[cell]).mesh
        V = fem.functionspace(domain, ("P", 1, (3,)))
        u, v, self.old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
        self.diffusion, self.capture, self.release = (
            fem.Constant(domain, np.zeros(3)) for _ in range(3)
        )
        self.rate = fem.Constant(domain, 0.0)
        a = u[0].dx(0) * v[0] + self.rate * dot(u, v)
        for j in range(3):
            a += self.diffusion[j] * dot(grad(u[j]), grad(v[j]))
        for j in (1, 2):
            a += (self.capture[j] * u[0] - self.release[j] * u[j]) * (v[0] - v[j])
        self.forms = a * dx, (v[0] + self.rate * dot(self.old, v)) * dx
        dim = domain.topology.dim - 1
        inlet = mesh.locate_entities_boundary(domain, dim, lambda x: x[0] < 1e-9)
        dofs = fem.locate_dofs_topological(V.sub(0), dim, inlet)
        self.bcs = [fem.dirichletbc(1.0, dofs, V.sub(0))]
        self.reference = by_lu(*self.forms, self.bcs)

    def blur(self):
        """Return how far LU's last solution moves if each diagonal entry is rounded upwards."""
        lu = self.reference
        load, moved = lu.A.getDiagonal(), lu.b.duplicate()
        load.array[:] = np.finfo(float).eps * np.abs(load.array * lu.x.array)
        lu.solver.solve(load, moved)
        return moved.array.copy()

    def problem(self, way):
        if way == "precondition":
            return wems.precondition(by_lu(*self.forms, self.bcs))
        engine = None if way == "loop" else way
        return wems.MultiscaleProblem(*self.forms, bcs=self.bcs, engine=engine)


@pytest.mark.slow
@pytest.mark.parametrize("cell", MESHES)
def test_any_exchange_is_solved_as_exactly_as_by_lu(cell):
    """Set WEMS_EXAMPLES for a longer search."""
    traps = Traps(cell)

    @settings(max_examples=3 * int(os.environ.get("WEMS_EXAMPLES", 3)))
    @given(
        way=st.sampled_from(WAYS),
        captures=st.tuples(powers(0, 10), st.just(0.0) | powers(-3, 8)),
        ratios=st.tuples(powers(-3, 9), powers(-2, 6)),
        diffusions=st.tuples(*[st.sampled_from([0.0, 0.0, 1e-3, 0.05])] * 2),
    )
    @example(way="precondition", captures=(1e10, 0.0), ratios=(1e4, 1.0), diffusions=(0.0, 0.0))
    @example(way=None, captures=(8e8, 0.0), ratios=(8e7, 1.0), diffusions=(0.0, 0.0))
    @example(way="loop", captures=(8e8, 0.0), ratios=(1e8, 1.0), diffusions=(0.0, 0.0))
    @example(way=None, captures=(1e4, 0.0), ratios=(1e7, 1.0), diffusions=(0.0, 0.0))
    @example(way="incomplete", captures=(1.0, 0.03), ratios=(1e9, 0.03), diffusions=(0.05, 1e-3))
    @example(way="incomplete", captures=(1e10, 0.0), ratios=(0.1, 0.1), diffusions=(0.05, 0.05))
    def search(way, captures, ratios, diffusions):
        traps.diffusion.value[:] = 0.05, *diffusions
        traps.capture.value[1:] = captures
        traps.release.value[1:] = np.divide([each or 1.0 for each in captures], ratios)
        traps.rate.value = 1e-6 * (way == "loop")
        traps.old.x.array[:] = 0.0
        problem = traps.problem(way)
        for _ in range(8 if way == "loop" else 1):
            found, right = problem.solve().x.array, traps.reference.solve().x.array
            blur = traps.blur()
            for j in range(3):  # LU may leave rounding errors in a species that nothing feeds
                size = largest(right[j::3] if j == 0 or captures[j - 1] else right)
                assert largest((found - right)[j::3]) <= 1e-10 * size + 30 * largest(blur[j::3])
            traps.old.x.array[:] = found

    search()
