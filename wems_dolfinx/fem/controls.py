"""The constants and functions by which a gradient is taken, and the sums that make it up."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from dolfinx import fem

from ..errors import NotFiniteError
from ..linalg.arrays import Reals
from ..linalg.communicator import Communicator
from ..linalg.vectors import norms
from .dolfinx_internals import storage_of
from .species import owned_part, summed_everywhere

Datum = Any  # a `Constant` or a `Function`
Gradient = Any  # a `Function`, or for a constant an array


def checked_controls(controls: Any) -> list[Datum]:
    """Return the argument `controls` as a list of whole functions and of constants."""
    if not isinstance(controls, (list, tuple)):
        kind = type(controls).__name__
        raise TypeError(f"`controls` must be a list of `Function`s and `Constant`s, not a {kind}.")
    for j, each in enumerate(controls):
        if not isinstance(each, (fem.Function, fem.Constant)):
            kind = type(each).__name__
            raise TypeError(f"`controls[{j}]` must be a `Function` or a `Constant`, not a {kind}.")
        if isinstance(each, fem.Function) and each.function_space.component():
            raise ValueError(f"`controls[{j}]` is a part of another function. Pass the whole one.")
    return list(controls)


def require_used(controls: list[Datum], used: Iterable[Any], places: str) -> None:
    """Raise unless each control has the values of one of the used data."""
    found = set(among(controls, used))
    for j, each in enumerate(controls):
        if each not in found:
            raise ValueError(
                f"`controls[{j}]` does not appear in {places}. Pass the very `Function` or "
                "`Constant` from which those were written."
            )


def among(controls: list[Datum], data: Iterable[Any]) -> list[Datum]:
    """Return, once each, the controls that have the values of one of the data."""
    known = set(map(storage_of, data))
    return [each for each in dict.fromkeys(controls) if storage_of(each) in known]


def values_of(datum: Datum) -> np.ndarray:
    """Return a flat view of the values of a constant, or of a function with its ghosts."""
    return datum.value.reshape(-1) if isinstance(datum, fem.Constant) else datum.x.array


class Sums:
    """This rank's shares of the derivatives by some controls. `sums[control]` may be added to."""

    def __init__(self, comm: Communicator, controls: list[Datum]) -> None:
        self._comm = comm
        self._shares = {storage_of(each): np.zeros(len(values_of(each))) for each in controls}

    def __getitem__(self, control: Datum) -> Reals:
        """Return the share, which has the layout of `values_of` the control."""
        return self._shares[storage_of(control)]

    def gradients(self, controls: list[Datum]) -> list[Gradient]:
        """Return the sums over the ranks, as functions and arrays. Collective."""
        gradients = list(map(self._gradient, controls))
        if not np.isfinite(norms_of(self._comm, gradients)).all():
            raise NotFiniteError(
                "The gradient has NaN or infinite values. Check that the forms have derivatives "
                "at the present values of the controls: a root or a norm has none at zero."
            )
        return gradients

    def _gradient(self, control: Datum) -> Gradient:
        if isinstance(control, fem.Constant):
            return self._comm.sum(self[control]).reshape(control.ufl_shape)
        gradient = control.copy()
        gradient.name = "gradient"
        gradient.x.array[:] = self[control]
        summed_everywhere(gradient.x)
        return gradient


def norms_of(comm: Communicator, gradients: list[Gradient]) -> Reals:
    """Return the Euclidean norm of each gradient. Collective."""
    return norms(
        comm,
        [
            each.ravel() * (comm.rank == 0) if isinstance(each, np.ndarray) else owned_part(each.x)
            for each in gradients
        ],
    )
