"""The time schemes by DOLFINx and MUMPS alone, and what `tol` promises against them."""

import importlib

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx.multiscale.coarse_solver import DIRECT

import numpy as np
import ufl
from dolfinx import fem, geometry
from dolfinx.fem.petsc import assemble_matrix, assemble_vector, set_bc
from petsc4py import PETSc

FIELD_FLOOR = 1e-9  # of the field's norm
OUTPUT_FLOOR = 1e-11  # of what an output gives for values as large as the field's largest


class PlainScheme:
    """Assembles each form by itself, as it was written, in every step.

    It takes the arguments of `TransientProblem`, and leaves the constant `time` as it was.
    """

    def __init__(self, m, a, L, *, u0, dt, bcs=(), time=None, update=None, **options):
        V = a.arguments()[0].ufl_function_space()
        self.comm, self.bcs, self.dt, self.time, self.update = V.mesh.comm, bcs, dt, time, update
        self.bdf2, self.tol = options.get("scheme") == "bdf2", options.get("tol", 1e-3)
        self.is_centered, self.start = options.get("scheme") == "crank-nicolson", None
        self.forms = fem.form([m, a, L])
        self.outputs = [
            fem.form(each) if isinstance(each, ufl.Form) else each
            for each in options.get("outputs", ())
        ]
        self.mpc = options.get("mpc")
        self.tied = self.mpc and importlib.import_module("dolfinx_mpc")
        V = self.mpc.function_space if self.mpc else V
        self.u, self.work = fem.Function(V), fem.Function(V)
        if isinstance(u0, fem.Function):
            self.u.x.array[: len(u0.x.array)] = u0.x.array
            self.u.x.scatter_forward()
        elif isinstance(u0, ufl.core.operator.Operator):
            self.u.interpolate(fem.Expression(u0, V.element.interpolation_points))
        else:
            is_number = isinstance(u0, fem.Constant) or not callable(u0)
            self.u.interpolate((lambda x: np.full(x.shape[1], float(u0))) if is_number else u0)
        self.tie()
        self.earlier, self.last_dt = self.u.x.array.copy(), None
        self.t = 0.0 if time is None else float(time.value)
        self.squares = fem.form([each**2 * ufl.dx for each in ufl.split(self.work)])
        totals = [self.total(fem.form(each * ufl.dx)) for each in ufl.split(self.u)]
        means = np.divide(totals, self.total(fem.form(1 * ufl.dx(V.mesh))))
        self.mean = np.resize(means, len(self.earlier))  # several species are on a blocked space
        self.size = self.variation = self.peak = 0.0
        self.values, self.weights = [], 0.0
        self.rounding = 1.0  # a factor for both floors
        self.record()

    def tie(self):
        if self.mpc:
            self.mpc.homogenize(self.u)
            self.mpc.backsubstitution(self.u)

    def total(self, form):
        return self.comm.allreduce(fem.assemble_scalar(form))

    def largest(self, values):
        return self.comm.allreduce(np.abs(values).max(initial=0.0), MPI.MAX)

    def norm(self, values):
        """Return that of each species."""
        unit = self.largest(values) or 1.0
        self.work.x.array[:] = values / unit
        return unit * np.sqrt(list(map(self.total, self.squares)))

    def output(self, output):
        """Return its value, and the sum of the magnitudes of its weights."""
        if isinstance(output, fem.Form):
            row = self.vector(output)
            return row.dot(self.u.x.petsc_vec), row.norm(PETSc.NormType.NORM_1)
        domain, point = self.u.function_space.mesh, np.pad(output, (0, 3 - len(output)))[None]
        near = geometry.compute_collisions_points(
            geometry.bb_tree(domain, domain.topology.dim), point
        )
        cells = geometry.compute_colliding_cells(domain, near, point).links(0)[:1]
        found = self.u.eval(point, cells).ravel().tolist() if len(cells) else []
        return self.comm.allreduce(found)[0], 1.0

    def vector(self, form):
        vector = self.tied.assemble_vector(form, self.mpc) if self.mpc else assemble_vector(form)
        vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return vector

    def record(self):
        u = self.u.x.array
        self.size = np.maximum(self.size, self.norm(u))
        self.peak = max(self.peak, self.largest(u))
        self.variation = np.maximum(self.variation, self.norm(u - self.mean))
        values, weights = np.reshape([self.output(each) for each in self.outputs], (-1, 2)).T
        self.values.append(values)
        self.weights = np.maximum(self.weights, weights)

    def advance(self, steps):
        before = None if self.time is None else float(self.time.value)
        for _ in range(steps):
            if self.is_centered and self.start is None:
                self.start = self.assembled()
            self.t += self.dt
            self.step()
            self.record()
        if self.time is not None:
            self.time.value = before
        PETSc.garbage_cleanup(self.comm)

    def assembled(self):
        if self.time is not None:
            self.time.value = self.t
        if self.update is not None:
            self.update(self.t)
        M, A = (
            self.tied.assemble_matrix(form, self.mpc) if self.mpc else assemble_matrix(form)
            for form in self.forms[:2]
        )
        M.assemble(), A.assemble()
        return M, A, self.vector(self.forms[2])

    def step(self):
        M, A, load = self.assembled()
        u, dt = self.u.x.array, self.dt
        r = dt / self.last_dt if self.bdf2 and self.last_dt else 0.0
        if self.is_centered:
            start, self.start = self.start, (M.copy(), A.copy(), load.copy())
            for now, then, share in zip((M, A, load), start, (0.5, 0.25, 0.5), strict=True):
                now.axpy(1.0, then)
                now.scale(share)
            self.work.x.array[:] = -u
            A.multAdd(self.work.x.petsc_vec, load, load)
        A.axpy((1 + 2 * r) / (1 + r) / dt, M, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        self.work.x.array[:] = ((1 + r) * u - r**2 / (1 + r) * self.earlier) / dt
        M.multAdd(self.work.x.petsc_vec, load, load)
        scales = A.getDiagonal()
        scales.reciprocal()
        A.diagonalScale(scales)
        load *= scales
        first, stop = A.getOwnershipRange()
        walls = first + np.concatenate([[], *(bc.dof_indices()[0] for bc in self.bcs)])
        A.zeroRows(walls[walls < stop].astype(PETSc.IntType))
        set_bc(load, self.bcs)
        solver = PETSc.KSP().create(self.comm)
        solver.setOperators(A)
        solver.setType(DIRECT["ksp_type"])
        solver.getPC().setType(DIRECT["pc_type"])
        solver.getPC().setFactorSolverType(DIRECT["pc_factor_mat_solver_type"])
        solver.setErrorIfNotConverged(True)
        self.earlier, self.last_dt = u.copy(), dt
        solver.solve(load, self.u.x.petsc_vec)
        self.u.x.scatter_forward()
        self.tie()
        solver.destroy()

    def assert_matches(self, problem, outputs=None):
        """Check the problem's field, and the outputs of its last steps."""
        assert abs(problem.t - self.t) <= 1e-12 * abs(self.t)
        error = self.norm(problem.solution().x.array - self.u.x.array)
        scale = np.minimum(self.size, self.variation)
        floor = FIELD_FLOOR if len(error) == 1 else OUTPUT_FLOOR
        allowed = np.maximum(self.tol * scale, floor * self.rounding * self.size.max())
        assert (error <= allowed).all(), (error, scale, self.t)
        if outputs is None or not outputs.size:
            return
        values = np.array(self.values)
        ranges = np.minimum(np.ptp(values, axis=0), np.abs(values).max(axis=0))
        allowed = np.maximum(
            self.tol * ranges, OUTPUT_FLOOR * self.rounding * self.peak * self.weights
        )
        errors = np.abs(outputs - values[-len(outputs) :]).max(axis=0)
        assert (errors <= allowed).all(), (errors, ranges, allowed, self.t)


def follow(m, a, L, calls, **options):
    """Advance both runs by each of these counts, and compare them. Return both."""
    problem, plain = wems.TransientProblem(m, a, L, **options), PlainScheme(m, a, L, **options)
    for steps in calls:
        outputs = problem.advance(steps)
        plain.advance(steps)
        plain.assert_matches(problem, outputs)
    return problem, plain
