"""The load of a loop, which is assembled less often than it changes.

A `Load` watches which of its constants and functions change from step to step, and rewrites itself
to match. Constants are factored out, as in `sin(t) * f`. If the load is affine in the functions, as
it is in the earlier state of a time step, it becomes a matrix product. The user's own loops and
`TransientProblem` both use it.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type
from ufl.corealg.traversal import traverse_unique_terminals

from ..linalg.arrays import Block, Ints, Reals
from ..linalg.sparse import subtract_product
from ..linalg.versions import Cache, new_version
from ..monitoring import log, stage
from .block_form import BlockForm, blocks_of
from .controls import Datum
from .dolfinx_internals import Compiled, with_data
from .factors import Factor, is_factor
from .rewriting import assemble_alike, by_tags, perturbed_copies, self_contained, tagged
from .stacked import StackedSystem
from .system import FineSystem
from .tracking import Tracker

_REPEATS = 4  # assemblies before a rewriting, which costs about twice as much as they do
Expr = Any  # a UFL expression
_ONE = ufl.as_ufl(1)
_MOST_TERMS = 64


class Load:
    """A linear form and its owned vector. All methods are collective.

    Args:
        form: The linear form.
        tracker: Watches its data.
        fine: The system of its space.

    Attributes:
        form: The form, with the versions of its data.
    """

    def __init__(self, form: Any, tracker: Tracker, fine: FineSystem) -> None:
        self.form = tracker.track(form)
        self._tracker = tracker
        self._fine = fine
        self._vector = Cache[Reals]()
        self._read: int | None = None  # the version at the last computation
        self._varied: tuple[Datum, ...] = ()
        self._fixed: Hashable = None  # the version of all other data
        self._since = 0  # the version at which that has changed
        self._count = 0  # the computations since then
        self._rewritten: Callable[[], Reals] | None = None

    def vector(self, geometry: int = 0) -> Reals:
        """Return the vector for the data that the tracker has last seen, on a version of the mesh.

        It is the same array until something changes, and must not be written to.
        """
        return self._vector.get((geometry, self.form.version), lambda: self._compute(geometry))

    def _compute(self, geometry: int) -> Reals:
        if self._fine.is_direct or not isinstance(self.form.compiled.source, ufl.Form):
            with stage("assembly"):  # a rewriting would cost more than it saves, or has no UFL
                return self._fine.vector(self.form.compiled)[:, 0]
        changed = () if self._read is None else self.form.changed_data(self._read)
        self._read = new_version()
        if (geometry, self.form.version_without(self._varied)) != self._fixed:
            self._rewritten = None
            self._varied = changed
            self._fixed = geometry, self.form.version_without(changed)
            self._count = 0
            self._since = self._read
        self._count += 1
        if self._count == _REPEATS and self._varied:
            self._varied = self.form.changed_data(self._since)  # without what has changed just once
            self._fixed = geometry, self.form.version_without(self._varied)
            constants = [each for each in self._varied if isinstance(each, fem.Constant)]
            with stage("compilation"):
                self._rewritten = self._as_sum(constants) if constants else self._as_product()
        with stage("assembly"):
            if self._rewritten is None:
                return self._fine.vector(self.form.compiled)[:, 0]
            return self._fine.finite_load(self._rewritten())

    def _as_sum(self, constants: list[fem.Constant]) -> Callable[[], Reals] | None:
        """Factor the constants out, unless some would stay within an integral."""
        terms = separate(self.form.compiled, constants, self._fine)
        if any(not set(constants).isdisjoint(form.source.constants()) for _, form in terms):
            return None
        loads = [(factor, Load(form, self._tracker, self._fine)) for factor, form in terms]
        log(self._fine.comm, "the load is now a sum of %d terms with changing factors", len(loads))
        zero = np.zeros(self._fine.owned_count)
        return lambda: sum((factor() * load.vector() for factor, load in loads), zero)

    def _as_product(self) -> Callable[[], Reals] | None:
        """Write the load as matrices times the varied functions, if it is affine in those."""
        fine = self._fine
        form = self.form.compiled
        if (derivatives := _derivatives(form.source, self._varied, fine)) is None:
            return None
        product = _AffineLoad(form, derivatives, fine)
        copies = perturbed_copies(self._varied)

        def written() -> Reals:
            return fine.vector(with_data(form, copies))[:, 0]

        agrees = assemble_alike(fine.comm, written, lambda: product.vector(copies))
        log(fine.comm, "the load is now a matrix product" if agrees else "the load stays a form")
        return product.vector if agrees else None


class StackedLoad:
    """The same for a `BlockForm`, with a `Load` for each of its rows."""

    def __init__(self, form: BlockForm, tracker: Tracker, fine: StackedSystem) -> None:
        self.form = tracker.track(form)
        self._fine = fine
        rows = self.form.compiled.blocks.items()
        self._loads = BlockForm({at: Load(row, tracker, fine.members[at[0]]) for at, row in rows})
        self._vector = Cache[Reals]()

    def vector(self, geometry: int = 0) -> Reals:
        """Return the vector, as `Load.vector` does."""

        def joined() -> Reals:
            load = self._fine.by_rows(self._loads, lambda _, row: row.vector(geometry)[:, None])
            return load[:, 0]

        return self._vector.get((geometry, self.form.version), joined)


AnyLoad = Load | StackedLoad


def new_load(form: Any, tracker: Tracker) -> AnyLoad:
    """Return the load of a linear form on the tracker's system. Collective."""
    fine = tracker.fine
    if isinstance(fine, StackedSystem):
        return StackedLoad(form, tracker, fine)
    return Load(form, tracker, fine)


def separated_loads(L: Any, tracker: Tracker) -> Iterator[tuple[Factor, AnyLoad]]:
    """Yield the terms of a linear form, with all constants factored out at once. Collective."""
    for place, row in blocks_of(L).items():
        fine = tracker.fine.members[place[0]]
        for part in by_tags(tagged(row)) if isinstance(row, ufl.Form) else []:
            for factor, form in separate(fine.compiler.form(part), part.constants(), fine):
                term = BlockForm({place: form}) if isinstance(L, BlockForm) else form
                yield factor, new_load(term, tracker)


class _Derivative(NamedTuple):
    """The bilinear form that acts on a function.

    Attributes:
        dofs: If the function is a part of another, the place of each trial dof in their array.
    """

    form: ufl.Form
    dofs: Ints | None


def _derivatives(
    form: ufl.Form, functions: Sequence[fem.Function], fine: FineSystem
) -> dict[fem.Function, _Derivative] | None:
    """Return a form's derivatives by some functions, or None unless it is affine in them."""
    varied = set(functions)
    for function in functions:
        space = function.function_space
        if space.mesh is not fine.space.mesh or not _can_be_trial(space.ufl_element()):
            return None
    for condition in extract_type(form, ufl.classes.Condition):  # a jump has no derivative
        if not varied.isdisjoint(_functions_in(condition)):
            return None
    written = self_contained(form)
    derivatives = {}
    for function in functions:
        space = function.function_space
        dofs = None
        if space.component():  # PETSc has no matrices on a subspace
            space, (dofs,) = space.collapse()
        derivative = expand_derivatives(ufl.derivative(written, function, ufl.TrialFunction(space)))
        if not varied.isdisjoint(derivative.coefficients()):
            return None
        if not derivative.empty():
            derivatives[function] = _Derivative(derivative, dofs)
    return derivatives


def _can_be_trial(element: Any) -> bool:
    """FFCx has no bilinear forms with trial functions that live at quadrature points."""
    return not element.has_custom_quadrature


def _functions_in(condition: ufl.classes.Condition) -> Iterator[fem.Function]:
    for operand in condition.ufl_operands:
        yield from extract_coefficients(operand)


class _AffineLoad:
    """Matrices times some functions, plus the vector that a form gives when those are zero."""

    def __init__(
        self, form: Compiled, derivatives: dict[fem.Function, _Derivative], fine: FineSystem
    ) -> None:
        self._fine = fine
        self._matrices = {}
        zeros = {}
        for function, (derivative, dofs) in derivatives.items():
            self._matrices[function] = matrix = fine.local_matrix(fine.compiler.form(derivative))
            if dofs is not None:
                matrix.indices = np.asarray(dofs, np.int32)[matrix.indices]
            zeros[function] = function.copy()
            zeros[function].x.array[:] = 0.0
        self._sums = fine.species.vector()
        # Subtracting the products from the whole load instead would keep their rounding for ever.
        self._rest = fine.summed(fem.assemble_vector(with_data(form, zeros)))

    def vector(self, substitutes: Mapping[Any, Any] | None = None) -> Reals:
        """Return the owned vector for the present values of the functions, or of substitutes."""
        sums = self._sums.array[:, None]
        sums[:] = 0.0
        for function, matrix in self._matrices.items():
            values = (substitutes[function] if substitutes else function).x.array[:, None]
            subtract_product(matrix.indptr, matrix.indices, matrix.data, sums, values, sums)
        return (self._rest - self._fine.summed(self._sums))[:, 0]


def separate(
    written: Compiled, constants: Collection[fem.Constant], fine: FineSystem
) -> list[tuple[Factor, Compiled]]:
    """Return factors and forms whose products sum to a linear form. Collective.

    Each factor has some of the given constants. The result is compared with the form as written,
    and if the two differ, it is that form alone.
    """
    form = written.source
    whole = [(Factor(_ONE), written)]
    groups: dict[Expr, list[ufl.Integral]] = {}
    for integral in self_contained(form).integrals() if constants else ():
        for factor, rest in _split(integral.integrand(), set(constants)).items():
            groups.setdefault(factor, []).append(integral.reconstruct(integrand=rest))
    if set(groups) <= {_ONE}:
        return whole
    terms = [(Factor(g), fine.compiler.form(ufl.Form(parts))) for g, parts in groups.items()]
    copies = perturbed_copies([*form.constants(), *form.coefficients()])

    def vector(compiled: Compiled) -> Block:
        return fine.vector(with_data(compiled, copies))

    def by_terms() -> Block:
        return np.sum([factor(copies) * vector(part) for factor, part in terms], axis=0)

    return terms if assemble_alike(fine.comm, lambda: vector(written), by_terms) else whole


def _split(expression: Expr, constants: set[fem.Constant]) -> dict[Expr, Expr]:
    """Return {factor: rest} such that the expression is the sum of the products."""
    if _is_factor(expression, constants):
        return {expression: _ONE}
    operands = expression.ufl_operands
    if isinstance(expression, classes.Conj):  # all numbers are real
        return _split(operands[0], constants)
    if isinstance(expression, classes.Sum):
        pairs = [pair for operand in operands for pair in _split(operand, constants).items()]
    elif isinstance(expression, classes.Product):
        left, right = (_split(each, constants) for each in operands)
        pairs = [(f * g, classes.Product(r, s)) for f, r in left.items() for g, s in right.items()]
    elif isinstance(expression, classes.Division) and _is_factor(operands[1], constants):
        pairs = [
            (factor / operands[1], rest) for factor, rest in _split(operands[0], constants).items()
        ]
    elif isinstance(expression, classes.Division):
        pairs = [
            (factor, rest / operands[1]) for factor, rest in _split(operands[0], constants).items()
        ]
    else:
        return {_ONE: expression}
    terms: dict[Expr, Expr] = {}
    for factor, rest in pairs:
        terms[factor] = terms[factor] + rest if factor in terms else rest
    return terms if len(terms) <= _MOST_TERMS else {_ONE: expression}


def _is_factor(expression: Expr, constants: set[fem.Constant]) -> bool:
    return not constants.isdisjoint(traverse_unique_terminals(expression)) and is_factor(expression)
