"""`limit`, against SciPy's solution of the same minimization and DOLFINx's integrals."""

import wems_dolfinx as wems

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, minimize

from helpers import COMM, box, field
from spaces import total

SPACES = [("triangle", "P", 1), ("quadrilateral", "DG", 1), ("tetrahedron", "DG", 0)]


def wavy(x):
    return 0.4 + np.sin(9 * x[0] + 4 * x[1]) * (0.3 + x[0])


def extremes(u):
    values = u.x.array
    return min(COMM.allgather(values.min(initial=np.inf))), max(
        COMM.allgather(values.max(initial=-np.inf))
    )


@settings(max_examples=25)
@given(
    st.sampled_from(SPACES),
    st.none() | st.floats(-0.5, 0.2),
    st.none() | st.floats(0.6, 1.5),
    st.sampled_from([1e-12, 1.0, 1e200]),
)
def test_the_bounds_hold_exactly_and_the_mass_to_rounding(space, lower, upper, unit):
    V = fem.functionspace(box(space[0], 6).mesh, space[1:])
    u = field(V, lambda x: unit * wavy(x))
    capacity = field(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 1 + (x[1] > 0.5))
    lower, upper = (None if each is None else unit * each for each in (lower, upper))
    mass = total(capacity * u * ufl.dx)
    moved = wems.limit(u, lower, upper, capacity)
    low, high = extremes(u)
    assert lower is None or low == lower
    assert upper is None or high <= upper
    assert total(capacity * u * ufl.dx) == pytest.approx(mass, rel=1e-13, abs=0)
    assert (moved > 0) == (lower is not None or high == upper)
    limited = u.x.array.copy()
    assert wems.limit(u, lower, upper, capacity) == 0
    assert np.array_equal(u.x.array, limited)


@pytest.mark.serial
def test_the_result_is_the_nearest_and_the_distance_is_returned():
    V = box("triangle", 4)
    u, capacity = field(V, wavy), 1 + ufl.SpatialCoordinate(V.mesh)[0]
    old = u.x.array.copy()
    weights = fem.assemble_vector(fem.form(capacity * ufl.TestFunction(V) * ufl.dx)).array
    best = minimize(
        lambda new: (weights @ (new - old) ** 2, 2 * weights * (new - old)),
        old.clip(0, 0.8),
        jac=True,
        bounds=[(0, 0.8)] * len(old),
        constraints=LinearConstraint(weights, weights @ old, weights @ old),
        tol=1e-15,
    )
    moved = wems.limit(u, 0, 0.8, capacity)
    assert u.x.array == pytest.approx(best.x, abs=1e-5)
    assert moved == pytest.approx((best.fun / (weights @ old**2)) ** 0.5)


@pytest.mark.parametrize("way", ["blocked", "mixed"])
def test_one_species_is_limited_and_the_other_stays(way):
    domain = box("triangle", 6).mesh
    first, second = (basix.ufl.element("P", "triangle", degree) for degree in (2, 1))
    mixed = basix.ufl.mixed_element([first, second])
    u = fem.Function(fem.functionspace(domain, mixed if way == "mixed" else ("P", 1, (2,))))
    for j in range(2):
        u.sub(j).interpolate(wavy)
    u.x.scatter_forward()
    other, mass = u.sub(0).collapse().x.array.copy(), total(u[1] * ufl.dx)
    assert wems.limit(u.sub(1), lower=0) > 0
    assert extremes(u.sub(1).collapse())[0] == 0
    assert total(u[1] * ufl.dx) == pytest.approx(mass, rel=1e-13)
    assert np.array_equal(u.sub(0).collapse().x.array, other)
    with pytest.raises(ValueError, match=r"u\.sub\(j\)"):
        wems.limit(u, lower=0)


def test_a_loop_sees_a_changed_capacity_and_a_moved_mesh():
    V = box("triangle", 6)
    u, capacity = fem.Function(V), field(V, lambda x: 1 + x[0])
    x = V.mesh.geometry.x
    for values in capacity.x.array, x, capacity.x.array, np.empty(0):
        u.interpolate(wavy)
        mass = total(capacity * u * ufl.dx)
        wems.limit(u, lower=0, capacity=capacity)
        assert total(capacity * u * ufl.dx) == pytest.approx(mass, rel=1e-13)
        values **= 1.5


def test_bounds_that_just_hold_the_mass_give_a_constant():
    u = field(box("interval", 1), lambda x: 2 * x[0])  # so most ranks are empty
    wems.limit(u, lower=1.0)
    assert extremes(u) == (1, 1)


def test_bad_input_gets_an_error_and_the_function_keeps_its_values():
    V = box("triangle", 4)
    u = field(V, lambda x: x[0])
    values = u.x.array.copy()
    x = ufl.SpatialCoordinate(V.mesh)
    for arguments, words in [
        ({"lower": 0.75}, r"That is 0\.5, .* at least 0\.75"),
        ({"upper": 0.25, "capacity": 2}, r"That is 1, .* at most 0\.5"),
        ({"lower": 1, "upper": 0}, "above `upper`"),
        ({"lower": np.nan}, "finite number"),
        ({"lower": 0.1, "capacity": x[0] - 0.5}, "nowhere negative"),
    ]:
        with pytest.raises(ValueError, match=words):
            wems.limit(u, **arguments)
    assert np.array_equal(u.x.array, values)
    u.x.array[: COMM.rank == 0] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        wems.limit(u, lower=0)
    with pytest.raises(TypeError, match=r"must be a fem\.Function"):
        wems.limit(values, lower=0)


@pytest.mark.parametrize(
    ("family", "degree", "variant"),
    [("P", 2, "gll_warped"), ("DG", 2, "gll_warped"), ("DG", 1, "gl_centroid"), ("CR", 1, "unset")],
)
def test_elements_that_can_leave_the_range_of_their_dofs_are_refused(family, degree, variant):
    element = basix.ufl.element(family, "triangle", degree, basix.LagrangeVariant[variant])
    with pytest.raises(ValueError, match="do not bound"):
        wems.limit(fem.Function(fem.functionspace(box("triangle", 4).mesh, element)), lower=0)
