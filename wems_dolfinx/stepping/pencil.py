"""The fine matrices M and A of `M du/dt + A u = f`, kept in step with the user's forms.

Vectors in this folder are flat arrays over the dofs that a rank owns.
"""

from __future__ import annotations

import functools
import math

import numpy as np
import ufl
from dolfinx import fem, la
from scipy.sparse import csr_array

from ..fine.compiler import Compiler
from ..fine.joint import JointAssembler
from ..fine.physics import Physics
from ..fine.system import FineSystem
from ..fine.watch import Watch
from ..geometry.coarse_grid import CoarseGrid
from ..kernels.arrays import Reals
from ..parallel.sparse_rows import Rows
from ..support.report import Report
from ..support.timing import stage

_LEAST_CAPACITY = 1e-6  # of the largest; where there is none, the norm must still see the field


class Pencil:
    """M and A with one pattern, and the norm that M defines. All methods are collective.

    Attributes:
        version: Grows whenever a matrix has changed.
        free: 1 at the free dofs, 0 at the Dirichlet dofs.
        scales: The norm of u is the Euclidean one of `scales * u`. It is that of M, lumped.
        distortion: By how much a relative error in L2 can exceed the one in that norm.
        forms: The compiled forms of M and A.
        values: The entries of the owned rows of M and of A.
        balance: The sums of the free rows of M and of A, which make up the mass balance.
    """

    def __init__(
        self,
        m: ufl.Form,
        a: ufl.Form,
        fine: FineSystem,
        grid: CoarseGrid,
        compiler: Compiler,
        report: Report,
    ) -> None:
        self.fine, self.comm, self.report, self._grid = fine, fine.comm, report, grid
        self._ufl_forms, self._compiler = (m, a), compiler
        self.free, self.version = (~fine.dirichlet.flags).astype(np.float64), 0
        with stage(report, "compilation"):
            self.forms = [compiler.form(m), compiler.form(a)]
            self._physics = Physics(a, fine, compiler)
        with stage(report, "assembly"):
            self._volumes = _dof_volumes(fine, compiler)
            self._matrices = fine.empty_matrices(self.forms)
        self._watches = [Watch([form]) for form in self.forms]
        self._unassembled, self._assemblies = [True, True], 0
        first = self._matrices[0]
        self._ghosted = la.vector(first.index_map(1))
        count = first.indptr[fine.owned_count]
        if self.comm.any(count >= 2**31):
            raise MemoryError("A rank would hold over 2^31 matrix entries. Use more ranks.")
        self._starts = first.indptr[: fine.owned_count + 1].astype(np.int32)
        self._columns = first.indices[:count]
        self.values = [each.data[:count] for each in self._matrices]
        self._products = [self.matrix(values) for values in self.values]
        self.balance = np.empty((2, fine.owned_count))
        self.assemble([True, True], check=True)

    def changes(self, functions: bool) -> list[bool]:
        """Return whether, on this rank, a constant of M and of A has changed, or a function."""
        pairs = zip(self._unassembled, self._watches, strict=True)
        return [unassembled or watch.changed(functions) for unassembled, watch in pairs]

    def assemble(self, changed: list[bool], check: bool) -> None:
        """Assemble the flagged ones of M and A, and if asked check the coefficients."""
        # The time may stand in a form that seldom changes, as in a pump that is switched on.
        before = None if any(self._unassembled) else [each.copy() for each in self.values]
        self._unassembled, self._assemblies = list(changed), self._assemblies + 1
        if check:
            with stage(self.report, "checks"):
                extremes = self._physics.check(self._grid)
                self.report.coarse_peclet, self.report.fine_peclet = extremes[:2]
        with stage(self.report, "assembly"):
            # Compiling the joint form pays only if the changes go on.
            jointly = all(changed) and self._assemblies > 3 and self._joint.usable
            if jointly:
                self._joint.assemble(*self._matrices)
            for j in np.flatnonzero(changed):
                if not jointly:
                    self.fine.assemble(self._matrices[j], self.forms[j])
                self.balance[j] = self._column_sums(self._products[j], self.free)
                self._watches[j].remember()
            if changed[0]:
                self._lump()
        differs = before is None or not all(map(np.array_equal, before, self.values))
        self._unassembled, self.version = [False, False], self.version + self.comm.any(differs)

    @functools.cached_property
    def _joint(self) -> JointAssembler:
        with stage(self.report, "compilation"):
            return JointAssembler(self.fine, self._ufl_forms, self._matrices[0], self._compiler)

    def _lump(self) -> None:
        magnitudes = self.matrix(np.abs(self.values[0]))
        capacities = self._column_sums(magnitudes, np.ones(len(self.free))) / self._volumes
        if (largest := self.comm.max(capacities.max(initial=0.0))) == 0:
            raise ValueError("The form `m` is zero. For a steady problem use `MultiscaleProblem`.")
        if self.comm.sum(self.values[0].sum()) < 0:
            raise ValueError("The form `m` is negative. Check its sign, and that of the capacity.")
        capacities = np.maximum(capacities, _LEAST_CAPACITY * largest)
        self.distortion = math.sqrt(largest / -self.comm.max(-capacities.min(initial=largest)))
        self.scales = np.sqrt(capacities * self._volumes)

    def matrix(self, values: Reals) -> csr_array:
        """Return the owned rows with these values, for `product`. Their memory is shared."""
        shape = self.fine.owned_count, len(self._ghosted.array)
        matrix = csr_array(shape)
        matrix.indptr, matrix.indices, matrix.data = self._starts, self._columns, values
        return matrix

    def rows(self, values: Reals) -> Rows:
        """Return the owned rows with these values, and global columns."""
        return self.fine.rows(self._matrices[0])._replace(values=values)

    def with_ghosts(self, u: Reals) -> Reals:
        """Return a vector at all columns of the owned rows. The next call overwrites it."""
        self._ghosted.array[: len(u)] = u
        self._ghosted.scatter_forward()
        return self._ghosted.array

    def product(self, matrix: csr_array, u: Reals) -> Reals:
        """Return the product of one of our matrices with a vector."""
        return matrix @ self.with_ghosts(u)

    def mass_times(self, u: Reals) -> Reals:
        """Return `M u`."""
        return self.product(self._products[0], u)

    def _column_sums(self, matrix: csr_array, weights: Reals) -> Reals:
        self._ghosted.array[:] = weights @ matrix
        self._ghosted.scatter_reverse(la.InsertMode.add)
        return self._ghosted.array[: len(weights)].copy()

    def norm(self, u: Reals) -> float:
        """Return the norm of a vector."""
        scaled = self.scales * u
        return math.sqrt(self.comm.sum(scaled @ scaled))


def _dof_volumes(fine: FineSystem, compiler: Compiler) -> Reals:
    """Return the volume of each owned dof: an equal share of each of its cells."""
    space = fine.space
    if space.ufl_element().degree == 1:
        return fine.vector(compiler.form(ufl.TestFunction(space) * ufl.dx))[:, 0]
    cells = fem.functionspace(space.mesh, ("DG", 0))
    volumes = fem.assemble_vector(compiler.form(ufl.TestFunction(cells) * ufl.dx)).array
    dofs, shares = space.dofmap.list, la.vector(space.dofmap.index_map)
    each = volumes[cells.dofmap.list[:, 0]] / dofs.shape[1]
    shares.array[:] = np.bincount(dofs.ravel(), np.repeat(each, dofs.shape[1]), fine.dof_count)
    shares.scatter_reverse(la.InsertMode.add)
    return shares.array[: fine.owned_count]
