"""Chooses the preconditioner, and the one that follows if it is too slow or breaks down.

The order is ILU, aggregation, the multiscale method and the direct solver. Each is more robust than
the one before, and costs more to set up. One rule decides between a preconditioner and its
successor: the first is kept until its solves with the present matrix have cost as much as setting
up the second and solving with that. The same rule decides between outdated factors and new ones,
and between a multiscale space and a richer one.

Costs are counted and not timed, so that the choice repeats. Their unit is one GMRES iteration
with ILU on the fine matrix.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

from scipy.linalg.blas import dasum

from ..errors import ConvergenceError, FactorizationError, OutOfMemoryError, SolverError
from ..fem.coefficients import CoefficientBounds
from ..linalg.arrays import Flags
from ..linalg.communicator import Communicator
from ..linalg.layout import Dofs
from ..linalg.own_rows import OwnRows
from ..linalg.redistribution import Rows
from ..monitoring import log, stage
from ..multiscale.coarse_grid import CoarseGrid
from ..multiscale.memory import direct_fits
from ..multiscale.overlap import Overlap
from ..multiscale.settings import Settings
from .aggregation import Aggregation
from .direct import Direct
from .ilu import Ilu
from .multiscale import Multiscale
from .preconditioner import Preconditioner
from .species import SpeciesBlocks


class Cost(NamedTuple):
    """The costs of a set-up, of an iteration and of a typical solve to rounding.

    Each further load of a batch adds the share `extra_load` of a solve.
    """

    set_up: float
    iteration: float
    solve: float
    extra_load: float = 1.0


# fmt: off
COSTS = {
    #                           set-up  iteration  solve  extra load
    "ilu":                 Cost(     5,       1,     20),
    "incomplete":          Cost(    50,     2.5,     70),
    "multiscale":          Cost(   100,     2.5,     25,   0.25),
    "multiscale in time":  Cost(   160,     2.5,     10,   0.25),  # with far more modes
    "multiscale outdated": Cost(     0,       5,     65,   0.25),
    "multiscale in 3-D":   Cost(  1500,      25,    750,   0.25),
    "direct in 3-D":       Cost(  1560,      30,     60,   0.25),  # for 100,000 dofs
}
# fmt: on

_MANY_SOLVES = 25  # the solves over which a set-up is written off if the client announces many
_STIFFEST = 200  # from this `MatrixInfo.stiffness` on, ILU alone is not worth a try
# Beyond this anisotropy a rough trace does not fade within a neighborhood, so modes are of no use.
_ANISOTROPY = 1e3
# Enriching doubles a space. With twice this share of the dofs, the coarse system costs about as
# much as the fine one.
_LARGEST_SPACE = 1 / 16


class MatrixInfo(NamedTuple):
    """What a client knows of a matrix beside its entries.

    Attributes:
        many_solves: Whether many solves with it will follow.
        bounds: The extreme values of the coefficients in its form.
        stiffness: Its size over the size of its mass term; see `stiffness_of`.
    """

    many_solves: bool = False
    bounds: CoefficientBounds = CoefficientBounds()
    stiffness: float = math.inf


def stiffness_of(comm: Communicator, rows: Rows) -> float:
    """Return the size of a matrix over that of its mass term, or infinity if it has none.

    The entries of diffusion and of convection sum to zero, and those of a mass term do not.
    """
    total, size = comm.sum([rows.values.sum(), dasum(rows.values) if len(rows.values) else 0.0])
    return float(size / abs(total)) if total else math.inf


class Choice:
    """Holds the preconditioner of the present matrix. All methods are collective.

    Args:
        dofs: The dofs that this rank owns.
        grid: The coarse grid.
        settings: The user's choices.

    Attributes:
        current: The preconditioner, once there is a matrix.
    """

    def __init__(self, dofs: Dofs, grid: CoarseGrid, settings: Settings) -> None:
        self.settings = settings
        self.current: Preconditioner | None = None
        self._dofs = dofs
        self._grid = grid
        self._standby: Preconditioner | None = None  # has a coarse space, and waits while ILU works
        self._info = MatrixInfo()
        self._ilu_limit: float = _STIFFEST  # a failure of ILU lowers it
        self._renewal_share = 0.0
        self._excess = 0.0  # what the solves with this matrix have cost beyond the successor's
        self._is_last = False  # whether no successor fits into the memory

    def configure(self, **changes: Any) -> None:
        """Replace some of the settings, from the next solve on. Not collective."""
        self.settings = dataclasses.replace(self.settings, **changes)
        for each in _multiscale_blocks(self.current) + _multiscale_blocks(self._standby):
            each.settings = self.settings

    def update(self, rows: Rows, info: MatrixInfo, only: Flags | None, local: Rows | None) -> None:
        """Take a matrix. The arguments are those of `Solver.update`."""
        current = self.current
        self.current = None  # half an update is not kept
        self._info = info
        self._is_last = False
        tries_ilu = self.settings.allows_ilu and only is None and info.stiffness < self._ilu_limit
        with stage("distribution"):
            if current is not None and isinstance(current, Ilu) == tries_ilu:
                current.update(rows, only, local)
            elif tries_ilu:
                self._standby = current or self._standby
                current = Ilu(self._dofs, OwnRows(self._dofs, rows))
            else:
                current = self._with_coarse_space(rows, local)
        self._adopt(current)

    def _adopt(self, preconditioner: Preconditioner) -> None:
        """Make it the current one, and decide whether its outdated factors are to serve."""
        self.current = preconditioner
        self._excess = 0.0
        preconditioner.contrast = self._info.bounds.contrast
        outdated = [each for each in _multiscale_blocks(preconditioner) if each.is_outdated]
        self._renewal_share = min((each.renewal_share() for each in outdated), default=0.0)
        renewed = self._multiscale_cost
        renewed_solve = self._renewal_share * renewed.set_up + renewed.solve
        is_worthwhile = (
            self._grid.dimension < 3 and COSTS["multiscale outdated"].solve < renewed_solve
        )
        if self._info.many_solves or not is_worthwhile:
            for each in outdated:
                each.renew()

    def _with_coarse_space(self, rows: Rows, local: Rows | None = None) -> Preconditioner:
        """Return the first preconditioner with a coarse space, or the one on standby."""
        standby = self._standby
        self._standby = None
        if standby is not None:
            standby.update(rows, None, local)
            return standby
        engine = self.settings.engine
        # In 3-D, exact local factors cost more than a whole solve without them, unless the mesh is
        # so small that it is one coarse cell.
        is_large_3d = self._grid.dimension == 3 and max(self._grid.cells) > 1
        if engine is None and is_large_3d:
            log(self._dofs.comm, "starting with the incomplete engine, the cheapest in 3-D")
        if engine == "incomplete" or (engine is None and is_large_3d):
            return Aggregation(self._dofs, self._grid, OwnRows(self._dofs, rows), self.settings)
        return self._new_multiscale(rows, local, splits=engine is None)

    def _new_multiscale(self, rows: Rows, local: Rows | None, splits: bool) -> Preconditioner:
        dofs = self._dofs
        with stage("distribution"):
            if dofs.count_species() == 1:
                return Multiscale(Overlap(dofs, self._grid, rows), self.settings, local)
            return SpeciesBlocks(dofs, self._grid, OwnRows(dofs, rows), self.settings, splits)

    def preconditioner(self) -> Preconditioner:
        """Return the preconditioner, after leaving one that the settings no longer allow."""
        if isinstance(self.current, Ilu) and not self.settings.allows_ilu:
            self._advance()
        wants_exact = self.settings.engine not in (None, "incomplete")
        if isinstance(self.current, Aggregation) and wants_exact:
            self.exact()
        assert self.current is not None, "The solver has no matrix."
        return self.current

    def exact(self) -> Multiscale | SpeciesBlocks:
        """Switch to one multiscale method for all species, and return it."""
        current = self.current.previous if isinstance(self.current, Direct) else self.current
        assert current is not None, "The solver has no matrix."
        if len(_multiscale_blocks(current)) != 1:
            assert isinstance(current.layout, OwnRows)
            current = self._new_multiscale(current.layout.owned_rows(), None, splits=False)
            self._standby = None
        assert isinstance(current, Multiscale | SpeciesBlocks)
        self._adopt(current)
        return current

    @property
    def _multiscale_cost(self) -> Cost:
        return COSTS["multiscale in 3-D" if self._grid.dimension == 3 else "multiscale"]

    @property
    def _prefers_direct(self) -> bool:
        return self._info.bounds.anisotropy > _ANISOTROPY

    def _costs(self) -> tuple[Cost, Cost]:
        """Return the costs of the current preconditioner, and those of its successor."""
        current = self.preconditioner()
        multiscale = self._multiscale_cost
        if isinstance(current, Ilu):
            if self._grid.dimension == 3 and self.settings.engine is None:
                return COSTS["ilu"], COSTS["incomplete"]
            is_rich = self._info.many_solves and self._grid.dimension < 3
            return COSTS["ilu"], COSTS["multiscale in time"] if is_rich else multiscale
        if isinstance(current, Aggregation) and self._prefers_direct:
            direct = COSTS["direct in 3-D"]
            set_up = direct.set_up * max(current.layout.starts[-1] / 1e5, 0.2)
            return COSTS["incomplete"], direct._replace(set_up=set_up)
        if isinstance(current, Aggregation):
            return COSTS["incomplete"], COSTS["multiscale in 3-D"]
        if self._is_outdated:
            renewal = multiscale._replace(set_up=self._renewal_share * multiscale.set_up)
            return COSTS["multiscale outdated"], renewal
        return multiscale, multiscale  # the successor is a richer space

    @property
    def _is_outdated(self) -> bool:
        return any(each.is_outdated for each in _multiscale_blocks(self.current))

    @property
    def _counts_solves(self) -> bool:
        """Whether the successor solves so much faster that many solves can pay for its set-up."""
        if isinstance(self.current, Aggregation):
            return self.settings.engine is None and not self._is_last
        return isinstance(self.current, Ilu) or self._is_outdated

    def allowance(self, load_count: int) -> float:
        """Return the iterations after which the successor would have been the cheaper way."""
        own, successor = self._costs()
        if isinstance(self.current, Direct) or (self._is_last and not self._counts_solves):
            return math.inf
        if not self._counts_solves:
            return (successor.set_up + successor.solve) / own.iteration
        credit = (successor.set_up - self._excess) / (_MANY_SOLVES if self._info.many_solves else 1)
        budget = credit + successor.solve * _batch(successor, load_count)
        return budget / (own.iteration * _batch(own, load_count))

    def record(self, iterations: int, load_count: int) -> None:
        """Count the cost of a solve. A cheap one makes up for earlier waste, but not for later."""
        if self._counts_solves:
            own, successor = self._costs()
            cost = iterations * own.iteration * _batch(own, load_count)
            excess = cost - successor.solve * _batch(successor, load_count)
            self._excess = max(self._excess + excess, 0.0)

    def give_way(self, error: SolverError) -> bool:
        """Move on from a preconditioner that has failed. Return False if nothing can follow."""
        failed = self.preconditioner()
        cause = error.cause if isinstance(error, ConvergenceError) else "breakdown"
        if isinstance(failed, Direct):
            return False
        if isinstance(failed, Multiscale | SpeciesBlocks):
            if cause == "limit":
                return False
            has_moved = self._improve(failed, cause)
        else:
            has_moved = self._advance()
        successor = self.preconditioner()
        if successor is not failed:
            reasons = {"limit": "it has used up its iterations", "stalled": "it stalls"}
            reasons |= {
                "slow": "it converges too slowly",
                "breakdown": f"it has broken down ({error})",
            }
            message = "the %s engine gives way to the %s one: %s"
            log(self._dofs.comm, message, failed.name, successor.name, reasons[cause])
        if not has_moved and cause == "slow":  # then it goes on, however long that takes
            self._is_last = True
        return has_moved or cause == "slow"

    def _advance(self) -> bool:
        """Go from ILU or aggregation to the next preconditioner, if it fits into the memory."""
        current = self.current
        assert current is not None and isinstance(current.layout, OwnRows)
        if isinstance(current, Ilu):
            self._ilu_limit = self._info.stiffness / 2
            with stage("distribution"):
                self._adopt(self._with_coarse_space(current.layout.owned_rows()))
            return True
        if self._prefers_direct and self._take_direct(current):
            return True
        splits = self.settings.engine is None
        successor = self._new_multiscale(current.layout.owned_rows(), None, splits)
        try:
            successor.set_up()
        except OutOfMemoryError as error:
            log(self._dofs.comm, "the incomplete engine goes on, for lack of memory: %s", error)
            return False
        except FactorizationError:  # its first solve meets that again, and hands over
            pass
        self._adopt(successor)
        return True

    def _improve(self, current: Multiscale | SpeciesBlocks, cause: str) -> bool:
        """Renew outdated factors, or else enrich a slow space, or else go to the direct solver."""
        if self._is_outdated:
            for each in current.blocks:
                each.renew()
            return True
        if cause != "slow":
            return self._take_direct(current)
        slow = current.slow if isinstance(current, SpeciesBlocks) else current.blocks
        if any(map(_is_too_large, slow)) and self._take_direct(current):
            return True
        enriched = [each.enrich() for each in slow]
        return any(enriched) or self._take_direct(current)

    def _take_direct(self, current: Preconditioner) -> bool:
        if not direct_fits(self._dofs):
            return False
        for each in [current] if isinstance(current, Aggregation) else _multiscale_blocks(current):
            each.release()
        self._adopt(Direct(current))
        return True


def _batch(cost: Cost, load_count: int) -> float:
    """Return the cost of a batch over that of one load."""
    return 1 + cost.extra_load * (load_count - 1)


def _multiscale_blocks(preconditioner: Preconditioner | None) -> list[Multiscale]:
    if isinstance(preconditioner, Direct):
        return _multiscale_blocks(preconditioner.previous)
    return preconditioner.blocks if isinstance(preconditioner, Multiscale | SpeciesBlocks) else []


def _is_too_large(multiscale: Multiscale) -> bool:
    """Return whether a richer space would cost as much as the direct solver."""
    dimension = multiscale.set_up().space.summary.coarse_dimension
    largest = max(_LARGEST_SPACE * multiscale.layout.starts[-1], 1000)  # so few cost nothing
    return bool(multiscale.settings.on_skeleton and dimension > largest)
