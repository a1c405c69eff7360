"""The basis functions of one neighborhood as the paper defines them, for a picture."""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from ..fine.compiler import load_kernels
from ..fine.dofs import describe_dofs
from ..fine.grid import place_grid
from ..fine.system import FineSystem
from ..geometry.overlap import Overlap
from ..geometry.traces import traces
from ..local.engine import Congruent
from ..multiscale.settings import Settings
from ..multiscale.setup import build_system
from ..parallel.matrix import Matrix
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
    fine = FineSystem(V, bcs)
    load_kernels(fine.comm)
    dofs = describe_dofs(fine)
    (rows,) = fine.matrices([fine.compiler.form(example.forms(V)[0])])
    overlap = Overlap(dofs, place_grid(fine, 2, dofs.places), rows)
    system = build_system(overlap, Matrix.of(overlap), None, Settings(level, "paper"))
    values = np.zeros((overlap.dof_count, 2 ** (level + 2)))

    def extend(members: Congruent) -> int:
        for each in members:
            extended = system.local.extend(each, traces(overlap, each, level, "joined"))
            values[each.unknowns] = system.partition.weights(each)[:, None] * extended
        return len(members)

    system.local.visit([n for n in system.cover.neighborhoods if all(n.center == 1)], extend)
    columns = overlap.to_owners(overlap.halo.accumulate(values)).T
    return {
        f"basis function {j + 1}": fine.store(c, fem.Function(V)) for j, c in enumerate(columns)
    }
