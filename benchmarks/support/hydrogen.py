"""A hydrogen transport problem of FESTIM, with a trap and advection."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from .gallery import random_eddies


def trapped(cells: int, steps: int) -> Any:
    """Return an initialised model: hydrogen enters a stirred square from one side."""
    import festim

    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    volume = festim.VolumeSubdomain(1, festim.Material(D_0=1e-2, E_D=0.0))
    inlet = festim.SurfaceSubdomain(1, lambda x: np.isclose(x[0], 0))
    outlet = festim.SurfaceSubdomain(2, lambda x: np.isclose(x[0], 1))
    mobile = festim.Species("H")
    model = festim.HydrogenTransportProblem(
        mesh=festim.Mesh(domain),
        subdomains=[volume, inlet, outlet],
        species=[mobile],
        traps=[festim.Trap("trapped", mobile, 20.0, 0.0, 2.0, 0.0, 0.5, volume)],
        temperature=500.0,
        boundary_conditions=[
            festim.FixedConcentrationBC(inlet, 1.0, mobile),
            festim.FixedConcentrationBC(outlet, 0.0, mobile),
        ],
        advection_terms=[festim.AdvectionTerm(random_eddies(domain, 0), volume, [mobile])],
        settings=festim.Settings(1e-14, 1e-9, final_time=0.125 * steps, stepsize=0.125),
    )
    model.show_progress_bar = False
    model.initialise()
    if domain.comm.size > 1:  # the monitor of FESTIM 2.1 takes a norm on one rank, and so hangs
        model.solver.solver.monitorCancel()
    return model
