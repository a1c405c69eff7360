"""Warnings that point at the user's code."""

from __future__ import annotations

import os
import warnings
from pathlib import Path


def warn(message: str) -> None:
    """Issue a `RuntimeWarning` that points at the user's line."""
    package = (str(Path(__file__).parents[1]) + os.sep,)
    warnings.warn(message, RuntimeWarning, skip_file_prefixes=package)
