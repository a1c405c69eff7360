"""Random forms, changed at random between solves, against `LinearProblem` after every change."""

import gc
import os
import sys
import warnings

import wems_dolfinx as wems
from wems_dolfinx.multiscale.coarse_solver import DIRECT

import numpy as np
import pytest
import ufl
from basix.ufl import blocked_element, element, mixed_element, quadrature_element, real_element
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

from differences import assert_differences
from helpers import CELLS, SOLIDS, box, field, gap
from spaces import by_lu, errors, listed, periodic, total

SMOOTH = ["constant", "P1", "P2", "vector", "mixed"]  # these suit any integral
BROKEN = [*SMOOTH, "DG0", "Nedelec", "real"]
# For each term: the measure, whether it is on tagged entities, and the spaces of its coefficient.
TERMS = {
    "diffusion": ("dx", False, ["DG0", "quadrature", "mixed quadrature", *BROKEN]),
    "convection": ("dx", True, ["submesh", *BROKEN]),
    "Robin": ("ds", True, BROKEN),
    "wall": ("ds", False, BROKEN[::-1]),
    "edges": ("dS", False, BROKEN[1:]),
    "crack": ("dS", True, BROKEN[::-1]),
    "points": ("dP", True, SMOOTH[1:]),
    "all points": ("dP", False, SMOOTH[::-1]),
    "wire": ("dr", True, SMOOTH[2:]),
}
places = st.tuples(*[st.floats(0, 1)] * 3)
factors = st.sampled_from([1.01, 0.7, 3.0])


class Script(RuleBasedStateMachine):
    """The simplest draws give a form with every term, so that the first example covers most."""

    measure_count = 5

    def __init__(self, cell, turn):
        super().__init__()
        gc.collect()  # a long search would otherwise use up MPI's communicators
        self.cell, self.turn, self.d = cell, turn, (CELLS | SOLIDS)[cell]
        self.constants, self.functions, self.maps, self.problems = [], [], [], []

    def tags(self, dim):
        self.mesh.topology.create_entities(dim)
        entities = mesh.locate_entities(self.mesh, dim, lambda x: x[0] < 0.51)
        return mesh.meshtags(self.mesh, dim, np.sort(entities), 1)

    def coefficient(self, kind):
        """Return a scalar near 1."""
        cell, domain = self.cell, self.mesh
        if kind == "constant":
            self.constants.append(fem.Constant(domain, 1.0))
            return self.constants[-1]
        if kind == "submesh" and cell not in SOLIDS:
            domain, link = mesh.create_submesh(domain, self.d, self.tags(self.d).indices)[:2]
            self.maps.append(link)
        points, linear = quadrature_element(cell, degree=2), element("P", cell, 1)
        elements = {
            "P2": element("P", cell, 2),
            "vector": element("P", cell, 1, shape=(2,)),
            "mixed": mixed_element([linear, element("P", cell, 2)]),
            "DG0": element("DG", cell, 0),
            "real": real_element(cell, ()),
            "quadrature": points,
            "mixed quadrature": mixed_element([points, points]),
        }
        if self.d > 1 and cell not in SOLIDS:
            elements["Nedelec"] = element("N1E", cell, 1)
        f = fem.Function(fem.functionspace(domain, elements.get(kind, linear)))
        f.x.array[:] = np.random.default_rng(domain.comm.rank).uniform(0.8, 1.2, len(f.x.array))
        f.x.scatter_forward()
        self.functions.append(f)
        return 1 + 0.5 * ufl.sin(f[-1 + len(f)] if f.ufl_shape else f)

    @initialize(
        degree=st.integers(0, 2),
        shifts=st.tuples(*[st.integers(0, 9)] * len(TERMS)),
        dropped=st.sets(st.sampled_from(list(TERMS)[1:]), max_size=6),
    )
    def write_forms(self, degree, shifts, dropped):
        degree = 1 + (degree + self.turn) % (3 if self.d < 3 else 2)
        self.V = box(self.cell, (24, 8, (4, 3, 3))[self.d - 1], degree)
        self.mesh = self.V.mesh
        u, v = self.arguments(degree)
        V = self.V
        dims = {"dx": self.d, "ds": self.d - 1, "dS": self.d - 1, "dP": 0, "dr": self.d - 2}
        usable = ["dx"] if self.cell in SOLIDS else list(dims)[: 4 + (self.d == 3)]
        usable = usable[: self.measure_count]
        measures = {
            name: ufl.Measure(name, V.mesh, subdomain_data=self.tags(dims[name])) for name in usable
        }
        self.a, self.L = self.coefficient("constant") * u * v * measures["dx"], v * measures["dx"]
        for (term, (name, tagged, kinds)), shift in zip(TERMS.items(), shifts, strict=True):
            if term in dropped or name not in measures:
                continue
            c = self.coefficient(kinds[(shift + self.turn) % len(kinds)])
            measure = measures[name](1 if tagged else "everywhere", degree=2 * degree)
            if term == "diffusion":  # its own degree keeps quadrature data apart from the rest
                self.a += c * ufl.inner(ufl.grad(u), ufl.grad(v)) * measure(degree=1)
                self.a += 0.1 * ufl.inner(ufl.grad(u), ufl.grad(v)) * measure
            elif term == "convection":
                self.a += c * u.dx(0) * v * measure
            elif name == "dS":
                jumps = ufl.inner(ufl.jump(ufl.grad(u)), ufl.jump(ufl.grad(v)))
                self.a += 0.01 * (c("+") + 2 * c("-")) * jumps * measure
                self.L += c("-") * ufl.avg(v) * measure
            else:
                self.a, self.L = self.a + 0.1 * c * u * v * measure, self.L + c * v * measure

        self.bcs, self.level = [], fem.Constant(V.mesh, 1.0)
        self.pose({"entity_maps": self.maps})

    def arguments(self, degree):
        return ufl.TrialFunction(self.V), ufl.TestFunction(self.V)

    def pose(self, common):
        self.reference = LinearProblem(
            self.a, self.L, petsc_options_prefix="script_", petsc_options=DIRECT, **common
        )
        fixed = {"coarse": 2 if self.d < 3 else (2, 1, 1)}
        choices = (
            {"engine": "condensed"},
            {"engine": "incomplete"},
            fixed,
            fixed | {"engine": "submesh"},
        )
        self.problems = [
            wems.MultiscaleProblem(self.a, self.L, bcs=self.bcs, **common, **each)
            for each in choices
        ]

    @rule(which=st.integers(0, 9), factor=factors)
    def scale_a_constant(self, which, factor):
        self.constants[which % len(self.constants)].value *= factor
        self.level.value *= -factor

    @rule(center=places, factor=factors, skip=st.integers(1, 3))
    def change_functions_near_a_point(self, center, factor, skip):
        for f in self.functions[::skip]:
            space = f.function_space
            cells = mesh.locate_entities(
                space.mesh, self.d, lambda x: (np.abs(x.T - center)[:, : self.d] < 0.4).all(axis=1)
            )
            f.x.array.reshape(-1, space.dofmap.bs)[np.unique(space.dofmap.list[cells])] *= factor
            f.x.scatter_forward()

    @rule(
        sides=st.sets(st.sampled_from([0, 1]), max_size=2),
        in_place=st.booleans(),
        smooth=st.booleans(),
    )
    def replace_the_conditions(self, sides, in_place, smooth):
        ends = [fem.locate_dofs_geometrical(self.V, lambda x, s=s: x[0] == s) for s in (1, 0)]
        dofs = np.concatenate([np.empty(0, np.int32), *(ends[s] for s in {0, 1} - sides)])
        data = field(self.V, lambda x: np.cos(x[0] + 2 * x[1]))

        def condition(dofs):
            return fem.dirichletbc(*((data, dofs) if smooth else (self.level, dofs, self.V)))

        self.reference.bcs = [condition(np.sort(dofs))]
        if in_place:
            self.bcs[:] = [condition(dofs)]
            return
        self.bcs = [condition(dofs)]
        for problem in self.problems:
            problem.bcs = self.bcs

    def teardown(self):
        """At the end of each script, take the gradients by all of its coefficients."""
        if not self.problems or sys.exception():
            return
        controls = self.constants + self.functions

        def functional(u):
            return sum(ufl.inner(each, each) for each in listed(u)) * ufl.dx

        def value():
            return total(functional(self.reference.solve()))

        problem = self.problems[self.turn % 2]
        gradients = problem.gradient(functional(problem.solve()), controls)
        assert_differences(value, controls, gradients, rel=1e-5, step=1e-4, floor=1e-7)

    @rule(amount=st.sampled_from([0.05, -0.03]))
    def move_the_mesh(self, amount):
        x = self.mesh.geometry.x
        x[:, 0] += amount * x[:, 0] * (1 - x[:, 0]) * np.cos(2 * x[:, 1])

    @invariant()
    def all_have_the_answer_of_linear_problem(self):
        expected = self.reference.solve()
        automatic, incomplete, condensed, submesh = self.problems
        assert gap(incomplete.solve(), expected) < 1e-10
        assert gap(automatic.solve(), expected) < 1e-10
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The solution .* far off")
            assert gap(submesh.solve(), condensed.solve()) < 1e-8
        for problem in self.problems:
            assert gap(problem.solve(rtol=1e-11), expected) < 1e-8
        for problem in (automatic, incomplete):
            difference = problem.A - self.reference.A
            assert difference.norm() < 1e-12 * self.reference.A.norm()
            assert (problem.b - self.reference.b).norm() < 1e-12 * self.reference.A.norm()


class OtherScript(Script):
    """The same terms for a discontinuous or periodic field, or for the first of two species."""

    def __init__(self, cell, turn, kind):
        super().__init__(cell, turn)
        self.kind, self.mpc = kind, None
        # FFCx has no DG at vertices, and dolfinx_mpc assembles only on cells and walls.
        self.measure_count = {"periodic": 2, "blocked": 5}.get(kind, 3)

    def arguments(self, degree):
        first = element("DG" if self.kind == "DG" else "P", self.cell, degree - (self.kind == "DG"))
        second = element("DG", self.cell, self.turn % 2)
        self.W = fem.functionspace(self.mesh, second)
        whole = {"blocked": blocked_element(first, (2,)), "mixed": mixed_element([first, second])}
        self.V = fem.functionspace(self.mesh, whole.get(self.kind, first))
        spaces = [self.V, self.W] if self.kind == "lists" else [self.V]
        self.us = [each for V in spaces for each in ufl.TrialFunctions(V)]
        self.vs = [each for V in spaces for each in ufl.TestFunctions(V)]
        return self.us[0], self.vs[0]

    def pose(self, common):
        dx = ufl.dx(self.mesh)
        self.L += ufl.SpatialCoordinate(self.mesh)[0] * self.vs[0] * dx  # no solution is constant
        if self.kind == "DG":
            self.a += 50 * ufl.jump(self.us[0]) * ufl.jump(self.vs[0]) * ufl.dS
        elif self.kind == "periodic":
            self.mpc = periodic(self.V, [1])
        else:  # a small, immobile species in a stiff balance with the first
            (u, p), (v, q) = self.us, self.vs
            rate = 1e6 * self.coefficient("P1")
            trade = [[1e-7 * rate * u, -rate * p], [-1e-7 * rate * u, (1 + rate) * p]]
            blocks = [[each * w * dx for each in row] for row, w in zip(trade, (v, q), strict=True)]
            blocks[0][0] = self.a + blocks[0][0]
            loads = [self.L, 1e-7 * q * dx]
            is_list = self.kind == "lists"
            self.a = blocks if is_list else sum(form for row in blocks for form in row)
            self.L = loads if is_list else sum(loads)
        self.reference = by_lu(self.a, self.L, mpc=self.mpc)
        self.problems = [
            wems.MultiscaleProblem(self.a, self.L, bcs=self.bcs, mpc=self.mpc, engine=engine)
            for engine in ("condensed", "incomplete")
        ]

    def coefficient(self, kind):
        return super().coefficient("P2" if kind == "submesh" else kind)  # dolfinx_mpc takes none

    @rule(is_held=st.booleans(), in_place=st.booleans())
    def replace_the_conditions(self, is_held, in_place):
        V = self.V.sub(0) if self.V.value_shape else self.V
        reach = 0.4 if self.mpc else 1  # dolfinx_mpc's own solve drops a condition on a master
        side = mesh.locate_entities_boundary(
            self.mesh, self.d - 1, lambda x: (x[0] == 0) & (abs(x[1] - 0.5) < reach) & is_held
        )
        dofs = fem.locate_dofs_topological(V, self.d - 1, side)
        self.bcs = self.bcs if in_place else []
        self.bcs[:] = self.reference.bcs = [fem.dirichletbc(self.level, dofs, V)]
        for problem in () if in_place else self.problems:
            problem.bcs = self.bcs

    @invariant()
    def all_have_the_answer_of_linear_problem(self):
        expected = self.reference.solve()
        for problem in self.problems:
            assert errors(problem.solve(), expected).max() < 1e-8  # the exchange takes six digits


@pytest.mark.usefixtures("both_solvers")
@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize(
    ("turn", "cell", "kind"),
    [
        (1, "triangle", "DG"),
        (0, "quadrilateral", "blocked"),
        (1, "interval", "mixed"),
        (0, "tetrahedron", "lists"),
        (0, "triangle", "periodic"),
    ],
)
def test_any_script_on_another_space_gives_the_answer_of_lu(turn, cell, kind):
    options = settings(max_examples=int(os.environ.get("WEMS_EXAMPLES", 1)), stateful_step_count=8)
    run_state_machine_as_test(lambda: OtherScript(cell, turn, kind), settings=options)


@pytest.mark.usefixtures("both_solvers")
@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize(
    ("turn", "cell"),
    list(
        enumerate(["interval", "triangle", "tetrahedron", "quadrilateral", "hexahedron", "prism"])
    ),
)
def test_any_script_gives_the_answer_of_linear_problem(turn, cell):
    """Set WEMS_EXAMPLES for a longer search."""
    examples = int(os.environ.get("WEMS_EXAMPLES", 2 if CELLS.get(cell, 3) < 3 else 1))
    options = settings(max_examples=examples, stateful_step_count=8)
    run_state_machine_as_test(lambda: Script(cell, turn), settings=options)
