"""The time scheme within a Krylov space, and a bound for its error.

No vector on the fine mesh is used here. With G and the shift s of the space, and with the solution
y for the load, the fine scheme reads `G (du/dt - s u) + u = y`. We take u in the known part of the
space, and meet the equation there. Its residual z lies in the frontier, and the error solves `de/dt
+ B e = -(s + B) z` with `B = M^-1 A`.

So the error is a function of B, applied to the frontier. If B does not make the norm grow, the size
of that function on the imaginary axis bounds the error (von Neumann's inequality). The same scheme,
run for scalars `B = i omega`, gives the function's values there.
"""

from __future__ import annotations

import collections
import math
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Block, Reals
from ..linalg.dense import robust_svd
from ..linalg.vectors import padded
from ..linalg.versions import Cache
from .krylov_space import KrylovSpace
from .scheme import Step

# omega / shift. The rational functions of the space oscillate evenly in this angle.
_OF_SPACE = np.tan(np.linspace(0, np.pi / 2, 256, endpoint=False))
_LEAST_STEPS = 32
_PHASE = 2.0  # by which all steps together turn a mode further, from one frequency to the next
# A step may be longer or shorter than its class by the root of 2. By Bernstein's inequality, the
# function then rises at most this much between two samples.
_OVERSHOOT = 1 / math.cos(math.sqrt(2) * _PHASE / 4)


class ModelState(NamedTuple):
    """The model after a step. Pairs have that step first, and then the one before.

    Attributes:
        coefficients: The coefficients of the known part.
        errors: For each direction of the frontier and each frequency, the function of B.
    """

    coefficients: tuple[Reals, Reals]
    errors: tuple[np.ndarray, np.ndarray]


class ReducedModel:
    """The reduced model for a Krylov space as it is now.

    Args:
        space: The Krylov space.
        balance: The coordinates of the sum of the free rows of `M + A / shift`. It vanishes on the
            residual, so that the mass balance of the fine scheme holds.
        frequencies: The points on the imaginary axis at which the bound is sampled.
    """

    def __init__(self, space: KrylovSpace, balance: Reals, frequencies: Frequencies) -> None:
        self.known = space.known
        self._frontier = space.frontier
        self._shift = space.shift
        inside = balance @ space.known
        outside = balance @ space.frontier
        tilt = (
            outside / (inside @ inside)
            if inside @ inside > 1e-24 * (outside @ outside)
            else 0 * outside
        )
        tests = space.known + np.outer(space.frontier @ tilt, inside)
        self._spread = math.sqrt(len(outside) + outside @ tilt)  # the norm of z's directions
        self._spread *= frequencies.overshoot
        responses = space.responses()
        self._matrix = tests.T @ space.images
        self._loads = tests.T @ responses
        self._residual_map = space.frontier.T @ np.hstack([space.images, -responses])
        self._points = 1j * frequencies.at(space.shift)
        self._forcing = space.shift + self._points
        self._factors = Cache[tuple[Block, np.ndarray]]()

    def start(self, states: list[Reals]) -> ModelState:
        """Return the state for the coordinates of the last two fields, which are exact."""
        later, earlier = (padded(each, len(self.known)) @ self.known for each in states)
        none = np.zeros((len(self._residual_map), len(self._points)), np.complex128)
        return ModelState((later, earlier), (none, none))

    def step(self, state: ModelState, step: Step, amplitudes: Reals) -> ModelState:
        """Return the state after a step with these amplitudes of the loads."""
        propagator, damping = self._factors.get(step.rate, lambda: self._factorize(step.rate))
        amplitudes = padded(amplitudes, self._loads.shape[1])
        past = step.past(state.coefficients)
        new = propagator @ np.concatenate([past, amplitudes])
        rest = (step.rate - self._shift) * new - past
        z = self._residual_map @ np.concatenate([rest, amplitudes])
        errors = step.past(state.errors)
        errors += z[:, None] * self._forcing
        errors *= damping
        before = state.coefficients[0]
        pair = step.end(errors, state.errors[0]), state.errors[0]
        return ModelState((step.end(new, before), before), pair)

    def _factorize(self, rate: float) -> tuple[Block, np.ndarray]:
        """Return what a step with this rate does to the coefficients, and to the errors."""
        matrix = (rate - self._shift) * self._matrix + np.eye(len(self._matrix))
        propagator = np.linalg.solve(matrix, np.hstack([self._matrix, self._loads]))
        return propagator, 1 / (rate + self._points)

    def bound(self, errors: np.ndarray) -> float:
        """Return the bound that the errors of a state, or their change, give."""
        unit = np.abs(errors.view(np.float64)).max(initial=0.0) or 1.0  # squares stay in range
        return self._spread * unit * math.sqrt(_squares(errors / unit).max())

    def worst(self, state: ModelState) -> tuple[Reals, float]:
        """Return the direction of the frontier, and the frequency, that hold most of the error."""
        errors = state.errors[0]
        if not np.isfinite(size := np.abs(errors).max()) or size == 0:
            return self._frontier[:, 0], self._shift
        errors = errors / size
        place = _squares(errors).argmax()
        parts = np.column_stack([errors[:, place].real, errors[:, place].imag])
        direction = robust_svd(parts)[0][:, 0]
        return self._frontier @ direction, float(self._points[place].imag)


def _squares(errors: np.ndarray) -> Reals:
    return (errors.real**2 + errors.imag**2).sum(axis=0)


class Frequencies:
    """The points on the imaginary axis at which the error bound is sampled.

    A scheme that damps fast modes needs only the frequencies of the space. Under Crank-Nicolson a
    mode of any frequency remembers all steps, so the longer the run, the narrower the peaks of the
    error.
    """

    def __init__(self) -> None:
        self._seen: set[tuple[int, int]] = set()
        self._counts = collections.Counter[int]()  # of such steps, by the log2 of their length
        self._planned: dict[int, int] = {}

    @property
    def overshoot(self) -> float:
        """By how much the largest value may exceed the largest sample."""
        return _OVERSHOOT if self._planned else 1.0

    def include(self, number: int, step: Step) -> bool:
        """Take note of a window's step. Return whether the frequencies have changed."""
        power = round(math.log2(step.dt))
        if not step.reach or (number, power) in self._seen:
            return False
        self._seen.add((number, power))
        self._counts[power] += 1
        if self._counts[power] <= self._planned.get(power, 0):
            return False
        self._planned[power] = max(2 * self._planned.get(power, 0), _LEAST_STEPS)
        return True

    def at(self, shift: float) -> Reals:
        """Return the frequencies for a space with this shift."""
        if not self._planned:
            return shift * _OF_SPACE
        lengths = 2.0 ** np.array(list(self._planned))
        counts = np.array(list(self._planned.values()))
        total = counts.sum()
        omegas = np.geomspace(1 / (total * lengths.max()), 1e3 * total / lengths.min(), 4096)
        phases = counts @ (2 * np.arctan(np.outer(lengths, omegas) / 2))
        even = np.interp(np.arange(0, phases[-1] + _PHASE, _PHASE), phases, omegas)
        return np.concatenate([shift * _OF_SPACE, even])
