"""The owned vector of a problem: its Dirichlet data, its constraints, and the user's functions."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from ..errors import NotFiniteError
from ..linalg.arrays import Block, Flags, Ints, Longs, Reals
from ..linalg.communicator import Communicator
from ..linalg.redistribution import Rows
from . import validation
from .blocks import UserSpace
from .compiler import Compiler
from .constraints import Constraints
from .dirichlet import Dirichlet
from .species import Selection, Species, StackedSpecies, owned_part, selections_of


class Unknowns:
    """The dofs that this rank owns, without the slaves. A subclass assembles forms on them.

    Args:
        species: The species of all owned dofs.
        parts: The user's spaces with their constraints.
        bcs: The Dirichlet conditions.
        is_direct: Whether the problem gets a direct solve. It is then assembled by DOLFINx alone,
            since our own kernels would take longer to load than they save.
        options: The options and entity maps of a `Compiler`.

    Attributes:
        dirichlet: Follows the conditions.
        compiler: Compiles the user's forms, and what is made of them.
        own_compiler: Compiles other forms. The user's options for FFCx need not suit those.
        full_count: The number of owned dofs, with the slaves.
        kept: Picks the owned dofs that are no slaves.
        owned_count: How many those are.
    """

    def __init__(
        self,
        species: Species | StackedSpecies,
        parts: Sequence[UserSpace],
        bcs: Any,
        is_direct: bool = False,
        **options: Any,
    ) -> None:
        self.comm = Communicator.of(parts[0].space.mesh.comm)
        self.compiler = Compiler(self.comm, **options)
        self.own_compiler = dataclasses.replace(self.compiler, form_options=None)
        self.species = species
        self.is_direct = is_direct
        self._parts = parts
        self.full_count = species.owned_count
        tied = [part for part in parts if part.mpc is not None]
        self._constraints = Constraints(self.comm, self.full_count, tied) if tied else None
        self.kept: Selection = self._constraints.kept if self._constraints else slice(None)
        with self.comm.collective_errors():
            self.dirichlet = Dirichlet(self._parts, self.kept, bcs)
        self.owned_count = len(self.dirichlet.flags)

    @property
    def is_plain(self) -> bool:
        """Whether the space is scalar and continuous, and has no constraints."""
        return self.species.is_plain and self._constraints is None

    @property
    def species_of_dofs(self) -> Ints:
        """The species of each entry of an owned vector."""
        return self.species.of_dofs[self.kept]

    @functools.cached_property
    def selections(self) -> list[Selection]:
        """The dofs of each species in an owned vector."""
        return selections_of(self.species_of_dofs, self.species.count)

    def use_own_kernels(self) -> None:
        """Assemble as for a large problem from now on, since the solver has loaded our kernels."""
        self.is_direct = False

    def dirichlet_values(self) -> Reals:
        """Return the data of the current conditions, at their dofs. Collective."""
        with self.comm.collective_errors():
            if self.dirichlet.replaced():
                self.dirichlet.read()
        values = self.dirichlet.values()
        self.require_finite(values, "The Dirichlet data", "the values in `bcs`")
        return values

    def restricted(self, load: Block) -> Block:
        """Return a load at all owned dofs without its slaves. Collective."""
        return load if self._constraints is None else self._constraints.restrict(load)

    def expanded(self, u: np.ndarray) -> Reals:
        """Return one solution at all owned dofs, with its slaves. Collective."""
        return u.ravel() if self._constraints is None else self._constraints.expand(u.ravel())

    def expanded_block(self, u: Block) -> Block:
        """Return several solutions at all owned dofs. Collective."""
        return u if self._constraints is None else np.column_stack(list(map(self.expanded, u.T)))

    def random_solution(self, seed: int) -> Reals:
        """Return values at all owned dofs that meet the constraints, with zero Dirichlet data.

        The other dofs that are no slaves get values between 1 and 2. Collective.
        """
        values = np.random.default_rng([seed, self.comm.rank]).uniform(1, 2, self.owned_count)
        return self.expanded(values * ~self.dirichlet.flags)

    def fixed_dofs(self) -> Flags:
        """Flag the owned dofs with Dirichlet data, and the slaves of such dofs. Collective."""
        return self.random_solution(0) == 0

    def tied_dofs(self) -> Flags:
        """Flag the owned dofs that are slaves or masters. Collective."""
        tied = np.ones(self.full_count, np.bool_)
        tied[self.kept] = False
        loads = self.restricted((tied * self.random_solution(0))[:, None])
        tied[self.kept] = loads[:, 0] != 0
        return tied

    def finite_load(self, load: np.ndarray) -> np.ndarray:
        """Return a load, or raise on all ranks if it is not finite."""
        self.require_finite(load, "The load", "the source and the functions in `L`")
        return load

    def _require_finite_matrix(self, values: Reals) -> None:
        self.require_finite(values, "The matrix", "the coefficients of the bilinear form")

    def _projected(self, rows: Rows) -> Rows:
        return rows if self._constraints is None else self._constraints.project(rows)

    def require_finite(self, values: np.ndarray, what: str, where: str) -> None:
        """Raise on all ranks if some value on some rank is not finite."""
        require_finite(self.comm, values, what, where)

    def store_parts(self, owned: Block, functions: list[fem.Function]) -> list[fem.Function]:
        """Copy an owned solution into a function on each of the user's spaces."""
        values = self.expanded(owned)
        pairs = zip(functions, self._parts, strict=True)
        return [filled(function, values[part.dofs]) for function, part in pairs]

    def from_parts(self, functions: list[fem.Function]) -> Reals:
        """Return the owned vector of a function on each of the user's spaces."""
        values = np.empty(self.full_count)
        for function, part in zip(functions, self._parts, strict=True):
            values[part.dofs] = function.x.array[: len(values[part.dofs])]
        return values[self.kept]

    def load_from_parts(self, vectors: Any, name: str) -> Block:
        """Return the owned load of a `la.Vector` for each of the user's spaces. Collective."""
        load = np.empty(self.full_count)
        with self.comm.collective_errors():
            for vector, part in zip(vectors, self._parts, strict=True):
                validation.check_vector(name, vector, part.space)
                load[part.dofs] = owned_part(vector)
        self.require_finite(load, f"`{name}`", "its vector")
        return self.restricted(load[:, None])

    def parts_of(self, owned: Reals) -> list[Reals]:
        """Return an owned vector at the owned dofs of each user's space, with zeros at slaves."""
        values = np.zeros(self.full_count)
        values[self.kept] = owned
        return [values[part.dofs] for part in self._parts]

    def places_by_part(self) -> Longs:
        """Return the place of each owned dof and slave, if the user's spaces follow each other."""
        dofs = np.concatenate([np.arange(self.full_count)[part.dofs] for part in self._parts])
        return np.argsort(dofs)


def require_finite(comm: Communicator, values: np.ndarray, what: str, where: str) -> None:
    """Raise on all ranks if some value on some rank is not finite."""
    comm.wait_asleep()
    if comm.any(not np.isfinite(values).all()):
        raise NotFiniteError(
            f"{what} has NaN or infinite values. Check {where} for a division by zero or an "
            "unset value."
        )


def filled(function: fem.Function, values: Reals) -> fem.Function:
    """Give a function these values at its owned dofs, and update its ghosts. Collective."""
    function.x.array[: len(values)] = values
    function.x.scatter_forward()
    return function
