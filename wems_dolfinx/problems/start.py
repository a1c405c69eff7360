"""The state from which a run starts: the argument `u0`, which may be a checkpoint."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..fem.blocks import Blocks
from ..fem.initial import initial_state
from ..fem.stacked import AnySystem
from ..stepping.scheme import Clock

_LEAST_SHARE = 0.01  # of `tol`, which a restart gets however much the earlier steps have used


class Start:
    """The initial state of a run. Construction is collective.

    Args:
        fine, blocks: The space.
        u0: The user's argument.
        t: The initial time, as `time_of` returns it.

    Attributes:
        states: The initial state and the one before it, as the user gave them.
        fields: The same as owned vectors.
        clock: The initial time.
        error: The share of the solution by which the earlier steps may be off.
    """

    def __init__(self, fine: AnySystem, blocks: Blocks, u0: Any, t: float) -> None:
        self.states = [u0]
        self.clock = Clock(t, t)
        self.error = 0.0
        if isinstance(u0, Mapping):
            self.states = [_item(u0, "u"), _item(u0, "previous")]
            self.clock = Clock(t, t, dt=_number(u0, "dt", least=0.0))
            self.error = _number(u0, "error", least=0.0)
        self.fields = [initial_state(fine, blocks, each) for each in self.states]

    def tolerance(self, tol: float) -> float:
        """Return what the earlier steps have left of a tolerance that they have met."""
        return max(tol - self.error, _LEAST_SHARE * tol) if self.error <= tol else tol


def time_of(u0: Any, t: float) -> float:
    """Return the time of a checkpoint, or `t` for any other initial state."""
    return _number(u0, "t") if isinstance(u0, Mapping) else t


def _item(checkpoint: Mapping[str, Any], key: str) -> Any:
    if key not in checkpoint:
        raise ValueError(
            f'`u0` is a checkpoint without "{key}". It needs all that `checkpoint()` has returned: '
            '"u", "previous", "t", "dt" and "error".'
        )
    return checkpoint[key]


def _number(checkpoint: Mapping[str, Any], key: str, least: float = -math.inf) -> float:
    value = np.asarray(_item(checkpoint, key))  # a library may give back an array of one number
    if (
        value.size != 1
        or value.dtype.kind not in "fiu"
        or not (np.isfinite(value) & (value >= least)).all()
    ):
        bound = "" if least < 0 else " that is not negative"
        raise ValueError(
            f'`u0["{key}"]` is {checkpoint[key]!r}; it must be a finite number{bound}.'
        )
    return float(value.item())


@contextlib.contextmanager
def at_time(time: Any, t: float) -> Iterator[None]:
    """Give the constant for the time, if there is one, another value within the block."""
    if time is None:
        yield
        return
    before = float(time.value)
    time.value = t
    try:
        yield
    finally:
        time.value = before
