"""Keeps compiled kernels in numba's cache, under a stamp of all that they are made of.

numba looks only at a kernel's own file. It misses an edit of a helper or a constant in another
file, and a change of options. Two kinds of processor that compile at once even write to one file.
So the stamp goes into the name under which it saves the kernel.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.registry import cpu_target
from numba.extending import is_jitted

from .folders import private_folder

_PACKAGE = __name__.partition(".")[0]
_VERSIONS = numba.__version__, llvmlite.__version__, np.__version__, sys.version_info[:2]
_KEPT_STAMPS = 4  # for each file: with and without checks of bounds, on two kinds of processor
_kernels_of: dict[str, list[Any]] = {}


def use_cache(dispatcher: Any) -> None:
    """Give a kernel its cache at its first use, when the helpers further down in its file exist."""
    _kernels_of.setdefault(dispatcher.py_func.__module__, []).append(dispatcher)
    dispatcher.compile = functools.partial(_compile, dispatcher)


def _compile(dispatcher: Any, signature: Any) -> Any:
    """LiftedLoad a kernel, or compile and save it."""
    function = dispatcher.py_func
    stamp = _stamp(*_kernels_of[function.__module__])
    if not function.__qualname__.endswith(stamp):
        function.__qualname__ += f"_{stamp}"
        _enable_caching(dispatcher)
    try:
        result = type(dispatcher).compile(dispatcher, signature)
    except OSError:
        # The disk or the quota is full. The kernel is compiled by now, and is only not saved.
        return type(dispatcher).compile(dispatcher, signature)
    if dispatcher.stats.cache_misses and dispatcher.stats.cache_path:
        with contextlib.suppress(OSError):  # another process may be at the same work
            _prune(Path(dispatcher.stats.cache_path), Path(function.__code__.co_filename).stem)
    return result


def _enable_caching(dispatcher: Any) -> None:
    """Use the first of numba's own places that can be written, else a private one, else none."""
    with contextlib.suppress(RuntimeError):
        dispatcher.enable_caching()
        return
    usual = numba.config.CACHE_DIR
    try:
        with contextlib.suppress(RuntimeError, OSError):
            numba.config.CACHE_DIR = str(private_folder() / "numba")
            dispatcher.enable_caching()
    finally:
        numba.config.CACHE_DIR = usual


def _prune(folder: Path, stem: str) -> None:
    """Delete the saved kernels of one source file, but for those with the latest stamps."""
    stamps: list[str] = []
    paths = folder.glob(f"{stem}.*.nb[ic]")
    for path in sorted(paths, key=lambda path: -path.stat().st_mtime_ns):
        found = re.search(r"_([0-9a-f]{16})-", path.name)
        if found and found[1] not in stamps:
            stamps.append(found[1])
        if not found or found[1] in stamps[_KEPT_STAMPS:]:
            path.unlink(missing_ok=True)


@functools.cache
def _stamp(*kernels: Any) -> str:
    """Return a digest of some kernels, of all that they use, and of the processor."""
    processor = cpu_target.target_context.codegen().magic_tuple()
    parts = _parts([_VERSIONS, processor, kernels], set())
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:16]


def _parts(value: Any, seen: set[Any]) -> Iterator[str]:
    """Yield texts that are the same in each run, and of which one changes if the value does.

    A function of the package counts with its file, and with all that it names. It counts with its
    loaded code too, which is older than the file after an edit during the run.
    """
    if is_jitted(value):
        yield from _parts([value.targetoptions, value.py_func], seen)
    elif hasattr(value, "__wrapped__"):  # as an intrinsic has
        yield from _parts(value.__wrapped__, seen)
    elif isinstance(value, FunctionType) and _is_ours(value.__module__):
        if value not in seen:
            seen.add(value)
            names = sorted(value.__globals__.keys() & _names(value.__code__))
            named = {name: value.__globals__[name] for name in names}
            enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
            yield _source_digest(value.__module__)
            yield from _parts([value.__code__, value.__defaults__, enclosed, named], seen)
    elif isinstance(value, CodeType):
        yield from _parts([value.co_code, value.co_names, value.co_consts], seen)
    elif isinstance(value, ModuleType):
        yield value.__name__
        if _is_ours(value.__name__) and value not in seen:
            seen.add(value)
            members = {name: each for name, each in vars(value).items() if name[:2] != "__"}
            yield from _parts(members, seen)
    elif isinstance(value, dict):
        yield from _parts(list(value.items()), seen)
    elif isinstance(value, list | tuple):
        yield str(len(value))
        for item in value:
            yield from _parts(item, seen)
    elif isinstance(value, set | frozenset):
        yield from sorted(map(repr, value))
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape, value.tobytes()))
    else:
        yield re.sub(r" at 0x\w+", "", repr(value))
        if _is_ours(module := getattr(value, "__module__", None) or ""):
            yield _source_digest(module)


def _names(code: CodeType) -> set[str]:
    """Return the names that some code and the functions within it look up."""
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] == _PACKAGE


@functools.cache
def _source_digest(name: str) -> str:
    module: Any = sys.modules[name]
    return hashlib.sha256(module.__loader__.get_data(module.__file__)).hexdigest()
