"""Takes each step in a Krylov window or on the fine mesh, and shares out the tolerance.

Errors are relative to the largest field so far, and are taken to grow no faster than that does. A
window or a fine step gets a share of what is left of `tol`, so no run uses it up.
"""

from __future__ import annotations

import numpy as np

from ..kernels.arrays import Reals
from ..support.log import log
from ..support.timing import stage
from .data import Data, DataShapes
from .extrapolation import Extrapolation
from .scheme import Step
from .shift_choice import first_shift
from .shifted_solver import ShiftedSolver
from .window import MOST_STEPS, Window

_USUAL_RUN = 300  # the steps to expect, unless more are asked for or have been taken
_PATIENCE = 4  # quiet steps before a window opens; it doubles whenever one has not paid
_LONGEST_REST = 64
_LEAST = (1e-14, 1e-10)  # the errors that rounding lets a fine step and a window reach


class Stepper:
    """The state of a run. All methods but `field` are collective.

    Args:
        solver: Solves with the shifted matrix.
        field: The initial state.
        tol: The relative error of every step.
    """

    def __init__(self, solver: ShiftedSolver, field: Reals, tol: float) -> None:
        self._solver, self._pencil, self._comm = solver, solver.pencil, solver.pencil.comm
        self._tol, self._fields, self._size = tol, [field, field], solver.pencil.norm(field)
        self._version, self._steps, self._windows = self._pencil.version, 0, 0
        self._carried, self._slope = 0.0, 0.0  # the error without the window's, and its change
        self._window: Window | None = None
        self._broken, self._largest = False, np.zeros(1)  # the latter of each output
        self._guesses: Extrapolation | None = None
        self._shapes: DataShapes | None = None
        self._quiet = self._patience = _PATIENCE

    @property
    def error(self) -> float:
        """A bound for the relative error of the current field, in L2."""
        return self._carried + (self._window.error * self._distortion if self._window else 0.0)

    def field(self) -> Reals:
        """Return the current field."""
        return self._window.fields(1)[0] if self._window else self._fields[0]

    def step(self, step: Step, data: Data, ahead: int, unsteady: bool) -> Reals:
        """Take a step, and return the outputs. An error keeps the state.

        Args:
            step: The scheme.
            data: Those at its end.
            ahead: The steps that are known to come, with this one.
            unsteady: Whether a shape of the load has just changed.
        """
        if self._version != self._pencil.version or (unsteady and not self._steps):
            self._close()
            self._version, self._quiet = self._pencil.version, -1
        if self._broken:
            self._close()
            self._guesses = None
        self._broken = True
        outputs = self._in_window(step, data, ahead)
        if outputs is None:
            outputs = self._on_fine_mesh(step, data, ahead)
        self._largest = np.maximum(self._largest, np.abs(outputs))
        self._broken, self._steps = False, self._steps + 1
        return outputs

    def _left(self, step: Step) -> float:
        """Return what is left of the tolerance once this step has carried on the earlier errors."""
        if (left := self._tol - self._carried - step.inertia * self._slope) <= 0:
            raise self._out_of_reach()
        return left

    def _out_of_reach(self) -> RuntimeError:
        return RuntimeError(
            f"The error estimate has reached `tol` = {self._tol:.2g}, through rounding errors or "
            "a sudden rise of `dt`. Choose a larger `tol`, or raise `dt` by smaller factors."
        )

    def _carry(self, step: Step, error: float) -> None:
        self._slope = step.inertia * self._slope + error
        self._carried += self._slope

    def _in_window(self, step: Step, data: Data, ahead: int) -> Reals | None:
        """Step in the window, or in a new one. Return None if neither is worthwhile."""
        for _ in range(2):
            if self._window is None and self._quiet >= self._patience:
                self._open(step, data, ahead)
            if (window := self._window) is None:
                return None
            if (
                self._left(step) >= self._share
                and (outputs := window.step(step, data, self._largest)) is not None
            ):
                self._carry(step, 0.0)
                return outputs
            self._close()
        return None

    def _open(self, step: Step, data: Data, ahead: int) -> None:
        self._distortion, self._solves = self._pencil.distortion, self._solver.solves
        self._share = self._left(step) / (2 + 2 * self._windows)
        allowed = self._share / self._distortion
        if allowed < _LEAST[1]:
            return
        shift = first_shift(step.dt, min(max(ahead, self._steps), MOST_STEPS))
        self._window = Window(self._solver, self._fields, self._size, shift, allowed, data)
        self._windows, self._guesses, self._shapes = self._windows + 1, None, None
        log(self._comm, "step %d starts Krylov space %d", self._steps + 1, self._windows)

    def _close(self) -> None:
        if (window := self._window) is None:
            return
        self._fields, self._size, self._carried = window.fields(), window.size, self.error
        self._slope += window.slope * self._distortion
        if window.steps < self._solver.solves - self._solves:
            self._quiet, self._patience = 0, 2 * self._patience
        self._window = None

    def _on_fine_mesh(self, step: Step, data: Data, ahead: int) -> Reals:
        pencil, left = self._pencil, self._left(step)
        share = left / (2 * max(self._steps + ahead, _USUAL_RUN))
        with stage(pencil.report, "fine steps"):
            load = pencil.mass_times(step.past(self._fields))
            for factor, vector in zip(data.factors, data.loads, strict=True):
                if vector is not None:
                    load += factor * vector
            guesses = self._guesses = self._guesses or Extrapolation(self._comm, self._fields[0])
            guess = guesses.guess(step.dt)
            guess[pencil.fine.dirichlet.flags] = data.dirichlet
            self._solver.prepare(step.rate, lasting=False)
            accuracy = max(share / pencil.distortion, _LEAST[0])
            u, norm, error = self._solver.solve(load, accuracy, guess, self._size)
            size = max(self._size, norm)
            if (error := error * pencil.distortion / size if size else 0.0) > left:
                raise self._out_of_reach()
            self._watch_shapes(data)
            guesses.add(u, step.dt)
        self._fields, self._size = [u, self._fields[0]], size
        self._carry(step, error)
        log(self._comm, "step %d on the fine mesh; error bound %.2g", self._steps + 1, self.error)
        return self._comm.sum(data.outputs @ u)

    def _watch_shapes(self, data: Data) -> None:
        """Count the steps in a row that have brought neither a new operator nor a new shape."""
        if self._quiet < 0:
            self._quiet, self._shapes = self._quiet + 1, None
            return
        shapes = self._shapes or DataShapes(self._comm, len(self._fields[0]), data)
        before = shapes.count
        if shapes.of(data) is None:  # the shapes do not settle, so it is not worth looking soon
            self._quiet = -min(1 + self._steps, _LONGEST_REST)
        else:
            self._shapes, self._quiet = shapes, self._quiet + 1 if shapes.count == before else 0
