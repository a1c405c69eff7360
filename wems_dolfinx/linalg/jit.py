"""Declares the numba kernels, compiles them, and keeps them in numba's cache on disk."""

from __future__ import annotations

import contextlib
import functools
import gc
import hashlib
import inspect
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, cast

import numba
from llvmlite import binding
from numba import types

# For the search for faults: every access to an array, by index or by pointer, is checked.
CHECK_BOUNDS = os.environ.get("WEMS_CHECK_BOUNDS", "0") not in ("", "0")

_TYPES = {
    "int": types.int64,
    "float": types.float64,
    "Flags": types.boolean[::1],
    "Ints": types.int32[::1],
    "Longs": types.int64[::1],
    "Reals": types.float64[::1],
    "Singles": types.float32[::1],
    "Table": types.int64[:, ::1],
    "Block": types.float64[:, ::1],
}
_TYPES |= {
    f"Const{name}": kind.copy(readonly=True) for name, kind in _TYPES.items() if name.istitle()
}

# Sums may be reordered, but NaN and infinity keep their meaning: failures are detected by them.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
_OPTIONS |= {"boundscheck": True} if CHECK_BOUNDS else {}
_INNER = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_pending: list[Any] = []


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Declare a function that Python calls. Its annotations give its only signature.

    Unless `compile_kernels` comes first, it is loaded by its first call.
    """
    dispatcher = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
    dispatcher.compile = lambda _: _load(dispatcher)
    _pending.append(dispatcher)
    return cast(F, dispatcher)


def helper[F: Callable[..., Any]](function: F) -> F:
    """Declare a function that only kernels call."""
    return cast(F, numba.njit(**_INNER)(function))


def inline[F: Callable[..., Any]](function: F) -> F:
    """Declare a short function that is copied into the kernels that call it."""
    return cast(F, numba.njit(forceinline=True, **_INNER)(function))


def compile_kernels(show: Callable[[list[Any]], Iterable[Any]] = iter) -> None:
    """Compile every kernel, or load it from numba's cache on disk. `show` may report progress."""
    collecting = gc.isenabled()
    gc.disable()  # collections among the compiler's many small objects cost a seventh of its time
    try:
        for dispatcher in show(_pending.copy()):
            if dispatcher in _pending:  # an earlier one may have needed it
                _load(dispatcher)
    finally:
        if collecting:
            gc.enable()


def _load(dispatcher: Any) -> Any:
    """Compile a kernel for its own signature, or load it from the cache, and return it."""
    parameters = inspect.signature(dispatcher.py_func).parameters.values()
    dispatcher.py_func.__qualname__ = f"{dispatcher.__name__}_{_digest()}"
    with contextlib.suppress(RuntimeError):  # if no folder can be written, there is no cache
        dispatcher.enable_caching()
    signature = tuple(_TYPES[parameter.annotation] for parameter in parameters)
    type(dispatcher).compile(dispatcher, signature)
    dispatcher.disable_compile()
    _pending.remove(dispatcher)
    return dispatcher


def processor() -> str:
    """Return the name and the features of this machine's processor."""
    return f"{binding.get_host_cpu_name()} {binding.get_host_cpu_features().flatten()}"


@functools.cache
def _digest() -> str:
    """Return a digest of the processor and of all source files with compiled functions.

    It goes into the name under which numba saves a kernel. numba itself watches only the kernel's
    own file, and so would miss the edit of a helper in another one.
    """
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    compiled = b"".join(source for source in sources if b"jit import" in source)
    return hashlib.sha256(
        compiled + f"{processor()}{numba.config.CPU_NAME}{CHECK_BOUNDS}".encode()
    ).hexdigest()[:16]
