"""A time-dependent problem projected onto the multiscale space.

A fine state is `Phi c + g`, with g the Dirichlet data. Loads, Dirichlet data and outputs are
projected once for each shape in space that they take. After that a step needs no fine vector.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from .arrays import Block, Reals
from .coarse import DIRECT, REPLICATED, CoarseSolver, petsc_matrix
from .fine.separation import Factor
from .fine.watch import Watch
from .method import Method
from .model import Model
from .projection import Projection
from .report import stage

# Dependent basis functions make the coarse mass matrix singular, and rounding then makes it
# indefinite, so that steps grow without bound. This fraction of its diagonal is added to it.
_MASS_SHIFT = 1e-10
_WORTHWHILE = 1e-4  # a local solution is added if the basis lacks this much of the largest one
_MOST_WALL_SHAPES = 32
_SMALL = 5000  # coarse unknowns up to which a solve is bound by its messages


@dataclass
class Term:
    """A linear form, times a factor, with the owned vector of its last assembly."""

    factor: Factor
    form: fem.Form
    watch: Watch
    vector: Block | None = None


class State(NamedTuple):
    """The coefficients of the basis, and the Dirichlet data at the fixed dofs."""

    coefficients: Block
    wall: Reals


class ReducedSystem:
    """The coarse matrices, and the coarse images of the data. Every method is collective."""

    def __init__(self, model: Model, method: Method) -> None:
        self._model, self.method = model, method
        self._fine, self._layout, self._team = model.fine, method.layout, model.team
        self._mass = model.matrices["mass"]
        self._mass_projection = Projection(method.space, self._mass)
        self._shapes = np.empty((int(self._fine.fixed.sum()), 0))  # orthonormal Dirichlet data

    def enrich(self, loads: Block | None = None, wall: Reals | None = None) -> bool:
        """Add the local bubbles of held loads, or of Dirichlet data. Return whether any was new."""
        method = self.method
        if loads is None:
            assert wall is not None
            traces = self._layout.fetch(self._fine.wall(wall))
            loads, response = np.zeros(traces.shape), traces
        else:
            traces, response = np.zeros(loads.shape), method.sweep(loads)
        scale = _WORTHWHILE * self._team.max(np.abs(response).max(axis=0, initial=0.0))
        if not scale.any():
            return False
        scale[scale == 0] = 1.0
        return bool(method.enrich(method.cover.neighborhoods, loads / scale, traces / scale))

    def project(self) -> None:
        """Compute the coarse matrices of the current basis."""
        with stage(self._model.report, "projection"):
            self._stiffness, self._inertia = (
                self.method.projection.rows(),
                self._mass_projection.rows(),
            )
            self._coarse_mass = petsc_matrix(self._team, self._inertia)
            self._shift = self._coarse_mass.getDiagonal()
            self._shift.scale(_MASS_SHIFT)
            self._coarse_mass.setDiagonal(self._shift, addv=True)
        self._x, self._y = self._coarse_mass.createVecs()
        self._solvers: dict[float, CoarseSolver] = {}

    def restrict(self, loads: Block, outputs: Block) -> None:
        """Project the owned vectors of the load's terms and of the outputs, and the wall shapes."""
        space, layout = self.method.space, self._layout
        self.loads = space.restrict(layout.fetch(loads))
        self._outputs = space.restrict(layout.fetch(outputs)), outputs[self._fine.fixed]
        self._wall_images = np.empty((2, len(self.loads), 0))
        for shape in self._shapes.T:
            self._restrict_wall(shape)

    def _restrict_wall(self, shape: Reals) -> None:
        wall = self._layout.fetch(self._fine.wall(shape))
        images = self.method.space.restrict(
            np.hstack([self._mass @ wall, self.method.matrix @ wall])
        )
        self._wall_images = np.concatenate([self._wall_images, images.T[:, :, None]], axis=2)

    def new_shape(self, wall: Reals) -> Reals | None:
        """Return the normalized part of Dirichlet data that the known shapes lack, if any."""
        rest = wall
        for _ in range(2):
            rest = rest - self._shapes @ self._team.sum(rest @ self._shapes)
        lacking, whole = np.sqrt(self._team.sum([rest @ rest, wall @ wall]))
        return rest / lacking if lacking > 1e-12 * whole else None

    def wall_images(self, wall: Reals) -> tuple[Block, Block]:
        """Return `Phi^T M g` and `Phi^T A g` for Dirichlet data g."""
        if (shape := self.new_shape(wall)) is not None:
            if self._shapes.shape[1] == _MOST_WALL_SHAPES:
                self._shapes, self._wall_images = self._shapes[:, :0], self._wall_images[:, :, :0]
                return self.wall_images(wall)
            self._shapes = np.column_stack([self._shapes, shape])
            self._restrict_wall(shape)
        mass, stiffness = self._wall_images @ self._team.sum(wall @ self._shapes)[:, None]
        return mass, stiffness

    def solve(self, rate: float, load: Block) -> Block:
        """Solve with the coarse matrix of `rate M + A`."""
        if rate not in self._solvers:
            values = rate * self._inertia.values + self._stiffness.values
            matrix = petsc_matrix(self._team, self._inertia._replace(values=values))
            self._shift.copy(self._x)
            self._x.scale(rate)
            matrix.setDiagonal(self._x, addv=True)
            small = self._team.size > 1 and matrix.getSize()[0] < _SMALL
            with stage(self._model.report, "coarse factorization"):
                solver = CoarseSolver(
                    self._team, matrix, self._model.settings, REPLICATED if small else DIRECT
                )
            self._solvers = {rate: solver}
        return self._solvers[rate].solve(load, check=False)

    def nearest(self, field: Block) -> State:
        """Return the state nearest, in the mass form, to an owned vector."""
        wall = field[self._fine.fixed, 0]
        matrix = self._coarse_mass.copy()
        scale = 1.0 / (matrix.getDiagonal().max()[1] if matrix.getSize()[0] else 1.0)
        matrix.scale(scale)  # the solver's shift assumes entries of size 1
        solver = CoarseSolver(self._team, matrix, self._model.settings)
        return State(solver.solve(scale * self.moment_of(field - self._fine.wall(wall))), wall)

    def moment_of(self, field: Block) -> Block:
        """Return `Phi^T M u` for an owned vector u."""
        return self.method.space.restrict(self._mass @ self._layout.fetch(field))

    def mass_times(self, coefficients: Block) -> Block:
        """Return the product with the coarse mass matrix."""
        self._x.array_w[:] = coefficients[:, 0]
        self._coarse_mass.mult(self._x, self._y)
        return self._y.array_r[:, None].copy()

    def outputs(self, state: State) -> Reals:
        """Return this rank's share of each output vector times a state."""
        return state.coefficients[:, 0] @ self._outputs[0] + state.wall @ self._outputs[1]

    def field(self, state: State) -> Block:
        """Return the owned vector of a state."""
        free = self._layout.deliver(self.method.space.extend(state.coefficients))
        return free + self._fine.wall(state.wall)
