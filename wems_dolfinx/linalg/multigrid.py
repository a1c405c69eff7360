"""Aggregation multigrid with ILU smoothing.

Each aggregate carries the constant and the coordinates. Those functions lie in the coarse space
too, so the Galerkin matrix is coarsened in the same way, until a direct solver can take it. An
aggregate lies on one rank, so a small level first moves to fewer ranks.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, safely_cast_index_arrays

from ..monitoring import stage
from .aggregates import aggregates, in_boxes
from .arrays import Block, Ints, Longs, offsets
from .communicator import Communicator
from .exchange import Exchange
from .ilu import in_pairs
from .krylov import Inverse
from .layout import Dofs
from .matrix import Matrix
from .own_rows import OwnRows
from .prolongation import WIDTH, Prolongation, orthonormalize, times_prolongation
from .redistribution import Rows
from .smoother import Smoother

_SMALL = 1000  # unknowns; with so few, MUMPS costs no more than another level
_COARSENING = 2  # nodes along a coarser box. With 3, a high contrast takes a third more iterations.
_LEAST_NODES = 100  # on a rank; with fewer, the ranks' borders would split most boxes
_MERGED_RANKS = 4


class CoarseSystem(NamedTuple):
    """A rank's part of a Galerkin matrix, whose unknowns come in groups: one for each *node*.

    A node is an aggregate, or a neighborhood of the multiscale method.

    Attributes:
        rows: The matrix.
        functions: The coefficients of the constant and of the coordinates, shape (rows, `WIDTH`).
        starts: The first row of each node, and then the number of rows.
        species: The species of each node.
        positions: Its place in a grid of unit boxes, which hold about one node of each species.
        counts: The boxes along each axis.
    """

    rows: Rows
    functions: Block
    starts: Longs
    species: Ints
    positions: Block
    counts: Longs


Factorize = Callable[[Rows], Inverse]


class Level:
    """The transfers between a matrix and its Galerkin matrix. All methods are collective.

    Args:
        smoother: The matrix, with its smoother.
        groups: The aggregate of each of the layout's dofs, or -1. Only primary dofs have one.
        functions: The constant and the coordinates at those dofs, shape (dofs, `WIDTH`). This
            array is used up.
        relax: Whether the coordinates are first relaxed. That bends them at the jumps of a
            coefficient, and gains nothing without such jumps.
    """

    def __init__(self, smoother: Smoother, groups: Ints, functions: Block, relax: bool) -> None:
        self._smoother = smoother
        self._layout = layout = smoother.layout
        comm = layout.comm
        sizes = smoother.matrix.row_sizes
        self._count = count = int(groups.max(initial=-1)) + 1
        groups = groups[: layout.row_count]
        with stage("local problems"):
            if relax:
                functions[:, 1:] = in_pairs(smoother.relaxed, functions[:, 1:])
            self._coefficients = orthonormalize(groups, count, sizes, functions)
        with stage("projection"):
            self._prolongation = Prolongation(groups, functions)
            self._kept = self._coefficients.any(axis=1)
            starts = comm.starts(count)
            everywhere, self._wanted = _with_ghosts(layout, groups, starts[comm.rank], count)
            self._exchange = Exchange(comm, starts, self._wanted)
            arguments = everywhere, layout.halo.spread_primary(functions), len(self._wanted)
            self._image = times_prolongation(smoother.matrix.sparse, layout.row_count, *arguments)

    def coarse_system(self, species: Ints, positions: Block, counts: Longs) -> CoarseSystem:
        """Return the Galerkin system, without the functions that are zero.

        The arguments are the fields of a `CoarseSystem`, for the aggregates.
        """
        comm = self._layout.comm
        kept = self._kept
        with stage("projection"):
            first = comm.starts(int(kept.sum()))[comm.rank]
            own = np.where(kept, first + np.cumsum(kept) - 1, -1.0).reshape(-1, WIDTH)
            numbers = self._exchange.from_owners(own).ravel().astype(np.int32)
            rows = self._image.galerkin_rows(self._prolongation, self._count, numbers)
        starts = offsets(kept.reshape(-1, WIDTH).sum(axis=1))
        return CoarseSystem(rows, self._coefficients[kept], starts, species, positions, counts)

    def cycle(self, load: Block, coarser: Inverse, transposed: bool = False) -> Block:
        """Apply the coarse correction, and then smooth twice. `load` has one column or two."""
        if transposed:
            return self._transposed_cycle(load, coarser)
        halo = self._layout.halo
        k = load.shape[1]
        with stage("coarse solve"):
            restricted = self._prolongation.restrict(load, self._count).T
            weights = self._coarse_weights(restricted, coarser, transposed=False)
            weights = self._exchange.from_owners(weights.reshape(-1, WIDTH * k))
            weights = weights.reshape(-1, k).T.copy()
        u = self._smoother.solve(self._image.residual(load, weights))
        self._prolongation.add_to(u, weights)
        u += self._smoother.step(load, halo.spread_primary(u))
        return halo.spread_primary(u)

    def _transposed_cycle(self, load: Block, coarser: Inverse) -> Block:
        halo = self._layout.halo
        k = load.shape[1]
        u = self._smoother.transposed_steps(load)
        with stage("coarse solve"):
            image = self._image.restrict(u, halo.is_primary, len(self._wanted)).T
            image = self._exchange.add_up(image.reshape(-1, WIDTH * k)).reshape(-1, k)
            restricted = self._prolongation.restrict(load, self._count).T - image
            weights = self._coarse_weights(restricted, coarser, transposed=True)
        self._prolongation.add_to(u, weights.T.copy())
        return halo.spread_primary(u)

    def _coarse_weights(self, restricted: Block, coarser: Inverse, transposed: bool) -> Block:
        weights = np.zeros(restricted.shape)
        weights[self._kept] = coarser(restricted[self._kept], transposed)
        return weights


def members(groups: Ints) -> Longs:
    """Return one member of each aggregate, given the aggregate of each item or -1."""
    found = np.zeros(groups.max(initial=-1) + 2, np.int64)
    found[groups] = np.arange(len(groups))
    return found[:-1]


def multigrid(
    comm: Communicator, system: CoarseSystem, direct: Factorize, relax: bool, small: float = 0.0
) -> Inverse:
    """Return an approximate solver for owned loads of a coarse system. Collective.

    Args:
        comm: The ranks.
        system: This rank's part of the system.
        direct: Returns the solver for the coarsest matrix.
        relax: As for `Level`.
        small: The coarsest matrix may have so many unknowns, if that is more than usual.
    """
    if comm.sum(len(system.functions)) <= max(_SMALL, small):
        return direct(system.rows)
    node_starts = comm.starts(len(system.species))
    node_count = node_starts[-1]
    holders = np.flatnonzero(np.diff(node_starts))
    if len(holders) > 1 and node_count < _LEAST_NODES * len(holders):
        merged, exchange = _on_fewer_ranks(comm, system, holders)
        inner = multigrid(comm, merged, direct, relax, small)
        return lambda load, transposed: exchange.add_up(
            inner(exchange.from_owners(load), transposed)
        )
    with stage("neighborhoods"):
        counts = np.ceil(system.counts / _COARSENING).astype(np.int64)
        positions = system.positions * (counts / system.counts)
        of_nodes = _node_aggregates(comm, system, positions, counts)
        if 2 * comm.sum(int(of_nodes.max(initial=-1)) + 1) > node_count:  # few nodes are coupled
            return direct(system.rows)
        lengths = np.diff(system.starts)
        species = np.repeat(system.species, lengths)
        nowhere = np.empty((len(species), 0))
        dofs = Dofs(comm, nowhere, nowhere, species, np.zeros(len(species), np.bool_))
        layout = OwnRows(dofs, system.rows)
        groups = np.full(layout.dof_count, -1, np.int32)
        groups[layout.halo.primary] = np.repeat(of_nodes, lengths)[layout.owned]
    with stage("local problems"):
        none = np.zeros(layout.dof_count, np.bool_)
        smoother = Smoother(layout, Matrix.of(layout), none, raises=False)
    level = Level(smoother, groups, layout.from_owners(system.functions), relax)
    each = members(of_nodes)
    coarse = level.coarse_system(system.species[each], positions[each], counts)
    coarser = multigrid(comm, coarse, direct, relax, small)

    def solve(load: Block, transposed: bool) -> Block:
        return layout.to_owners(level.cycle(layout.from_owners(load), coarser, transposed))

    return solve


def _on_fewer_ranks(
    comm: Communicator, system: CoarseSystem, holders: Longs
) -> tuple[CoarseSystem, Exchange]:
    """Move the parts of successive holders to the first of them, so that the numbering stays."""
    place = min(int(np.searchsorted(holders, comm.rank)), len(holders) - 1)
    is_target = np.arange(comm.size) == holders[place - place % _MERGED_RANKS]

    def moved(items: np.ndarray) -> np.ndarray:
        outgoing = len(items) * is_target
        return comm.alltoallv(items, outgoing, comm.incoming_counts(outgoing))

    rows = system.rows
    merged = CoarseSystem(
        Rows(offsets(moved(np.diff(rows.starts))), moved(rows.columns), moved(rows.values)),
        moved(system.functions),
        offsets(moved(np.diff(system.starts))),
        moved(system.species),
        moved(system.positions),
        system.counts,
    )
    first, stop = comm.starts(len(merged.functions))[comm.rank : comm.rank + 2]
    wanted = np.arange(first, stop, dtype=np.int32)
    return merged, Exchange(comm, comm.starts(len(system.functions)), wanted)


def _node_aggregates(
    comm: Communicator, system: CoarseSystem, positions: Block, counts: Longs
) -> Ints:
    """Return the aggregate of each node, by the couplings between the nodes' constant functions."""
    count = len(system.functions)
    first = comm.starts(count)[comm.rank]
    rows = system.rows
    matrix = csr_array((rows.values, rows.columns, rows.starts), (count, comm.sum(count)))
    nodes = np.repeat(np.arange(len(positions)), np.diff(system.starts))
    used = np.flatnonzero(system.functions[:, 0])
    constants = system.functions[used, 0]
    left = csr_array((constants, (nodes[used], used)), (len(positions), count))
    right = csr_array((constants, (first + used, nodes[used])), (matrix.shape[1], len(positions)))
    graph = left @ matrix @ right
    graph.indices, graph.indptr = safely_cast_index_arrays(graph)
    size = _COARSENING ** len(counts)
    species_count = 1 + int(system.species.max(initial=0))
    boxes = in_boxes(positions, counts, species_count * size) * species_count + system.species
    return aggregates(graph, abs(graph).sum(axis=1), boxes, size)


def _with_ghosts(layout: OwnRows, groups: Ints, first: int, count: int) -> tuple[Ints, Ints]:
    """Return the aggregate of every dof of a layout, and the global number of each aggregate.

    This rank's own come first. Collective.
    """
    numbers = np.zeros((layout.dof_count, 1))  # one more than the global number
    numbers[: len(groups), 0] = np.where(groups >= 0, first + groups + 1, 0)
    layout.halo.spread_primary(numbers)
    ghosts = np.flatnonzero(~layout.halo.is_primary & (numbers[:, 0] > 0))
    others, places = np.unique(numbers[ghosts, 0].astype(np.int64) - 1, return_inverse=True)
    everywhere = np.pad(groups, (0, layout.dof_count - len(groups)), constant_values=-1)
    everywhere[ghosts] = count + places
    return everywhere, np.append(first + np.arange(count), others).astype(np.int32)
