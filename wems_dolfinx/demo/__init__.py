"""The flags, meshes and output that the demos share, so that each can be copied and run alone."""

from .flags import Flags
from .meshes import channel
from .results import compare, output, say, summarize, write

__all__ = ["Flags", "channel", "compare", "output", "say", "summarize", "write"]
