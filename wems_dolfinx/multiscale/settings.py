"""The user's choices of method and solver, checked once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..fem.dolfinx_internals import Compiled
from ..fem.validation import check_choice, check_count
from .partition_of_unity import FLAT_TOP


@dataclass(frozen=True)
class Settings:
    """The arguments of `MultiscaleProblem` with these names, and some choices that follow.

    Attributes:
        engine: None leaves the choice to the solver.
        modes: Whether the default variant adds modes to the hats of its level.
        truncation: In 2-D, the singular value above which a mode is kept. A lower one makes the
            set-up more expensive and each solve cheaper.
        iterates: Whether an iteration always follows, so that the coarse solve may be inexact.
        local_form: The bilinear form of the local problems, which the submesh engine assembles.
        has_grid: Whether the user has chosen the coarse grid.
        allows_ilu: Whether ILU alone may serve where it is cheaper.
    """

    level: int = 1
    variant: str = "default"
    engine: str | None = "condensed"
    keep_factors: bool | None = None
    petsc_options: dict[str, Any] | None = None
    petsc_options_prefix: str | None = None
    modes: bool = False
    truncation: float = 1e-3
    iterates: bool = False
    local_form: Compiled | None = None
    has_grid: bool = False
    allows_ilu: bool = False

    def __post_init__(self) -> None:
        check_count("level", self.level)
        check_choice("variant", self.variant, ("default", "paper"))
        check_choice("engine", self.engine, (None, "condensed", "submesh", "incomplete"))
        check_choice("keep_factors", self.keep_factors, (None, True, False))
        if not isinstance(self.petsc_options, (dict, type(None))):
            raise TypeError(f"`petsc_options` must be a dict, not {self.petsc_options!r}.")
        if self.engine == "incomplete" and self.variant == "paper":
            raise ValueError(
                'The paper\'s algorithm solves its local problems exactly, so `variant="paper"` '
                'needs `engine="condensed"` or `"submesh"`, not `"incomplete"`.'
            )

    @classmethod
    def chosen(
        cls, engine: str | None, coarse: object, level: int | None, *others: object, **rest: Any
    ) -> Settings:
        """Return the settings for a client's arguments, in which None leaves a choice open.

        Args:
            engine: If it is None but one of the next three is given, it is the condensed one.
            coarse: The coarse grid.
            level: By default it is 0 if there are modes, and otherwise 1.
            others: More arguments that only exact local problems have.
            rest: The other attributes.
        """
        if engine is None and any(each is not None for each in (coarse, level, *others)):
            engine = "condensed"
        level = int(not rest.get("modes")) if level is None else level
        return cls(level, engine=engine, has_grid=coarse is not None, **rest)

    @property
    def exact_engine(self) -> str:
        """The engine of the exact local problems, which takes over from the incomplete one."""
        return "submesh" if self.engine == "submesh" else "condensed"

    @property
    def on_skeleton(self) -> bool:
        """Whether the method runs on the Schur complement."""
        return self.variant == "default"

    @property
    def margin(self) -> float:
        """The margin of the partition of unity. Modes need weights with a flat top."""
        return FLAT_TOP if self.modes and self.on_skeleton else 0.0
