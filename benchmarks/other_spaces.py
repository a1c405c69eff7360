"""DG and several species beside all peers, and FESTIM beside its own solver."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import wems_dolfinx as wems

import steady
from cases import clock
from jobs import fastest, job, table
from support.hydrogen import trapped

_CELLS = 256
_STEPS = 8


def hydrogen(is_ours: bool) -> dict[str, Any]:
    """Return the seconds of FESTIM's run, and for ours the difference from its own result."""

    def run(cells: int, is_ours: bool) -> tuple[Any, float]:
        model = trapped(cells, _STEPS)

        def task() -> None:
            if is_ours:
                wems.precondition(model.solver)
            model.run()

        return model.u, clock(task)[1]

    run(8, is_ours)
    u, seconds = run(_CELLS, is_ours)
    difference = 0.0
    if is_ours:
        reference = u.copy()
        reference.x.array[:] = run(_CELLS, False)[0].x.array
        difference = max(wems.relative_errors(u, reference))
    return {"seconds": seconds, "difference": difference}


def festim(output: Path) -> str:
    """FESTIM's hydrogen transport, with its own solver and with `precondition`."""
    calls = {"its own": partial(job, hydrogen, False), "precondition": partial(job, hydrogen, True)}
    results = fastest(calls, 2, 60)
    plain = results["its own"]["seconds"]
    rows = (
        [name, each["seconds"], f"{each['difference']:.0e}", each["seconds"] / plain]
        for name, each in results.items()
    )
    return table(["linear solver", "s", "difference", "over its own"], rows)


def spaces(output: Path) -> str:
    """One solve with DG, and one with three species, beside all peers."""
    return steady.compare(steady.SPACES, output, "spaces")
