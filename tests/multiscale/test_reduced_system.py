"""`reduced_model` gives the basis and the Galerkin system that the solver works with."""

import wems_dolfinx as wems

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from petsc4py import PETSc

from helpers import COMM, both_engines, both_variants, gap, space, standard

pytestmark = pytest.mark.filterwarnings("ignore:The solution .* far off")


def dense(matrix):
    starts, columns, values = matrix.getValuesCSR()
    rows = np.zeros((len(starts) - 1, matrix.getSize()[1]))
    rows[np.repeat(np.arange(len(rows)), np.diff(starts)), columns] = values
    return np.vstack(COMM.allgather(rows))


def whole(vector):
    return np.concatenate(COMM.allgather(vector.array))


def solution_of(model):
    weights = model.basis.createVecRight()
    found = np.linalg.lstsq(dense(model.matrix), whole(model.load), 1e-13)[0]
    weights.array[:] = found[slice(*weights.getOwnershipRange())]
    u = model.bubble.copy()
    model.basis.multAdd(weights, u.x.petsc_vec, u.x.petsc_vec)
    u.x.scatter_forward()
    return u


@both_engines
@pytest.mark.parametrize("orthonormal", [True, False])
@pytest.mark.parametrize(("cell", "n"), [("triangle", 24), ("hexahedron", 8), ("interval", 12)])
def test_the_bubble_and_the_basis_give_the_solution_of_the_paper(cell, n, orthonormal, engine):
    a, L, bcs = standard(cell, n)
    local = wems.convection_diffusion(
        space(a), diffusion=0.1, velocity=(1.0,) * space(a).mesh.geometry.dim, source=2.0
    )
    options = {"coarse": 2, "level": 0, "variant": "paper", "engine": engine, "local_forms": local}
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, **options)
    assert gap(solution_of(problem.reduced_model(orthonormal)), problem.solve()) < 1e-8


@both_engines
@both_variants
def test_the_system_is_the_galerkin_projection_of_that_of_dolfinx(variant, engine):
    a, L, bcs = standard("triangle", 13, 2)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=3, variant=variant, engine=engine)
    problem.adapt(1e-3)
    model = problem.reduced_model()
    assert model.basis.getSize() == (problem.report.fine_dimension, problem.report.coarse_dimension)
    A = assemble_matrix(fem.form(a))
    A.assemble()
    residual = assemble_vector(fem.form(L - ufl.action(a, model.bubble)))
    residual.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    basis = dense(model.basis)
    assert dense(model.matrix) == pytest.approx(basis.T @ dense(A) @ basis, abs=1e-10)
    assert whole(model.load) == pytest.approx(basis.T @ whole(residual), abs=1e-10)
    dofs = bcs[0].dof_indices()[0]
    assert solution_of(model).x.array[dofs] == pytest.approx(problem.u.x.array[dofs], abs=1e-14)


@both_variants
def test_a_column_lives_around_its_node(variant):
    a, L, bcs = standard(n=24)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=(4, 3), level=0, variant=variant)
    model = problem.reduced_model()
    assert len(model.nodes) == model.basis.getLocalSize()[1]
    V = space(a)
    points = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :2]
    points, nodes = (np.vstack(COMM.allgather(each)) for each in (points, model.nodes))
    rows, columns = np.nonzero(dense(model.basis))
    assert (np.abs(points[rows] - nodes[columns]) < np.array([1 / 4, 1 / 3]) - 1e-9).all()
    assert len(np.unique(nodes, axis=0)) == (
        20 if variant == "paper" else 16
    )  # corners have no skeleton


def test_the_model_is_a_copy_for_the_present_data():
    V = space(standard()[0])
    k = fem.Constant(V.mesh, 0.1)
    a, L = wems.convection_diffusion(V, diffusion=k, velocity=(1, 0), source=1.0, reaction=1.0)
    problem = wems.MultiscaleProblem(a, L, coarse=3, variant="paper")
    problem.reduced_model().matrix.zeroEntries()
    k.value = 0.3
    assert gap(solution_of(problem.reduced_model()), problem.solve()) < 1e-8


@pytest.mark.parametrize("options", [{}, {"coarse": 3, "tol": 1e-3}], ids=str)
def test_a_space_that_is_not_fixed_is_refused(options):
    a, L, bcs = standard()
    with pytest.raises(ValueError, match="Pass `coarse` and no `tol`"):
        wems.MultiscaleProblem(a, L, bcs=bcs, **options).reduced_model()
