"""Time-dependent problems for the tests and the benchmarks, and their steps on the fine mesh."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx.baselines import fine_solution
from wems_dolfinx.multiscale.coarse_solver import DIRECT
from wems_dolfinx.paper import EXAMPLES, unit_box

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector, set_bc
from petsc4py import PETSc

from support import gallery


@dataclass
class Run:
    """The arguments of a `TransientProblem`, and what a fine loop is told so that it can be fast.

    Attributes:
        varying: What must be assembled in each step: nothing, "L", or "all".
        jit_options: Those for its forms.
        factor: The only thing in `L` that changes, if `L` is a multiple of it.
    """

    m: ufl.Form
    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]
    dt: float
    steps: int
    scheme: Any = "bdf2"
    u0: Callable[[Any], Any] = field(default=lambda x: 0 * x[0])
    time: fem.Constant | None = None
    update: Callable[[float], Any] | None = None
    varying: str = ""
    jit_options: dict[str, Any] | None = None
    factor: fem.Constant | None = None

    @property
    def space(self) -> fem.FunctionSpace:
        """The function space."""
        return self.a.arguments()[0].ufl_function_space()

    def problem(self, **options: Any) -> wems.TransientProblem:
        """Return our solver, at the time 0."""
        if self.time is not None:
            self.time.value = 0.0
        names = "bcs", "dt", "scheme", "u0", "time", "update"
        options = {name: getattr(self, name) for name in names} | options
        return wems.TransientProblem(self.m, self.a, self.L, **options)


def fine_steps(
    run: Run, options: dict[str, Any] = DIRECT, lengths: list[float] | None = None
) -> Iterator[fem.Function]:
    """Yield one function with the field after each step, by DOLFINx and PETSc alone.

    Args:
        run: The problem.
        options: For PETSc's solver, which starts from the line through the last two fields.
        lengths: The length of each step, if not `run.dt`.
    """
    V = run.space
    u, past, rate = fem.Function(V), fem.Function(V), fem.Constant(V.mesh, 0.0)
    u.interpolate(run.u0)
    earlier, t, before = u.x.array.copy(), 0.0, None
    compiled, fixed = partial(fem.form, jit_options=run.jit_options), run.varying != "all"
    left = compiled(rate * run.m + run.a)
    right = compiled(run.L if fixed else run.L + ufl.action(run.m, past))
    walls = np.concatenate([[], *(d[:n] for d, n in (bc.dof_indices() for bc in run.bcs))])
    matrix, source, load = None, None, u.x.petsc_vec.duplicate()
    if fixed:
        (mass := assemble_matrix(compiled(run.m))).assemble()
    solver = new_ksp(V.mesh.comm, options)

    for dt in lengths or [run.dt] * run.steps:
        t += dt
        if run.time is not None:
            run.time.value = t
        if run.update is not None:
            run.update(t)
        r = dt / before if before and run.scheme == "bdf2" else 0.0
        past.x.array[:] = ((1 + r) * u.x.array - r**2 / (1 + r) * earlier) / dt
        if (new := (1 + 2 * r) / (1 + r) / dt) != rate.value or not fixed:
            rate.value = new
            if matrix is None:
                matrix = assemble_matrix(left)
                matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            else:
                matrix.zeroEntries()
                assemble_matrix(matrix, left)
            matrix.assemble()
            scale = matrix.getDiagonal().sum() / matrix.getSize()[0]
            matrix.zeroRowsLocal(walls.astype(PETSc.IntType), scale)
            solver.setOperators(matrix)
        if source is None or run.varying:
            source = assemble_vector(right)
            source.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
            assembled_at = 1.0 if run.factor is None else float(run.factor.value)
        if fixed:
            mass.mult(past.x.petsc_vec, load)
            load.axpy(1.0 if run.factor is None else run.factor.value / assembled_at, source)
        else:
            source.copy(load)
        set_bc(load, run.bcs, alpha=scale)
        change, earlier, before = u.x.array - earlier, u.x.array.copy(), dt
        u.x.array[:] += change
        solver.solve(load, u.x.petsc_vec)
        u.x.scatter_forward()
        yield u


def new_ksp(comm: Any, options: dict[str, Any]) -> PETSc.KSP:
    """Return a solver with these options, which starts from the vector that it is given."""
    solver, database = PETSc.KSP().create(comm), PETSc.Options("loop_")
    for name in database.getAll():
        database.delValue(name)
    for name, value in ({"ksp_error_if_not_converged": True} | options).items():
        database[name] = value
    solver.setOptionsPrefix("loop_")
    solver.setFromOptions()
    solver.setInitialGuessNonzero(solver.getType() != "preonly")
    return solver


def _forms(
    V: fem.FunctionSpace, source: Any = 0.0, reaction: Any = 0, **data: Any
) -> tuple[ufl.Form, ufl.Form, ufl.Form]:
    transport = {name: data[name] for name in ("diffusion", "velocity")}
    a, L = wems.convection_diffusion(V, **transport, source=source, reaction=reaction)
    return wems.mass_form(V, **data), a, L


def _rectangle(low: tuple, high: tuple, cells: tuple) -> fem.FunctionSpace:
    return fem.functionspace(mesh.create_rectangle(MPI.COMM_WORLD, [low, high], cells), ("P", 1))


def _walls(V: fem.FunctionSpace) -> list[fem.DirichletBC]:
    facets = mesh.locate_entities_boundary(V.mesh, 1, lambda x: np.full(x.shape[1], True))
    return [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, facets), V)]


def _inflow(V: fem.FunctionSpace, value: Callable[[float], float]) -> dict[str, Any]:
    """Return the conditions and the update for a value at x = 0 that changes in time."""
    level, inlet = fem.Constant(V.mesh, 0.0), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)

    def update(t: float) -> None:
        level.value = value(t)

    return {"bcs": [fem.dirichletbc(level, inlet, V)], "update": update}


def _hill(x: Any, center: tuple = (0.25, 0.5), sigma: float = 0.06) -> Any:
    return np.exp(-((x[: len(center)].T - center) ** 2).sum(axis=1) / (2 * sigma**2))


def slug(cells: int = 256) -> Run:
    """Return a slug that enters a channel until t = 0.05."""
    V = _rectangle((0, 0), (1, 0.25), (cells, cells // 4))
    forms = _forms(V, diffusion=1e-3, velocity=(1.0, 0.0))
    return Run(*forms, dt=0.002, steps=300, **_inflow(V, lambda t: float(t < 0.05 + 1e-9)))


def front(cells: int = 256) -> Run:
    """Return a sharp front that enters a channel."""
    V = _rectangle((0, 0), (1, 0.25), (cells, cells // 4))
    forms = _forms(V, diffusion=2e-4, velocity=(1.0, 0.0))
    return Run(*forms, dt=0.002, steps=250, **_inflow(V, lambda t: 1.0))


def hill(cells: int = 128) -> Run:
    """Return a narrow hill that a rotation carries round once."""
    V = _rectangle((0, 0), (1, 1), (cells, cells))
    x, y = ufl.SpatialCoordinate(V.mesh)
    forms = _forms(V, diffusion=1e-5, velocity=(0.5 - y, x - 0.5))
    return Run(*forms, _walls(V), np.pi / 150, 300, u0=_hill)


def density(cells: int = 128, across: float = 0.05) -> Run:
    """Return a probability density that gathers on a limit cycle, in a closed box."""
    V = _rectangle((-5, -5), (5, 5), (cells, cells))
    x, y = ufl.SpatialCoordinate(V.mesh)
    half = (x**2 + y**2) / 2
    b = ufl.as_vector([x - 2 * y - half * (x - y), 2 * x + y - half * (x + y)])
    m, a, L = _forms(V, reaction=ufl.div(b), diffusion=np.diag([1.0, across]), velocity=b)
    a -= ufl.dot(b, ufl.FacetNormal(V.mesh)) * ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.ds
    return Run(m, a, L, [], 0.05, 200, "euler", lambda x: _hill(x, (0, 0), 1) / (2 * np.pi))


def aquifer(cells: int) -> tuple[fem.FunctionSpace, dict[str, Any]]:
    """Return the flow and the dispersion in a rock whose channels conduct 1000 times better."""
    pressure = gallery.darcy(1e3, cells)
    V = pressure.a.arguments()[0].ufl_function_space()
    flux = -pressure.diffusion * ufl.grad(fine_solution(*pressure[:3]))
    b = fem.Function(fem.functionspace(V.mesh, ("DG", 0, (2,))))
    b.interpolate(fem.Expression(flux, b.function_space.element.interpolation_points))
    # With a porosity of 0.25, one pore volume passes in the time 1.
    b.x.array[:] *= 0.25 / V.mesh.comm.allreduce(fem.assemble_scalar(fem.form(b[0] * ufl.dx)))
    return V, {"diffusion": 1e-5 + 2e-3 * ufl.sqrt(ufl.dot(b, b)), "velocity": b}


def tracer(cells: int = 446) -> Run:
    """Return a slug in the Darcy flow of the `aquifer`."""
    V, transport = aquifer(cells)
    forms = _forms(V, **transport, capacity=0.25)
    return Run(*forms, dt=1 / 300, steps=300, **_inflow(V, lambda t: float(t < 0.1 + 1e-9)))


def pulse(cells: int = 1024) -> Run:
    """Return a short pulse that a drift carries through the eddies of Example 1 (2, 24)."""
    V = unit_box(2, cells)[0]
    b = EXAMPLES["1a"].velocity(ufl.SpatialCoordinate(V.mesh)) + ufl.as_vector([1.0, 0.0])
    inflow = _inflow(V, lambda t: float(np.sin(np.pi * min(t / 0.05, 1)) ** 2))
    return Run(*_forms(V, diffusion=2e-3, velocity=b), dt=1e-3, steps=1000, **inflow)


def pulsed_source(cells: int = 768) -> Run:
    """Return a source that is switched on and off five times, in random eddies."""
    V, bcs = unit_box(2, cells)
    (x, y), rate = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 0.0)
    source = rate * ufl.exp(-((x - 0.3) ** 2 + (y - 0.55) ** 2) / 0.04**2)
    forms = _forms(V, source, diffusion=1e-3, velocity=gallery.random_eddies(V.mesh, 0))

    def update(t: float) -> None:
        rate.value = np.sin(5 * np.pi * t) ** 2

    return Run(*forms, bcs, 1e-3, 1000, update=update, factor=rate)


def from_rest(cells: int = 1024) -> Run:
    """Return Example 1 (2, 24) on its way to the steady state."""
    V, bcs = unit_box(2, cells)
    m = ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
    return Run(m, *EXAMPLES["1a"].forms(V), bcs, 0.01, 1000, "euler")


def pulse_3d(cells: int = 64) -> Run:
    """Return a short pulse that enters the flow of Example 5 (1, 4 pi) through one face."""
    V = unit_box(3, cells)[0]
    m = ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
    nothing = fem.Constant(V.mesh, 0.0) * ufl.TestFunction(V) * ufl.dx
    inflow = _inflow(V, lambda t: float(np.sin(np.pi * min(t / 0.05, 1)) ** 2))
    return Run(m, EXAMPLES["5a"].forms(V)[0], nothing, dt=1e-3, steps=1000, **inflow)


def reversing(cells: int = 512) -> Run:
    """Return a hill that a vortex winds up, and unwinds once it has turned round."""
    V = _rectangle((0, 0), (1, 1), (cells, cells))
    (x, y), t = ufl.pi * ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 0.0)
    vortex = ufl.as_vector([ufl.sin(x) ** 2 * ufl.sin(2 * y), -(ufl.sin(y) ** 2) * ufl.sin(2 * x)])
    forms = _forms(V, diffusion=1e-4, velocity=ufl.cos(ufl.pi * t) * vortex)
    return Run(*forms, _walls(V), 1 / 200, 200, u0=_hill, time=t, varying="all")


def moving_source(cells: int = 512) -> Run:
    """Return a spot that goes round in a uniform flow."""
    V = _rectangle((0, 0), (1, 1), (cells, cells))
    (x, y), t = ufl.SpatialCoordinate(V.mesh) - ufl.as_vector([0.5, 0.5]), fem.Constant(V.mesh, 0.0)
    square = (x - ufl.cos(2 * ufl.pi * t) / 4) ** 2 + (y - ufl.sin(2 * ufl.pi * t) / 4) ** 2
    forms = _forms(V, ufl.exp(-square / 0.05**2), diffusion=1e-3, velocity=(0.5, 0.2))
    return Run(*forms, _walls(V), 1 / 200, 200, time=t, varying="L")
