"""Our errors against the paper's printed ones, and against an independent implementation's.

`data/independent.csv` comes from a separate prototype: paper variant, Galerkin forms.
`docs/data/tables.csv` is the full output of `demos/paper_tables.py`.
"""

import csv
from decimal import Decimal

import wems_dolfinx as wems
from wems_dolfinx import baselines
from wems_dolfinx.baselines import fine_solution
from wems_dolfinx.paper import EXAMPLES, ErrorTable, printed, unit_box

import numpy as np
import pytest
import ufl

import paper_tables
from helpers import COMM, ROOT, box, dirichlet, field, gap

PUBLISHED = ErrorTable(ROOT / "docs/data/tables.csv").errors
INDEPENDENT = {
    (row["example"], int(row["coarse"]), "wems", row["level"]): (
        row["l2_percent"],
        row["h1_percent"],
    )
    for row in csv.DictReader((ROOT / "tests/data/independent.csv").read_text().splitlines())
}


def near(ours, theirs, tolerance):
    """Compare with a printed number, allowing for half a unit in its last place."""
    rounding = 0.5 * 10.0 ** Decimal(theirs).as_tuple().exponent
    return abs(float(ours) - float(theirs)) <= tolerance * float(theirs) + rounding


def computed(run, example, *key):
    """Return the errors of a table's cell in percent, which must be those that we publish."""
    errors = 100 * np.array(wems.relative_errors(run.solve(*key)[0], run.reference))
    assert errors == pytest.approx(list(map(float, PUBLISHED[example, *key])), rel=1e-3)
    return errors


def assert_agrees_with_the_paper(example, fresh):
    """Check an example's table: the `fresh` cells as just computed, and the rest as published."""
    cells = {key: values for key, values in printed().items() if key[0] == example}
    assert sum(key[2] == "wems" for key in cells) == 12
    for key, (l2, h1) in cells.items():
        ours, tolerance = fresh.pop(key[1:], PUBLISHED[key]), 0.05 if key[2] == "wems" else 0.06
        assert near(ours[1], h1, tolerance), key
        assert key[2] == "supg" or near(ours[0], l2, tolerance), key
        if key[2] == "wems":
            assert float(PUBLISHED[*key[:2], "wems-default", key[3]][1]) <= float(ours[1]) / 2, key
    assert not fresh


@pytest.mark.serial
@pytest.mark.slow
def test_example_1_has_the_printed_errors():
    run = paper_tables.Run("1a", 1024)
    keys = (16, "wems", "0"), (16, "wems", "1"), (16, "fem", ""), (16, "supg", "")
    errors = {key: computed(run, "1a", *key) for key in keys}
    assert errors[16, "wems", "1"] == pytest.approx((0.066, 1.85), rel=5e-3)
    assert errors[16, "wems", "0"] == pytest.approx((0.26, 4.48), rel=1e-2)
    assert computed(run, "1a", 16, "wems-default", "0")[1] < errors[16, "wems", "0"][1] / 2
    assert_agrees_with_the_paper("1a", errors)


@pytest.mark.serial
@pytest.mark.slow
def test_example_1_at_its_highest_peclet_number_has_them_and_is_far_better_by_default():
    run = paper_tables.Run("1b", 1024)
    assert wems.relative_errors(run.solve(32, "wems-default", "1")[0], run.reference).h1 < 5e-4
    assert_agrees_with_the_paper("1b", {(32, "wems", "0"): computed(run, "1b", 32, "wems", "0")})


@pytest.mark.serial
def test_example_3_has_the_printed_errors():
    run = paper_tables.Run("3", 512)  # half the paper's resolution moves this cell by under 2 %
    errors = 100 * np.array(wems.relative_errors(run.solve(16, "wems", "0")[0], run.reference))
    assert_agrees_with_the_paper("3", {(16, "wems", "0"): errors})


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:The forms are not stabilized", "ignore:The solution .* far off")
def test_our_errors_are_the_independent_ones():
    errors = computed(paper_tables.Run("5a", 64), "5a", 8, "wems", "0")
    assert errors == pytest.approx((0.87453, 7.4566), rel=1e-3)
    assert len(INDEPENDENT) == 62
    for key, values in INDEPENDENT.items():
        ours = errors if key == ("5a", 8, "wems", "0") else PUBLISHED[key]
        assert all(near(*pair, 0.03) for pair in zip(ours, values, strict=True)), key


def test_the_peclet_numbers_are_the_printed_ones():
    ours = [EXAMPLES[name].peclet(8) for name in ("1a", "1b", "2", "3", "4b", "5a", "5d")]
    assert ours == pytest.approx([50, 200, 26.25, 50, 32, 61.49, 491.9], rel=2e-3)


def test_coarse_fem_is_dolfinx_on_the_coarse_mesh():
    solutions = []
    for n in (24, 4):
        V = box("quadrilateral", n)
        data = {"diffusion": 0.1, "velocity": (1.0, 0.5), "source": 2.0, "reaction": 1.0}
        bcs = [dirichlet(V, lambda x: x[0] * x[1])]
        u = fine_solution(*wems.convection_diffusion(V, **data, stabilization=None), bcs)
        solutions.append(baselines.coarse_fem(V, **data, bcs=bcs, coarse=4) if n == 24 else u)
    points = (u.function_space.tabulate_dof_coordinates().round(9).tolist() for u in solutions)
    fine, coarse = (
        dict(COMM.allreduce(list(zip(map(tuple, x), u.x.array, strict=True))))
        for x, u in zip(points, solutions, strict=True)
    )
    assert [fine[point] for point in coarse] == pytest.approx(list(coarse.values()), abs=1e-10)


@pytest.mark.parametrize("baseline", [baselines.coarse_supg, baselines.stab_msfem])
def test_the_stabilized_baselines_keep_a_linear_solution_on_any_grid(baseline):
    V = box("triangle", 21)
    exact = field(V, lambda x: 1 + x[0] - 2 * x[1])
    data = {"diffusion": 0.01, "velocity": (1.0, 2.0), "source": -3.0}
    assert gap(baseline(V, **data, bcs=[dirichlet(V, exact)], coarse=(3, 7)), exact) < 1e-10


@pytest.mark.long
@pytest.mark.slow
def test_stab_msfem_has_the_papers_errors():
    V, bcs = unit_box(2, 512)
    reference = fine_solution(*EXAMPLES["4b"].forms(V), bcs)
    u = baselines.stab_msfem(V, **EXAMPLES["4b"].coefficients(V), bcs=bcs, coarse=16)
    assert wems.relative_errors(u, reference) == pytest.approx((0.22, 0.87), rel=0.03)
    x = ufl.SpatialCoordinate(V.mesh)
    layer = ufl.max_value(x[0], x[1]) > 1 - np.log(64) / 64
    assert wems.relative_errors(u, reference, layer).h1 == pytest.approx(0.87, rel=0.03)
