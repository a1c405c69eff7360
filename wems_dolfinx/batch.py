"""Solves a stream of loads a few at a time, with blocked local and coarse solves."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
import ufl
from dolfinx import fem

from .arrays import Block, Reals
from .fine.validation import check_form
from .method import Method
from .model import Model
from .simd import LANES
from .threads import single_threaded

_MOST_VALUES = 10**7  # in the loads of one batch, on one rank
_WIDEST = 64


@dataclass
class _Batch:
    """Owned load vectors that share an operator and Dirichlet data."""

    method: Method
    version: int
    wall: Reals
    vectors: list[Block] = field(default_factory=list)


def solve_in_batches(model: Model, loads: Iterable[ufl.Form]) -> Iterator[fem.Function]:
    """Yield the solution for each form, with all data as they were when it was drawn."""
    fine, team = model.fine, model.team
    width = int(np.clip(_MOST_VALUES // team.max(fine.owned + 1), 1, _WIDEST))
    width = width // LANES * LANES or width
    known = compiled = batch = None
    for form in loads:
        if form is not known:
            check_form("loads", form, 1, fine.space)
            known, compiled = form, model.compiler.form(form)
        vector, wall = model.vector(compiled), fine.wall_values()
        finished: list[fem.Function] = []
        if batch and team.any(model.stale(True) or not np.array_equal(wall, batch.wall)):
            finished, batch = _solve(model, batch), None
        if batch is None:
            batch = _Batch(single_threaded(model.current)(), model.version, wall)
        batch.vectors.append(vector)
        if len(batch.vectors) == width:
            finished, batch = finished + _solve(model, batch), None
        yield from finished
    if batch:
        yield from _solve(model, batch)


@single_threaded
def _solve(model: Model, batch: _Batch) -> list[fem.Function]:
    if model.version != batch.version:
        raise RuntimeError(
            "The problem was solved with another operator while `solve_many` had loads waiting. "
            "Use a second problem for that."
        )
    fine, method, layout = model.fine, batch.method, batch.method.layout
    wall = fine.wall(batch.wall)
    load = layout.fetch(np.ascontiguousarray(np.vstack([v.T for v in batch.vectors]).T))
    load -= method.matrix @ layout.fetch(wall)
    functions = [fem.Function(fine.space, name="u") for _ in batch.vectors]
    fine.store_solutions(layout.deliver(method.apply(load)), wall, functions)
    return functions
