"""The basis functions of one neighborhood as the paper defines them, for a picture."""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from ..model import Model
from ..settings import Settings
from ..traces import traces
from .examples import Example, unit_box


def basis_functions(example: Example, coarse: int, level: int) -> dict[str, fem.Function]:
    """Return hat times the extension of each trace, around a node near (0.5, 0.5). Collective.

    The functions live on a mesh of that neighborhood alone.
    """
    V, bcs = unit_box(2, 2 * example.fine // coarse)
    V.mesh.geometry.x[:, :2] = 0.5 + (2 * V.mesh.geometry.x[:, :2] - 1) / coarse
    forms = {"a": example.forms(V)[0]}
    model = Model(forms, bcs, 2, Settings(level, "paper"))
    method = model.current()
    values = np.zeros((method.layout.size, 2 ** (level + 2)))
    for each in method.local.factorized(
        [n for n in method.cover.neighborhoods if all(n.center == 1)]
    ):
        extended = method.local.extend(each, traces(method.layout, each, level, split=False))
        values[each.unknowns] = method.cover.hat(each)[:, None] * extended
    columns = method.layout.deliver(method.layout.accumulate(values)).T
    return {f"trace {j + 1}": model.fine.store(c, fem.Function(V)) for j, c in enumerate(columns)}
