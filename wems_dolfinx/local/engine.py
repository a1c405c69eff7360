"""What the method asks of a solver of local problems."""

from __future__ import annotations

import abc
from collections.abc import Iterator

import numpy as np
from dolfinx import fem

from ..geometry.neighborhoods import Cover, Neighborhood
from ..kernels.arrays import Block
from ..kernels.indexing import add_rows, take

SMALLEST_PIVOT = 1e-13  # relative to its row of the fine matrix; a smaller one is a breakdown


class Engine(abc.ABC):
    """Solves the local problems of the neighborhoods that one rank owns.

    Attributes:
        keep: Whether factors stay in memory. If not, every pass computes them again.
    """

    def __init__(self, cover: Cover) -> None:
        self.cover = cover
        self.keep = True

    def keep_factors(self, keep: bool) -> None:
        """Choose whether factors stay in memory, before the first is computed."""
        self.keep = keep

    @abc.abstractmethod
    def memory(self) -> tuple[int, int]:
        """Return the bytes that the factors take if they are kept, and if they are not."""

    @abc.abstractmethod
    def has_factors(self) -> bool:
        """Return whether factors are being kept already."""

    @abc.abstractmethod
    def forget(self, neighborhoods: list[Neighborhood]) -> None:
        """Take note that these neighborhoods' operator has changed. Collective."""

    @abc.abstractmethod
    def factorized(self, neighborhoods: list[Neighborhood]) -> Iterator[Neighborhood]:
        """Yield the neighborhoods in turn, each ready for `extend` and `solve` until the next."""

    @abc.abstractmethod
    def extend(self, neighborhood: Neighborhood, traces: Block) -> Block:
        """Return the local solutions (unknowns, k) with no load and the traces (rim, k)."""

    @abc.abstractmethod
    def solve(self, neighborhood: Neighborhood, load: Block) -> Block:
        """Return the local solutions with the loads (unknowns, k) and zero trace."""

    def sweep(self, load: Block) -> Block:
        """Return the sum of hat times local solution over all neighborhoods. Collective."""
        overlap, result = self.cover.overlap, np.zeros(load.shape)
        with overlap.comm.collective_errors():
            for neighborhood in self.factorized(self.cover.neighborhoods):
                local = self.solve(neighborhood, take(load, neighborhood.unknowns))
                self._glue(neighborhood, local, result)
        return overlap.accumulate(result)

    def bubble(self, form: fem.Form, dirichlet: Block, load: Block) -> Block:
        """Return the global bubble of a linear form and Dirichlet data. Collective.

        Args:
            form: The linear form of the local problems.
            dirichlet: The overlap vector of the Dirichlet data.
            load: The overlap vector of `form`, with the Dirichlet data moved into it.
        """
        return self.sweep(load)

    def _glue(self, neighborhood: Neighborhood, local: Block, result: Block) -> None:
        weighted = np.ascontiguousarray(self.cover.hat(neighborhood)[:, None] * local)
        add_rows(weighted, neighborhood.unknowns, result)


def breakdown(cover: Cover, neighborhood: Neighborhood) -> RuntimeError:
    """Return the error for a local matrix that cannot be factorized."""
    lines = zip(cover.overlap.grid.lines, neighborhood.center, strict=True)
    point = ", ".join(f"{line[int(i)]:g}" for line, i in lines)
    return RuntimeError(
        f"The local factorization failed in the neighborhood around ({point}): its matrix is "
        "singular, or nearly so. Check that the diffusion is positive there and that every part "
        "of the domain has Dirichlet data, a Robin term or a reaction. If convection dominates "
        "the fine cells, stabilize the forms or pass SUPG forms as `local_forms`."
    )
