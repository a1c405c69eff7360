"""The examples and the printed errors of Fu, Chung and Li (arXiv:2309.12108)."""

from .examples import EXAMPLES, Example, basis_functions, unit_box
from .table import ErrorTable, printed

__all__ = ["EXAMPLES", "ErrorTable", "Example", "basis_functions", "printed", "unit_box"]
