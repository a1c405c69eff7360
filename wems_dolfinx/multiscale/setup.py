"""Puts the system together from the engine and the variant that the settings ask for."""

from __future__ import annotations

from scipy.sparse import csr_array

from ..geometry.neighborhoods import Cover
from ..geometry.overlap import Overlap
from ..geometry.partition_of_unity import PartitionOfUnity
from ..geometry.skeleton import Skeleton, find_interiors
from ..local.condensed.cells import Condensation
from ..local.condensed.crosses import CrossEngine
from ..local.condensed.engine import CondensedEngine
from ..local.condensed.substructures import Substructures
from ..local.engine import StackEngine, Storage
from ..local.submesh.engine import SubmeshEngine
from ..parallel.matrix import Matrix
from .settings import Settings
from .skeleton_system import SkeletonSystem
from .system import System


def build_system(
    overlap: Overlap, fine: Matrix, local_matrix: csr_array | None, settings: Settings
) -> System:
    """Return the system of an overlap's matrix, with nothing factorized yet. Collective.

    `local_matrix` has the overlap rows of the local problems, if they differ from the global ones.
    """
    cover = Cover(overlap)
    storage = Storage(settings.single, settings.keep_factors)
    engine: StackEngine | None = None
    if settings.engine == "submesh":
        assert settings.local_form is not None
        engine = SubmeshEngine(cover, storage, settings.local_form)
        if not settings.on_skeleton:
            return System(engine, fine, PartitionOfUnity(cover))

    with overlap.comm.collective_errors():
        interiors = find_interiors(overlap)
        substructures = Substructures(cover, interiors)
    matrix = fine.sparse if local_matrix is None else local_matrix
    cells = []
    if engine is None:
        cells.append(Condensation(cover, storage, substructures, matrix))
        engine = CrossEngine(cover, storage, substructures, matrix, cells[0])
        if not settings.on_skeleton:
            return System(CondensedEngine(engine), fine, PartitionOfUnity(cover))
    if not cells or local_matrix is not None:
        cells.insert(0, Condensation(cover, storage, substructures, fine.sparse))
    return SkeletonSystem(engine, fine, Skeleton(overlap, interiors), cells, settings.margin)
