"""Elimination trees: nested dissection of a coarse cell, and the fixed tree of a cross.

A tree is given by the front of each dof and the parent of each front. Children come before their
parents, and the last front is a root without dofs. Dofs are coupled only along lines of descent.
"""

from __future__ import annotations

import functools

import numpy as np

from .arrays import Block, Ints, Reals
from .jit import helper, kernel

_LEAF = 12  # larger leaves store more zeros, smaller ones spend their time in calls


def dissect(positions: Block, lowest: Block) -> tuple[Ints, Ints]:
    """Return (front of each dof, parent of each front) by recursive cuts along the axes."""
    # Rounding keeps a row of dofs together when noise in the coordinates would split it.
    front, parent = _dissect(np.rint(positions * 2.0**32), np.rint(lowest * 2.0**32))
    # Fronts were numbered from the root, depth first; reversed, children precede parents.
    last = np.int32(len(parent) - 1)
    return last - front, last - parent[::-1]


@kernel
def _dissect(positions: Block, lowest: Block) -> tuple[Ints, Ints]:
    n = len(positions)
    dofs = np.empty(n, np.int32)
    spare = np.empty(n, np.int32)
    front = np.zeros(n, np.int32)
    parent = np.zeros(2 * n + 2, np.int32)
    for j in range(n):
        dofs[j] = j
    values = np.empty(n)
    stack = np.empty((n + 2, 3), np.int64)  # start and stop in `dofs`, parent
    stack[0, 0] = 0
    stack[0, 1] = n
    stack[0, 2] = 0
    depth = fronts = 1
    while depth:
        depth -= 1
        start = stack[depth, 0]
        stop = stack[depth, 1]
        parent[fronts] = stack[depth, 2]
        axis = -1
        cut = 0.0
        if stop - start > _LEAF:
            axis, cut = _best_cut(positions, lowest, dofs[start:stop], values)
        below = start
        above = 0
        for j in range(start, stop):
            dof = dofs[j]
            if axis >= 0 and positions[dof, axis] < cut:
                dofs[below] = dof
                below += 1
            elif axis >= 0 and lowest[dof, axis] >= cut:
                spare[above] = dof
                above += 1
            else:
                front[dof] = fronts
        for j in range(above):
            dofs[below + j] = spare[j]
        for first, end in ((start, below), (below, below + above)):
            if end > first:
                stack[depth, 0] = first
                stack[depth, 1] = end
                stack[depth, 2] = fronts
                depth += 1
        fronts += 1
    return front, parent[:fronts].copy()


@helper
def _best_cut(positions: Block, lowest: Block, dofs: Ints, values: Reals) -> tuple[int, float]:
    """Return the cut near the median with the smallest separator for its balance."""
    n = len(dofs)
    best_axis = -1
    best_cut = 0.0
    best = np.inf
    stride = max(1, n // 15) | 1
    for axis in range(positions.shape[1]):
        total = 0.0
        for j in range(n):
            values[j] = positions[dofs[j], axis]
            total += values[j]
        middle = _median(values, n, stride, total / n)
        following = np.inf  # with elements of degree 2, every other row of dofs is a thin cut
        for j in range(n):
            following = min(following, values[j] if values[j] > middle else np.inf)
        for cut in (middle, following):
            below = above = 0
            for j in range(n):
                below += values[j] < cut
                above += lowest[dofs[j], axis] >= cut
            cost = (n - below - above + 0.5) / (min(below, above) + 0.5)
            if 0 < below < n and cost < best:
                best_axis = axis
                best_cut = cut
                best = cost
    return best_axis, best_cut


@helper
def _median(values: Reals, n: int, stride: int, mean: float) -> float:
    """Return a value near the median: the one nearest the mean, unless grading skews that."""
    nearest = values[0]
    below = 0
    for j in range(n):
        below += values[j] < mean
        if abs(values[j] - mean) < abs(nearest - mean):
            nearest = values[j]
    miss = abs(2 * below - n)
    if 3 * miss > n:
        for candidate in range(0, n, stride):
            below = 0
            for j in range(n):
                below += values[j] < values[candidate]
            if abs(2 * below - n) < miss:
                nearest = values[candidate]
                miss = abs(2 * below - n)
    return nearest


@functools.cache
def cross_tree(dimension: int) -> Ints:
    """Return the parents in a full binary tree that cuts a neighborhood once along each axis."""
    parent = np.zeros(1, dtype=np.int32)
    for _ in range(dimension):
        size = len(parent)
        parent = np.concatenate([parent, parent + size, [0]]).astype(np.int32)
        parent[[size - 1, 2 * size - 1]] = 2 * size
    parent[-1] = len(parent)
    return np.append(parent, parent[-1])


@kernel
def cross_fronts(positions: Block, lowest: Block, dofs: Ints, center: Reals) -> Ints:
    """Return the front in `cross_tree` of each dof: the first plane through the node it is on."""
    fronts = np.empty(len(dofs), np.int32)
    for j in range(len(dofs)):
        size = 2 ** (len(center) + 1) - 1
        first = 0  # the subtree is the fronts from `first` to `first + size - 1`
        for axis in range(len(center)):
            above = positions[dofs[j], axis] >= center[axis]
            if above and lowest[dofs[j], axis] < center[axis]:
                break
            size //= 2
            first += size * above
        fronts[j] = first + size - 1
    return fronts
