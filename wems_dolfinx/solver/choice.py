"""Chooses the preconditioner, and the one that follows if it is too slow or breaks down.

The order is ILU, aggregation, the multiscale method, exact factors of its skeleton, and the direct
solver. Each is more robust than the one before, and costs more to set up. One rule decides between
a preconditioner and its successor: the first is kept until its solves with the present matrix have
cost as much as setting up the second and solving with that. The same rule decides between outdated
factors and new ones, and between a multiscale space and a richer one.

Costs are counted and not timed, so that the choice repeats. Their unit is one GMRES iteration with
ILU on the fine matrix.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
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
from .preconditioner import MILD_CONTRAST, Preconditioner
from .skeleton import ExactSkeleton
from .species import SpeciesBlocks
from .survey import Survey, survey


class Cost(NamedTuple):
    """The costs of a set-up, of an iteration and of a typical solve to rounding.

    Each further load of a batch adds the share `extra_load` of a solve.
    """

    set_up: float
    iteration: float
    solve: float
    extra_load: float = 1.0

    def batch(self, load_count: int) -> float:
        """Return the cost of a batch over that of one load."""
        return 1 + self.extra_load * (load_count - 1)


# fmt: off
COSTS = {
    #                           set-up  iteration  solve  extra load
    "ilu":                 Cost(     5,       1,     20),
    "incomplete":          Cost(    30,     2.5,     60),
    "multiscale":          Cost(   100,     2.5,     25,    0.5),
    "multiscale in time":  Cost(   160,     2.5,     10,    0.5),  # with far more modes
    "outdated":            Cost(     0,       5,     65,    0.5),  # for an earlier matrix
    "skeleton":            Cost(   120,       5,      5,    0.5),
    "multiscale in 3-D":   Cost(  1500,      25,    750,    0.5),
    "direct":              Cost(  1560,      20,     20,    0.5),  # in 3-D, for 100,000 dofs
}
# fmt: on

_MANY_SOLVES = 25  # the solves over which a set-up is written off if the client announces many
_STIFFEST = 200  # from this `MatrixInfo.stiffness` on, ILU alone is not worth a try
SHORT_STEP = _STIFFEST / 10  # below it, ILU needs only a few iterations
# Beyond this anisotropy a rough trace does not fade within a neighborhood, so modes are of no use.
_ANISOTROPY = 1e3
# Enriching doubles a space. With twice this share of the dofs, the coarse system costs about as
# much as the fine one.
_LARGEST_SPACE = 1 / 16
# With fewer dofs in 2-D aggregation saves next to no time, and cannot follow a local change.
_LEAST_EASY = 20_000
_REASONS = {
    "limit": "it has used up its iterations",
    "stalled": "it stalls",
    "slow": "it converges too slowly",
}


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
        self._rebuilding = 0.0  # the same for all earlier matrices, with their set-ups
        self._load_count = 0  # solved with this matrix, or being solved
        self._has_transposed = False  # whether one of those was for its transpose
        self._too_large: set[str] = set()  # the successors that do not fit into the memory
        self._is_for_many = False  # whether many loads, and no failure, have brought `current`

    def configure(self, **changes: Any) -> None:
        """Replace some of the settings, from the next solve on. Not collective."""
        self.settings = dataclasses.replace(self.settings, **changes)
        self.current, self._standby = (
            each.iterative if each and each.kind == "skeleton" else each
            for each in (self.current, self._standby)
        )
        for each in filter(None, (self.current, self._standby)):
            for block in each.blocks:
                block.settings = self.settings

    def update(self, rows: Rows, info: MatrixInfo, only: Flags | None, local: Rows | None) -> None:
        """Take a matrix. The arguments are those of `Solver.update`."""
        current = self.current
        self.current = None  # half an update is not kept
        self._info = info
        self._load_count = 0
        self._has_transposed = False
        self._too_large.clear()
        if current and current.kind == "direct" and self._is_for_many:
            current = current.iterative
        limit = self._ilu_limit
        if info.many_solves and self._may_factorize:  # ILU would get only a few iterations
            limit = min(limit, SHORT_STEP)
        tries_ilu = self.settings.allows_ilu and only is None and info.stiffness < limit
        with stage("distribution"):
            if current is not None and (current.kind == "ilu") == tries_ilu:
                current = current.updated(rows, only, local)
            elif tries_ilu:
                self._standby = current or self._standby
                current = Ilu(self._dofs, OwnRows(self._dofs, rows))
            else:
                current = self._with_coarse_space(rows, local)
        self._start_with(current)
        if current.kind == "incomplete" and self._may_factorize:
            self._follow_local_changes(only)

    def _follow_local_changes(self, rows: Flags | None) -> None:
        """Leave aggregation, which is built anew each time, once local changes have cost enough."""
        own = COSTS["incomplete"]
        other = self._multiscale_cost
        share = 1.0 if rows is None else np.divide(*self._dofs.comm.sum([rows.sum(), len(rows)]))
        excess = own.set_up + own.solve - (share * other.set_up + other.solve)
        self._rebuilding = max(self._rebuilding + excess, 0.0)
        if self._rebuilding > other.set_up:
            log(self._dofs.comm, "the condensed engine takes over, since the changes are local")
            self._rebuilding = 0.0
            self._take("multiscale")

    def _adopt(self, preconditioner: Preconditioner) -> None:
        """Make it the current one, and decide whether its outdated factors are to serve."""
        self.current = preconditioner
        self._excess = 0.0
        preconditioner.contrast = self._info.bounds.contrast
        outdated = [each for each in preconditioner.blocks if each.is_outdated]
        self._renewal_share = min((each.renewal_share() for each in outdated), default=0.0)
        renewed = self._multiscale_cost
        renewed_solve = self._renewal_share * renewed.set_up + renewed.solve
        is_worthwhile = self._grid.dimension < 3 and COSTS["outdated"].solve < renewed_solve
        if self._info.many_solves or not is_worthwhile:
            for each in outdated:
                each.renew()

    def _with_coarse_space(self, rows: Rows, local: Rows | None = None) -> Preconditioner:
        """Return the first preconditioner with a coarse space, or the one on standby."""
        standby = self._standby
        self._standby = None
        if standby is not None:
            return standby.updated(rows, None, local)
        engine = self.settings.engine
        found = Survey(engine == "incomplete") if engine else self._survey(rows)
        if not found.is_easy:
            return self._new_multiscale(rows, local, splits=engine is None)
        if engine is None:
            log(self._dofs.comm, "starting with the incomplete engine, as the cheapest")
        layout = OwnRows(self._dofs, rows, found.direction)
        return Aggregation(self._dofs, self._grid, layout, self.settings)

    def _survey(self, rows: Rows) -> Survey:
        """Find out whether exact local factors would cost more than a whole solve without them."""
        if self._grid.dimension == 3:
            return Survey(max(self._grid.cells) > 1)
        bounds = self._info.bounds
        is_candidate = (
            self._grid.dimension == 2
            and self._is_free
            and not self._info.many_solves
            and not (bounds.contrast > MILD_CONTRAST or bounds.anisotropy > MILD_CONTRAST)
            and self._dofs.comm.sum(len(self._dofs.species)) > _LEAST_EASY
        )
        return survey(self._dofs, self._grid, rows) if is_candidate else Survey(False)

    def _new_multiscale(self, rows: Rows, local: Rows | None, splits: bool) -> Preconditioner:
        dofs = self._dofs
        with stage("distribution"):
            if dofs.count_species() == 1:
                return Multiscale(Overlap(dofs, self._grid, rows), self.settings, local)
            return SpeciesBlocks(dofs, self._grid, OwnRows(dofs, rows), self.settings, splits)

    def preconditioner(self) -> Preconditioner:
        """Return the preconditioner, after leaving one that the settings no longer allow."""
        assert self.current is not None, "The solver has no matrix."
        if self.current.kind == "ilu" and not self.settings.allows_ilu:
            self._leave_ilu(self.current)
        if self.current.kind == "incomplete" and self.settings.engine not in (None, "incomplete"):
            self.exact()
        return self.current

    def exact(self) -> Multiscale | SpeciesBlocks:
        """Switch to one multiscale method for all species, and return it."""
        assert self.current is not None, "The solver has no matrix."
        current = self.current.iterative
        if len(current.blocks) != 1:
            current = self._new_multiscale(_rows_of(current), None, splits=False)
            self._standby = None
        assert isinstance(current, Multiscale | SpeciesBlocks)
        self._adopt(current)
        return current

    @property
    def _is_free(self) -> bool:
        """Whether the call has left the whole choice to us."""
        return self.settings.engine is None and self.settings.allows_ilu

    @property
    def _may_factorize(self) -> bool:
        """Whether exact factors of the skeleton may take the place of the coarse system."""
        return self._is_free and self._grid.dimension < 3 and not self.settings.petsc_options

    @property
    def _multiscale_cost(self) -> Cost:
        return COSTS["multiscale in 3-D" if self._grid.dimension == 3 else "multiscale"]

    def _successors(self) -> dict[str, Cost]:
        """Return what may follow the current preconditioner if it is too slow, with the costs."""
        current = self.preconditioner()
        multiscale = self._multiscale_cost
        skeleton = {"skeleton": COSTS["skeleton"]} if self._may_factorize else {}
        match current.kind:
            case "ilu" if self._grid.dimension == 3 and self.settings.engine is None:
                return {"coarse space": COSTS["incomplete"]}
            case "ilu" if self._info.many_solves and self._grid.dimension < 3:
                return {"coarse space": COSTS["skeleton" if skeleton else "multiscale in time"]}
            case "ilu":
                return {"coarse space": multiscale}
            case "incomplete" if skeleton:
                return {"multiscale": multiscale} | skeleton
            case "incomplete":
                # In 2-D the user has named it, so it gets as much patience as in 3-D.
                size = max(current.layout.starts[-1] / 1e5, 0.2)
                direct = {"direct": COSTS["direct"]._replace(set_up=COSTS["direct"].set_up * size)}
                if self._info.bounds.anisotropy > _ANISOTROPY and "direct" not in self._too_large:
                    return direct
                has_many = self._is_free and self._load_count > 1
                return {"multiscale": COSTS["multiscale in 3-D"]} | (direct if has_many else {})
            case "outdated":
                return {
                    "renewal": multiscale._replace(set_up=self._renewal_share * multiscale.set_up)
                }
            case "multiscale":
                is_open = skeleton and "skeleton" not in self._too_large
                return skeleton if is_open else {"richer space": multiscale}
        return {}

    def _successor(self) -> tuple[str, Cost] | None:
        """Return the successor that would have been the cheapest for all loads of this matrix."""
        count = max(self._load_count, _MANY_SOLVES if self._info.many_solves else 1)
        fitting = [pair for pair in self._successors().items() if pair[0] not in self._too_large]
        return min(fitting, key=lambda pair: pair[1].set_up + count * pair[1].solve, default=None)

    def _own_cost(self) -> Cost:
        kind = self.preconditioner().kind
        return self._multiscale_cost if kind == "multiscale" else COSTS[kind]

    def begin(self, load_count: int, transposed: bool) -> None:
        """Take note that a solve for so many loads begins. Not collective."""
        if transposed and not self._has_transposed and self._load_count <= 1:
            self._load_count = 0  # a solve and its gradient are not yet many loads
            self._excess = 0.0
        self._has_transposed |= transposed
        self._load_count += load_count

    def allowance(self, load_count: int) -> float:
        """Return the iterations after which the successor would have been the cheaper way."""
        if (found := self._successor()) is None:
            return math.inf
        name, successor = found
        own = self._own_cost()
        if name == "richer space" or self.settings.engine == "incomplete":  # one solve decides
            return (successor.set_up + successor.solve) / own.iteration
        credit = (successor.set_up - self._excess) / (_MANY_SOLVES if self._info.many_solves else 1)
        budget = credit + successor.solve * successor.batch(load_count)
        return budget / (own.iteration * own.batch(load_count))

    def record(self, iterations: int, load_count: int) -> None:
        """Count the cost of a solve. A cheap one makes up for earlier waste, but not for later."""
        if others := self._successors().values():
            own = self._own_cost()
            least = min(each.solve * each.batch(load_count) for each in others)
            excess = iterations * own.iteration * own.batch(load_count) - least
            self._excess = max(self._excess + excess, 0.0)

    def give_way(self, error: SolverError) -> bool:
        """Move on from a preconditioner that has failed. Return False if nothing can follow."""
        failed = self.preconditioner()
        before = failed.name
        cause = error.cause if isinstance(error, ConvergenceError) else "breakdown"
        if failed.kind == "direct" or (cause == "limit" and failed.blocks):
            return False
        if cause != "slow" and failed.kind in ("multiscale", "skeleton"):
            has_moved = self._take("direct")
        else:
            while (found := self._successor()) and not self._take(found[0]):
                self._too_large.add(found[0])
            has_moved = found is not None
        self._is_for_many = cause == "slow" and failed.kind == "incomplete" and self._load_count > 1
        if (after := self.preconditioner().name) != before:
            reason = _REASONS.get(cause, f"it has broken down ({error})")
            log(self._dofs.comm, "the %s engine gives way to the %s one: %s", before, after, reason)
        return has_moved or cause == "slow"  # a slow one then goes on, however long that takes

    def _take(self, successor: str) -> bool:
        """Move on to a successor. Return False if it does not fit into the memory."""
        current = self.current
        assert current is not None
        if successor in ("skeleton", "direct") and not direct_fits(self._dofs):
            return False
        match successor:
            case "coarse space":
                self._leave_ilu(current)
            case "multiscale":
                return self._leave_aggregation(current)
            case "renewal":
                for each in current.blocks:
                    each.renew()
                self._excess = 0.0
            case "richer space":
                return self._enrich(current)
            case "skeleton":
                if not current.blocks:
                    current = self._new_multiscale(_rows_of(current), None, splits=True)
                assert isinstance(current, Multiscale | SpeciesBlocks)
                self._adopt(ExactSkeleton(current))
            case "direct":
                current.iterative.release()
                self._adopt(Direct(current.iterative))
        return True

    def _leave_ilu(self, ilu: Preconditioner) -> None:
        self._ilu_limit = self._info.stiffness / 2
        with stage("distribution"):
            self._start_with(self._with_coarse_space(_rows_of(ilu)))

    def _start_with(self, preconditioner: Preconditioner) -> None:
        """Adopt a matrix's first preconditioner. For many solves, take exact factors at once."""
        self._adopt(preconditioner)
        has_space = preconditioner.kind in ("incomplete", "multiscale")
        if self._info.many_solves and self._may_factorize and has_space:
            self._take("skeleton")

    def _leave_aggregation(self, aggregation: Preconditioner) -> bool:
        successor = self._new_multiscale(_rows_of(aggregation), None, self.settings.engine is None)
        try:
            successor.set_up()
        except OutOfMemoryError as error:
            log(self._dofs.comm, "the incomplete engine goes on, for lack of memory: %s", error)
            return False
        except FactorizationError:  # its first solve meets that again, and hands over
            pass
        self._adopt(successor)
        return True

    def _enrich(self, current: Preconditioner) -> bool:
        """Enrich the slow spaces. Go to the direct solver if they are too large for that."""
        slow = current.slow if isinstance(current, SpeciesBlocks) else current.blocks
        if any(map(_is_too_large, slow)) and self._take("direct"):
            return True
        enriched = [each.enrich() for each in slow]
        return any(enriched) or self._take("direct")


def _rows_of(preconditioner: Preconditioner) -> Rows:
    assert isinstance(preconditioner.layout, OwnRows)
    return preconditioner.layout.owned_rows()


def _is_too_large(multiscale: Multiscale) -> bool:
    """Return whether a richer space would cost as much as the direct solver."""
    dimension = multiscale.set_up().space.summary.coarse_dimension
    largest = max(_LARGEST_SPACE * multiscale.layout.starts[-1], 1000)  # so few cost nothing
    return bool(multiscale.settings.on_skeleton and dimension > largest)
