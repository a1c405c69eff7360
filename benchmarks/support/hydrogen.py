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


def two_layers(cells: int, steps: int) -> Any:
    """Return an initialised model: hydrogen crosses a jump in the solubility, in a square."""
    import festim

    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    first = festim.Material(D_0=1.0, E_D=0.0, K_S_0=2.0, E_K_S=0.0)
    second = festim.Material(D_0=0.3, E_D=0.0, K_S_0=5.0, E_K_S=0.0)
    layers = [
        festim.VolumeSubdomain(1, first, lambda x: x[0] < 0.5 + 1e-9),
        festim.VolumeSubdomain(2, second, lambda x: x[0] > 0.5 - 1e-9),
    ]
    inlet = festim.SurfaceSubdomain(3, lambda x: np.isclose(x[0], 0))
    outlet = festim.SurfaceSubdomain(4, lambda x: np.isclose(x[0], 1))
    mobile = festim.Species("H", subdomains=layers)
    model = festim.HydrogenTransportProblemDiscontinuous(
        mesh=festim.Mesh(domain),
        subdomains=[*layers, inlet, outlet],
        species=[mobile],
        interfaces=[festim.Interface(5, layers, penalty_term=100)],
        temperature=500.0,
        boundary_conditions=[
            festim.FixedConcentrationBC(inlet, lambda x: 1 + x[1] ** 2, mobile),
            festim.FixedConcentrationBC(outlet, 0.0, mobile),
        ],
        settings=festim.Settings(1e-14, 1e-9, final_time=0.125 * steps, stepsize=0.125),
    )
    model.show_progress_bar = False
    model.initialise()
    return model
