"""The interface of an *engine*, which solves the local problems on the neighborhoods."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import FactorizationError
from ..fem.dolfinx_internals import Compiled
from ..linalg.arrays import Block, Ints, Reals, add_at, joined, offsets
from .neighborhoods import Cover, Neighborhood

Congruent = list[Neighborhood]  # neighborhoods whose local problems have the same matrix


class LocalLoad(NamedTuple):
    """The load of the bubble problems, in every form that an engine can use.

    Attributes:
        vector: The load on the overlap, with the Dirichlet data lifted.
        form: The linear form behind it, if there is one.
        dirichlet: The Dirichlet data that go with the form, as a vector on the overlap.
        borders: What the elimination of the cells from `vector` adds to their borders, if it is
            known.
    """

    vector: Block
    form: Compiled | None = None
    dirichlet: Block | None = None
    borders: Block | None = None


@dataclass
class Storage:
    """The decision whether the local factors of one system stay in memory, which all parts share.

    Attributes:
        keep: If it is False, every pass computes the factors again. None leaves the choice to
            `plan_memory`, which makes it before the first factors are computed.
    """

    keep: bool | None


class Engine(abc.ABC):
    """Solves the local problems of the neighborhoods that one rank owns."""

    def __init__(self, cover: Cover, storage: Storage) -> None:
        self.cover = cover
        self.storage = storage

    @abc.abstractmethod
    def memory(self) -> tuple[int, int]:
        """Return the bytes that are still needed if the factors are kept, and if they are not."""

    def class_count(self) -> int:
        """Return the number of congruence classes of cells on this rank, or 0 if unknown."""
        return 0

    @abc.abstractmethod
    def forget(self, neighborhoods: list[Neighborhood]) -> None:
        """Take note that these neighborhoods' operator has changed. Collective."""

    @abc.abstractmethod
    def visit(self, neighborhoods: list[Neighborhood], task: Callable[[Congruent], int]) -> int:
        """Call a task for the neighborhoods, each time with congruent ones that are factorized.

        The calls come in any order. Return the sum of their results.
        """

    @abc.abstractmethod
    def extend(self, neighborhood: Neighborhood, traces: Block) -> Block:
        """Return the local solutions (unknowns, k) with no load and the traces (interface, k)."""

    def unknowns(self, neighborhood: Neighborhood) -> Ints:
        """Return the overlap dofs to which the rows of local loads and solutions belong."""
        return neighborhood.unknowns

    @abc.abstractmethod
    def bubbles(self, load: LocalLoad) -> Iterator[tuple[Neighborhood, Block]]:
        """Yield the local solutions with a load and zero trace. Only the call is collective."""

    @abc.abstractmethod
    def transposed_sum(self, loads: dict[Neighborhood, Block], k: int) -> Block:
        """Return on the overlap the sum of the transposed local problems' solutions.

        Each neighborhood has k loads of its own at its `unknowns`, and a zero trace.
        """


class StackEngine(Engine):
    """An engine that takes a separate load for each neighborhood, as the skeleton system needs."""

    @functools.cached_property
    def stack(self) -> dict[Neighborhood, slice]:
        """The rows of each neighborhood in a block that has the unknowns of all, in turn."""
        starts = offsets([len(self.unknowns(each)) for each in self.cover.neighborhoods]).tolist()
        return dict(zip(self.cover.neighborhoods, map(slice, starts, starts[1:]), strict=True))

    @abc.abstractmethod
    def solve_stacked(self, loads: Block, transposed: bool = False) -> Block:
        """Solve with zero trace on all neighborhoods, in place on their rows of the `stack`."""

    def transposed_sum(self, loads: dict[Neighborhood, Block], k: int) -> Block:
        """Return on the overlap the sum of the transposed local problems' solutions."""
        stacked = np.vstack([np.empty((0, k)), *(loads[each] for each in self.stack)])
        dofs = joined([self.unknowns(each) for each in self.stack], np.int32)
        return add_at(self.cover.overlap.dof_count, dofs, self.solve_stacked(stacked, True))


def breakdown(cover: Cover, node: Reals) -> FactorizationError:
    """Return the error for a local matrix that cannot be factorized, near a node's position."""
    lines = zip(cover.overlap.grid.lines, node, strict=True)
    point = ", ".join(f"{line[int(i)]:g}" for line, i in lines)
    return FactorizationError(
        f"The local factorization failed in the neighborhood around ({point}): its matrix is "
        "singular, or nearly so. Check that the diffusion is positive there and that every part "
        "of the domain has Dirichlet data, a Robin term or a reaction. If convection dominates "
        "the fine cells, stabilize the forms or pass SUPG forms as `local_forms`."
    )
