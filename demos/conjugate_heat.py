"""A chip of 10 W sits on an aluminium plate, through which water flows. All units are SI.

The paste under the chip resists the heat, so the temperature jumps there. The chip therefore has a
submesh and a space of its own, and the plate with its water has another.
"""

from collections.abc import Sequence
from typing import NamedTuple

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx import demo

import gmsh
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.io.gmsh import model_to_mesh

CHIP, PLATE, WATER, CONTACT, INLET, OUTLET, WALL = range(1, 8)
LENGTH, WIDTH, HEIGHT, RADIUS = 0.04, 0.02, 0.01, 0.003  # of the plate and its bore, in m
SIDE, THICKNESS = 0.014, 0.003  # of the chip
CONDUCTIVITY = {CHIP: 20.0, PLATE: 200.0, WATER: 0.6}  # W / (m K)
CAPACITY = 4.18e6  # of the water, in J / (m^3 K)
RESISTANCE = 2e-4  # of the paste, in m^2 K / W
POWER, SPEED, COLD = 10.0, 0.05, 293.15  # in W, the mean in m / s, and K


class Results(NamedTuple):
    """The mean jump in K, the heat in W through the bore's wall and its outlet, and the error."""

    jump: float
    wall: float
    carried: float
    error: wems.MeshError


def cold_plate(size: float) -> tuple[mesh.Mesh, mesh.MeshTags, mesh.MeshTags]:
    """Return tetrahedra of that size, with the tags of the cells and of the facets."""
    gmsh.initialize(interruptible=False)
    if MPI.COMM_WORLD.rank == 0:
        gmsh.option.setNumber("General.Terminal", 0)
        shapes = gmsh.model.occ
        corner = (LENGTH - SIDE) / 2, -SIDE / 2, HEIGHT / 2
        chip = shapes.addBox(*corner, SIDE, SIDE, THICKNESS)
        plate = shapes.addBox(0, -WIDTH / 2, -HEIGHT / 2, LENGTH, WIDTH, HEIGHT)
        bore = shapes.addCylinder(0, 0, 0, LENGTH, 0, 0, RADIUS)
        _, (chip, block, water) = shapes.fragment([(3, chip), (3, plate), (3, bore)], [])
        shapes.synchronize()
        volumes = {CHIP: chip, PLATE: list(set(block) - set(water)), WATER: water}
        faces = {tag: set(gmsh.model.getBoundary(v, oriented=False)) for tag, v in volumes.items()}
        ends = sorted(faces[WATER] - faces[PLATE], key=lambda face: shapes.getCenterOfMass(*face))
        surfaces = {CONTACT: list(faces[CHIP] & faces[PLATE]), INLET: ends[:1], OUTLET: ends[1:]}
        surfaces[WALL] = list(faces[WATER] & faces[PLATE])
        for tag, entities in (volumes | surfaces).items():
            gmsh.model.addPhysicalGroup(entities[0][0], [number for _, number in entities], tag)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.model.mesh.generate(3)
    # An integral over the contact needs the cells on both of its sides.
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    data = model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, partitioner=partitioner)
    gmsh.finalize()
    return data.mesh, data.cell_tags, data.facet_tags


def contact_measure(domain: mesh.Mesh, facets: np.ndarray, chip: np.ndarray) -> ufl.Measure:
    """Return the measure of some interior facets, whose side "+" is among the chip's cells."""
    domain.topology.create_connectivity(3, 2)
    pairs = fem.compute_integration_domains(
        fem.IntegralType.interior_facet, domain.topology, facets
    )
    sides = np.array(pairs, np.int32).reshape(-1, 2, 2)  # a cell and its facet, for each side
    turned = ~np.isin(sides[:, 0, 0], chip)
    sides[turned] = sides[turned, ::-1]
    return ufl.dS(domain, subdomain_data=[(CONTACT, sides.ravel())])(CONTACT)


def main(argv: Sequence[str] | None = None) -> Results:
    """Solve for both temperatures, check the balance of the heat, and estimate the mesh's error."""
    args = demo.Flags(__doc__, fine=100).parse_args(argv)
    domain, cell_tags, facet_tags = cold_plate(LENGTH / args.fine)
    cells = cell_tags.find(CHIP), cell_tags.indices[cell_tags.values != CHIP]
    parts, maps = zip(*(mesh.create_submesh(domain, 3, each)[:2] for each in cells), strict=True)
    W = ufl.MixedFunctionSpace(*(fem.functionspace(part, ("Lagrange", 1)) for part in parts))
    (hot, cool), (p, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    dx = ufl.dx(domain, subdomain_data=cell_tags, degree=3)
    ds = ufl.ds(domain, subdomain_data=facet_tags)
    dS = contact_measure(domain, facet_tags.find(CONTACT), cells[0])

    _, y, z = ufl.SpatialCoordinate(domain)
    speed = 2 * SPEED * (1 - (y**2 + z**2) / RADIUS**2)
    h = ufl.CellDiameter(domain)
    tau = 1 / ufl.sqrt((2 * speed / h) ** 2 + (12 * CONDUCTIVITY[WATER] / CAPACITY / h**2) ** 2)
    a = CAPACITY * speed * cool.dx(0) * (q + tau * speed * q.dx(0)) * dx(WATER)
    for tag, u, v in (CHIP, hot, p), (PLATE, cool, q), (WATER, cool, q):
        a += CONDUCTIVITY[tag] * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx(tag)
    a += (hot("+") - cool("-")) * (p("+") - q("-")) / RESISTANCE * dS
    a += CAPACITY * speed * cool * q * ds(INLET)  # the water brings the heat that it has at COLD
    L = POWER / (SIDE**2 * THICKNESS) * p * dx(CHIP) + CAPACITY * speed * COLD * q * ds(INLET)

    problem = wems.MultiscaleProblem(ufl.extract_blocks(a), ufl.extract_blocks(L), entity_maps=maps)
    hot, cool = problem.solve()
    demo.say(problem.report)

    forms = [(hot("+") - cool("-")) / SIDE**2 * dS, CAPACITY * speed * (cool - COLD) * ds(OUTLET)]
    compiled = fem.form(forms, entity_maps=maps)
    jump, carried = (domain.comm.allreduce(fem.assemble_scalar(each)) for each in compiled)
    wall = problem.flux(facet_tags.find(WALL), cell_tags.find(PLATE))[1]
    demo.say(f"the mean jump is {jump:.2f} K; theory: {POWER * RESISTANCE / SIDE**2:.2f} K")
    demo.say(f"of the chip's {POWER:.0f} W, {wall:.2f} W cross the wall of the bore")
    demo.say(f"the water carries {carried:.2f} W away")

    # In kelvins the error in L2 looks small whatever the mesh, so go by H1 and by the outputs.
    error = problem.mesh_error()
    peak, better = (
        domain.comm.allreduce(each.x.array.max(initial=0.0), MPI.MAX)
        for each in (hot, error.better[0])
    )
    demo.say(f"the mesh's error is {error}")
    demo.say(f"the chip peaks at {peak:.1f} K, and with quadratic elements at {better:.1f} K")

    temperature = fem.Function(fem.functionspace(domain, ("DG", 1)))
    for u, link in zip((hot, cool), maps, strict=True):
        own = np.arange(len(u.function_space.dofmap.list), dtype=np.int32)
        temperature.interpolate(u, own, link.sub_topology_to_topology(own, False))
    demo.write({"temperature in K": temperature}, args.picture, args.paraview)
    return Results(jump, wall, carried, error)


if __name__ == "__main__":
    main()
