"""Compiles forms and expressions on all ranks, past the locks that killed runs leave behind."""

from __future__ import annotations

import re
import shutil
import sysconfig
from dataclasses import dataclass
from os import environ
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, jit

from ..kernels.jit import compile_kernels
from ..parallel.communicator import Communicator
from ..support.progress import progress


def load_kernels(comm: Communicator) -> None:
    """Make our own kernels ready. The first use on a machine compiles them. Collective."""
    comm.root_first(lambda: compile_kernels(lambda all: progress(comm, all, len(all), "compiling")))


@dataclass(frozen=True)
class Compiler:
    """The options of FFCx and of the C compiler, as `LinearProblem` takes them."""

    comm: Communicator
    form_options: dict[str, Any] | None = None
    jit_options: dict[str, Any] | None = None

    def form(self, form: ufl.Form) -> fem.Form:
        """Return the compiled form. Collective."""
        options = {**(self.form_options or {}), "scalar_type": np.float64}
        if isinstance(form, ufl.Form):
            self._warm(form, options)
        return fem.form(
            form, np.float64, options, jit_options=self.jit_options, jit_comm=MPI.COMM_SELF
        )

    def expression(self, expression: ufl.core.expr.Expr, points: np.ndarray) -> fem.Expression:
        """Return the expression, compiled for the given reference points. Collective."""
        compiled: list[fem.Expression] = []

        def build() -> None:
            options = dict(self.form_options or {})
            compiled.append(
                fem.Expression(
                    expression, points, MPI.COMM_SELF, options, self.jit_options, np.float64
                )
            )

        self.comm.root_first(lambda: _with_remedies(build))
        return compiled[0]

    def _warm(self, form: ufl.Form, options: dict[str, Any]) -> None:
        # Machines may or may not share the cache: rank 0 fills it, then one rank of each other one.
        first = self.comm.rank == 0
        for mine in (first, not first and self.comm.machine.rank == 0):
            with self.comm.collective_errors():
                if mine:
                    _with_remedies(
                        lambda: jit.ffcx_jit(MPI.COMM_SELF, form, options, self.jit_options)
                    )


def _with_remedies(compile_: Any) -> None:
    try:
        try:
            compile_()
        except TimeoutError as error:
            # FFCx locks a module by creating its C file, and has now waited in vain for the owner.
            if (lock := re.search(r"remove (.+\.c)\)", str(error))) is None:
                raise
            Path(lock[1]).unlink(missing_ok=True)
            compile_()
    except Exception as error:
        command = (environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
        header = Path(sysconfig.get_path("include"), "Python.h")
        if shutil.which(command) is None or not header.exists():
            missing = f"the C compiler `{command}`" if header.exists() else str(header)
            raise RuntimeError(
                f"DOLFINx compiles forms with C, and {missing} was not found. Install a C compiler "
                "and Python's headers (Debian, Ubuntu: `apt install gcc python3-dev`), or set the "
                "variable CC to a compiler."
            ) from error
        raise
