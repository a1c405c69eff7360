"""Time stepping, against exact solutions and against stepping the fine system."""

import wems_dolfinx as wems

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from helpers import COMM, both_engines, box, field, gap, swirl, wall
from support.reference import DIRECT, fine_solution


def forms(V, source=1.0, **changes):
    transport = {"diffusion": 0.01, "velocity": swirl(V)} | changes
    return wems.mass_form(V, **transport), *wems.convection_diffusion(V, **transport, source=source)


def fine_euler(m, a, L, bcs, u0, dt, steps, update):
    u, step = u0.copy(), fem.Constant(u0.function_space.mesh, dt)
    left, right = m + step * a, ufl.action(m, u) + step * L
    problem = LinearProblem(
        left, right, bcs=bcs, petsc_options_prefix="step_", petsc_options=DIRECT
    )
    for j in range(1, steps + 1):
        update(j * dt)
        u.x.array[:] = problem.solve().x.array
    return u


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("bdf2", 2)])
def test_the_schemes_have_their_orders(scheme, order):
    """The exact solution is linear in space, so that all of the error is that of the steps."""
    V = box("quadrilateral", 16)
    x, t, g = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 0.0), fem.Function(V)
    b, shape = ufl.as_vector([1.0, 0.5]), 1 + x[0] + 2 * x[1]
    m, a, L = forms(V, -3 * ufl.sin(3 * t) * shape + 2 * ufl.cos(3 * t), velocity=b)

    def exact(t):
        g.interpolate(lambda x: np.cos(3 * t) * (1 + x[0] + 2 * x[1]))

    errors = []
    for steps in (40, 80):
        t.value = 0.0
        options = {"dt": 1 / steps, "scheme": scheme, "coarse": 4, "level": 2, "time": t}
        problem = wems.TransientProblem(
            m, a, L, bcs=[wall(V, g)], u0=shape, update=exact, **options
        )
        problem.advance(steps)
        assert problem.t == pytest.approx(1.0)
        errors.append(wems.relative_errors(problem.solution(), g).l2)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


@both_engines
@pytest.mark.parametrize("change", ["factor", "wall", "moving source", "wave", "diffusion"])
def test_every_change_of_the_data_is_followed(engine, change):
    V = box("quadrilateral", 32)
    x = ufl.SpatialCoordinate(V.mesh)
    factor, place, diffusion = (fem.Constant(V.mesh, value) for value in (1.0, 0.3, 0.01))
    g, u0 = (
        field(V, lambda x: 0 * x[0]),
        field(V, lambda x: 0.3 * np.sin(np.pi * x[:2]).prod(axis=0)),
    )
    source = factor * 5 * ufl.exp(-60 * ((x[0] - place) ** 2 + (x[1] - 0.5) ** 2))
    m, a, L = forms(V, source, diffusion=diffusion)

    def update(t):
        factor.value = np.cos(9 * t) if change == "factor" else 1.0
        place.value = 0.3 + t * (change == "moving source")
        diffusion.value = 0.01 + 0.05 * (change == "diffusion" and t > 0.21)
        if change in ("wall", "wave"):
            g.interpolate(lambda x: t * np.sin(5 * x[1] + 9 * t * (change == "wave")))

    bcs = [wall(V, g)]
    options = {"dt": 0.04, "coarse": 4, "level": 2, "engine": engine, "update": update}
    problem = wems.TransientProblem(m, a, L, bcs=bcs, u0=u0, **options)
    problem.advance(10)
    u = problem.solution()
    assert wems.relative_errors(u, fine_euler(m, a, L, bcs, u0, 0.04, 10, update)).l2 < 0.01


def test_separable_data_and_outputs_need_no_fine_work(monkeypatch):
    V = box("triangle", 24)
    x, v = ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)
    t, g = fem.Constant(V.mesh, 0.0), field(V, lambda x: x[1])
    m, a, L = forms(
        V, ufl.sin(t) * x[0] + field(V, lambda x: x[1]) * ufl.conditional(t > 1, 2, t) / (1 + t)
    )
    shape, outputs = g.x.array.copy(), [v * ufl.dx, x[0] * v * ufl.ds, (0.5, 0.25), (0.31, 1.0)]

    def update(t):
        g.x.array[:] = np.cos(t) * shape

    options = {"dt": 0.1, "coarse": 4, "time": t, "update": update, "outputs": outputs}
    problem = wems.TransientProblem(m, a, L, bcs=[wall(V, g)], u0=lambda x: x[1], **options)
    problem.advance()
    with monkeypatch.context() as patch:
        for name in (
            "geometry.overlap.Overlap.from_owners",
            "multiscale.basis.Basis.extend",
            "fine.system.FineSystem.vector",
        ):
            patch.delattr(f"wems_dolfinx.{name}")
        values = problem.advance(20)
    assert values.shape == (20, 4)

    u = problem.solution()
    integrals = [
        COMM.allreduce(fem.assemble_scalar(fem.form(ufl.action(o, u)))) for o in outputs[:2]
    ]
    at_dof = np.isclose(V.tabulate_dof_coordinates()[:, :2], (0.5, 0.25)).all(axis=1)
    point = max(COMM.allgather(u.x.array[at_dof].max(initial=-np.inf)))
    assert values[-1] == pytest.approx([*integrals, point, np.cos(2.1)], abs=1e-10)


def test_a_function_changed_between_calls_is_seen():
    V = box("quadrilateral", 32)
    source, bcs = fem.Function(V), [wall(V)]
    m, a, L = forms(V, source, diffusion=0.05)
    problem = wems.TransientProblem(m, a, L, bcs=bcs, u0=0.0, dt=1e6, coarse=4, level=2)
    problem.advance()
    assert not problem.solution().x.array.any()
    source.interpolate(lambda x: np.sin(20 * x[0] * x[1]))
    problem.advance(2)
    assert gap(problem.solution(), fine_solution(a, L, bcs)) < 0.01


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_10000_steps_stay_bounded_with_a_dependent_basis(scheme):
    V = box("quadrilateral", 24)
    m, a, L = forms(V, velocity=(1.0, 0.0))
    bcs = [wall(V, where=lambda x: np.isclose(x[0], 0))]
    options = {"dt": 1e-3, "scheme": scheme, "coarse": 4, "outputs": [(0.8, 0.4)]}
    problem = wems.TransientProblem(m, a, L, bcs=bcs, u0=0.0, **options)
    assert np.abs(problem.advance(10_000)).max() < 1
    assert gap(problem.solution(), fine_solution(a, L, bcs)) < 1e-3


def test_a_closed_box_conserves_mass():
    V = box("hexahedron", 8)
    m, a, L = forms(V, 0.0, velocity=(0, 0, 0))
    options = {"dt": 0.5, "coarse": 2, "level": 0, "outputs": [ufl.TestFunction(V) * ufl.dx]}
    problem = wems.TransientProblem(m, a, L, u0=lambda x: x[0], **options)
    assert problem.advance(20) == pytest.approx(np.full((20, 1), 0.5), abs=1e-7)


def test_a_rough_initial_state_is_reported():
    V = box("quadrilateral", 32)
    options = {"bcs": [wall(V)], "dt": 0.01, "coarse": 4}
    smooth = wems.TransientProblem(
        *forms(V), u0=lambda x: np.sin(np.pi * x[:2]).prod(axis=0), **options
    )
    assert 0 < smooth.initial_error < 0.01
    rough = field(V, lambda x: np.sin(60 * x[0]) * np.sin(50 * x[1] ** 2))
    with pytest.warns(RuntimeWarning, match="initial state poorly"):
        problem = wems.TransientProblem(*forms(V), u0=rough, **options)
    assert problem.initial_error > 0.2
    assert gap(problem.solution(), rough) < 1e-13


def test_a_failed_step_keeps_the_state():
    V = box("quadrilateral", 16)
    source = field(V, lambda x: 1 + x[0])
    options = {"bcs": [wall(V)], "u0": 0.0, "dt": 0.1, "coarse": 2, "scheme": "bdf2"}
    problem, undisturbed = (wems.TransientProblem(*forms(V, source), **options) for _ in range(2))
    undisturbed.advance(4)
    problem.advance(2)
    source.x.array[:] = np.inf
    with pytest.raises(ValueError, match="infinite"):
        problem.advance()
    source.interpolate(lambda x: 1 + x[0])
    problem.advance(2)
    assert problem.t == pytest.approx(0.4)
    assert gap(problem.solution(), undisturbed.solution()) < 1e-7


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"dt": 0.0}, ValueError, "`dt`"),
        ({"scheme": "rk4"}, ValueError, "bdf2"),
        ({"u0": "hot"}, TypeError, "`u0`"),
        ({"u0": np.nan}, ValueError, "initial state"),
        ({"time": 0.0}, TypeError, "Constant"),
        ({"outputs": [(2.0, 0.5)]}, ValueError, "outside the mesh"),
        ({"outputs": [(0.5,)]}, ValueError, "2 axes"),
    ],
)
def test_bad_arguments_are_named(change, error, words):
    V = box("quadrilateral", 8)
    with pytest.raises(error, match=words):
        wems.TransientProblem(*forms(V), **{"u0": 0.0, "dt": 0.1, "coarse": 2} | change)
