"""GMRES for long iterations: with one basis, in single precision.

A weak preconditioner needs dozens of iterations, and each restart loses the speed that they have
gained. The vectors of PETSc's FGMRES take four times the memory, and are slower to pass over. The
preconditioner must be linear, since a solution is its result for a combination of the basis.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..linalg.arrays import Block, Reals
from ..linalg.matrix import Matrix
from ..linalg.single_basis import add_combination, products_with, unstack, weigh_negated

_ROUNDING = float(np.finfo(np.float32).eps)
_SLIP = 0.1  # the share of a residual that the recurrence may get wrong


class Arnoldi:
    """The Krylov space of some loads, stacked into one vector. All methods are collective.

    Args:
        matrix: The rows.
        inverse: The preconditioner. It gets loads that are valid at the primary dofs only.
        load: Shape (dofs, k).
        units: Those in which each load's residual counts in the stacked norm.
        length: The most iterations.

    Attributes:
        norm: That of the stacked residual, by the recurrence.
    """

    def __init__(
        self,
        matrix: Matrix,
        inverse: Callable[[Block], Block],
        load: Block,
        units: Reals,
        length: int,
    ) -> None:
        self._matrix = matrix
        self._inverse = inverse
        self._units = units
        self._shape = load.shape
        self._basis = np.empty((length + 1, load.size), np.float32)  # untouched rows take no memory
        self._overlaps = np.zeros((length, length))  # the basis times itself, less the identity
        self._hessenberg = np.zeros((length + 1, length))
        self._left = np.ones(1)  # the unit vector that is orthogonal to its columns
        self._count = 0
        self._first = self._append(self._weighted(load))
        self.norm = self._first

    def _weighted(self, load: Block) -> Reals:
        weighted = load * self._matrix.weights
        weighted /= self._units
        return weighted.ravel()

    def _append(self, vector: Reals) -> float:
        """Make a vector the newest of the basis, and return its norm."""
        norm = math.sqrt(self._matrix.halo.comm.sum(vector @ vector))
        np.multiply(vector, 1 / norm if norm else 0.0, out=self._basis[self._count])
        return norm

    def step(self) -> None:
        """Take one iteration."""
        matrix = self._matrix
        j = self._count
        room = np.empty(self._shape)
        unstack(self._basis[j], matrix.row_sizes, room)
        u = self._inverse(room)
        room[:] = 0.0
        weigh_negated(matrix.own_residual(room, u, room), matrix.weights[:, 0])
        vector = room.ravel()
        own = products_with(self._basis.ravel(), j + 1, vector)
        products, overlaps = matrix.halo.comm.sum(own)
        overlaps[j] -= 1.0
        self._overlaps[j, : j + 1] = self._overlaps[: j + 1, j] = overlaps
        # Plain Gram-Schmidt would amplify the basis's rounding until the iteration stalls.
        column = products - self._overlaps[: j + 1, : j + 1] @ products
        add_combination(self._basis.ravel(), -column, vector)
        self._count += 1
        rest = self._append(vector)
        self._hessenberg[: j + 2, j] = *column, rest
        left = np.append(rest * self._left, -(self._left @ column))
        self._left = left / (np.linalg.norm(left) or math.nan)
        # With this one number, all ranks decide alike, whatever their processors make of the rest.
        self.norm = matrix.halo.comm.max(self._first * abs(self._left[0]))

    def _weights(self) -> Reals:
        """Return those of the basis that leave the least residual."""
        count = self._count
        load = -self._first * self._left[0] * self._left
        load[0] += self._first
        return np.linalg.lstsq(self._hessenberg[: count + 1, :count], load, rcond=0.0)[0]

    def _combination(self, weights: Reals) -> Block:
        vector = np.zeros(self._shape)
        add_combination(self._basis.ravel(), weights, vector.ravel())
        return vector

    def _residual(self) -> Block:
        return self._combination(self._first * self._left[0] * self._left)

    @property
    def is_used_up(self) -> bool:
        """Whether the basis is full, or its rounding has begun to show in the residual."""
        return (
            self._count + 1 >= len(self._basis) or not _SLIP * self.norm > _ROUNDING * self._first
        )

    def meets(self, targets: Reals) -> bool:
        """Return whether the norm of each residual is within its target."""
        allowed = targets / self._units
        if not allowed.min() < self.norm <= np.linalg.norm(allowed):
            return bool(self.norm <= allowed.min())
        return bool((self._matrix.halo.norms(self._residual()) <= allowed).all())

    def solution(self) -> Block:
        """Return the solutions with the least residual."""
        if not math.isfinite(self.norm):
            return np.zeros(self._shape)
        load = self._combination(self._weights())
        load *= self._matrix.row_sizes[:, None]
        return self._inverse(load) * self._units
