"""Steady problems whose errors can hide: from the residual, or beneath an offset."""

import warnings

import wems_dolfinx as wems

import numpy as np
import pytest
import ufl
from dolfinx import fem

from helpers import WAYS, both_variants, every_way, first_engines, gap, space
from plate import Plate, largest

pytestmark = [pytest.mark.usefixtures("both_solvers"), pytest.mark.long]

CENTER = 0.5, 0.5
WALLS = {"Dirichlet": 0.0, "Robin": 1.0, "penalty": 1e12}
# The operator's factor, the source and the Dirichlet values.
SIZES = [
    (1.0, 1e-170, 0.0),
    (1.0, 1e-300, 0.0),
    (1.0, 1e200, 0.0),
    (1.0, 0.0, 1e-170),
    (1.0, 0.0, 1e-300),
    (1.0, 0.0, 1e200),
    (1e-170, 1.0, 0.0),
    (1e-300, 1e-300, 1.0),
    (1e200, 1.0, 0.0),
    (1e200, 1e200, 1.0),
]


def lined(value, n=96, radius=10, center=CENTER, source=1e-5):
    """Return a plate with a closed liner of one cell's width, and the liner's cells."""
    plate = Plate(n)
    liner = plate.ring(center, radius, radius + 1)
    plate.k[:] = 1 + 1e-3 * np.sin(40 * plate.x[0] * plate.x[1])  # no two coarse cells are alike
    plate.k[liner] = value
    plate.f[:] = source
    plate.g[:] = plate.points[0]
    return plate, liner


def flowing(n=48):
    plate = Plate(n)
    plate.k[:] = 0.02 * (1 + plate.x[1])
    plate.speed.value = 1.0
    plate.f[:] = 1.0
    return plate


def cooled(walls, offset):
    """Return a weak heat sink in ground at the temperature `offset`."""
    plate = flowing()
    plate.f[:] = -np.exp(-((plate.x[0] - 0.3) ** 2 + (plate.x[1] - 0.5) ** 2) / 0.004)
    plate.g[:] = offset
    plate.penalty[:] = WALLS[walls]
    if walls != "Dirichlet":
        plate.bcs.clear()
    return plate


def solve_and_listen(problem):
    """Return the solution in a fixed space, and whether it is said to be far off."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "The solution .* far off")
        return problem.solve(), bool(caught)


@every_way
@pytest.mark.parametrize("everywhere", [1.0, 1.001])
def test_a_liner_that_closes_between_two_solves_is_noticed(way, everywhere):
    plate, liner = lined(1e-2)
    problem = plate.problem(**way)
    problem.solve()
    plate.k[:] *= everywhere  # with this, keeping the old method looks like the cheaper way
    plate.k[liner] = 1e-8
    u = problem.solve()
    plate.assert_as_exact_as_lu(u)
    assert max(problem.estimate_error()) < 1e-6


@every_way
@pytest.mark.parametrize(
    ("value", "radius", "center", "source"),
    [(1e-8, 2, CENTER, 1e-5), (1e-8, 1, (0.62, 0.5), 1e-5), (1e-10, 10, (0.58, 0.5), 1e-8)],
)
def test_a_sealed_pocket_is_not_missed(way, value, radius, center, source):
    plate, _ = lined(value, 96, radius, center, source)
    plate.assert_as_exact_as_lu(plate.problem(tol=0.1, **way).solve())


@pytest.mark.parametrize("engine", ["condensed", "submesh", "incomplete"])
@pytest.mark.parametrize("inner", [0, 5], ids=["patch", "ring"])
def test_a_local_change_by_1e8_and_back_is_rebuilt_right(engine, inner):
    plate = Plate()
    plate.f[:] = 1e-3
    plate.g[:] = plate.points[0]
    problem = plate.problem(engine=engine, coarse=4, tol=1e-3)
    for value in (1.0, 1e8, 1.0, 1e-8, 1e8, 1.0):
        plate.k[plate.ring((0.4, 0.45), inner, 6)] = value
        plate.assert_as_exact_as_lu(problem.solve())


def test_a_lined_pocket_beneath_an_offset_is_solved_on_a_grid_that_cuts_it():
    plate, _ = lined(1e8, radius=3, center=(0.5, 0.41))
    plate.g[:] += 283
    plate.assert_as_exact_as_lu(plate.problem(coarse=3, tol=1e-2).solve())


@pytest.mark.filterwarnings("ignore:The forms are not stabilized")
def test_a_space_of_all_functions_has_a_coarse_solver():
    """Next to no diffusion is left, so the basis grows until its functions repeat."""
    plate = Plate(14, "hexahedron")
    plate.speed.value = 10.0
    plate.g[:] = plate.points[0]
    problem = plate.problem(coarse=3, tol=1e-4)
    for center, radius, value in (((0.5, 0.5, 0.5), 4, 1e-6), ((0.25, 0.2, 0.5), 11, 1e-8)):
        plate.k[plate.ring(center, 0, radius)] = value
        plate.assert_as_exact_as_lu(problem.solve())


@every_way
@pytest.mark.parametrize("size", [1e8, 1e15])
@pytest.mark.parametrize("value", [0.0, 1.0])
@pytest.mark.parametrize("term", ["penalty", "reaction"])
def test_stiff_rows_do_not_drown_a_source(way, size, value, term):
    plate = flowing()
    plate.g[:] = value * (1 + plate.points[1])
    if term == "penalty":
        plate.penalty[:] = size * (plate.x[0] < 0.4)
        plate.bcs.clear()
    else:
        plate.c[:] = size * (plate.x[0] > 0.6)
        plate.f[:] += value * plate.c
    plate.assert_as_exact_as_lu(plate.problem(**way).solve())


@pytest.mark.parametrize(("factor", "source", "value"), SIZES)
def test_data_of_any_size_are_solved_alike(factor, source, value):
    plate = flowing()
    plate.k[:] *= factor
    plate.speed.value = factor
    plate.f[:] = source
    plate.g[:] = value * (1 + plate.points[1])
    for options in (*WAYS.values(), {"engine": "submesh", "coarse": 2}):
        plate.assert_as_exact_as_lu(plate.problem(tol=1e-6, **options).solve())
    fixed = plate.problem(coarse=4, level=0)
    true = wems.relative_errors(fixed.solve(), plate.reference())
    assert fixed.estimate_error() == pytest.approx(true, rel=0.3)
    assert max(plate.errors(fixed.solve(rtol=1e-10))) < 1e-7
    assert max(plate.errors(fixed.adapt(1e-5))) < 1e-5


@pytest.mark.parametrize("factor", [1e-300, 1e-170, 1e200])
def test_an_error_of_rounding_beyond_tol_is_told_in_any_unit(factor):
    plate, _ = lined(1e8, n=48)
    plate.k[:] *= factor
    plate.f[:] = 0.0
    with pytest.raises(RuntimeError, match=r"rounding errors alone .* by \d\.\de-(0[6-9]|10)"):
        plate.problem(tol=1e-11).solve()


@pytest.mark.parametrize("options", [{"tol": 1e-6}, {"coarse": 4}, {"engine": "incomplete"}])
def test_loads_of_very_different_sizes_share_a_batch(options):
    plate = flowing()
    V = space(plate.a)
    sizes = [1.0, 1e-300, 1e200, 1e-170]
    loads = [fem.Constant(V.mesh, size) * ufl.TestFunction(V) * ufl.dx for size in sizes]
    solutions = plate.problem(**options).solve_many(loads)
    assert max(plate.errors(solutions[0])) < (1e-2 if "coarse" in options else 1e-10)
    for size, u in zip(sizes, solutions, strict=True):
        u.x.array[:] /= size
        assert gap(u, solutions[0]) < 1e-9


@pytest.mark.parametrize(("coarse", "rtol"), [(None, None), (4, None), (4, 1e-8)])
@first_engines
def test_a_solution_beyond_the_doubles_is_an_error(coarse, rtol, engine):
    plate = Plate(24)
    plate.k[:] = 1e-200
    plate.f[:] = 1e200
    with pytest.raises(ValueError, match="sizes of the data"):
        plate.problem(coarse=coarse, engine=engine).solve(rtol)


def resonant(mode, distance):
    """Return a plate whose reaction is near an eigenvalue, with a source that hardly excites it."""
    plate = Plate()
    cosines = np.cos(np.pi * np.array(mode) / plate.n)
    plate.c[:] = -(1 + distance) * 6 * plate.n**2 * np.sum((1 - cosines) / (2 + cosines))
    plate.f[:] = 1 + 1e-4 * np.exp(-50 * ((plate.x[0] - 0.3) ** 2 + (plate.x[1] - 0.2) ** 2))
    return plate


@every_way
@pytest.mark.parametrize("mode", [(2, 0), (2, 2), (7, 3)])
@pytest.mark.parametrize("distance", [0.1, 1e-6])
def test_a_negative_reaction_is_solved_or_reported(way, mode, distance):
    plate = resonant(mode, distance)
    assert max(plate.errors(plate.problem(**way).solve())) < 1e-10 / distance
    u, warned = solve_and_listen(plate.problem(coarse=8, level=1, **way))
    assert warned or max(plate.errors(u)) < 0.15


@every_way
@pytest.mark.parametrize("walls", WALLS)
@pytest.mark.parametrize("offset", [0.0, 283.0, 1e5])
def test_an_offset_costs_only_its_own_digits(way, walls, offset):
    plate = cooled(walls, offset)
    plate.assert_as_exact_as_lu(plate.problem(**way).solve())
    adapted = plate.problem(coarse=4, level=0, **way).adapt(1e-2)
    assert max(plate.errors(adapted)) < 1e-2


@both_variants
def test_an_offset_does_not_excuse_a_wrong_level(variant):
    """The walls hardly hold the level, and an error in it has no gradient."""
    plate = cooled("Robin", 283.0)
    plate.penalty[:] = 1e-3
    u = plate.problem(coarse=4, level=0, variant=variant).adapt(0.03)
    assert max(plate.errors(u)) < 0.03


@pytest.mark.parametrize("walls", ["Robin", "penalty"])
def test_an_offset_does_not_silence_the_warning(walls):
    errors = []
    for offset in (0.0, 283.0):
        plate = cooled(walls, offset)
        with pytest.warns(RuntimeWarning, match="far off"):
            u = plate.problem(coarse=4, level=0, variant="paper").solve()
        errors.append(plate.errors(u))
    assert errors[1] == pytest.approx(errors[0], rel=0.01)


@pytest.mark.parametrize("walls", WALLS)
def test_a_fixed_space_is_as_accurate_in_kelvin(walls):
    plates = cooled(walls, 0.0), cooled(walls, 283.0)
    celsius, kelvin = (each.errors(each.problem(coarse=4, level=0).solve()) for each in plates)
    assert kelvin == pytest.approx(celsius, rel=0.1)


@pytest.mark.parametrize("walls", WALLS)
def test_a_constant_solution_is_found_in_every_way(walls):
    plate = cooled(walls, 283.0)
    plate.f[:] = 0.0
    fixed = plate.problem(coarse=4)
    cheap = plate.problem(engine="incomplete")
    for solve in (plate.problem().solve, cheap.solve, fixed.solve, lambda: fixed.adapt(1e-3)):
        assert largest(solve().x.array - 283) < 1e-8


def test_relative_errors_still_count_an_offset():
    reference = cooled("Dirichlet", 100.0).reference()
    u = reference.copy()
    u.x.array[:] += 1.0
    assert wems.relative_errors(u, reference).l2 == pytest.approx(0.01, rel=1e-3)
