"""Hands the multiscale space and its Galerkin system to the user, as PETSc's objects."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..fem.system import FineSystem
from ..linalg.arrays import Block, joined, offsets
from ..linalg.layout import LiftedLoad
from ..linalg.redistribution import Rows
from ..monitoring import stage
from ..multiscale.algorithm import Algorithm
from ..multiscale.basis import Basis
from ..multiscale.coarse_solver import petsc_matrix
from ..multiscale.local_problems import LocalLoad
from ..multiscale.projection import project


class ReducedSystem(NamedTuple):
    """A multiscale space with its Galerkin system, as `MultiscaleProblem.reduced_model` gives it.

    All are copies. The functions of different nodes can be linearly dependent. The matrix is then
    singular, but all solutions of the system give the same fine function.

    Attributes:
        basis: The matrix from the coarse weights to the owned fine dofs. Its columns are the basis
            functions, which vanish at the Dirichlet dofs.
        matrix: The coarse matrix, `basis^T A basis`.
        load: The coarse load, `basis^T (f - A bubble)`.
        bubble: The glued local solutions for the load, with the Dirichlet data.
        nodes: For each column that this rank owns, the coordinates of its coarse node.

    Example:
        >>> import wems_dolfinx as wems
        >>> from wems_dolfinx import paper
        >>> V, bcs = paper.unit_box(2, 32)
        >>> a, L = wems.convection_diffusion(V, diffusion=0.1, velocity=(1, 0.5), source=1)
        >>> problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=4, level=0, variant="paper")
        >>> problem.reduced_model().basis.getSize()
        (1089, 100)
    """

    basis: PETSc.Mat
    matrix: PETSc.Mat
    load: PETSc.Vec
    bubble: fem.Function
    nodes: Block


def reduced_system(
    fine: FineSystem,
    algorithm: Algorithm,
    load: LiftedLoad,
    local: LocalLoad,
    bubble: fem.Function,
    orthonormal: bool,
) -> ReducedSystem:
    """Return the system of an algorithm for one load, and fill in its bubble. Collective."""
    system = algorithm.system
    overlap = system.overlap
    basis = algorithm.space.basis if orthonormal else algorithm.space.plain_basis()
    condensed, glued = algorithm.bubble(load.free, local)
    with stage("projection"):
        matrix = petsc_matrix(fine.comm, project(basis))
        vector = matrix.createVecLeft()
        vector.array_w[:] = basis.restrict(system.matrix.residual(condensed.load, glued))[:, 0]
    fine.store(overlap.to_owners(system.expand(glued, condensed), load.dirichlet), bubble)
    lines = overlap.grid.lines
    nodes = [
        [axis[int(j)] for axis, j in zip(lines, each.center, strict=True)] for each in basis.blocks
    ]
    nodes_of_columns = np.repeat(np.reshape(nodes, (-1, len(lines))), np.diff(basis.starts()), 0)
    return ReducedSystem(_on_fine_dofs(basis, fine), matrix, vector, bubble, nodes_of_columns)


def _on_fine_dofs(basis: Basis, fine: FineSystem) -> PETSc.Mat:
    """Return a basis as a matrix with a row for each owned dof."""
    system = basis.system
    lengths = []
    columns = []
    values = []
    with fine.comm.collective_errors():
        for each, block in basis.blocks.items():
            dofs, functions = system.harmonic(each, block)
            numbers = system.overlap.halo.dofs[dofs]
            used = np.flatnonzero(functions.any(axis=1))
            used = used[np.argsort(numbers[used])]
            lengths.append(np.full(block.shape[1], len(used)))
            columns.append(np.tile(numbers[used], block.shape[1]))
            values.append(functions[used].T.ravel())
    rows = Rows(
        offsets(joined(lengths, np.int64)), joined(columns, np.int32), joined(values, float)
    )
    transpose = petsc_matrix(fine.comm, rows, (fine.owned_count, PETSc.DECIDE))
    matrix = transpose.transpose(PETSc.Mat())
    transpose.destroy()
    return matrix
