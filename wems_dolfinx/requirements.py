"""Checks on import that the packages we stand on are there, and says what to do if not."""

import importlib
import sys

_INSTALL = (
    'On Linux x86_64, install wems-dolfinx with its extra: `pip install ".[binary]"`. '
    "Elsewhere install `fenics-dolfinx=0.11` from conda-forge, or use the DOLFINx 0.11 image."
)


def require_stack() -> None:
    """Raise `ImportError` with the remedy, unless Python and DOLFINx are versions that work."""
    if sys.version_info < (3, 12):  # noqa: UP036 - a checkout can be imported by any Python
        raise ImportError(
            f"wems_dolfinx needs Python 3.12 or later, and this is {sys.version.split()[0]}. "
            "Use a newer Python; `./run` in a checkout looks for one."
        )
    # MPI comes first: the binary wheel of DOLFINx finds its MPI library only once that is loaded.
    for name in ("mpi4py.MPI", "dolfinx", "petsc4py.PETSc"):
        try:
            module = importlib.import_module(name)
        except (ImportError, RuntimeError) as error:
            raise ImportError(
                f"wems_dolfinx needs DOLFINx 0.11 with PETSc, but importing {name} failed "
                f"({error}). {_INSTALL}"
            ) from error
        version = getattr(module, "__version__", "unknown")
        if name == "dolfinx" and version.split(".")[:2] != ["0", "11"]:
            raise ImportError(f"wems_dolfinx needs DOLFINx 0.11, and this is {version}. {_INSTALL}")
