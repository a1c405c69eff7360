"""Gives a form kernels for several cells at once, once it has been assembled enough for that.

FFCx's kernels take a third to a half of a large solve, and most of a time step whose operator
changes. A compiler cannot vectorize them, since the loops within one cell are short.
"""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import logging
import weakref
from pathlib import Path

import ufl
from cffi import VerificationError
from dolfinx import fem, jit

from ..linalg.jit import processor
from ..monitoring import log, stage
from . import ffcx_internals
from .compiler import Compiler
from .dolfinx_internals import Compiled, Kernels

_LEAST_WORK = 2**21  # cells times the square of their dofs: that takes half as long as compiling
_FLAGS = "-O3", "-march=native", "-fopenmp-simd", "-fno-math-errno", "-fno-strict-aliasing", "-w"


@functools.cache
def _stamp() -> str:
    """Return a flag by which FFCx's cache tells processors apart, and versions of the language."""
    digest = hashlib.sha256(processor().encode() + Path(ffcx_internals.__file__).read_bytes())
    return f"-DWEMS_STAMP_{digest.hexdigest()[:16]}"


class VectorizedKernels:
    """Counts the assemblies of the forms on a space, and compiles their vectorized kernels."""

    def __init__(self, space: fem.FunctionSpace, compiler: Compiler) -> None:
        topology = space.mesh.topology
        cell_count = topology.index_map(topology.dim).size_global
        self._each = cell_count * space.element.space_dimension**2
        self._compiler = compiler
        self._work = weakref.WeakKeyDictionary[fem.Form, int]()
        self._known = weakref.WeakKeyDictionary[fem.Form, Kernels | None]()

    def for_assembly(self, form: fem.Form) -> Kernels | None:
        """Count an assembly. Return the vectorized kernels if it is to use them. Collective."""
        self._work[form] = work = self._work.get(form, 0) + self._each
        if work < _LEAST_WORK or not isinstance(form, Compiled):
            return None
        if form not in self._known:
            with stage("compilation"):
                self._known[form] = self._compiled(form)
        return self._known[form]

    def _compiled(self, form: Compiled) -> Kernels | None:
        if not isinstance(form.source, ufl.Form) or not form.source.integrals_by_type("cell"):
            return None
        plain = self._compiler
        handlers = logging.root.handlers
        try:
            flags = [*jit.get_options(plain.jit_options)["cffi_extra_compile_args"], *_FLAGS]
            form_options = {**(plain.form_options or {}), "language": ffcx_internals.__name__}
            jit_options = {
                **(plain.jit_options or {}),
                "cffi_extra_compile_args": [*flags, _stamp()],
            }
            compiler = dataclasses.replace(
                plain, form_options=form_options, jit_options=jit_options
            )
            return Kernels(*compiler.module(form.source))
        except (VerificationError, NotImplementedError) as error:  # only GCC need take our C
            logging.root.handlers = handlers  # after a failure FFCx leaves its own there
            log(plain.comm, "a form keeps its plain kernels, since vectorized ones fail: %s", error)
            return None
