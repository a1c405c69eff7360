"""Algorithm 1 of the paper in plain DOLFINx, as a start for those who want to change the method.

It solves Example 1 with 8 eddies along an axis, and compares with `variant="paper"`. It is written
to be read, and is slow: all ranks work on one neighborhood at a time, and nothing is reused.
"""

import itertools
from collections.abc import Iterator, Sequence

import wems_dolfinx as wems
from wems_dolfinx import demo, paper

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

DIFFUSION = 0.01
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def velocity(domain: mesh.Mesh) -> ufl.core.expr.Expr:
    """Return the flow."""
    s, t = 8 * ufl.pi * ufl.SpatialCoordinate(domain)
    return 2 * ufl.as_vector([ufl.sin(s) * ufl.cos(t), -ufl.cos(s) * ufl.sin(t)])


def forms(V: fem.FunctionSpace, source: fem.Constant, supg: bool) -> tuple[ufl.Form, ufl.Form]:
    """Return the Galerkin forms, or those of SUPG. The Laplacian of a bilinear function is 0."""
    u, v, b, dx = ufl.TrialFunction(V), ufl.TestFunction(V), velocity(V.mesh), ufl.dx(degree=3)
    speed, h = ufl.sqrt(ufl.dot(b, b)), ufl.MinCellEdgeLength(V.mesh)
    peclet = speed * h / (2 * DIFFUSION)
    tau = h / (2 * speed) * (1 / ufl.tanh(peclet) - 1 / peclet)
    w = v + tau * ufl.dot(b, ufl.grad(v)) if supg else v
    a = DIFFUSION * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(b, ufl.grad(u)) * w
    return a * dx, source * w * dx


def hat(x: np.ndarray, center: np.ndarray, width: np.ndarray | float) -> np.ndarray:
    """Return at the points x (n, 2) the bilinear hat that is 1 at `center`."""
    return np.maximum(1 - abs(x - center) / width, 0).prod(axis=1)


def edge_hats(x: np.ndarray, low: np.ndarray, high: np.ndarray, level: int) -> Iterator[np.ndarray]:
    """Yield the traces on a box: a hat for each corner, then for the midpoints of each level."""
    for parts in 2 ** np.arange(level + 1):
        width = (high - low) / parts
        for i, j in itertools.product(range(parts + 1), repeat=2):
            if {i, j} & {0, parts} and (parts == 1 or i % 2 or j % 2):
                yield hat(x, low + width * (i, j), width)


def local_solutions(V: fem.FunctionSpace, node: np.ndarray, H: float, level: int) -> np.ndarray:
    """Return as rows on V's dofs a neighborhood's bubble, and its solution for each trace."""
    cells = mesh.locate_entities(V.mesh, 2, lambda x: abs(x[:2].T - node).max(axis=1) < H + 1e-9)
    patch, cell_map, *_ = mesh.create_submesh(V.mesh, 2, cells)
    W = fem.functionspace(patch, V.ufl_element())
    patch.topology.create_connectivity(1, 2)
    interface = fem.locate_dofs_topological(W, 1, mesh.exterior_facet_indices(patch.topology))
    trace, source = fem.Function(W), fem.Constant(patch, 1.0)
    local = petsc.LinearProblem(
        *forms(W, source, supg=True),
        bcs=[fem.dirichletbc(trace, interface)],
        petsc_options_prefix="local_",
        petsc_options=LU,
    )
    solutions = [local.solve().x.array.copy()]  # the bubble: the true source, and a zero trace
    source.value, box = 0.0, np.clip([node - H, node + H], 0, 1)
    for trace.x.array[:] in edge_hats(W.tabulate_dof_coordinates()[:, :2], box[0], box[1], level):
        solutions.append(local.solve().x.array.copy())

    # A cell of the submesh lists its dofs in the same order as its parent does.
    parents = cell_map.sub_topology_to_topology(
        np.arange(len(W.dofmap.list), dtype=np.int32), False
    )
    values = np.zeros((len(solutions), len(V.tabulate_dof_coordinates())))
    values[:, V.dofmap.list[parents]] = np.array(solutions)[:, W.dofmap.list]
    return values


def solve(V: fem.FunctionSpace, bc: fem.DirichletBC, coarse: int, level: int) -> fem.Function:
    """Return the multiscale solution: the glued bubbles, plus a Galerkin solution in the basis."""
    u, H, width = fem.Function(V), 1 / coarse, 2 ** (level + 2)
    first, end = V.dofmap.index_map.local_range
    points = V.tabulate_dof_coordinates()[: end - first, :2]
    nodes = H * np.array(list(np.ndindex(coarse + 1, coarse + 1)))
    sizes = (end - first, None), (None, len(nodes) * width)
    basis = PETSc.Mat().createAIJ(sizes, nnz=4 * width, comm=V.mesh.comm)

    # The coarse hats add up to one. They glue the local solutions into global functions.
    for i, node in enumerate(nodes):
        chi = hat(points, node, H)
        rows = np.setdiff1d(np.flatnonzero(chi > 1e-9), bc.dof_indices()[0]).astype(PETSc.IntType)
        glued = chi[rows] * local_solutions(V, node, H, level)[:, rows]
        u.x.array[rows] += glued[0]
        basis.setValues(first + rows, range(i * width, (i + 1) * width), glued[1:].T.copy())
    basis.assemble()
    u.x.scatter_forward()

    # The coarse system: (Phi^T A Phi) c = Phi^T (F - A bubble).
    a, L = forms(V, fem.Constant(V.mesh, 1.0), supg=False)
    A = petsc.assemble_matrix(fem.form(a))
    A.assemble()
    residual = petsc.assemble_vector(fem.form(L - ufl.action(a, u)))
    residual.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    load, weights = basis.createVecRight(), basis.createVecRight()
    basis.multTranspose(residual, load)
    solver = PETSc.KSP().create(V.mesh.comm)
    solver.setOperators(A.ptap(basis))
    solver.setType("preonly")
    solver.setErrorIfNotConverged(True)
    solver.getPC().setType("lu")
    solver.getPC().setFactorSolverType("mumps")
    solver.getPC().getFactorMatrix().setMumpsIcntl(24, 1)  # the basis may be linearly dependent
    solver.solve(load, weights)
    basis.multAdd(weights, u.x.petsc_vec, u.x.petsc_vec)
    u.x.scatter_forward()
    return u


def main(argv: Sequence[str] | None = None) -> wems.Errors:
    """Solve, and return the relative difference from the library's solution."""
    flags = demo.Flags(__doc__, fine=96)
    flags.add_count("--coarse", 6, "cut each side into N coarse cells; N must divide --fine")
    flags.add_count("--level", 1, "put 2^N + 1 hats on each side of a neighborhood", least=0)
    args = flags.parse_args(argv)
    if args.fine % (args.coarse << args.level) or args.fine < args.coarse << (args.level + 1):
        flags.error("--fine must be a multiple of --coarse times 2^level, and at least twice that.")
    V, bcs = paper.unit_box(2, args.fine)  # bilinear elements, and zero on the boundary
    u = solve(V, bcs[0], args.coarse, args.level)

    data = {"diffusion": DIFFUSION, "velocity": velocity(V.mesh), "source": 1.0}
    problem = wems.MultiscaleProblem(
        *wems.convection_diffusion(V, **data, stabilization=None),
        bcs=bcs,
        coarse=args.coarse,
        level=args.level,
        variant="paper",
        local_forms=wems.convection_diffusion(V, **data, stabilization="supg"),
    )
    difference = wems.relative_errors(u, problem.solve())
    demo.say(f'difference from variant="paper": {difference}')
    demo.write({"this demo": u, "the library": problem.u}, args.picture, args.paraview)
    return difference


if __name__ == "__main__":
    main()
