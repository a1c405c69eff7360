"""Refines the mesh of Hemker's problem where `mesh_error` finds the error, until that is below 1 %.

We solve -eps laplace(u) + du/dx = 0 around a hot disc, with quadratic elements. The error sits in
the layer on the disc and along the edges of its wake, so uniform refinement wastes most unknowns.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx import demo

import numpy as np
from dolfinx import fem, mesh

BULK = 0.7  # the share of the squared error that the refined cells hold


class Stage(NamedTuple):
    """The solution on one mesh."""

    unknowns: int
    error: wems.MeshError
    u: fem.Function


def facets_of_disc(domain: mesh.Mesh) -> np.ndarray:
    """Return the facets on the disc."""
    return mesh.locate_entities_boundary(domain, 1, lambda x: np.hypot(x[0], x[1]) < 1.5)


def solve(domain: mesh.Mesh, eps: float) -> Stage:
    """Solve with 0 at the inlet and 1 on the disc, and estimate the error."""
    V = fem.functionspace(domain, ("Lagrange", 2))
    inlet = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], -3))
    disc = fem.locate_dofs_topological(V, 1, facets_of_disc(domain))
    bcs = [fem.dirichletbc(0.0, inlet, V), fem.dirichletbc(1.0, disc, V)]
    a, L = wems.convection_diffusion(V, diffusion=eps, velocity=(1.0, 0.0), source=0.0)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    u = problem.solve()
    return Stage(problem.report.fine_dimension, problem.mesh_error(), u)


def worst_edges(shares: fem.Function) -> np.ndarray:
    """Return the edges of the cells with the largest shares, which hold the `BULK` of the error."""
    domain = shares.function_space.mesh
    values = shares.x.array[: domain.topology.index_map(2).size_local]
    limits = 0.8 ** np.arange(100)
    held = domain.comm.allreduce(np.array([values[values >= each].sum() for each in limits]))
    cells = np.flatnonzero(values >= limits[np.argmax(held >= BULK)]).astype(np.int32)
    return mesh.compute_incident_entities(domain.topology, cells, 2, 1)


def stages(fine: int, eps: float, is_adaptive: bool) -> Iterator[Stage]:
    """Yield the solutions on ever finer meshes."""
    domain = demo.channel((-3, -3, 9, 3), [(0, 0, 1)], size=6 / fine)[0]
    while True:
        yield (stage := solve(domain, eps))
        domain = mesh.refine(domain, worst_edges(stage.error.cells) if is_adaptive else None)[0]
        # The new nodes of the disc lie on chords, so move them out to the circle.
        domain.topology.create_connectivity(1, 2)
        nodes = np.unique(mesh.entities_to_geometry(domain, 1, facets_of_disc(domain)))
        domain.geometry.x[nodes] /= np.linalg.norm(domain.geometry.x[nodes], axis=1)[:, None]


def draw(curves: dict[str, list[tuple[int, float]]], tol: float, path: Path) -> None:
    """Plot the estimates against the unknowns."""
    from matplotlib.figure import Figure

    figure = Figure((6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.axhline(100 * tol, color="gray", linewidth=0.8)
    for (name, points), marker in zip(curves.items(), "os", strict=True):
        axes.loglog(*(np.array(points) * [1, 100]).T, marker=marker, label=name)
    axes.xaxis.set_minor_formatter("")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="unknowns", ylabel="estimated error in H1, %")
    axes.grid(which="both", alpha=0.2)
    axes.legend()
    figure.savefig(path, dpi=110)


def main(argv: Sequence[str] | None = None) -> dict[str, list[tuple[int, float]]]:
    """Refine both ways, and return the unknowns and the estimate in H1 for each mesh."""
    flags = demo.Flags(__doc__, fine=16)
    flags.add_number("--eps", 0.01, "set the diffusion", above=0)
    flags.add_number("--tol", 0.01, "refine until the estimate is below this", above=0, below=1)
    flags.add_file("--curve", ".png", "plot the error against the unknowns into this file")
    args = flags.parse_args(argv)

    curves: dict[str, list[tuple[int, float]]] = {"adaptive": [], "uniform": []}
    for stage in stages(args.fine, args.eps, is_adaptive=True):
        demo.say(f"adaptive, {stage.unknowns:>7,} unknowns: {stage.error}")
        curves["adaptive"].append((stage.unknowns, stage.error.h1))
        if max(stage.error.l2, stage.error.h1) < args.tol:
            break
    demo.write({"u": stage.u}, args.picture, args.paraview)

    for uniform in stages(args.fine, args.eps, is_adaptive=False):
        demo.say(f"uniform,  {uniform.unknowns:>7,} unknowns: {uniform.error}")
        curves["uniform"].append((uniform.unknowns, uniform.error.h1))
        if uniform.unknowns > 4 * stage.unknowns:
            break
    if args.curve:
        with demo.output(args.curve) as draft:
            if MPI.COMM_WORLD.rank == 0:
                draw(curves, args.tol, draft)
    return curves


if __name__ == "__main__":
    main()
