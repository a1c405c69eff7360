"""The symbolic multifrontal factorization, shared by all matrices of one pattern.

The first `n` dofs of a local matrix are eliminated. The rest, its border, receive a Schur
complement. The matrix is a sum of sparse entries and of dense *cliques*.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .arrays import Ints, Longs, Table
from .jit import kernel

SMALLEST_PIVOT = 1e-13  # relative to its row of the fine matrix; a smaller one is a breakdown
PANEL = 32  # pivots that are eliminated together; rows are exchanged only among them

# The compressed lists of no cliques.
NO_STARTS = np.zeros(1, np.int64)
NOTHING = np.empty(0, np.int32)

# Columns of `SymbolicFactors.fronts`.
PARENT, SIZE, INDEX, WORK, FIRST_ENTRY, FIRST_PANEL = range(6)
# Columns of `SymbolicFactors.panels`.
START, PIVOTS, REST, REST_INDEX, LOWER, UPPER = range(6)


@dataclass(frozen=True, slots=True)
class SymbolicFactors:
    """Where every number goes during one elimination.

    Attributes:
        order: The eliminated dofs in their order. All other arrays count dofs in this order.
        fronts: For each front, and one more to end the ranges: its parent, its number of rows,
            and where its rows, dense matrix, entries and panels start.
        panels: For each panel: its first pivot, the numbers of pivots and of rows that it updates,
            and where those rows and its lower and upper factors start.
        index: The rows of every front, pivots first.
        upward: For each item of `index` that is no pivot, its row in the parent front.
        entries: Pairs (sparse entry, place in its front's matrix), by front.
        clique_fronts: The front to which each clique is added.
        clique_rows: The row there of each clique member.
        factor_size, work_size: The numbers in the factors and in the stack of fronts.
    """

    order: Ints
    fronts: Table
    panels: Table
    index: Ints
    upward: Ints
    entries: Ints
    clique_fronts: Ints
    clique_rows: Ints
    factor_size: int
    work_size: int


def symbolic_factors(
    front: Ints,
    parent: Ints,
    starts: Ints,
    columns: Ints,
    clique_starts: Longs = NO_STARTS,
    members: Ints = NOTHING,
) -> SymbolicFactors:
    """Analyse a tree (see `dissection.py`) with compressed rows and compressed cliques."""
    n = len(front)
    total = len(starts) - 1
    order = np.argsort(front, kind="stable").astype(np.int32)
    place = np.arange(total, dtype=np.int32)
    place[order] = place[:n].copy()
    # The root takes the border as its rows, but has no panels.
    bounds = np.append(np.searchsorted(front[order], np.arange(len(parent))), total)
    return SymbolicFactors(
        order, *_analyse(place, bounds, parent, starts, columns, clique_starts, members)
    )


@kernel
def _analyse(
    place: Ints,
    bounds: Longs,
    parent: Ints,
    starts: Ints,
    columns: Ints,
    clique_starts: Longs,
    members: Ints,
) -> tuple[Table, Table, Ints, Ints, Ints, Ints, Ints, int, int]:
    total = len(place)
    count = len(parent)
    cliques = len(clique_starts) - 1
    front_of = np.empty(total, np.int32)
    for f in range(count):
        for dof in range(bounds[f], bounds[f + 1]):
            front_of[dof] = f

    # An entry or a clique belongs to the front of its earliest dof.
    fronts = np.zeros((count + 1, 6), np.int64)
    cursor = np.zeros(count + 1, np.int64)
    for row in range(total):
        for e in range(starts[row], starts[row + 1]):
            cursor[front_of[min(place[row], place[columns[e]])] + 1] += 1
    for f in range(count):
        cursor[f + 1] += cursor[f]
        fronts[f + 1, FIRST_ENTRY] = cursor[f + 1]
    entries = np.empty(2 * len(columns), np.int32)
    entry_rows = np.empty(len(columns), np.int32)
    for row in range(total):
        for e in range(starts[row], starts[row + 1]):
            f = front_of[min(place[row], place[columns[e]])]
            entries[2 * cursor[f]] = e
            entries[2 * cursor[f] + 1] = place[columns[e]]
            entry_rows[cursor[f]] = place[row]
            cursor[f] += 1
    clique_fronts = np.empty(cliques, np.int32)
    clique_rows = np.empty(len(members), np.int32)
    for c in range(cliques):
        clique_fronts[c] = count - 1
        for j in range(clique_starts[c], clique_starts[c + 1]):
            clique_fronts[c] = min(clique_fronts[c], front_of[place[members[j]]])

    index = np.empty(8 * total, np.int32)
    upward = np.empty(8 * total, np.int32)
    panels = np.empty((count + total // PANEL, 6), np.int64)
    marked = np.zeros(total, np.bool_)
    local = np.empty(total, np.int32)
    waiting = np.empty(count, np.int64)  # fronts whose parents are still to come
    used = made = factor_size = widest = depth = 0
    for f in range(count):
        if used + total > len(index):
            longer = np.empty(2 * len(index), np.int32)
            longer_upward = np.empty(2 * len(index), np.int32)
            for j in range(used):
                longer[j] = index[j]
                longer_upward[j] = upward[j]
            index = longer
            upward = longer_upward
        first_child = depth
        while first_child > 0 and parent[waiting[first_child - 1]] == f:
            first_child -= 1
        for dof in range(bounds[f], bounds[f + 1]):
            marked[dof] = True
        for e in range(fronts[f, FIRST_ENTRY], fronts[f + 1, FIRST_ENTRY]):
            marked[entry_rows[e]] = marked[entries[2 * e + 1]] = True
        for c in range(cliques):
            if clique_fronts[c] == f:
                for j in range(clique_starts[c], clique_starts[c + 1]):
                    marked[place[members[j]]] = True
        for w in range(first_child, depth):
            child = waiting[w]
            first = fronts[child, INDEX] + bounds[child + 1] - bounds[child]
            for j in range(first, fronts[child, INDEX] + fronts[child, SIZE]):
                marked[index[j]] = True

        size = 0
        ancestor = f
        while True:  # marked dofs lie in this front or its ancestors, so they come out sorted
            for dof in range(bounds[ancestor], bounds[ancestor + 1]):
                if marked[dof]:
                    marked[dof] = False
                    local[dof] = size
                    index[used + size] = dof
                    size += 1
            if ancestor == count - 1:
                break
            ancestor = parent[ancestor]

        for e in range(fronts[f, FIRST_ENTRY], fronts[f + 1, FIRST_ENTRY]):
            entries[2 * e + 1] = local[entry_rows[e]] * size + local[entries[2 * e + 1]]
        for c in range(cliques):
            if clique_fronts[c] == f:
                for j in range(clique_starts[c], clique_starts[c + 1]):
                    clique_rows[j] = local[place[members[j]]]
        for w in range(first_child, depth):
            child = waiting[w]
            first = fronts[child, INDEX] + bounds[child + 1] - bounds[child]
            for j in range(first, fronts[child, INDEX] + fronts[child, SIZE]):
                upward[j] = local[index[j]]
        waiting[first_child] = f
        depth = first_child + 1

        pivots = bounds[f + 1] - bounds[f] if f < count - 1 else 0
        parts = (pivots + PANEL - 1) // PANEL
        for part in range(parts):
            begin = pivots * part // parts
            end = pivots * (part + 1) // parts
            panels[made, START] = bounds[f] + begin
            panels[made, PIVOTS] = end - begin
            panels[made, REST] = size - end
            panels[made, REST_INDEX] = used + end
            panels[made, LOWER] = factor_size
            factor_size += (end - begin) * (size - begin)
            made += 1
        fronts[f, PARENT] = parent[f]
        fronts[f, SIZE] = size
        fronts[f, INDEX] = used
        fronts[f + 1, FIRST_PANEL] = made
        used += size
        widest = max(widest, size)
    for dof in range(total):
        if marked[dof]:
            raise ValueError("The matrix pattern must be symmetric.")
    if widest > 46340:
        raise MemoryError("The coarse cells are too large to factorize. Increase `coarse`.")

    for panel in range(made - 1, -1, -1):  # a solve reads all factors from start to end
        panels[panel, UPPER] = factor_size
        factor_size += panels[panel, PIVOTS] * panels[panel, REST]
    work_size = 0
    for f in range(count - 2, -1, -1):  # a front's matrix lies behind those of its ancestors
        if parent[f] < count - 1:
            fronts[f, WORK] = fronts[parent[f], WORK] + fronts[parent[f], SIZE] ** 2
        work_size = max(work_size, fronts[f, WORK] + fronts[f, SIZE] ** 2)
    return (
        fronts,
        panels[:made].copy(),
        index[:used].copy(),
        upward[:used].copy(),
        entries,
        clique_fronts,
        clique_rows,
        factor_size,
        work_size,
    )
