"""Solves on whole neighborhoods: first on the cross, and then in the cells around it."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ...linalg.arrays import Block, add_at, add_rows, take
from ..local_problems import Congruent, Engine, LocalLoad
from ..neighborhoods import Neighborhood
from .crosses import CrossEngine


class CondensedEngine(Engine):
    """Completes the local solutions that another engine gives on the crosses.

    A node's *color* is the parity of its position along each axis. Neighborhoods of one color have
    no unknown in common, so 2^d overlap vectors hold the solutions of all.
    """

    def __init__(self, crosses: CrossEngine) -> None:
        super().__init__(crosses.cover, crosses.storage)
        overlap = self.cover.overlap
        self._crosses = crosses
        self._cells = crosses.cells
        self._place = np.empty(overlap.dof_count, dtype=np.int32)
        bits = 2 ** np.arange(overlap.grid.dimension)
        self._color_count = 2 ** len(bits)
        self._colors = {n: int(n.center % 2 @ bits) for n in self.cover.neighborhoods}
        links = crosses.links
        colors = np.repeat(list(self._colors.values()), np.diff(links.cross_starts))
        # Where the rows of the crosses go, in blocks that have a row for each dof and color.
        self._to_dofs = (links.dofs * self._color_count + colors).astype(np.int32)
        to_borders = links.in_borders * self._color_count + colors[links.in_crosses]
        self._to_borders = to_borders.astype(np.int32)

    def memory(self) -> tuple[int, int]:
        """Return the bytes that are still to be taken if the factors are kept, and if not."""
        vectors = 8 * self._color_count * self.cover.overlap.dof_count
        kept, streamed = np.add(self._cells.memory(), self._crosses.memory()) + vectors
        return kept, streamed

    def class_count(self) -> int:
        """Return the number of congruence classes of cells on this rank."""
        return self._cells.class_count

    def forget(self, neighborhoods: list[Neighborhood]) -> None:
        """Take note that these neighborhoods' operator has changed."""
        self._cells.forget(neighborhoods)
        self._crosses.forget(neighborhoods)

    def visit(self, neighborhoods: list[Neighborhood], task: Callable[[Congruent], int]) -> int:
        """Call the task for each congruence class. Return the sum of the results."""
        self._cells.update()
        return self._crosses.visit(neighborhoods, task)

    def extend(self, neighborhood: Neighborhood, traces: Block) -> Block:
        """Return the local solutions (unknowns, k) with no load and the traces (interface, k)."""
        count = len(neighborhood.unknowns)
        place = self._place
        place[neighborhood.unknowns] = np.arange(count)
        place[neighborhood.interface] = count + np.arange(len(traces))
        u = np.zeros((count + len(traces), traces.shape[1]))
        u[count:] = traces
        on_cross = self._crosses.extend(neighborhood, traces)
        u[place[self._crosses.unknowns(neighborhood)]] = on_cross
        self._cells.substitute_within(neighborhood, place, u)
        return u[:count]

    def bubbles(self, load: LocalLoad) -> Iterator[tuple[Neighborhood, Block]]:
        """Yield the local solutions with a load and zero trace.

        The neighborhoods over a cell have the same load in it, so they share its elimination.
        """
        links = self._crosses.links
        count = self._color_count
        k = load.vector.shape[1]
        partial, borders = self._cells.eliminate(load.vector)
        on_crosses = self._crosses.solve_stacked(links.loads(load.vector, borders))
        u = np.repeat(partial, count, axis=0)
        add_rows(on_crosses, self._to_dofs, u)
        borders = add_at(len(borders) * count, self._to_borders, take(on_crosses, links.in_crosses))
        self._cells.substitute(u.reshape(-1, count * k), borders.reshape(-1, count * k))
        for each, color in self._colors.items():
            yield each, take(u, each.unknowns * count + color)

    def transposed_sum(self, loads: dict[Neighborhood, Block], k: int) -> Block:
        """Take the steps of `bubbles` backwards. Now the cells share their substitution."""
        links = self._crosses.links
        count = self._color_count
        colored = np.zeros((self.cover.overlap.dof_count * count, k))
        for each, color in self._colors.items():
            colored[each.unknowns * count + color] = loads[each]
        partial, borders = self._cells.eliminate(colored.reshape(-1, count * k), transposed=True)
        on_crosses = take(colored, self._to_dofs)
        add_rows(take(borders.reshape(-1, k), self._to_borders), links.in_crosses, on_crosses)
        self._crosses.solve_stacked(on_crosses, transposed=True)
        u = partial.reshape(-1, count, k).sum(axis=1)
        add_rows(on_crosses, links.dofs, u)
        self._cells.substitute(u, links.on_borders(on_crosses), transposed=True)
        return u
