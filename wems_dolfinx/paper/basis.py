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
    """Return the basis functions of the neighborhood around (0.5, 0.5), by title. Collective.

    Each is the coarse hat times the local solution for one trace. They live on a mesh of that
    neighborhood alone, whose cells are those of `example.fine`.

    Args:
        example: One of the 2-D examples.
        coarse: The coarse cells along an axis of the unit square.
        level: The level of the traces.

    Example:
        >>> from wems_dolfinx import paper
        >>> len(paper.basis_functions(paper.EXAMPLES["3"], coarse=64, level=1))
        8
    """
    if example.dimension != 2:
        raise ValueError("`basis_functions` needs one of the 2-D examples.")
    if not 1 <= coarse <= example.fine >> max(level, 1):
        raise ValueError(f"`coarse` {coarse} and `level` {level} do not fit {example.fine} cells.")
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
    return {
        f"basis function {j + 1}": fine.store(c, fem.Function(V)) for j, c in enumerate(columns)
    }
