"""The numeric multifrontal factorization, and the solves with its factors.

A panel with p pivots splits what is left of its front into [[P, B], [C, D]], with q rows in D.
Its lower factor is inv(P) transposed (p, p), then C transposed (p, q). Its upper factor is
-inv(P) B (p, q). All are row-major. With explicit inverses all other work is matrix products.
For the transpose, the two passes trade C and the upper factor, and inv(P) moves to the second.

No solver in the stack does this job: petsc4py does not expose MUMPS's Schur complement, and a
library factorization of each neighborhood costs as much in all as a well-set fine solver. Rows are
exchanged only within a panel, which suits forms whose symmetric part is positive.
"""

from __future__ import annotations

import numpy as np

from .arrays import Block, Ints, Longs, Reals, Table, take
from .jit import helper, inline, kernel
from .krylov import Inverse
from .numba_internals import (
    LANES,
    Pointer,
    at,
    doubles_at,
    fma,
    gemm,
    load,
    prefetch,
    spread,
    store,
)
from .short_rows import add_products, add_rows_times, axpy, clear, copy, dot
from .symbolic import (
    FIRST_ENTRY,
    FIRST_PANEL,
    INDEX,
    LOWER,
    NO_STARTS,
    NOTHING,
    PANEL,
    PARENT,
    PIVOTS,
    REST,
    REST_INDEX,
    SIZE,
    SMALLEST_PIVOT,
    START,
    UPPER,
    WORK,
    SymbolicFactors,
)

_AHEAD = 512  # numbers by which the solves prefetch: they are bound by the latency of memory


class SparseLu:
    """The factors of a sparse matrix with no cliques. Its border, if it has one, comes last.

    Args:
        symbolic: The analysis of its pattern.
        values: Its entries.
        sizes: The size of each row.

    Attributes:
        is_regular: Whether every pivot was usable.
        schur: The Schur complement on the border.
    """

    def __init__(self, symbolic: SymbolicFactors, values: Reals, sizes: Reals) -> None:
        self._tree = symbolic.panels, symbolic.index, np.empty(symbolic.factor_size)
        self._order: Longs = np.append(symbolic.order, np.arange(len(symbolic.order), len(sizes)))
        self.schur = np.empty((len(sizes) - len(symbolic.order),) * 2)
        fronts = symbolic.fronts, symbolic.panels, symbolic.upward, symbolic.entries
        cliques = NOTHING, NOTHING, NO_STARTS, np.empty((0, 2), np.int64), NOTHING
        results = np.empty(symbolic.work_size), self._tree[2], self.schur
        arguments: tuple = *fronts, values, *cliques, sizes[self._order], *results
        self.is_regular = factorize(*arguments)

    def solve(
        self, load: Block, transposed: bool = False, on_border: Inverse | None = None
    ) -> Block:
        """Return the solutions for some loads. `on_border` solves with the Schur complement."""
        x = take(load, self._order)
        spare = np.empty(x.size)
        border = slice(len(x) - len(self.schur), None)
        if x.size:
            forward(*self._tree, int(transposed), x, spare)
        if on_border is not None:
            x[border] = on_border(x[border], transposed)
        if x.size:
            backward(*self._tree, int(transposed), x, spare)
        u = np.empty(x.shape)
        u[self._order] = x
        return u


@kernel
def factorize(
    fronts: Table,
    panels: Table,
    upward: Ints,
    entries: Ints,
    values: Reals,
    clique_fronts: Ints,
    clique_rows: Ints,
    clique_starts: Longs,
    cliques: Table,
    picks: Ints,
    scales: Reals,
    work: Reals,
    factors: Reals,
    schur: Block,
) -> bool:
    """Fill `factors` and `schur`, and return whether every pivot was usable.

    Clique c is the rows and columns `picks[clique_starts[c]:clique_starts[c + 1]]` of the square
    matrix whose address and size are `cliques[c]`. `scales` has the row size of each pivot.
    """
    root = len(fronts) - 2
    begun = np.zeros(root + 1, np.bool_)
    widest = 0
    for f in range(root + 1):
        widest = max(widest, fronts[f, SIZE])
    counting = np.empty(widest, np.int32)
    runs = np.empty(widest + 1, np.int32)
    for j in range(widest):
        counting[j] = j
    square = np.empty(PANEL * (PANEL + 2))
    swaps = np.empty(PANEL, np.int32)
    for f in range(root + 1):
        n = fronts[f, SIZE]
        front = at(work, fronts[f, WORK]) if f < root else at(schur, 0)
        if not begun[f]:
            clear(front, n * n)
        for e in range(fronts[f, FIRST_ENTRY], fronts[f + 1, FIRST_ENTRY]):
            entry = at(entries, 2 * e)
            front[entry[1]] += at(values, 0)[entry[0]]
        for c in range(len(cliques)):
            if clique_fronts[c] == f:
                first = clique_starts[c]
                count = clique_starts[c + 1] - clique_starts[c]
                size = cliques[c, 1]
                clique = doubles_at(cliques[c, 0], size * size), size, at(picks, first)
                _add_block(clique, (front, n, at(clique_rows, first)), count, at(runs, 0))
        if f == root:
            break
        q = n
        for panel in range(fronts[f, FIRST_PANEL], fronts[f + 1, FIRST_PANEL]):
            p = panels[panel, PIVOTS]
            q = panels[panel, REST]
            corner = at(front, (n - p - q) * (n + 1))
            factor = at(factors, panels[panel, LOWER])
            inverse = at(square, 0)
            sizes = at(scales, panels[panel, START])
            if not _invert(corner, n, p, sizes, inverse, at(swaps, 0)):
                return False
            _transpose(inverse, PANEL, p, p, factor)
            if q:
                lower = (at(corner, p * n), n)
                upper = (at(factors, panels[panel, UPPER]), q)
                _transpose(lower[0], n, q, p, at(factor, p * p))
                gemm(False, (p, q, p), -1.0, (inverse, PANEL), (at(corner, p), n), 0.0, upper)
                gemm(False, (q, q, p), 1.0, lower, upper, 1.0, (at(corner, p * n + p), n))
        parent = fronts[f, PARENT]
        size = fronts[parent, SIZE]
        target = at(work, fronts[parent, WORK]) if parent < root else at(schur, 0)
        if not begun[parent]:
            clear(target, size * size)
            begun[parent] = True
        update = at(front, (n - q) * (n + 1)), n, at(counting, 0)
        _add_block(update, (target, size, at(upward, fronts[f, INDEX] + n - q)), q, at(runs, 0))
    return True


@helper
def _transpose(source: Pointer, stride: int, rows: int, columns: int, target: Pointer) -> None:
    for i in range(rows):
        j = 0
        while j < columns:
            target[j * rows + i] = source[i * stride + j]
            j += 1


@helper
def _add_block(
    source: tuple[Pointer, int, Pointer],
    target: tuple[Pointer, int, Pointer],
    n: int,
    runs: Pointer,
) -> None:
    """Add n rows and columns of a matrix to those of another; each is (pointer, stride, rows)."""
    picks = source[2]
    rows = target[2]
    count = 0
    for j in range(n):
        if j == 0 or rows[j] != rows[j - 1] + 1 or picks[j] != picks[j - 1] + 1:
            runs[count] = j
            count += 1
    runs[count] = n
    for first in range(0, n, 16):  # rows in groups, so that a run's bounds serve them all
        for r in range(count):
            length = runs[r + 1] - runs[r]
            part = at(source[0], picks[runs[r]])
            place = at(target[0], rows[runs[r]])
            for i in range(first, min(first + 16, n)):
                axpy(1.0, at(part, picks[i] * source[1]), at(place, rows[i] * target[1]), length)


@helper
def _invert(
    source: Pointer, stride: int, p: int, scales: Pointer, inverse: Pointer, swaps: Pointer
) -> bool:
    """Invert a (p, p) matrix into rows of length `PANEL`, by Gauss-Jordan with row exchanges.

    A pivot counts relative to the size of its row, since species may have any units.
    """
    weights = at(inverse, PANEL * (PANEL + 1))
    for i in range(p):
        weights[i] = 1.0 / scales[i]
        for c in range(0, p, LANES):
            store(at(inverse, i * PANEL + c), load(at(source, i * stride + c), p - c), LANES)
    for k in range(p):
        best = k
        largest = abs(inverse[k * PANEL + k]) * weights[k]
        for i in range(k + 1, p):
            if abs(inverse[i * PANEL + k]) * weights[i] > 4.0 * largest:
                best = i
                largest = abs(inverse[i * PANEL + k]) * weights[i]
        if not SMALLEST_PIVOT < largest < np.inf:
            return False
        swaps[k] = best
        weights[best] = weights[k]
        scale = 1.0 / inverse[best * PANEL + k]
        # The column becomes that of the inverse. Updating it by the others' rule would cancel.
        multiples = at(inverse, PANEL * PANEL)
        for i in range(p):
            multiples[i] = -inverse[i * PANEL + k]
            inverse[i * PANEL + k] = 0.0
        inverse[best * PANEL + k] = 1.0
        multiples[best] = multiples[k]
        for c in range(0, p, LANES):
            pivot_row = fma(spread(scale), load(at(inverse, best * PANEL + c), LANES), spread(0.0))
            store(at(inverse, best * PANEL + c), load(at(inverse, k * PANEL + c), LANES), LANES)
            for i in range(p):
                row = at(inverse, i * PANEL + c)
                store(row, fma(spread(multiples[i]), pivot_row, load(row, LANES)), LANES)
            store(at(inverse, k * PANEL + c), pivot_row, LANES)
    for k in range(p - 1, -1, -1):
        if swaps[k] != k:
            for i in range(p):
                row = at(inverse, i * PANEL)
                swapped = row[k]
                row[k] = row[swaps[k]]
                row[swaps[k]] = swapped
    return True


@kernel
def forward(
    panels: Table, index: Ints, factors: Reals, transposed: int, x: Block, spare: Reals
) -> None:
    """Eliminate from the loads `x` (dofs, k) in place. `spare` has room for a front's rows."""
    if x.shape[1] > 1:
        _forward_block(panels, index, factors, transposed, x, spare)
    else:
        _forward_vector(panels, index, factors, transposed, x, spare)


@inline
def _coupling(panels: Table, panel: int, factors: Reals, is_upper: bool) -> tuple[float, Pointer]:
    """Return the upper factor or C transposed, after the sign with which it is added."""
    if is_upper:
        return 1.0, at(factors, panels[panel, UPPER])
    return -1.0, at(factors, panels[panel, LOWER] + panels[panel, PIVOTS] ** 2)


@helper
def _forward_vector(
    panels: Table, index: Ints, factors: Reals, transposed: int, x: Block, spare: Reals
) -> None:
    values = at(x, 0)
    loads = at(spare, 0)
    ahead = -_AHEAD if transposed else _AHEAD
    for panel in range(len(panels)):
        p = panels[panel, PIVOTS]
        q = panels[panel, REST]
        head = at(x, panels[panel, START])
        rest = at(index, panels[panel, REST_INDEX])
        if not transposed:
            inverse = at(factors, panels[panel, LOWER])
            prefetch(at(inverse, ahead), p * p)
            copy(head, loads, p)
            clear(head, p)
            add_rows_times(loads, inverse, p, p, head)
        sign, coupling = _coupling(panels, panel, factors, transposed > 0)
        clear(loads, q)
        step = p if p * q < _AHEAD else 4  # a large panel is fetched while it is being used
        for i in range(0, p, step):
            rows = at(coupling, i * q)
            count = min(step, p - i)
            prefetch(at(rows, ahead if step == p else _AHEAD), count * q)
            add_rows_times(at(head, i), rows, count, q, loads)
        for i in range(q):
            values[rest[i]] += sign * loads[i]


@inline
def _times_inverse(
    inverse: tuple[Pointer, int, int], pivots: tuple[Pointer, Pointer, int], k: int, spare: Pointer
) -> None:
    """Multiply the rows of a panel's pivots by a matrix. The arguments are as in `add_products`."""
    values, rows, p = pivots
    head = at(values, rows[0] * k)
    copy(head, spare, p * k)
    clear(head, p * k)
    add_products(1.0, inverse, (at(spare, -rows[0] * k), rows, p), pivots, k)


@helper
def _forward_block(
    panels: Table, index: Ints, factors: Reals, transposed: int, x: Block, spare: Reals
) -> None:
    k = x.shape[1]
    values = at(x, 0)
    for panel in range(len(panels)):
        p = panels[panel, PIVOTS]
        q = panels[panel, REST]
        head = at(x, panels[panel, START] * k)
        rest = at(index, panels[panel, REST_INDEX])
        first = 0
        while first < p * k and head[first] == 0.0:
            first += 1
        if first == p * k:  # traces load only the dofs beside the interface
            continue
        pivots = values, at(rest, -p), p
        sign, coupling = _coupling(panels, panel, factors, transposed > 0)
        if transposed:
            prefetch(at(coupling, -_AHEAD), p * q)
        else:
            inverse = at(factors, panels[panel, LOWER])
            prefetch(at(inverse, _AHEAD), p * (p + q))
            _times_inverse((inverse, 1, p), pivots, k, at(spare, 0))
        add_products(sign, (coupling, 1, q), pivots, (values, rest, q), k)


@kernel
def backward(
    panels: Table, index: Ints, factors: Reals, transposed: int, x: Block, spare: Reals
) -> None:
    """Finish the solve that `forward` began, once the border rows of `x` hold their solution."""
    if x.shape[1] > 1:
        _backward_block(panels, index, factors, transposed, x, spare)
    else:
        _backward_vector(panels, index, factors, transposed, x, spare)


@helper
def _backward_vector(
    panels: Table, index: Ints, factors: Reals, transposed: int, x: Block, spare: Reals
) -> None:
    values = at(x, 0)
    known = at(spare, 0)
    for panel in range(len(panels) - 1, -1, -1):
        p = panels[panel, PIVOTS]
        q = panels[panel, REST]
        head = at(x, panels[panel, START])
        rest = at(index, panels[panel, REST_INDEX])
        sign, coupling = _coupling(panels, panel, factors, transposed == 0)
        ahead = -_AHEAD if transposed and p * q < _AHEAD else _AHEAD
        for j in range(q):
            known[j] = values[rest[j]]
        for i in range(p):
            prefetch(at(coupling, i * q + ahead), q)
            head[i] += sign * dot(at(coupling, i * q), known, q)
        if transposed:
            inverse = at(factors, panels[panel, LOWER])
            prefetch(at(inverse, -_AHEAD), p * p)
            copy(head, known, p)
            for i in range(p):
                head[i] = dot(at(inverse, i * p), known, p)


@helper
def _backward_block(
    panels: Table, index: Ints, factors: Reals, transposed: int, x: Block, spare: Reals
) -> None:
    k = x.shape[1]
    values = at(x, 0)
    for panel in range(len(panels) - 1, -1, -1):
        p = panels[panel, PIVOTS]
        q = panels[panel, REST]
        rest = at(index, panels[panel, REST_INDEX])
        pivots = values, at(rest, -p), p
        sign, coupling = _coupling(panels, panel, factors, transposed == 0)
        prefetch(at(coupling, -_AHEAD if transposed else _AHEAD), p * (q + p * transposed))
        add_products(sign, (coupling, q, 1), (values, rest, q), pivots, k)
        if transposed:
            _times_inverse((at(factors, panels[panel, LOWER]), p, 1), pivots, k, at(spare, 0))
