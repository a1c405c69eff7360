"""Random time loops of a user's own, changed at random, against the same loop with LU."""

import os

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test
from own_loop import Theta

from helpers import gap

pytestmark = [
    pytest.mark.usefixtures("both_solvers"),
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore:The forms are not stabilized"),
]

CHOICES = {
    "dt": [0.01, 1e-6, 1e-3, 0.3, 1e3],
    "theta": [1.0, 0.5, 0.6],
    "diffusion": [0.01, 1e-4, 1.0],
    "lens": [1.0, 1.0, 1e3, 1e6],
    "speed": [1.0, 0.0, -3.0],
    "source": [0.0, 1.0, -1e3, 1e-6],
    "inflow": [0.0, 1.0, -1e-3],
    "decay": [0.0, 0.0, 5.0, 1e4],
}
OPTIONS = [{}, {}, {}, {"engine": "incomplete"}, {"engine": "condensed"}]
step_counts = st.sampled_from([1, 3, 12, 30])


class Loops(RuleBasedStateMachine):
    def __init__(self, space):
        super().__init__()
        self.space = space

    @initialize(
        values=st.fixed_dictionaries({k: st.sampled_from(each) for k, each in CHOICES.items()}),
        offset=st.sampled_from([0.0, 0.0, 283.0]),
        unit=st.sampled_from([1.0, 1.0, 1e-170, 1e150]),
        options=st.sampled_from(OPTIONS),
    )
    def start(self, values, offset, unit, options):
        self.loop = Theta(*self.space, options, offset=offset, unit=unit, **values)

    @rule(steps=step_counts)
    def advance(self, steps):
        self.loop.follow(steps)

    @rule(name=st.sampled_from(list(CHOICES)), choice=st.integers(0, 4), steps=step_counts)
    def change_a_parameter(self, name, choice, steps):
        self.loop.set(**{name: CHOICES[name][choice % len(CHOICES[name])]})
        self.loop.follow(steps)

    @rule(name=st.sampled_from(["speed", "inflow", "source"]), pace=st.sampled_from([0.01, 1.0]))
    def change_it_in_every_step(self, name, pace):
        self.loop.follow(12, change=lambda step: {name: np.cos(pace * step)})

    @rule(factor=st.sampled_from([-1.0, 1.001, 30.0]))
    def change_the_state(self, factor):
        loop = self.loop
        loop.right *= factor
        loop.old.x.array[:] *= factor
        loop.blur *= max(abs(factor), 1.0)
        loop.follow(3)

    @rule(gain=st.sampled_from([1.5, 0.2]), steps=st.sampled_from([1, 4]))
    def react_between_the_steps(self, gain, steps):
        """A split scheme, whose kinetics at the nodes may amplify what a step leaves."""
        loop = self.loop
        unit = loop.c["unit"].value
        for _ in range(steps):
            for state in (loop.right, loop.old.x.array):
                state += (gain - 1) * unit * np.tanh(state / unit)
            loop.blur *= max(gain, 1.0)
            loop.follow(1)

    @rule()
    def solve_aside(self):
        """A solve whose solution is not kept, as in a predictor."""
        assert gap(self.loop.problem.solve(), self.loop.lu.solve()) < self.loop.rounding


@pytest.mark.slow
@pytest.mark.parametrize("space", [("triangle", 20, 1), ("interval", 40, 2), ("hexahedron", 7, 1)])
def test_any_loop_follows_the_loop_with_lu(space):
    """Set WEMS_EXAMPLES for a longer search."""
    options = settings(max_examples=int(os.environ.get("WEMS_EXAMPLES", 5)), stateful_step_count=6)
    run_state_machine_as_test(lambda: Loops(space), settings=options)
