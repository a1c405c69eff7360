"""Guesses a solution's change from its last few changes: the combination with the least residual.

Unlike a polynomial, it needs no times, and follows the modes that Crank-Nicolson lets alternate.
"""

from __future__ import annotations

import math

import numpy as np

from ..kernels.arrays import Reals
from ..kernels.single_basis import add_combination, products_with
from ..parallel.communicator import Communicator
from .vectors import norm

_MOST = 6  # more save less than they cost
_RANGE = 1e30  # of single precision, with room to spare
_DEPENDENT = 1e-14  # a share of the products of the images that is only rounding


class Secants:
    """Pairs of a change and its image under the matrix of its time. All methods are collective.

    Args:
        comm: The ranks.
        row_sizes: What residuals are divided by.
    """

    def __init__(self, comm: Communicator, row_sizes: Reals) -> None:
        self._comm = comm
        self._weights = np.divide(1.0, row_sizes, np.zeros(len(row_sizes)), where=row_sizes > 0)
        # Single precision is enough for a guess, and untouched rows take no memory.
        self._changes, self._images = np.empty((2, _MOST, len(row_sizes)), np.float32)
        self._products = np.zeros((_MOST, _MOST))
        self._count = 0

    def size(self, load: Reals) -> float:
        """Return the norm in which residuals are least."""
        return norm(self._comm, self._weights * load)

    def add(self, change: Reals, image: Reals) -> None:
        """Take a pair, in place of the oldest if need be."""
        image = self._weights * image
        size = norm(self._comm, image)
        if not norm(self._comm, change) / _RANGE < size < math.inf:
            return
        count = self._count
        self._count = 0  # half a pair is not kept
        slot = count % _MOST
        np.divide(change, size, out=self._changes[slot])
        np.divide(image, size, out=self._images[slot])
        image[:] = self._images[slot]
        products = self._products_with(image, min(count + 1, _MOST))
        self._products[slot, : len(products)] = self._products[: len(products), slot] = products
        self._count = count + 1

    def _products_with(self, vector: Reals, count: int) -> Reals:
        return self._comm.sum(products_with(self._images.ravel(), count, vector)[0])

    def guess(self, load: Reals) -> Reals:
        """Return a change whose image is near a load."""
        count = min(self._count, _MOST)
        guess = np.zeros(len(load))
        products = self._products_with(self._weights * load, count)
        if not count or not np.isfinite(products).all():
            return guess
        factors = np.linalg.lstsq(self._products[:count, :count], products, _DEPENDENT)[0]
        # With nearly dependent images, the factors may depend on the processor.
        factors = self._comm.sum(factors * (self._comm.rank == 0))
        add_combination(self._changes.ravel(), factors, guess)
        return guess
