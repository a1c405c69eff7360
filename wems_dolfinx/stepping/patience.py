"""Decides when the data of a run have been quiet for long enough that a window should pay."""

from __future__ import annotations

from .data import Data, DataShapes
from .pencil import Pencil
from .scheme import Step

_PATIENCE = 4  # quiet steps before a window opens; it doubles whenever one has not paid
_LONGEST_REST = 64


class Patience:
    """Counts the fine steps in a row that have brought neither a new operator nor a new shape."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._needed = _PATIENCE
        self._quiet = _PATIENCE  # while it is negative, the shapes are not looked at
        self._shapes: DataShapes | None = None

    @property
    def is_rested(self) -> bool:
        """Whether a window may open."""
        return self._quiet >= self._needed

    def disturb(self) -> None:
        """Start again, as after a new operator."""
        self._quiet = -1

    def forget_shapes(self) -> None:
        """Free the shapes, once a window keeps its own."""
        self._shapes = None

    def note_window(self, step_count: int, solve_count: int) -> None:
        """Take note of what a window has given and cost."""
        if step_count < solve_count:
            self._quiet = 0
            self._needed *= 2

    def note_fine_step(self, step: Step, data: Data, earlier_count: int) -> None:
        """Take note of a fine step that has that many steps before it. Collective."""
        shapes = self._shapes
        self._shapes = None
        if self._quiet < 0:
            self._quiet += 1
            return
        shapes = shapes or DataShapes(self._pencil, step.rate, data)
        before = shapes.count
        if shapes.of(data) is None:  # the shapes do not settle, so it is not worth looking soon
            self._quiet = -min(1 + earlier_count, _LONGEST_REST)
            return
        self._shapes = shapes
        self._quiet = self._quiet + 1 if shapes.count == before else 0
