"""Unstructured meshes of channels with round obstacles, made with gmsh."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from mpi4py import MPI

from dolfinx import mesh

from ..linalg.communicator import Communicator

INLET = 1
OUTLET = 2
SIDES = 3
OBSTACLES = 4


def channel(
    box: tuple[float, float, float, float],
    discs: Sequence[tuple[float, float, float]],
    size: float | Callable[[float, float], float],
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> tuple[mesh.Mesh, mesh.MeshTags]:
    """Return a gmsh mesh of triangles in a rectangle with holes, and its facet tags. Collective.

    The tags are 1 on the left, 2 on the right, 3 on the other two sides and 4 on the holes.

    Args:
        box: The rectangle (x0, y0, x1, y1).
        discs: The holes, each as (x, y, radius).
        size: The side of a triangle: a number, or a function of x and y.
        comm: The ranks that share the mesh.

    Example:
        >>> from wems_dolfinx import demo
        >>> domain, tags = demo.channel((0, 0, 3, 1), [(1, 0.5, 0.2)], size=0.1)
    """
    try:
        import gmsh
        from dolfinx.io.gmsh import model_to_mesh
    except (ImportError, OSError) as error:
        raise ImportError(
            "This demo needs gmsh: `pip install gmsh`, and on Debian or Ubuntu `apt install "
            "libglu1-mesa libxcursor1 libxft2 libxinerama1 libgomp1`."
        ) from error
    x0, y0, x1, y1 = box
    gmsh.initialize(interruptible=False)
    try:
        with Communicator.of(comm).collective_errors():
            if comm.rank == 0:
                gmsh.option.setNumber("General.Terminal", 0)
                shapes = gmsh.model.occ
                holes = [(2, shapes.addDisk(x, y, 0, r, r)) for x, y, r in discs]
                surfaces = shapes.cut(
                    [(2, shapes.addRectangle(x0, y0, 0, x1 - x0, y1 - y0))], holes
                )[0]
                shapes.synchronize()
                gmsh.model.addPhysicalGroup(2, [tag for _, tag in surfaces], 1)
                curves: dict[int, list[int]] = {}
                for _, curve in gmsh.model.getEntities(1):
                    x, y, _ = shapes.getCenterOfMass(1, curve)
                    gaps = {INLET: x - x0, OUTLET: x1 - x, SIDES: min(y - y0, y1 - y)}
                    on = (tag for tag, gap in gaps.items() if gap < 1e-6 * (x1 - x0))
                    curves.setdefault(next(on, OBSTACLES), []).append(curve)
                for tag, members in curves.items():
                    gmsh.model.addPhysicalGroup(1, members, tag)
                if callable(size):
                    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
                    gmsh.model.mesh.setSizeCallback(lambda _, __, x, y, *___: size(x, y))
                else:
                    gmsh.option.setNumber("Mesh.MeshSizeMin", size)
                    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
                gmsh.model.mesh.generate(2)
        data = model_to_mesh(gmsh.model, comm, 0, gdim=2)
    finally:
        gmsh.finalize()
    return data.mesh, data.facet_tags
