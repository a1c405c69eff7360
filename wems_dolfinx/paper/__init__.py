"""The examples and the printed errors of Fu, Chung and Li (arXiv:2309.12108)."""

from .basis import basis_functions
from .examples import EXAMPLES, Example, unit_box
from .table import ErrorTable, printed

__all__ = ["EXAMPLES", "ErrorTable", "Example", "basis_functions", "printed", "unit_box"]
