"""The basis functions of one neighborhood as the paper defines them, for a picture."""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from ..fine.compiler import Compiler
from ..fine.system import FineSystem
from ..geometry.traces import traces
from ..local.engine import Congruent
from ..multiscale.settings import Settings
from ..problems.tracked_operator import TrackedOperator
from .examples import Example, unit_box


def basis_functions(example: Example, coarse: int, level: int) -> dict[str, fem.Function]:
    """Return hat times the extension of each trace, around a node near (0.5, 0.5). Collective.

    The functions live on a mesh of that neighborhood alone.
    """
    V, bcs = unit_box(2, 2 * example.fine // coarse)
    V.mesh.geometry.x[:, :2] = 0.5 + (2 * V.mesh.geometry.x[:, :2] - 1) / coarse
    forms = {"a": example.forms(V)[0]}
    fine = FineSystem(V, bcs)
    operator = TrackedOperator(forms, fine, 2, Settings(level, "paper"), Compiler(fine.comm))
    algorithm = operator.current()
    values = np.zeros((algorithm.overlap.dof_count, 2 ** (level + 2)))
    system = algorithm.system

    def extend(members: Congruent) -> int:
        for each in members:
            extended = system.local.extend(each, traces(algorithm.overlap, each, level, "joined"))
            values[each.unknowns] = system.partition.weights(each)[:, None] * extended
        return len(members)

    system.local.visit([n for n in algorithm.cover.neighborhoods if all(n.center == 1)], extend)
    columns = algorithm.overlap.to_owners(algorithm.overlap.halo.accumulate(values)).T
    return {f"trace {j + 1}": fine.store(c, fem.Function(V)) for j, c in enumerate(columns)}
