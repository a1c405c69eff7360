"""Warnings that point at the user's code."""

from __future__ import annotations

import os
import warnings
from pathlib import Path


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Issue a warning that points at the user's line."""
    package = (str(Path(__file__).parents[1]) + os.sep,)
    warnings.warn(message, category, skip_file_prefixes=package)
