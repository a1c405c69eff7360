"""The wavelet-based edge multiscale finite element method for DOLFINx.

The public names are those in `__all__`, here and in the modules `baselines`, `demo`, `paper` and
`plot`. All else may change.
"""

from .requirements import require_stack

require_stack()

from .bounds import limit
from .fem.norms import Errors, relative_errors
from .forms import convection_diffusion, mass_form
from .ksp import precondition
from .linalg.communicator import abort_on_uncaught_error
from .pc import preconditioner_options
from .problems.mesh_error import MeshError
from .problems.reduced_system import ReducedSystem
from .report import Report
from .steady import MultiscaleProblem
from .transient import TransientProblem

abort_on_uncaught_error()
del abort_on_uncaught_error, require_stack

__version__ = "0.2.0"
__all__ = [
    "Errors",
    "MeshError",
    "MultiscaleProblem",
    "ReducedSystem",
    "Report",
    "TransientProblem",
    "convection_diffusion",
    "limit",
    "mass_form",
    "precondition",
    "preconditioner_options",
    "relative_errors",
]
