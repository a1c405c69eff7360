"""A list of forms whose blocks stay apart, since they are compiled or on different meshes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

# The row of a block, and in a bilinear form its column. A third number tells its pieces apart.
Place = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class BlockForm:
    """The blocks that are not empty.

    Attributes:
        blocks: UFL forms or compiled ones, by their places.
        source: If `Compiler` has made this object, the one that it was given.
    """

    blocks: dict[Place, Any]
    source: Any = None


def blocks_of(form: Any) -> dict[Place, Any]:
    """Return the blocks of any form. A single form is its only block."""
    return form.blocks if isinstance(form, BlockForm) else {(0, 0): form}
