"""Random local changes by huge factors between solves, against an LU solve after each."""

import os

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

from plate import ROUNDING, Plate, largest

pytestmark = [
    pytest.mark.usefixtures("both_solvers"),
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore:The forms are not stabilized"),
]

MESHES = {"quadrilateral": (64, 1), "triangle": (24, 2), "hexahedron": (10, 1)}
CHOICES = [
    {},
    {"engine": "incomplete"},
    {"engine": "condensed"},
    {"variant": "paper"},
    {"coarse": 3},
    {"coarse": 2, "engine": "submesh"},
]
CONTRAST = 1e8
places = st.tuples(*[st.sampled_from([0.5, 0.25]) | st.floats(0.15, 0.85)] * 3)
radii = st.sampled_from([5, 1, 2, 3, 10])


class Changes(RuleBasedStateMachine):
    def __init__(self, cell, counts):
        super().__init__()
        self.plate = Plate(MESHES[cell][0], cell, MESHES[cell][1])
        self.counts = counts
        self.regions = []

    @initialize(
        options=st.sampled_from(CHOICES),
        tol=st.sampled_from([1e-3, 1e-1, 1e-2, 1e-4]),
        roughness=st.sampled_from([0.3, 0.0]),
        speed=st.sampled_from([0.0, 10.0]),
        unit=st.sampled_from([1.0, 1e-170, 1e100]),
    )
    def begin(self, options, tol, roughness, speed, unit):
        plate = self.plate
        self.tol = tol
        self.unit = unit
        self.background = unit * (1 + roughness * np.sin(40 * plate.x[0] * plate.x[1]))
        self.factors = np.ones(len(plate.k))
        self.speed = unit * speed
        self.set_the_data(source=1e-5, offset=0.0, size=1.0)
        self.penalty = 0.0
        self.dirichlet = plate.bcs[0]
        self.problem = plate.problem(tol=tol, **options)

    def scale(self, cells, factor):
        """Scale the diffusion of some cells, and cut off any contrast beyond the limit."""
        self.factors[cells] *= factor
        if factor > 1:
            self.factors = np.clip(self.factors, None, CONTRAST)
            self.factors = np.clip(self.factors, largest(self.factors) / CONTRAST, None)
        else:
            self.factors = np.clip(self.factors, 1 / CONTRAST, None)
            self.factors = np.clip(self.factors, None, CONTRAST / largest(1 / self.factors))

    @rule(
        center=places,
        radius=radii,
        hollow=st.sampled_from([True, False]),
        factor=st.sampled_from([1e-8, 1e8, 1e-2, 1e-4, 1e4, 1e-6]),
        drift=st.sampled_from([1.001, 1.0]),
    )
    def change_a_ring_or_a_patch(self, center, radius, hollow, factor, drift):
        self.regions.append(self.plate.ring(center, radius * hollow, radius + 1))
        self.scale(self.regions[-1], factor)
        self.background *= drift

    @rule(
        which=st.integers(0, 9),
        factor=st.sampled_from([1e-6, 1e8, 1e-8, 1e6, 0.6]),
        drift=st.sampled_from([1.001, 1.0]),
    )
    def change_it_again(self, which, factor, drift):
        if self.regions:
            self.scale(self.regions[which % len(self.regions)], factor)
        self.background *= drift

    @rule()
    def change_all_back(self):
        self.factors[:] = 1.0

    @rule(
        source=st.sampled_from([1e-5, 1.0, 0.0, 1e-8]),
        offset=st.sampled_from([0.0, 283.0]),
        size=st.sampled_from([1.0, 1e-100, 1e170]),
    )
    def set_the_data(self, source, offset, size):
        self.plate.f[:] = source * size * self.unit
        self.plate.g[:] = size * (offset + self.plate.points[0])
        self.offset = offset

    @rule(penalty=st.sampled_from([1e15, 0.0, 1e8, 1.0]))
    def set_the_walls(self, penalty):
        self.penalty = penalty
        self.plate.bcs[:] = [] if penalty else [self.dirichlet]

    @invariant()
    def the_solution_is_that_of_lu(self):
        plate = self.plate
        plate.k[:] = self.background * self.factors
        # The forms are not stabilized, so the cell Peclet number must stay moderate.
        plate.speed.value = self.speed * min(1.0, 30 / largest(1 / self.factors))
        plate.penalty[:] = self.penalty * self.unit
        contrast = largest(self.factors) * largest(1 / self.factors)
        if ROUNDING * contrast * (1 + self.offset) < self.tol:
            plate.assert_as_exact_as_lu(self.problem.solve())
            self.counts["solves"] += 1


@pytest.mark.slow
@pytest.mark.parametrize("cell", MESHES)
def test_the_solution_is_that_of_lu_after_any_change(cell):
    """Set WEMS_EXAMPLES for a longer search."""
    examples = int(os.environ.get("WEMS_EXAMPLES", 4))
    counts = {"solves": 0}
    options = settings(max_examples=examples, stateful_step_count=10)
    run_state_machine_as_test(lambda: Changes(cell, counts), settings=options)
    assert counts["solves"] > examples
