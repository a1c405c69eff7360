"""Compiles forms, expressions and our own kernels on all ranks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, jit, mesh

from ..linalg.communicator import Communicator
from ..linalg.jit import compile_kernels
from ..monitoring import progress
from .block_form import BlockForm
from .dolfinx_internals import Compiled
from .modules import remembered_modules

Options = dict[str, Any]


def load_kernels(comm: Communicator) -> None:
    """Make our own kernels ready. The first use on a machine compiles them. Collective."""
    comm.root_first(lambda: compile_kernels(lambda all: progress(comm, all, len(all), "compiling")))


@dataclass(frozen=True)
class Compiler:
    """Holds the options of FFCx and of the C compiler, and the entity maps.

    They are given as `LinearProblem` takes them. All methods are collective.
    """

    comm: Communicator
    form_options: Options | None = None
    jit_options: Options | None = None
    entity_maps: Sequence[mesh.EntityMap] = ()

    def form(self, form: Any) -> Any:
        """Return a form as `Compiled`, or a `BlockForm` with such blocks."""
        if isinstance(form, Compiled):
            return form
        if isinstance(form, BlockForm):
            return BlockForm({place: self.form(each) for place, each in form.blocks.items()}, form)

        def build(options: Options | None) -> fem.Form:
            arguments = np.float64, self._form_options(), options, MPI.COMM_SELF, self.entity_maps
            return fem.form(form, *arguments)

        compiled = self._built(form, build) if isinstance(form, ufl.Form) else build(None)
        return Compiled(compiled, form, self.entity_maps)

    def forms(self, forms: Any) -> Any:
        """Return nested lists of forms, compiled. An item may be None."""
        if isinstance(forms, (list, tuple)):
            return list(map(self.forms, forms))
        return None if forms is None else self.form(forms)

    def expression(self, expression: ufl.core.expr.Expr, points: np.ndarray) -> fem.Expression:
        """Return the expression, compiled for the given reference points (n, dimension)."""

        def build(options: Options | None) -> fem.Expression:
            arguments = self._form_options(), options, np.float64, list(self.entity_maps)
            return fem.Expression(expression, points, MPI.COMM_SELF, *arguments)

        return self._built((expression, points), build)

    def module(self, form: ufl.Form) -> tuple[Any, Any]:
        """Return a form's UFCx object and its module, without DOLFINx's form around them."""

        def build(options: Options | None) -> tuple[Any, Any]:
            return jit.ffcx_jit(MPI.COMM_SELF, form, self._form_options(), options)[:2]

        return self._built(form, build)

    def _built[T](self, item: Any, build: Callable[[Options | None], T]) -> T:
        """Return what DOLFINx builds of a form or an expression.

        Building may communicate, so it cannot be done in turns. Several ranks therefore first fill
        FFCx's cache in turns, which keeps them from waiting for each other's locks.
        """
        with remembered_modules():
            if self.comm.size > 1:
                arguments = MPI.COMM_SELF, item, self._form_options(), self.jit_options
                is_first = self.comm.machine.rank == 0
                self.comm.root_first(lambda: is_first and jit.ffcx_jit(*arguments))
            return build(self.jit_options)

    def _form_options(self) -> Options:
        return {**(self.form_options or {}), "scalar_type": np.float64}
