"""The wavelet-based edge multiscale finite element method for DOLFINx.

The public names are those in `__all__`, and those in `__all__` of `wems_dolfinx.baselines` and
`wems_dolfinx.plot`. All else may change.
"""

from .support.requirements import require_stack

require_stack()

from .forms import convection_diffusion, mass_form
from .norms import relative_errors
from .parallel.abort import abort_on_uncaught_error
from .pc import preconditioner_options
from .problems.steady import MultiscaleProblem
from .problems.transient import TransientProblem

abort_on_uncaught_error()
del abort_on_uncaught_error, require_stack

__version__ = "0.1.0"
__all__ = [
    "MultiscaleProblem",
    "TransientProblem",
    "convection_diffusion",
    "mass_form",
    "preconditioner_options",
    "relative_errors",
]
