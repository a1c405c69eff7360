"""Compiles forms and expressions on all ranks, past the locks that other runs hold or have left."""

from __future__ import annotations

import functools
import re
import shutil
import sysconfig
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from os import environ
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ffcx
import numpy as np
import ufl
from dolfinx import fem, jit, mesh

from ..linalg.communicator import Communicator
from ..linalg.folders import is_writable, private_folder
from ..linalg.jit import compile_kernels
from ..monitoring import progress

Options = dict[str, Any]


def load_kernels(comm: Communicator) -> None:
    """Make our own kernels ready. The first use on a machine compiles them. Collective."""
    comm.root_first(lambda: compile_kernels(lambda all: progress(comm, all, len(all), "compiling")))


class Compiled(fem.Form):
    """A compiled form that remembers the UFL form and the entity maps behind it."""

    def __init__(self, form: fem.Form, source: ufl.Form, maps: Sequence[mesh.EntityMap]) -> None:
        super().__init__(form._cpp_object, form.ufcx_form, form.code, form.module)
        self.source = source
        self.entity_maps = maps


@dataclass(frozen=True)
class Compiler:
    """The options of FFCx and of the C compiler and the entity maps, as `LinearProblem` takes them.

    All methods are collective.
    """

    comm: Communicator
    form_options: Options | None = None
    jit_options: Options | None = None
    entity_maps: Sequence[mesh.EntityMap] = ()

    def form(self, form: ufl.Form) -> Compiled:
        """Return the compiled form."""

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

        def build(options: Options) -> fem.Expression:
            arguments = self._form_options(), options, np.float64, list(self.entity_maps)
            return fem.Expression(expression, points, MPI.COMM_SELF, *arguments)

        return self._built((expression, points), build)

    def module(self, form: ufl.Form) -> tuple[Any, Any]:
        """Return a form's UFCx object and its module, without DOLFINx's form around them."""

        def build(options: Options) -> tuple[Any, Any]:
            return jit.ffcx_jit(MPI.COMM_SELF, form, self._form_options(), options)[:2]

        return self._built(form, build)

    def _built[T](self, item: Any, build: Callable[[Options], T]) -> T:
        """Return what DOLFINx builds of an item.

        That may talk to other ranks. So several ranks first fill the cache in turn, which costs a
        second search in it.
        """
        if self.comm.size == 1:
            return _explained(build, self._jit_options())
        return build(self.cached(item))

    def cached(self, item: Any) -> Options:
        """Compile what FFCx's `ffcx_jit` takes. Return the `jit_options` that find it at once.

        One rank of each machine does it for the others.
        """
        _read_option_files()

        def compile_with(options: Options) -> Options:
            jit.ffcx_jit(MPI.COMM_SELF, item, self._form_options(), options)
            return options

        def on_machine() -> Options | None:
            return None if machine.rank else _explained(compile_with, self._jit_options())

        machine = self.comm.machine
        options: Options = machine.bcast(self.comm.root_first(on_machine))
        return options

    def _jit_options(self) -> Options:
        _read_option_files()
        return jit.get_options(self.jit_options)

    def _form_options(self) -> Options:
        return {**(self.form_options or {}), "scalar_type": np.float64}


@functools.cache
def _read_option_files() -> None:
    """Let DOLFINx and FFCx read their option files, which they do once in a run.

    Both fail if the home folder cannot be entered. They are then shown a folder without such files.
    """
    for read in (jit.get_options, ffcx.get_options):
        try:
            read()
        except OSError:
            usual = environ.get("XDG_CONFIG_HOME")
            environ["XDG_CONFIG_HOME"] = str(private_folder())
            try:
                read()
            finally:
                del environ["XDG_CONFIG_HOME"]
                environ.update({} if usual is None else {"XDG_CONFIG_HOME": usual})


def _explained[T](task: Callable[[Options], T], options: Options) -> T:
    try:
        return _in_usable_cache(task, options)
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


def _in_usable_cache[T](task: Callable[[Options], T], options: Options) -> T:
    """Use FFCx's cache if it has the module or can take it, and else a private one."""
    try:
        return _past_locks(task, options)
    except Exception:
        if is_writable(options["cache_dir"]):
            raise
    return _past_locks(task, options | {"cache_dir": private_folder() / "fenics"})


def _past_locks[T](task: Callable[[Options], T], options: Options) -> T:
    """Compile into the cache, or if the module stays locked there, into a spare cache inside it.

    FFCx locks a module by creating its C file. Nothing tells a dead owner from a slow one, which
    the removal of its lock would kill, so the lock stays.
    """
    spare = options | {"cache_dir": options["cache_dir"] / "spare"}
    for timeout in (1, options["timeout"]):
        try:
            return task(options | {"timeout": timeout})
        except TimeoutError as error:
            lock = re.search(r"remove .*(libffcx_\w+\.c)\)", str(error))
            if lock and (spare["cache_dir"] / lock[1]).exists():
                break  # an earlier run has waited in vain
        except FileExistsError as error:
            if not str(error.filename).endswith(".c.cached"):
                raise
            # A mark of success without its C file fails every compilation. Nobody waits for it.
            Path(error.filename).unlink(missing_ok=True)
    return _past_locks(task, spare)
