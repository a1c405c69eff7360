"""A time-dependent problem projected onto the multiscale space.

A fine state is `Phi c + g`, with g the Dirichlet data. Loads, Dirichlet data and outputs are
projected once for each shape in space that they take. After that a step needs no fine vector.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..fine.separation import Factor
from ..fine.watch import Watch
from ..kernels.arrays import Block, Reals
from ..multiscale.algorithm import Algorithm
from ..multiscale.coarse_solver import DIRECT, REPLICATED, CoarseSolver, petsc_matrix
from ..multiscale.matrix import Matrix
from ..multiscale.projection import Projection
from ..support.timing import stage
from .tracked_operator import TrackedOperator

# Dependent basis functions make the coarse mass matrix singular, and rounding then makes it
# indefinite, so that steps grow without bound. This fraction of its diagonal is added to it.
_MASS_SHIFT = 1e-10
_WORTHWHILE = 1e-4  # a local solution is added if the basis lacks this much of the largest one
_MOST_DIRICHLET_SHAPES = 32
_SMALL = 5000  # coarse unknowns up to which a solve is bound by its messages


@dataclass
class Term:
    """A linear form, times a factor, with the owned vector of its last assembly."""

    factor: Factor
    form: fem.Form
    watch: Watch
    vector: Block | None = None

    def renew(self, vector: Block) -> None:
        """Take a vector that was assembled with the form's current values."""
        self.vector = vector
        self.watch.remember()


class State(NamedTuple):
    """The coefficients of the basis, and the Dirichlet data at the Dirichlet dofs."""

    coefficients: Block
    dirichlet: Reals


class ReducedSystem:
    """The coarse matrices, and the coarse images of the data. Every method is collective."""

    def __init__(self, operator: TrackedOperator, algorithm: Algorithm) -> None:
        self._operator, self.algorithm = operator, algorithm
        self._fine, self._overlap, self._comm = operator.fine, algorithm.overlap, operator.comm
        self._mass = operator.matrices["mass"]
        self._projections = Projection(algorithm.space.basis), Projection(algorithm.space.basis)
        self._shapes = np.empty(
            (int(self._fine.is_dirichlet.sum()), 0)
        )  # orthonormal Dirichlet data

    def add_bubbles(self, loads: Block | None = None, dirichlet: Reals | None = None) -> bool:
        """Add the local bubbles of loads, or of Dirichlet data. Return whether any was new."""
        algorithm = self.algorithm
        if loads is None:
            assert dirichlet is not None
            traces = self._overlap.from_owners(self._fine.lift(dirichlet))
            loads, response = np.zeros(traces.shape), traces
        else:
            traces, response = np.zeros(loads.shape), algorithm.system.sweep(loads)
        scale = _WORTHWHILE * self._comm.max(np.abs(response).max(axis=0, initial=0.0))
        if not scale.any():
            return False
        scale[scale == 0] = 1.0
        return bool(algorithm.space.add_local_solutions(loads / scale, traces / scale))

    def project(self) -> None:
        """Compute the coarse matrices of the current basis."""
        with stage(self._operator.report, "projection"):
            self._stiffness, self._inertia = (
                self._projections[0].rows(self.algorithm.fine.matrix),
                self._projections[1].rows(Matrix(self._mass)),
            )
            self._coarse_mass = petsc_matrix(self._comm, self._inertia)
            self._shift = self._coarse_mass.getDiagonal()
            self._shift.scale(_MASS_SHIFT)
            self._coarse_mass.setDiagonal(self._shift, addv=True)
        self._x, self._y = self._coarse_mass.createVecs()
        self._solvers: dict[float, CoarseSolver] = {}

    def restrict(self, loads: Block, outputs: Block) -> None:
        """Project the owned vectors of the load's terms and of the outputs, and the wall shapes."""
        basis, overlap = self.algorithm.space.basis, self._overlap
        self.loads = basis.restrict(overlap.from_owners(loads))
        self._outputs = (
            basis.restrict(overlap.from_owners(outputs)),
            outputs[self._fine.is_dirichlet],
        )
        self._dirichlet_images = np.empty((2, len(self.loads), 0))
        for shape in self._shapes.T:
            self._restrict_dirichlet(shape)

    def _restrict_dirichlet(self, shape: Reals) -> None:
        dirichlet = self._overlap.from_owners(self._fine.lift(shape))
        images = self.algorithm.space.basis.restrict(
            np.hstack([self._mass @ dirichlet, self._overlap.matrix @ dirichlet])
        )
        self._dirichlet_images = np.concatenate(
            [self._dirichlet_images, images.T[:, :, None]], axis=2
        )

    def new_shape(self, dirichlet: Reals) -> Reals | None:
        """Return the normalized part of Dirichlet data that the known shapes lack, if any."""
        rest = dirichlet
        for _ in range(2):
            rest = rest - self._shapes @ self._comm.sum(rest @ self._shapes)
        lacking, whole = np.sqrt(self._comm.sum([rest @ rest, dirichlet @ dirichlet]))
        return rest / lacking if lacking > 1e-12 * whole else None

    def dirichlet_images(self, dirichlet: Reals) -> tuple[Block, Block]:
        """Return `Phi^T M g` and `Phi^T A g` for Dirichlet data g."""
        if (shape := self.new_shape(dirichlet)) is not None:
            if self._shapes.shape[1] == _MOST_DIRICHLET_SHAPES:
                self._shapes, self._dirichlet_images = (
                    self._shapes[:, :0],
                    self._dirichlet_images[:, :, :0],
                )
                return self.dirichlet_images(dirichlet)
            self._shapes = np.column_stack([self._shapes, shape])
            self._restrict_dirichlet(shape)
        mass, stiffness = self._dirichlet_images @ self._comm.sum(dirichlet @ self._shapes)[:, None]
        return mass, stiffness

    def solve(self, rate: float, load: Block) -> Block:
        """Solve with the coarse matrix of `rate M + A`."""
        if rate not in self._solvers:
            values = rate * self._inertia.values + self._stiffness.values
            matrix = petsc_matrix(self._comm, self._inertia._replace(values=values))
            self._shift.copy(self._x)
            self._x.scale(rate)
            matrix.setDiagonal(self._x, addv=True)
            small = self._comm.size > 1 and matrix.getSize()[0] < _SMALL
            with stage(self._operator.report, "coarse factorization"):
                solver = CoarseSolver(
                    self._comm, matrix, self._operator.settings, REPLICATED if small else DIRECT
                )
            self._solvers = {rate: solver}
        return self._solvers[rate].solve(load, check=False)

    def nearest(self, field: Block) -> State:
        """Return the state nearest, in the mass form, to an owned vector."""
        dirichlet = field[self._fine.is_dirichlet, 0]
        matrix = self._coarse_mass.copy()
        scale = 1.0 / (matrix.getDiagonal().max()[1] if matrix.getSize()[0] else 1.0)
        matrix.scale(scale)  # the solver's shift assumes entries of size 1
        solver = CoarseSolver(self._comm, matrix, self._operator.settings)
        return State(
            solver.solve(scale * self.moment_of(field - self._fine.lift(dirichlet))), dirichlet
        )

    def moment_of(self, field: Block) -> Block:
        """Return `Phi^T M u` for an owned vector u."""
        return self.algorithm.space.basis.restrict(self._mass @ self._overlap.from_owners(field))

    def mass_times(self, coefficients: Block) -> Block:
        """Return the product with the coarse mass matrix."""
        self._x.array_w[:] = coefficients[:, 0]
        self._coarse_mass.mult(self._x, self._y)
        return self._y.array_r[:, None].copy()

    def outputs(self, state: State) -> Reals:
        """Return this rank's share of each output vector times a state."""
        return state.coefficients[:, 0] @ self._outputs[0] + state.dirichlet @ self._outputs[1]

    def field(self, state: State) -> Block:
        """Return the owned vector of a state."""
        free = self._overlap.to_owners(self.algorithm.space.basis.extend(state.coefficients))
        return free + self._fine.lift(state.dirichlet)
