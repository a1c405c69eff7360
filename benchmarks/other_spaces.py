"""DG and several species beside all peers, and FESTIM beside its own solver."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import wems_dolfinx as wems
from wems_dolfinx.fem.blocks import flattened

import steady
from cases import as_if_large, clock
from jobs import fastest, job, table
from support.hydrogen import trapped, two_layers

_CELLS = 256
_STEPS = 8
_MODELS = {"A trap, in random eddies": trapped, "Two layers, on submeshes": two_layers}


def hydrogen(name: str, is_ours: bool) -> dict[str, Any]:
    """Return the seconds of FESTIM's run, and for ours the difference from its own result."""

    def run(cells: int, is_ours: bool) -> tuple[list[Any], float]:
        model = _MODELS[name](cells, _STEPS)

        def task() -> None:
            if is_ours:
                wems.precondition(model.solver)
            model.run()

        return list(flattened(model.solver.u)), clock(task)[1]

    with as_if_large():
        run(8, is_ours)
    fields, seconds = run(_CELLS, is_ours)
    differences = [0.0]
    for u, own in zip(fields, run(_CELLS, False)[0] if is_ours else (), strict=False):
        reference = u.copy()
        reference.x.array[:] = own.x.array
        differences += wems.relative_errors(u, reference)
    return {"seconds": seconds, "difference": max(differences)}


def festim(output: Path) -> str:
    """FESTIM's hydrogen transport, with its own solver and with `precondition`."""
    rows = []
    for name in _MODELS:
        calls = {str(is_ours): partial(job, hydrogen, name, is_ours) for is_ours in (False, True)}
        own, ours = fastest(calls, 2, 60).values()
        ratio = ours["seconds"] / own["seconds"]
        rows.append([name, own["seconds"], ours["seconds"], f"{ours['difference']:.0e}", ratio])
    return table(["model", "its own solver, s", "precondition, s", "difference", "ratio"], rows)


def materials(output: Path) -> str:
    """One solve with two materials on submeshes, beside all peers."""
    return steady.compare(steady.MATERIALS, output, "materials").split("\n\n")[0]


def spaces(output: Path) -> str:
    """One solve with DG, and one with three species, beside all peers."""
    return steady.compare(steady.SPACES, output, "spaces")
