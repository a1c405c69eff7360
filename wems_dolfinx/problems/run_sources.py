"""Writes a recorded run as sources, each of which knows its derivative by the controls."""

from __future__ import annotations

import enum
import functools
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..fem.controls import Datum, Sums, among
from ..fem.derivatives import Derivative, evaluated
from ..fem.factors import Factor
from ..fem.loads import AnyLoad
from ..fem.pairs import ColoredPattern, PairSum
from ..fem.stacked import AnySystem, member_functions, store_members
from ..fem.tracking import TrackedForm, Tracker
from ..linalg.arrays import Block, Reals
from ..monitoring import stage
from ..stepping.data import SnapshotBasis
from ..stepping.linear_run import Schedule, Signal, Source, Totals
from ..stepping.pencil import Pencil, RowBlock
from .journal import DIRICHLET
from .transient_data import DataReader

PullBack = Callable[["RunTotals", Reals], None]


class RunDerivatives:
    """The compiled derivatives of a run's forms by some controls. Construction is collective.

    Attributes:
        test, trial: The functions that take the place of the forms' arguments.
        mass, stiffness: The derivatives of `-m` and of `-a`.
        terms, outputs: Those of the forms of the load, and of the outputs that have a control.
    """

    def __init__(self, pencil: Pencil, reader: DataReader, controls: list[Datum]) -> None:
        self.fine = fine = pencil.fine
        self.controls = controls
        self._pencil = pencil
        self.test = test = member_functions(fine)
        self.trial = [each.copy() for each in test]
        self.mass, self.stiffness = (
            Derivative(
                fine, [-i for i in evaluated(each.compiled.source, test, self.trial)], controls
            )
            for each in pencil.tracked
        )

        def of_load(load: AnyLoad) -> Derivative:
            return Derivative(fine, evaluated(load.form.compiled.source, test), controls)

        self.terms = [of_load(load) for _, load in reader.terms]
        outputs = {column: of_load(load) for column, load in reader.output_forms.items()}
        self.outputs = {column: each for column, each in outputs.items() if each}

    @functools.cached_property
    def pattern(self) -> ColoredPattern:
        """The pattern of both bilinear forms."""
        return ColoredPattern(self.fine, self._pencil.buffer)


class Role(enum.Enum):
    """What a known field is: the initial state, the one before it, or the Dirichlet data."""

    INITIAL = enum.auto()
    PREVIOUS = enum.auto()
    DIRICHLET = enum.auto()


class RunTotals(Totals):
    """The gradient of a run, while it is being summed up.

    Attributes:
        sums: What is known of the derivatives by the controls.
        by_fields: The derivatives by the known fields, as owned vectors.
    """

    def __init__(self, derivatives: RunDerivatives) -> None:
        self._derivatives = derivatives
        fine = derivatives.fine
        self.sums = Sums(fine.comm, derivatives.controls)
        self.by_fields = {role: np.zeros(fine.owned_count) for role in Role}
        forms = derivatives.mass, derivatives.stiffness
        self._pairs = {each: PairSum(derivatives.pattern) for each in forms if each}

    def add_pairs(self, adjoints: Block, slopes: Block, stages: Block) -> None:
        """Add the derivative of `-z . (M slope + A stage)` for each column."""
        self.add_pair(self._derivatives.mass, adjoints, slopes)
        self.add_pair(self._derivatives.stiffness, adjoints, stages)

    def add_pair(self, derivative: Derivative, tests: Block, trials: Block) -> None:
        """Add the derivative of one bilinear form, for each column."""
        if derivative:
            self._pairs[derivative].add(tests, trials)

    def add_state(self, output: int, state: Reals) -> None:
        """Add the derivative of an output's form, at the sum of the states times its weights."""
        self.add_linear(self._derivatives.outputs[output], state)

    def add_linear(self, derivative: Derivative, test: Reals) -> None:
        """Add the derivative of a linear form, at an owned vector."""
        store_members(self._derivatives.fine, test, self._derivatives.test)
        derivative.add_to(self.sums)

    def assemble_pairs(self) -> None:
        """Add the pairs to the sums, once all have come."""
        for derivative, pairs in self._pairs.items():
            pairs.add_to(self.sums, derivative, self._derivatives.test, self._derivatives.trial)


class KnownField(NamedTuple):
    """A part of the state: a fixed vector times a number that changes in time.

    Attributes:
        first, values: The values of that number, as `Schedule.signals` takes them.
        vector: Returns the owned vector. It is None if that is zero.
        role: Its key in `RunTotals.by_fields`, if the derivative by it is needed.
    """

    first: int
    values: Reals
    vector: Callable[[], Reals] | None
    role: Role | None = None


def dirichlet_fields(reader: DataReader, fine: AnySystem, count: int) -> list[KnownField]:
    """Return the Dirichlet data after each of so many steps.

    There is one field for each of their shapes, or if those are too many, for each change.
    """
    journal = reader.journal
    spans = [range(max(each.start, 1), each.stop) for each in journal.spans([DIRICHLET], count)]
    data = {
        span: journal.value_at(DIRICHLET, span.start, reader.dirichlet) for span in spans if span
    }

    def field(values: Reals) -> Reals:
        return fine.dirichlet.imposed(np.zeros((fine.owned_count, 1)), values)[:, 0]

    shapes = SnapshotBasis(fine.comm, np.ones(len(reader.dirichlet)), 1)
    courses = np.zeros((count + 1, shapes.basis.capacity))
    for span, values in data.items():
        if (coordinates := shapes.coordinates(np.ones(1), [values])) is None:
            return [KnownField(s.start, np.ones(len(s)), partial(field, data[s])) for s in data]
        courses[span.start : span.stop, : len(coordinates)] = coordinates
    vectors = map(shapes.basis_vector, range(shapes.basis.count))
    return [KnownField(1, courses[1:, j], partial(field, each)) for j, each in enumerate(vectors)]


def field_sources(
    field: KnownField, schedule: Schedule, pencil: Pencil, derivatives: RunDerivatives
) -> Iterator[Source[RunTotals]]:
    """Yield what a known field takes from the load, through A and through M."""

    def load(part: RowBlock, vector: Callable[[], Reals]) -> Reals:
        return -pencil.product(part.matrix, vector())

    def pull_back(part: RowBlock, derivative: Derivative, totals: RunTotals, z: Reals) -> None:
        if field.vector is not None:
            totals.add_pair(derivative, z[:, None], field.vector()[:, None])
        if field.role is not None:
            totals.by_fields[field.role] -= pencil.transposed_product(part.matrix, z)

    parts = pencil.operator.stiffness, pencil.operator.mass
    forms = derivatives.stiffness, derivatives.mass
    signals = schedule.signals(field.first, field.values)
    for signal, part, derivative in zip(signals, parts, forms, strict=True):
        has_control = field.role is not None or (field.vector is not None and bool(derivative))
        yield Source(
            signal,
            None if field.vector is None else partial(load, part, field.vector),
            partial(pull_back, part, derivative) if has_control else None,
        )


def load_sources(
    reader: DataReader, tracker: Tracker, schedule: Schedule, derivatives: RunDerivatives
) -> Iterator[Source[RunTotals]]:
    """Yield each term of the load and each point source, for each stretch of unchanged data."""
    journal = reader.journal
    fine = derivatives.fine
    count = len(schedule)
    course = functools.cache(lambda constant: journal.course(tracker.watch(constant), count))

    def signal(factor: Factor, span: range) -> Signal:
        values = factor.at({c: course(c)[..., span.start : span.stop] for c in factor.constants})
        return schedule.signals(span.start, np.broadcast_to(values, len(span)))[0]

    def assembled(form: TrackedForm, level: int) -> Reals:
        with journal.rewound(form.inputs, level), stage("assembly"):
            return fine.vector(form.compiled)[:, 0]

    def by_form(
        form: TrackedForm, own: Derivative, level: int, totals: RunTotals, z: Reals
    ) -> None:
        with journal.rewound(form.inputs, level):
            totals.add_linear(own, z)

    def by_factor(
        control: Datum, j: int, vector: Callable[[], Reals], totals: RunTotals, z: Reals
    ) -> None:
        totals.sums[control][j] += z @ vector()

    def sources(
        factor: Factor, span: range, vector: Callable[[], Reals], pull_back: PullBack | None
    ) -> Iterator[Source[RunTotals]]:
        yield Source(signal(factor, span), vector, pull_back)
        for control in among(derivatives.controls, factor.constants):
            for j, slope in enumerate(slopes(factor, control)):
                yield Source(signal(slope, span), None, partial(by_factor, control, j, vector))

    slopes = functools.cache(Factor.derivatives)
    for (factor, load), derivative in zip(reader.terms, derivatives.terms, strict=True):
        for span in journal.spans(load.form.inputs, count):
            pull_back = partial(by_form, load.form, derivative, span.start) if derivative else None
            yield from sources(factor, span, partial(assembled, load.form, span.start), pull_back)
    (whole,) = journal.spans([], count)
    for strength, vector in zip(reader.points.strengths, reader.point_loads, strict=True):
        yield from sources(strength, whole, vector.copy, None)
