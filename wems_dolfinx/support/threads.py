"""Limits BLAS to one thread while we work: the products are small, and ranks use the cores."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, cast

from threadpoolctl import ThreadpoolController

_pools = functools.cache(ThreadpoolController)


def single_threaded[F: Callable[..., Any]](function: F) -> F:
    """Run a function with one BLAS thread, and restore the user's setting after it."""

    @functools.wraps(function)
    def limited(*args: Any, **kwargs: Any) -> Any:
        with _pools().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return cast(F, limited)
