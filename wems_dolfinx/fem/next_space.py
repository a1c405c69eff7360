"""Carries a space over to the next degree, with its functions, Dirichlet dofs and constraints.

The new space contains the old one. So each new dof is a combination of some old ones, which are
called its *parents* here: for degree 1, the two ends of its edge.
"""

from __future__ import annotations

import functools
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem
from scipy.spatial import KDTree

from ..linalg.arrays import Block, Flags, Ints, Reals
from ..linalg.communicator import Communicator
from .assembly import global_numbers
from .dofs import dof_points
from .facets import boundary_dofs
from .species import Species, summed_everywhere

_SAME = 1e-7  # periodic meshes from a file match only to about that


def _raised(element: Any) -> Any:
    """Return an element with the next degree for each species."""
    parts = [_raised(each) for each in element.sub_elements]
    if element.is_mixed:
        return basix.ufl.mixed_element(parts)
    if parts:
        return basix.ufl.blocked_element(parts[0], element.reference_value_shape)
    degree = element.degree + 1
    return basix.ufl.element("P", element.cell_type, degree, discontinuous=element.discontinuous)


class NextSpace:
    """The space of the next degree. Its methods take arrays over the old space's owned dofs.

    All of them are collective.

    Attributes:
        space: The new space.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._old_space = space
        self.space = fem.functionspace(space.mesh, _raised(space.ufl_element()))
        self._old = old = Species(space)
        self._new = new = Species(self.space)
        self._weights = np.zeros((old.cell_dofs.shape[1], new.cell_dofs.shape[1]))
        for low, high in zip(old.scalars, new.scalars, strict=True):
            values = low.element.basix_element.tabulate(0, high.points)[0, :, :, 0].T
            self._weights[np.ix_(low.columns, high.columns)] = values * (np.abs(values) > 1e-12)

    def function(self, values: Reals) -> fem.Function:
        """Return the same function in the new space."""
        function = fem.Function(self.space, name="u")
        function.x.array[:] = self._combined(self._old.with_ghosts(values), self._weights)
        function.x.scatter_forward()
        return function

    def _combined(self, local: np.ndarray, weights: np.ndarray) -> Reals:
        result = np.zeros(self._new.local_count)
        result[self._new.cell_dofs] = local[self._old.cell_dofs] @ weights
        return result

    def _has_only(self, parents: Flags) -> Flags:
        """Flag the new local dofs whose parents are all among some local dofs."""
        return self._combined(~parents, np.abs(self._weights)) == 0

    @functools.cached_property
    def _is_on_chord(self) -> Flags:
        """Flags the inner dofs between parents on the boundary, as across a corner."""
        return self._has_only(boundary_dofs(self._old_space)) & ~boundary_dofs(self.space)

    def _inherit(self, flags: Flags) -> Flags:
        """Return the new local dofs that lie among some old ones."""
        return self._has_only(self._old.with_ghosts(flags) > 0) & ~self._is_on_chord

    def condition(self, fixed: Flags, values: Reals) -> fem.DirichletBC:
        """Return the Dirichlet condition for a function's values at the fixed dofs."""
        is_fixed = self._inherit(fixed)
        data = self.function(values)
        data.x.array[:] += self._bulges(is_fixed, self._old.with_ghosts(values), data.x.array)
        data.x.scatter_forward()
        dofs = np.flatnonzero(is_fixed).astype(np.int32)
        return fem.dirichletbc(data, [dofs, dofs], self.space)

    def _bulges(self, is_fixed: Flags, old: Reals, new: Reals) -> Reals:
        """Return how far smooth data stand off their interpolant of degree 1, at the new dofs.

        That error has one sign along a stretch of boundary, so a flow carries it far. At higher
        degrees it cancels within each facet. Each parent estimates it as half the gap to its own
        tangent, and the smallest estimate counts if all agree in sign (minmod). So linear data,
        kinks and jumps stay as they are.
        """
        dofs, parents = self._families(is_fixed)
        x = dof_points(self._old_space)
        steps = np.column_stack([self._combined(axis, self._weights)[dofs] for axis in x.T])
        steps -= x[parents]
        rises = new[dofs] - old[parents]
        weighted = steps / np.linalg.norm(steps, axis=1, keepdims=True) ** 3

        def summed(terms: Block) -> Block:
            """Return for each pair the sums of some terms over all pairs with its parent."""
            sums = np.empty(terms.shape)
            for j, column in enumerate(terms.T):
                vector = self._old.vector()
                np.add.at(vector.array, parents, column)
                sums[:, j] = summed_everywhere(vector)[parents]
            return sums

        # The gradient at each parent is fitted to its edges, by least squares.
        normal = np.stack([summed(weighted * each[:, None]) for each in steps.T], axis=1)
        inverse = np.linalg.pinv(normal, _SAME, hermitian=True)
        tangents = np.einsum("ni,nij,nj->n", steps, inverse, summed(weighted * rises[:, None]))
        ends = np.full((2, len(new)), np.inf)
        for sign, least in zip((1, -1), ends, strict=True):
            np.minimum.at(least, dofs, sign * (tangents - rises) / 2)
        upwards, downwards = np.where(np.isfinite(ends), ends.clip(min=0), 0.0)
        return upwards - downwards

    def _families(self, flags: Flags) -> tuple[Ints, Ints]:
        """Return each flagged, owned dof between parents of degree 1, beside each such parent."""
        is_between = (self._weights > 0) & (self._weights < 1 - _SAME)
        for scalar in self._old.scalars:
            is_between[scalar.columns] &= scalar.element.degree == 1
        old, new = np.nonzero(is_between)
        cells = flags[self._new.cell_dofs].any(axis=1)
        dofs = self._new.cell_dofs[cells][:, new]
        kept = flags[dofs] & (dofs < self._new.owned_count)
        dofs, parents = np.unique([dofs[kept], self._old.cell_dofs[cells][:, old][kept]], axis=1)
        return dofs, parents

    def constraint(self, mpc: Any, fixed: Flags, tied: Flags, samples: list[Reals]) -> Any:
        """Return a constraint of dolfinx_mpc that ties the same sides of the mesh as `mpc`.

        A constraint does not tell its geometry. But two new dofs stand for one point if their
        values have one ratio in all functions that meet the old constraint.

        Args:
            mpc: The old constraint.
            fixed: Flags the old dofs with Dirichlet data.
            tied: Flags the slaves and the masters.
            samples: Some of those functions. The first must be zero at the fixed dofs alone.
        """
        comm = Communicator.of(self.space.mesh.comm)
        _require_single_masters(comm, mpc)
        dofs = np.flatnonzero(self._inherit(fixed | tied) & ~self._inherit(fixed))
        values = np.column_stack([self.function(each).x.array[dofs] for each in samples])
        sizes = np.copysign(np.linalg.norm(values, axis=1), values[:, 0])
        keys = np.column_stack([values / sizes[:, None], self._distances(comm, fixed)[dofs]])
        numbers = global_numbers(self._new.dofs)[dofs]
        is_owned = dofs < self._new.owned_count
        own = keys, sizes, numbers, np.full(len(dofs), comm.rank)
        gathered = comm.mpi.allgather([each[is_owned] for each in own])
        all_keys, all_sizes, all_numbers, owners = map(np.concatenate, zip(*gathered, strict=True))
        distinct, firsts = np.unique(all_keys.round(9), axis=0, return_index=True)
        matches = KDTree(distinct).query_ball_point(keys, _SAME) if len(dofs) else []
        masters = np.array([firsts[each].min() for each in matches], np.int64)
        is_slave = all_numbers[masters] != numbers
        masters = masters[is_slave]

        carried = type(mpc)(self.space)
        carried.add_constraint(
            self.space,
            dofs[is_slave].astype(np.int32),
            all_numbers[masters],
            sizes[is_slave] / all_sizes[masters],
            owners[masters].astype(np.int32),
            np.arange(len(masters) + 1, dtype=np.int32),
        )
        carried.finalize()
        return carried

    def _distances(self, comm: Communicator, fixed: Flags) -> Reals:
        """Return how far each new dof is from its fixed parents, in widths of the mesh.

        That tells apart the dofs that have the same free parents. In 3-D, two edges from one
        corner to a Dirichlet side may still be equally long. Their dofs are then tied too, which
        all functions of the old space allow.
        """
        x = dof_points(self._old_space)
        is_fixed = self._old.with_ghosts(fixed)
        weight = self._combined(is_fixed, self._weights)
        offsets = [
            self._combined(axis * is_fixed, self._weights)
            - self._combined(axis, self._weights) * weight
            for axis in x.T
        ]
        ends = comm.max([(sign * x).max(axis=0, initial=-np.inf) for sign in (1, -1)])
        return np.linalg.norm(offsets, axis=0) / ends.sum(axis=0).max()


def _require_single_masters(comm: Communicator, mpc: Any) -> None:
    weights, bounds = mpc.coefficients()
    counted = np.append(0, np.cumsum(np.abs(weights) > _SAME / 10))
    if comm.any((np.diff(counted[bounds]) > 1).any()):
        raise ValueError(
            "`mesh_error` cannot carry `mpc` over to the next degree, since a slave has several "
            "masters. Give the periodic sides meshes that match."
        )
