"""Prescribes the mean of a solution that is known only up to a constant.

The solver gets the matrix B, which is A with one diagonal entry doubled, at the *pinned* dof. If `B
v = g` and v is zero at that dof, then `A v = g` too. We seek `u = v + c` with `A u = f - s w`,
where w has the integrals of the basis functions. The pinned value and the mean give c and the
*imbalance* s. So the constants need not solve the equation or its adjoint exactly, which quadrature
seldom allows.
"""

from __future__ import annotations

import functools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..errors import SingularError
from ..linalg.arrays import SUM_ROUNDING, Block, Flags, Ints, Longs, Reals
from ..linalg.communicator import Communicator
from ..linalg.krylov import Result
from ..linalg.redistribution import Rows
from ..linalg.versions import Cache
from .direct_first import AnySolver
from .refinement import Goal

_BALANCE = 1e-3  # of the load's magnitudes: an interpolated source is off by less on a usable mesh
_MOST_PASSES = 4


def checked_means(mean: Any, count: int) -> dict[int, float]:
    """Return the means of an argument `mean`, by species. There are `count` of those."""
    each = list(mean) if isinstance(mean, (list, tuple, np.ndarray)) else [mean] * count
    means = {j: value for j, value in enumerate(each) if value is not None}
    are_numbers = all(isinstance(m, numbers.Real) and np.isfinite(float(m)) for m in means.values())
    if len(each) != count or not are_numbers or isinstance(mean, bool):
        raise ValueError(
            f"`mean` is {mean!r}; give a finite number, or a list with a number or None for each "
            f"of the {count} species."
        )
    return {j: float(value) for j, value in means.items()}


class _Responses(NamedTuple):
    """The loads of a unit of each s and then each c, which count negative, and their solutions."""

    loads: Block
    solutions: Block


class Means:
    """The conditions on the means, for one mesh. All methods are collective.

    Args:
        comm: The ranks.
        species: The species of each owned dof.
        is_dirichlet: Flags the owned Dirichlet dofs.
        integrals: The weight of each owned dof, such as the integral of its basis function.
        means: The prescribed means, by species.

    Attributes:
        targets: The prescribed means, in the order of their species. They may be set.
    """

    def __init__(
        self,
        comm: Communicator,
        species: Ints,
        is_dirichlet: Flags,
        integrals: Reals,
        means: dict[int, float],
    ) -> None:
        self._comm = comm
        self._species = list(means)
        self.targets = np.array(list(means.values()))
        self._ones = (species[:, None] == self._species).astype(np.float64)
        if comm.any(self._ones[is_dirichlet].any()):
            raise ValueError(
                "`mean` is for a species without Dirichlet conditions. Leave out one of the two."
            )
        self._weights = self._ones * integrals[:, None]
        self._weights /= comm.sum(self._weights.sum(axis=0))
        self._first = int(comm.starts(len(integrals))[comm.rank])
        self._pins: Longs | None = None  # those that this rank owns
        self._added = np.zeros(self._ones.shape)  # to the diagonal
        self._responses = Cache[_Responses](), Cache[_Responses]()  # the second for the transpose

    def of(self, u: np.ndarray) -> np.ndarray:
        """Return the means of some owned vectors."""
        return self._comm.sum(self._weights.T @ u)

    def pin(self, rows: Rows) -> None:
        """Turn the owned rows of A into rows of B, at the first matrix's largest diagonal."""
        row_of = np.repeat(np.arange(len(self._ones)), np.diff(rows.starts))
        entries = np.zeros(len(self._ones), np.int64)
        on_diagonal = np.flatnonzero(rows.columns == self._first + row_of)
        entries[row_of[on_diagonal]] = on_diagonal
        if self._pins is None:
            sizes = np.where(self._ones, np.abs(rows.values[entries, None]), -1.0)
            peaks = sizes.max(axis=0, initial=-1.0)
            ranks = self._comm.max((peaks == self._comm.max(peaks)) * (self._comm.rank + 1))
            own = np.flatnonzero(ranks == self._comm.rank + 1)
            self._pins = np.array([sizes[:, j].argmax() for j in own], np.int64)
        pins = self._pins
        self._added[pins] = self._ones[pins] * rows.values[entries[pins], None]
        rows.values[entries[pins]] *= 2

    def pinned_part(self, u: Block) -> Block:
        """Return `(B - A) u`. Not collective."""
        return self._added.sum(axis=1, keepdims=True) * u

    def balanced(self, load: Block, errors: Callable[[], Block]) -> Block:
        """Remove a load's imbalance if the `errors` of its rows explain it."""
        totals, sizes = self._comm.sum([load.T @ self._ones, np.abs(load.T) @ self._ones])
        if (np.abs(totals) <= _BALANCE * sizes).all():
            return load
        is_explained = np.abs(totals) <= _BALANCE * sizes + self._comm.sum(errors().T @ self._ones)
        return load - self._weights @ (totals * is_explained).T

    def solve(
        self,
        solver: AnySolver,
        load: Block,
        goal: Goal,
        guess: Block | None = None,
        in_sequence: bool = False,
        fallen: float = 1.0,
        transposed: bool = False,
    ) -> tuple[Block, Result]:
        """Return the solutions with the prescribed means, after the loads that B takes for them.

        Args:
            solver: The solver of B.
            load: The loads of A.
            goal: As for `Solver.solve`.
            guess: The same.
            in_sequence: The same.
            fallen: In Newton's method, the factor by which the load has fallen so far.
            transposed: Whether to solve the adjoint problem. Its means are zero, and the imbalance
                of its loads may have any size.

        Raises:
            SingularError: If a load is not compatible.
        """
        count = len(self._species)
        sizes = self._comm.sum(self._ones.T @ np.abs(load)).sum(axis=0) * fallen
        imbalances = self._comm.sum(self._ones.T @ load)  # exact if the form conserves mass
        amounts = np.vstack([imbalances, np.zeros(imbalances.shape)])  # s, and then c
        solve = solver.solve_transposed if transposed else solver.solve
        first = functools.partial(solver.solve, in_sequence=True) if in_sequence else solve
        result = first(load - self._weights @ imbalances, goal, guess)
        respond = functools.partial(self._respond, solver, transposed)
        loads, responses = self._responses[transposed].get(solver.version, respond)
        targets = 0.0 if transposed else self.targets[:, None]
        matrix = self._conditions(responses)
        matrix[count:, count:] -= np.eye(count)
        for passes in range(1, _MOST_PASSES + 1):
            defects = self._conditions(result.u)
            defects[count:] += amounts[count:] - targets
            changes = np.linalg.solve(matrix, defects)
            amounts += changes
            correction = responses @ changes
            v = result.u - correction
            leaks = self._comm.sum(np.abs(loads[:, count:] @ amounts[count:]).sum(axis=0))
            is_off = (np.abs(amounts[:count]) > _BALANCE * (sizes + leaks)) & (not transposed)
            peaks = self._comm.max([np.abs(x).max(axis=0, initial=0.0) for x in (correction, v)])
            has_cancelled = (peaks[0] > peaks[1]).any()  # then digits are lost
            if passes == _MOST_PASSES or not (is_off.any() or has_cancelled):
                break
            result = solve(load - loads @ amounts, goal, v).after(result)
        if is_off.any():
            j, column = np.argwhere(is_off)[0]
            raise self._incompatible(j, amounts[j, column], sizes[column])
        pinned = load - self._weights @ amounts[:count] + self._added @ amounts[count:]
        return pinned, result._replace(u=v + self._ones @ amounts[count:])

    def _conditions(self, vectors: Block) -> Block:
        """Return the values of some vectors at the pins, and below them their means."""
        assert self._pins is not None
        at_pins = self._ones[self._pins].T @ vectors[self._pins]
        return np.vstack([self._comm.sum(at_pins), self.of(vectors)])

    def _respond(self, solver: AnySolver, transposed: bool) -> _Responses:
        solve = solver.solve_transposed if transposed else solver.solve
        sums = solver.product(self._ones, transposed) - self._added
        is_rounding = np.abs(sums) <= SUM_ROUNDING * solver.row_sizes()[:, None]
        sums *= self._comm.sum((~is_rounding).sum(axis=0)) > 0
        loads = np.hstack([self._weights, sums])
        solutions = np.zeros(loads.shape)
        for j in np.flatnonzero(self._comm.max(np.abs(loads).max(axis=0, initial=0.0))):
            solutions[:, [j]] = solve(loads[:, [j]]).u
        return _Responses(loads, solutions)

    def _incompatible(self, j: int, imbalance: float, size: float) -> SingularError:
        which = f" of species {self._species[j]}" if self._species != [0] else ""
        return SingularError(
            f"The load{which} is not compatible with `mean`: its imbalance is {imbalance:.3g}, "
            f"beside {size:.3g} for the sum of its magnitudes. In a closed domain the sources and "
            "the fluxes through the boundary must add up to zero, so subtract the imbalance over "
            "the volume from the source. With a reaction or a Robin term, leave out `mean`."
        )


def solve_adjoint(solver: AnySolver, means: Means | None, load: Block, goal: Goal) -> Result:
    """Solve with the transpose. If there are conditions on the means, those are zero."""
    if means is None:
        return solver.solve_transposed(load, goal)
    return means.solve(solver, load, goal, transposed=True)[1]
