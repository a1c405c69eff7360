"""Three species, and comparisons for any space with DOLFINx's or dolfinx_mpc's own solve."""

from wems_dolfinx.multiscale.coarse_solver import DIRECT

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from helpers import COMM, box
from support.gallery import random_eddies
from support.mixtures import Kind, mixture

# Without full partial pivoting, MUMPS on two ranks loses two digits of a stiff exchange.
_INNER = DIRECT | {"mat_mumps_cntl_1": 1.0}
# MUMPS's own refinement runs on one rank only. `precondition` would keep an outer `ksp_max_it`.
_INNER |= {"ksp_type": "richardson", "ksp_max_it": 3, "ksp_norm_type": "none"}
LU = {"ksp_type": "preonly", "pc_type": "ksp"} | {f"ksp_{k}": v for k, v in _INNER.items()}
WAYS = "blocked", "mixed", "lists"
ways = pytest.mark.parametrize("way", WAYS)
RATES = {
    "slow": {(0, 0): 2.0, (1, 0): -2.0, (1, 1): 0.5, (2, 1): -0.5, (2, 2): 0.1},
    "stiff": {(0, 0): 1.0, (1, 0): -1.0, (1, 1): 1e6, (2, 1): -1e6, (1, 2): -2e6, (2, 2): 2e6},
    "short-lived": {(0, 0): 1.0, (1, 0): -1.0, (1, 1): 1e6, (2, 1): -1e6, (2, 2): 0.1},
    "trace": {(0, 0): 1.0, (1, 0): -1e-7, (1, 1): 0.5, (2, 1): -1.0, (2, 2): 0.1},
    "vanishing": {(0, 0): 1.0, (1, 0): -1e-15, (1, 1): 0.5, (2, 1): -1e-15, (2, 2): 0.1},
    "unfed": {(0, 0): 1.0, (1, 0): -1.0, (1, 1): 0.5, (2, 1): 0.0, (2, 2): 0.1},
}


def three(way, rates="slow", cell="triangle", n=32):
    domain = box(cell, n).mesh
    kinds = [Kind(diffusion=fem.Constant(domain, k)) for k in (1e-3, 1e-4, 1e-2)]
    kinds[0] = kinds[0]._replace(wall=1.0, source=0.5)
    rates = dict.fromkeys(RATES["stiff"], 0.0) | RATES[rates]  # one form for all
    if way == "lists":
        rates = {place: rate for place, rate in rates.items() if rate or place == (2, 1)}
    return mixture(domain, way, kinds, random_eddies(domain, 1), rates)


def listed(u):
    return u if isinstance(u, list) else [u]


def by_lu(a, L, bcs=(), mpc=None):
    """Return the problem of DOLFINx or dolfinx_mpc, with MUMPS and two steps of refinement."""
    common = {"bcs": list(bcs), "petsc_options": LU, "petsc_options_prefix": "lu_"}
    if mpc is None:
        return LinearProblem(a, L, **common)
    return pytest.importorskip("dolfinx_mpc").LinearProblem(a, L, mpc, **common)


def norms(function):
    """Return a row for each species: its norms in L2, in the broken H1, and in L2 less its mean."""
    V = function.function_space
    if not hasattr(V, "sums_of_a_test"):  # finding a compiled form takes longer than a solve
        V.sums_of_a_test = _sums(V)
    work, means, form = V.sums_of_a_test
    work.x.array[:] = function.x.array
    means.value[:] = 0.0
    for _ in range(2):
        own = fem.assemble_vector(form).array
        sums = COMM.allreduce(own if len(own) else np.zeros(5 * len(means.value))).reshape(-1, 5)
        means.value[:] = sums[:, 3] / sums[:, 4]
    return np.sqrt(sums[:, :3])


def _sums(V):
    work = fem.Function(V)
    parts = list(work) if V.value_shape else [work]
    means = fem.Constant(V.mesh, np.zeros(len(parts)))
    numbers = basix.ufl.real_element(V.mesh.basix_cell(), (len(parts), 5))
    tests, integrand = ufl.TestFunction(fem.functionspace(V.mesh, numbers)), 0
    for j, part in enumerate(parts):
        terms = part**2, ufl.grad(part) ** 2, (part - means[j]) ** 2, part, 1
        integrand += sum(term * tests[j, k] for k, term in enumerate(terms))
    return work, means, fem.form(integrand * ufl.dx(degree=2 * V.ufl_element().degree))


def total(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def difference(u, reference):
    error, count = reference.copy(), min(len(u.x.array), len(reference.x.array))
    error.x.array[:count] -= u.x.array[:count]
    error.x.scatter_forward()
    return error


def errors(u, reference):
    """Return a row for each species: its error in L2 against its variation, and that in H1."""
    pairs = list(zip(listed(u), listed(reference), strict=True))
    found = np.vstack([norms(difference(*pair)) for pair in pairs])[:, :2]
    sizes = np.vstack([norms(exact) for _, exact in pairs])[:, [2, 1]]
    return np.divide(found, sizes, np.where(found > 0, np.inf, 0.0), where=sizes > 0)


def periodic(V, axes, bcs=(), scale=1.0):
    """Return the constraint that ties the upper side of each of these axes to the lower one."""
    mpc = pytest.importorskip("dolfinx_mpc").MultiPointConstraint(V)
    axes = list(axes)

    def wrapped(x):
        y = x.copy()
        y[axes] -= np.isclose(x[axes], 1)
        return y

    spaces = [V.sub(j) for j in range(V.num_sub_spaces)] if V.ufl_element().is_mixed else [V]
    for space in spaces:
        sides = lambda x: np.isclose(x[axes], 1).any(axis=0)  # noqa: E731
        mpc.create_periodic_constraint_geometrical(space, sides, wrapped, list(bcs), scale, 1e-12)
    mpc.finalize()
    return mpc


class Euler:
    """Implicit Euler as users write it, with LU beside the solver under test."""

    def __init__(self, forms, dt, mpc=None):
        m, a, L, self.bcs = forms
        self.is_list = isinstance(L, list)
        m, a, L = (m, a, L) if self.is_list else ([[m]], [[a]], [L])
        spaces = [row[i].arguments()[0].ufl_function_space() for i, row in enumerate(m)]
        self.old = [fem.Function(mpc.function_space if mpc else V) for V in spaces]
        rate = fem.Constant(spaces[0].mesh, 1 / dt)
        a = [list(row) for row in a]
        L = list(L)
        for i, old in enumerate(self.old):
            a[i][i] = rate * m[i][i] + (a[i][i] or 0)
            L[i] += rate * ufl.replace(m[i][i], {m[i][i].arguments()[1]: old})
        self.a, self.L = (a, L) if self.is_list else (a[0][0], L[0])
        self.mpc = mpc

    def run(self, solve, steps):
        """Return the last state from rest, and the largest variation of each species."""
        sizes = 0.0
        for old in self.old:
            old.x.array[:] = 0.0
        for step in range(steps):
            for old, new in zip(self.old, listed(solve()), strict=True):
                old.x.array[:] = new.x.array
            if step % 10 == 9:
                sizes = np.maximum(sizes, np.vstack(list(map(norms, self.old)))[:, 2])
        return [old.copy() for old in self.old], sizes

    def assert_near_lu(self, u, steps, tol=1e-3):
        expected, sizes = self.run(by_lu(self.a, self.L, self.bcs, self.mpc).solve, steps)
        pairs = zip(listed(u), expected, strict=True)
        found = np.vstack([norms(difference(*pair)) for pair in pairs])[:, 0]
        assert (found <= tol * sizes + 1e-25).all(), found / sizes
