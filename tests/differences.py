"""Checks gradients against central differences, in random directions."""

import contextlib

import numpy as np
import pytest
from dolfinx import fem

from helpers import COMM
from support import gallery


def wavy(domain, element=("DG", 0), scale=1.0):
    """Return a positive function that varies, to serve as a control."""
    return gallery.field(domain, element, lambda x: scale * (1.5 + np.sin(7 * x[0] + 3 * x[1])))


def values(datum):
    if isinstance(datum, fem.Function):
        return datum.x.array
    return (datum.value if isinstance(datum, fem.Constant) else datum).reshape(-1)


def dot(first, second):
    """Return the sum over the owned dofs of two functions, or over the entries of two arrays."""
    if not isinstance(first, fem.Function):
        return float(values(first) @ values(second))
    count = first.x.index_map.size_local * first.x.block_size
    return COMM.allreduce(first.x.array[:count] @ second.x.array[:count])


def direction_for(control, seed=0):
    """Return a random change of about the size of a control's values, or of 1 where those are 0."""
    sizes = np.where(values(control) == 0, 1.0, np.abs(values(control)))
    if isinstance(control, fem.Constant):
        return sizes * np.random.default_rng(seed).uniform(0.5, 1, len(sizes))
    direction = control.copy()
    draws = np.random.default_rng([seed, COMM.rank]).uniform(-0.5, 1, len(sizes))
    direction.x.array[:] = sizes * draws
    direction.x.scatter_forward()
    return direction


@contextlib.contextmanager
def moved(control, direction, step):
    kept = values(control).copy()
    values(control)[:] += step * values(direction)
    try:
        yield
    finally:
        values(control)[:] = kept


def assert_differences(functional, controls, gradients, rel=1e-6, step=1e-5, floor=1e-9):
    """Compare with differences of `functional()`. `floor` is their rounding, relative to it."""
    for j, (control, gradient) in enumerate(zip(controls, gradients, strict=True)):
        if isinstance(control, fem.Constant):
            assert gradient.shape == control.ufl_shape
        else:
            assert gradient.function_space is control.function_space
        direction = direction_for(control)
        ends = []
        for sign in (1, -1):
            with moved(control, direction, sign * step):
                ends.append(functional())
        expected = (ends[0] - ends[1]) / (2 * step)
        allowed = rel * np.sqrt(dot(gradient, gradient) * dot(direction, direction))
        allowed = min(allowed, 100 * rel * abs(expected)) + floor * abs(ends[0])
        assert dot(gradient, direction) == pytest.approx(expected, abs=allowed), f"control {j}"


def distance(gradient, expected):
    """Return the norm of the difference of two gradients, relative to the second."""
    unit = COMM.allreduce(np.abs(values(expected)).max(initial=0.0), max) or 1.0
    error, scaled = gradient.copy(), expected.copy()
    values(error)[:] = (values(gradient) - values(expected)) / unit
    values(scaled)[:] /= unit
    return np.sqrt(dot(error, error) / (dot(scaled, scaled) or 1.0))
