"""Remembers the modules that FFCx has compiled or loaded in this process.

For each form that it looks up, FFCx lists the whole folder of its cache. With thousands of files
there, that takes longer than a small solve. DOLFINx has no argument by which to pass it a module,
so its lookup is replaced while it builds one of our forms.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

from dolfinx import jit

from .ffcx_internals import module_signature

_modules: dict[str, Any] = {}


@contextlib.contextmanager
def remembered_modules() -> Iterator[None]:
    """Let DOLFINx look up each form and expression only once, if it does so on `COMM_SELF`."""
    look_up = jit.ffcx_jit

    def remembered(
        comm: Any, item: Any, form_compiler_options: Any = None, jit_options: Any = None
    ) -> Any:
        key = module_signature(item, form_compiler_options, jit.get_options(jit_options))
        if key not in _modules:
            _modules[key] = look_up(comm, item, form_compiler_options, jit_options)
        return _modules[key]

    jit.ffcx_jit = remembered
    try:
        yield
    finally:
        jit.ffcx_jit = look_up
