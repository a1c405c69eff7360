"""Gathers a stream of loads into batches, for blocked local and coarse solves."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import ufl

from ..fem.blocks import Blocks, Forms
from ..fem.stacked import AnySystem
from ..linalg.arrays import Block
from ..linalg.numba_internals import LANES
from ..monitoring import progress
from .steady_operator import Version

# In the loads of one batch, on one rank. The C library does not reuse blocks beyond 32 MiB.
_MOST_VALUES = 4 * 10**6
_WIDEST = 64


def in_batches[R](
    fine: AnySystem,
    blocks: Blocks,
    loads: Iterable[Forms],
    draw: Callable[[Any], tuple[Block, Version]],
    prepare: Callable[[Version], object],
    solve: Callable[[Block, Version], list[R]],
) -> Iterable[R]:
    """Return the result for each load: an iterator for an iterator, and else a list. Collective.

    Args:
        fine: The space of the loads.
        blocks: Makes one form of a list.
        loads: Linear forms or vectors. The user's data may change whenever one is drawn or a
            result yielded.
        draw: Returns the owned load of a compiled form or of a list of vectors, and the version of
            the matrix at that moment.
        prepare: Assembles the matrix of a version, while the data are still those of that version.
        solve: Solves a block of loads with that matrix.
    """
    if isinstance(loads, ufl.BaseForm) or not np.iterable(loads):
        raise TypeError("`loads` must be a list or an iterator of linear UFL forms or vectors.")
    forms: Iterable[Any] = _checked(blocks, loads)
    count = None
    if not isinstance(loads, Iterator):
        forms = list(forms)  # all are checked before any work
        count = len(forms)
    width = int(np.clip(_MOST_VALUES // (fine.comm.max(fine.owned_count) + 1), 1, _WIDEST))
    drawn = map(draw, _compiled(fine, progress(fine.comm, forms, count, "loads")))
    results = _solved(drawn, width // LANES * LANES or width, prepare, solve)
    return results if count is None else list(results)


def _checked(blocks: Blocks, loads: Iterable[Forms]) -> Iterator[Any]:
    last: list[ufl.Form] = []
    joined = None
    for forms in loads:
        items = blocks.each("loads", forms)
        if blocks.is_assembled(forms):
            yield items
            continue
        if joined is None or any(map(operator.is_not, items, last)):
            joined = blocks.form("loads", forms, 1)
        last = items
        yield joined


def _compiled(fine: AnySystem, loads: Iterable[Any]) -> Iterator[Any]:
    compiled = None
    for form in loads:
        if isinstance(form, list):
            yield form
            continue
        if compiled is None or form is not compiled.source:
            compiled = fine.compiler.form(form)
        yield compiled


def _solved[R](
    loads: Iterable[tuple[Block, Version]],
    width: int,
    prepare: Callable[[Version], object],
    solve: Callable[[Block, Version], list[R]],
) -> Iterator[R]:
    waiting: list[Block] = []
    known = Version(0, 0)
    for load, version in loads:
        finished = []
        if waiting and version != known:
            finished = solve(np.hstack(waiting), known)
            waiting = []
        if not waiting:
            prepare(version)
            known = version
        waiting.append(load)
        if len(waiting) == width:
            finished += solve(np.hstack(waiting), known)
            waiting = []
        yield from finished
    if waiting:
        yield from solve(np.hstack(waiting), known)
