"""Random runs in time, changed and interrupted at random, against the plain fine scheme."""

import os
import re
import warnings
from unittest import mock

import wems_dolfinx as wems
from wems_dolfinx.stepping.adjoint_polynomials import AdjointPolynomials

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import event, given, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from differences import distance
from helpers import CELLS, box, dirichlet, field, swirl
from plain_scheme import PlainScheme
from spaces import periodic

pytestmark = pytest.mark.long

# The values that each parameter may take, at the start and later. The first is the mildest.
CHOICES = {
    "diffusion": [0.05, 0.01, 1.0],
    "front": [1.0, 1.0, 30.0, 1e4],  # the diffusion behind a front, over that before it
    "front_speed": [0.0, 0.0, 0.7],
    "speed": [0.0, 0.3, -1.0],
    "spreading": [0.0, 0.0, 0.5, -0.5],
    "capacity": [1.0, 1.0, 1e4, 1e-2],
    "patch_capacity": [1.0, 1.0, 1e4, 1e-3, 0.0],
    "decay": [0.0, 0.0, 3.0, 100.0],
    "patch_decay": [0.0, 0.0, 0.0, -4.0, -12.0, 1e6, 1e15],
    "penalty": [0.0, 1.0, 1e6, 1e12, 1e15],
    "source": [1.0, 0.0, -20.0, 1e-4],
    "inflow": [0.0, 1.0, -0.01],
    "frequency": [0.0, 9.0],
}
parameters = st.fixed_dictionaries({name: st.sampled_from(each) for name, each in CHOICES.items()})
STARTS = {
    "values": parameters,
    "scheme": st.sampled_from(["euler", "bdf2", "crank-nicolson"]),
    "tol": st.sampled_from([1e-3, 1e-2, 1e-5]),
    "dt": st.sampled_from([0.01, 0.001, 0.04]),
    "offset": st.sampled_from([0.0, 0.0, 283.0]),
    "unit": st.sampled_from([1.0, 1.0, 1e-170, 1e150]),
    "hill": st.sampled_from([0.0, 1.0]),
    "walled": st.booleans(),
    "outputs": st.sets(st.integers(0, 2)),
    "options": st.sampled_from([{}, {}, {"coarse": 2}, {"engine": "incomplete"}]),
}
step_counts = st.sampled_from([1, 3, 12, 40])


class Interruption(Exception):
    pass


class Run(RuleBasedStateMachine):
    """All parameters are constants, so that few forms have to be compiled."""

    def __init__(self, cell, n, degree, kind):
        super().__init__()
        self.V, self.d, self.supg, self.kind = (
            box(cell, n, degree),
            CELLS[cell],
            kind == "SUPG",
            kind,
        )
        other = {"DG": ("DG", degree), "two species": ("P", degree, (2,))}
        self.V = fem.functionspace(self.V.mesh, other[kind]) if kind in other else self.V
        self.constants = {name: fem.Constant(self.V.mesh, 0.0) for name in CHOICES}
        self.time = self.inner_time = fem.Constant(self.V.mesh, 0.0)
        self.u0 = None
        self.stop_after, self.has_grown, self.refused = np.inf, False, False

    def tags(self):
        """Tag the wall at x = 1 with 1, and the one at x = 0 with 2."""
        domain, dim = self.V.mesh, self.d - 1
        ends = [
            mesh.locate_entities_boundary(domain, dim, lambda x, c=c: x[0] == c) for c in (1, 0)
        ]
        facets, values = np.concatenate(ends), np.repeat([1, 2], [len(each) for each in ends])
        order = np.argsort(facets)
        return mesh.meshtags(domain, dim, facets[order], values[order].astype(np.int32))

    def forms(self, offset, unit):
        """Return m, a, L and the outputs. No integral states its degree, unless SUPG does."""
        V, c, t = self.V, self.constants, self.inner_time
        (u, *daughter), (v, *its_test) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
        x = ufl.SpatialCoordinate(V.mesh)
        offset, unit = fem.Constant(V.mesh, offset), fem.Constant(V.mesh, unit)
        away = x - ufl.as_vector([0.62, 0.47, 0.55][: self.d])
        patch = ufl.dot(away, away) < 0.04
        behind = x[0] + 0.31 * x[self.d - 1] < 0.1 * np.sqrt(5) + c["front_speed"] * t
        k = c["diffusion"] * ufl.conditional(behind, c["front"], 1.0)
        b = c["speed"] * swirl(V) + c["spreading"] * away
        capacity = c["capacity"] * ufl.conditional(patch, c["patch_capacity"], 1.0)
        # A stiff reaction that ends within a cell would leave the fine matrix singular to rounding.
        cells = field(fem.functionspace(V.mesh, ("DG", 0)), lambda x: abs(x[0] - 0.62) < 0.15)
        rate = c["decay"] + c["patch_decay"] * c["capacity"] * cells
        spot = ufl.conditional(x[0] < 0.13, c["source"] * ufl.cos(c["frequency"] * t), 0.0)
        source = unit * (spot + 1e-3 * c["source"] * ufl.sin(3 * x[0] + t) + rate * offset)
        if self.supg:
            transport = {"diffusion": c["diffusion"], "velocity": b}
            m = wems.mass_form(V, **transport, capacity=capacity)
            a, L = wems.convection_diffusion(V, **transport, source=source, reaction=rate)
            a += (k - c["diffusion"]) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        else:
            m, L = capacity * u * v * ufl.dx, source * v * ufl.dx
            a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
            a += (ufl.dot(b, ufl.grad(u)) + rate * u) * v * ufl.dx
        if self.kind == "DG":  # penalties alone keep the form positive at any front
            across = ufl.dot(b, ufl.FacetNormal(V.mesh))
            a += ufl.avg(100 * k) * ufl.jump(u) * ufl.jump(v) * ufl.dS
            a += ufl.jump(u) * ufl.jump(ufl.max_value(-across, 0) * v) * ufl.dS
        for p, q in zip(daughter, its_test, strict=True):  # it is small, and hardly moves
            m += p * q * ufl.dx
            a += (1e-3 * ufl.dot(ufl.grad(p), ufl.grad(q)) + (p - 1e-5 * u) * q) * ufl.dx
        ds = ufl.ds(subdomain_data=self.tags())
        a += c["penalty"] * u * v * ds(1)
        L += c["penalty"] * unit * offset * v * ds(1) + unit * c["inflow"] * self.time * v * ufl.ds(
            2
        )
        point = its_test[0] * ufl.dx if its_test else (0.93, 0.52, 0.41)[: self.d]
        return m, a, L, [point, v * ufl.dx, -v.dx(0) * ds(1)]

    @initialize(**STARTS)
    def start(self, values, scheme, tol, dt, offset, unit, hill, walled, outputs, options):
        for name, value in values.items():
            self.constants[name].value = value
        m, a, L, functionals = self.forms(offset, unit)
        level = fem.Constant(self.V.mesh, 0.0)

        def update(t):
            if t > self.stop_after:
                raise Interruption
            wave = np.cos(self.constants["frequency"].value * t)
            level.value = unit * (offset + self.constants["inflow"].value * wave)

        def u0(x):
            first = unit * (offset + hill * np.exp(-80 * ((x[: self.d] - 0.25) ** 2).sum(axis=0)))
            return [first, 0 * first] if self.V.value_shape else first

        held = self.V.sub(0) if self.V.value_shape else self.V
        bcs = [dirichlet(held, level, lambda x: x[0] == 0)] if walled else []
        arguments = {"bcs": bcs, "dt": dt, "scheme": scheme, "tol": tol, "update": update}
        arguments |= {"time": self.time, "outputs": [functionals[j] for j in sorted(outputs)]}
        if self.kind == "periodic":
            arguments["mpc"] = periodic(self.V, [1], bcs)
        self.u0 = field(self.V, u0)
        self.problem = wems.TransientProblem(m, a, L, u0=self.u0, **arguments, **options)
        self.plain = PlainScheme(m, a, L, u0=u0, **arguments)

    def follow(self, steps):
        """Advance, and compare at whatever time the run has stopped."""
        # With SUPG, a jump in the capacity can make M indefinite, and the scheme unstable.
        unstable = self.supg and self.constants["patch_capacity"].value != 1
        self.has_grown |= bool(unstable or self.constants["patch_decay"].value < 0)
        # Rounding errors grow with the diffusion, in the plain scheme too.
        diffusion = self.constants["diffusion"].value * self.constants["front"].value
        # The floor also rises with the root of the capacity's contrast, which counts up to 1e6.
        share = max(float(self.constants["patch_capacity"].value), 1e-6)
        contrast = max(share, 1 / share)
        self.plain.rounding = max(self.plain.rounding, diffusion / 100, np.sqrt(contrast) / 10)
        outputs = None
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.filterwarnings("always", "An output may be off")
                outputs = self.problem.advance(steps)
        except Interruption:
            pass
        except (RuntimeError, ValueError) as error:
            assert self.has_grown and re.search("grow much faster|infinite", str(error)), error
            event("refused")
            self.refused = True
        if caught:
            # Only these can make the errors of earlier steps too large for an output.
            assert self.has_grown or self.constants["patch_capacity"].value != 1, caught[0]
            event("warned")
            outputs = None
        self.stop_after = np.inf
        assert self.time.value == self.problem.t
        self.plain.advance(round((self.problem.t - self.plain.t) / self.plain.dt))
        self.plain.assert_matches(self.problem, outputs)

    @precondition(lambda self: not self.refused)
    @rule(steps=step_counts)
    def advance(self, steps):
        self.follow(steps)

    @precondition(lambda self: not self.refused)
    @rule(name=st.sampled_from(list(CHOICES)), choice=st.integers(0, 6), steps=step_counts)
    def change_a_parameter(self, name, choice, steps):
        self.constants[name].value = CHOICES[name][choice % len(CHOICES[name])]
        self.follow(steps)

    @precondition(lambda self: not self.refused)
    @rule(factor=st.sampled_from([0.1, 0.7, 2.0]), steps=step_counts)
    def change_dt(self, factor, steps):
        self.problem.dt = self.plain.dt = min(factor * self.plain.dt, 0.04)
        self.follow(steps)

    @rule(steps=st.integers(0, 9))
    def interrupt(self, steps):
        self.stop_after = self.problem.t + (steps + 0.5) * self.plain.dt
        self.follow(steps + 3)


spaces = pytest.mark.parametrize(
    ("cell", "n", "degree", "kind"),
    [
        ("triangle", 20, 1, "Galerkin"),
        ("quadrilateral", 18, 1, "SUPG"),
        ("interval", 40, 2, "Galerkin"),
        ("tetrahedron", 6, 1, "SUPG"),
        ("triangle", 10, 1, "DG"),
        ("quadrilateral", 12, 1, "two species"),
        ("triangle", 16, 1, "periodic"),
    ],
)


@pytest.mark.slow
@spaces
@pytest.mark.filterwarnings("ignore:The forms are not stabilized", "ignore:Species . has stayed")
def test_any_run_is_within_tol_of_the_plain_scheme(cell, n, degree, kind):
    """Set WEMS_EXAMPLES for a longer search."""
    options = settings(max_examples=int(os.environ.get("WEMS_EXAMPLES", 6)), stateful_step_count=6)
    run_state_machine_as_test(lambda: Run(cell, n, degree, kind), settings=options)


@pytest.mark.slow
@spaces
@pytest.mark.filterwarnings("ignore:The forms are not stabilized", "ignore:An output may be off")
def test_any_gradient_of_a_run_is_within_tol_of_that_by_fine_steps(cell, n, degree, kind):
    @settings(max_examples=int(os.environ.get("WEMS_EXAMPLES", 3)))
    @given(
        st.fixed_dictionaries(STARTS | {"outputs": st.sets(st.integers(0, 2), min_size=1)}),
        st.sampled_from([400, 90]),
        st.sampled_from(["noise", "late", "outputs"]),
    )
    def search(start, steps, shape):
        run = Run(cell, n, degree, kind)
        run.inner_time = 0.0  # the operator is fixed, and the sources keep their shapes
        # A capacity that jumps under SUPG, or a growth, may end in a refusal of the run itself.
        calm = {"patch_decay": max(start["values"]["patch_decay"], 0.0)}
        calm |= {"patch_capacity": 1.0} if run.supg else {}
        Run.start(run, **start | {"values": start["values"] | calm})
        weights = outputs = run.problem.advance(steps)
        weights = {
            "noise": np.random.default_rng(0).normal(size=weights.shape),
            "late": np.ones(weights.shape) * (np.arange(steps) == steps - 1)[:, None],
            "outputs": weights / (np.abs(weights).max() or 1.0),
        }[shape]
        controls = [run.u0, *(run.constants[name] for name in ("diffusion", "speed", "source"))]
        found = run.problem.gradient(weights, controls)
        with mock.patch.object(AdjointPolynomials, "suit", lambda _: False):
            expected = run.problem.gradient(weights, controls)
        assert distance(found[0], expected[0]) <= start["tol"]
        # A conserved output does not depend on some constants, so there is only rounding.
        rounding = 1e-7 * np.abs(weights * outputs).sum()
        assert np.array(found[1:]) == pytest.approx(
            np.array(expected[1:]), rel=start["tol"], abs=rounding
        )

    search()
