"""Puts the method together from the engine and the system that the settings ask for."""

from __future__ import annotations

from dolfinx import fem
from scipy.sparse import csr_array

from ..fine.compiler import Compiled
from ..geometry.neighborhoods import Cover
from ..geometry.overlap import Overlap
from ..geometry.skeleton import Skeleton, find_interiors
from ..local.condensed.cells import Condensation
from ..local.condensed.crosses import CrossEngine
from ..local.condensed.engine import CondensedEngine
from ..local.condensed.substructures import Substructures
from ..local.submesh.engine import SubmeshEngine
from ..support.report import Report, note_engine
from ..support.timing import stage
from .algorithm import Algorithm
from .settings import Settings
from .skeleton_system import SkeletonSystem
from .system import System


def build_algorithm(
    overlap: Overlap,
    settings: Settings,
    report: Report,
    local_matrix: csr_array | None = None,
    local_form: tuple[fem.FunctionSpace, Compiled] | None = None,
) -> Algorithm:
    """Return the method for the overlap's matrix, with its basis built. Collective.

    Args:
        overlap: The dofs and rows of this rank.
        settings: The user's choices.
        report: Receives the dimensions and the times.
        local_matrix: The overlap rows of the local problems, if they differ from the global ones.
        local_form: The space and the local bilinear form, which the submesh engine needs.
    """
    note_engine(report, settings.engine)
    report.variant = settings.variant
    with stage(report, "neighborhoods"):
        system = _system(Cover(overlap), settings, local_matrix, local_form)
        return Algorithm(system, settings, report)


def _system(
    cover: Cover,
    settings: Settings,
    local_matrix: csr_array | None,
    local_form: tuple[fem.FunctionSpace, Compiled] | None,
) -> System:
    overlap, local = cover.overlap, None
    if settings.engine == "submesh":
        assert local_form is not None
        local = SubmeshEngine(cover, *local_form)
        if not settings.on_skeleton:
            return System(local)
    with overlap.comm.collective_errors():
        interiors = find_interiors(overlap)
        substructures = Substructures(cover, interiors)
    matrix = overlap.matrix if local_matrix is None else local_matrix
    if not settings.on_skeleton:
        return System(CondensedEngine(cover, substructures, matrix))

    skeleton, cells = (
        Skeleton(overlap, interiors),
        Condensation(cover, substructures, overlap.matrix),
    )
    if local is not None:
        return SkeletonSystem(local, skeleton, cells, None)
    local_cells = None if local_matrix is None else Condensation(cover, substructures, matrix)
    crosses = CrossEngine(cover, substructures, matrix, local_cells or cells)
    return SkeletonSystem(crosses, skeleton, cells, local_cells)
