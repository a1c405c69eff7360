"""Each demo's numbers on a small grid, and its pictures and files."""

import importlib
import re
import shutil

import numpy as np
import pytest
from PIL import Image

from helpers import COMM, ROOT, finish, launch, require_gmsh

pytestmark = pytest.mark.as_shipped
OURS = "--variant default --engine condensed"


def demo(name, flags):
    if name in ("hemker", "refinement", "stokes_transport", "conjugate_heat"):
        require_gmsh()
    return importlib.import_module(name).main(flags.split())


# The errors are against DOLFINx's fine solve. Their values are ours, and guard against change.
@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "flags", "errors"),
    [
        ("example1_cellular", "--fine 128 --coarse 8", (2.692e-3, 1.826e-2)),
        (
            "example2_eddies",
            "--fine 64 --coarse 8 --level 0 --variant default",
            (1.958e-6, 8.609e-6),
        ),
        ("example3_channels", f"--fine 128 --coarse 8 {OURS}", (6.716e-10, 3.263e-9)),
        ("example4_layers", f"--fine 128 --coarse 8 --period 0.125 {OURS}", (8.941e-9, 2.364e-8)),
        ("example5_3d", f"--fine 40 --coarse 4 {OURS}", (2.672e-7, 3.788e-6)),
    ],
)
@pytest.mark.filterwarnings("ignore:The forms are not stabilized")
def test_an_example_has_its_errors(name, flags, errors):
    # In 3-D, our variant's result holds a rough iteration, whose random sketch follows the ranks.
    assert demo(name, flags) == pytest.approx(errors, rel=2e-2 if name == "example5_3d" else 2e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "flags", "printed"),
    [
        (
            "example1_cellular",
            "--fine 64 --coarse 8 --level 0",
            "--fine 1024: L2 0.83 %, H1 4.44 %",
        ),
        ("example1_cellular", "--fine 64 --coarse 8 --beta 3", None),
        ("example2_eddies", "--fine 64 --coarse 8", "--fine 1024: L2 0.19 %, H1 2.07 %"),
        ("example3_channels", "--fine 64 --coarse 4", None),
        ("example4_layers", "--fine 64 --coarse 8 --level 0", "--fine 1024: L2 0.85 %, H1 5.33 %"),
        ("example5_3d", "--fine 12 --coarse 2", None),
    ],
)
@pytest.mark.filterwarnings("ignore:The forms are not stabilized")
def test_an_example_runs_algorithm_one_on_submeshes_and_then_the_default(
    name, flags, printed, capsys
):
    assert 1e-4 < demo(name, flags).h1 < 10
    paper, default = COMM.bcast(capsys.readouterr().out).split("== the default solver")
    assert re.search(r"engine +submesh\nvariant +paper\n", paper)
    assert printed in paper if printed else "the paper prints" not in paper
    assert float(re.search(r"H1 (\S+) %", default)[1]) < 1e-8


@pytest.mark.long
@pytest.mark.parametrize("eps", [0.1, 0.01])
def test_smith_hutton_has_the_published_outlet_values(eps):
    published = importlib.import_module("smith_hutton").PUBLISHED[eps]
    assert demo("smith_hutton", f"--eps {eps} --fine 240") == pytest.approx(published, abs=0.003)


@pytest.mark.long
def test_hemker_reaches_one_percent_with_a_tenth_of_the_unknowns():
    with pytest.warns(RuntimeWarning, match="far off"):
        result = demo("hemker", "--fine 120")
    assert result["before"] > 0.1
    assert result["estimate"] == pytest.approx(result["before"], rel=0.1)
    assert result["after"] < 0.01
    assert result["share"] < 0.1


@pytest.mark.long
def test_transport_in_a_stokes_flow():
    l2, h1 = demo("stokes_transport", "--fine 30 --coarse 4")
    assert l2 < 0.01
    assert h1 < 0.02


def test_the_mean_over_random_sources_solves_the_mean_problem():
    error, variance = demo("random_sources", "--fine 96 --coarse 8 --samples 70")
    assert error < 0.01
    assert 1e-3 < variance < 4e-3


@pytest.mark.long
def test_the_plume_conserves_mass_and_writes_its_files(folder):
    files = f"--curve {folder}/c.png --paraview {folder}/u.bp --animation {folder}/u.gif"
    time, outflow, mass, _ = demo(
        "plume", f"--fine 96 --coarse 8 --steps 10 {files * (COMM.size == 1)}"
    ).T
    released = 200 * np.pi * 0.05**2 * 0.1 * np.sqrt(np.pi)
    assert mass.max() == pytest.approx(released, rel=0.01)
    assert mass[-1] + np.trapezoid(outflow, time) == pytest.approx(released, rel=0.01)
    assert time[outflow.argmax()] == pytest.approx(0.3 + 0.8 / 0.5, abs=0.2)
    if COMM.size == 1:
        assert Image.open(folder / "u.gif").n_frames >= 19
        assert {path.name for path in folder.iterdir()} == {"c.png", "u.bp", "u.gif"}


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:The forms are not stabilized")
def test_the_level_study_shows_falling_errors(folder):
    rows = demo("paper_studies", f"--study level --fine 128 --coarse 4 --folder {folder}")["level"]
    h1 = np.reshape([row[5] for row in rows], (8, 5))
    assert (h1[:, 4] < h1[:, 0] / 3).all()
    assert len((folder / "level.csv").read_text().splitlines()) == 41


@pytest.mark.long
def test_a_demo_replaces_its_outputs_and_names_them(folder, capsys):
    pictures = []
    for fine in (16, 32):
        files = f"--picture {folder}/u.png --paraview {folder}/u.bp"
        demo("example2_eddies", f"--fine {fine} --coarse 4 --grid {files}")
        COMM.Barrier()
        pictures.append((folder / "u.png").read_bytes())
    assert pictures[0] != pictures[1]
    assert {path.name for path in folder.iterdir()} == {"u.png", "u.bp"}
    assert (folder / "u.bp" / "data.0").stat().st_size > 3 * 8 * 33**2
    said = COMM.bcast(capsys.readouterr().out)
    assert f"wrote {folder}/u.png\nwrote {folder}/u.bp\n" in said


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The forms are not stabilized", "ignore:The solution .* far off")
@pytest.mark.parametrize(
    "flags",
    [
        "--fine 36 --coarse 3",
        "--fine 40 --coarse 2 --level 2",
        "--fine 30 --coarse 5 --level 0",
    ],
)
def test_algorithm_1_in_plain_dolfinx_is_the_paper_variant(flags):
    assert max(demo("algorithm1", flags)) < 1e-8


@pytest.mark.long
def test_the_tracer_arrives_after_one_pore_volume():
    result = demo("aquifer", "--fine 40 --steps 40")
    assert result["arrived"] == pytest.approx(1, abs=0.002)
    assert result["travel time"] == pytest.approx(result["theory"], rel=0.02)


@pytest.mark.long
def test_the_salt_water_slumps_as_it_does_with_lu():
    result = demo("lock_exchange", "--fine 16 --steps 30")
    assert result["error"] < 1e-3
    assert result["salt"] == pytest.approx(1, abs=1e-4)
    assert result["height"] < 0.45


@pytest.mark.long
def test_the_effective_diffusivity_of_eddies_has_its_two_limits():
    pytest.importorskip("dolfinx_mpc")
    found = demo("effective_diffusivity", "--fine 64 --decades 3")
    assert found[1] == pytest.approx(1 + 1 / 8, abs=0.01)  # the first term for a slow flow
    assert found[1000] == pytest.approx(1.0655 * 1000**0.5, rel=0.03)


@pytest.mark.long
def test_the_reacting_plume_accounts_for_all_of_its_leak(folder):
    shares = demo("reacting_plume", f"--fine 16 --picture {folder}/c.png")
    assert sum(shares) == pytest.approx(1, abs=1e-4)
    assert 0 < shares[0] < shares[1] < shares[2]
    COMM.Barrier()
    assert Image.open(folder / "c.png").width > 500


@pytest.mark.long
def test_the_chip_has_the_jump_of_its_paste_and_the_water_takes_its_heat(folder):
    results = demo("conjugate_heat", f"--fine 50 --picture {folder}/t.png")
    assert results.jump == pytest.approx(10 * 2e-4 / 0.014**2, rel=1e-8)
    assert results.wall == pytest.approx(10, rel=1e-8)
    assert results.carried == pytest.approx(10, rel=0.05)
    assert "lower bound" in str(results.error)


@pytest.mark.long
def test_refining_by_the_shares_needs_fewer_unknowns_than_uniform_refinement(folder):
    curves = demo("refinement", f"--eps 0.03 --tol 0.03 --curve {folder}/c.png")
    (unknowns, error), (more, uniform) = (each[-1] for each in curves.values())
    assert unknowns < more
    assert error < 0.03 < uniform
    COMM.Barrier()
    assert Image.open(folder / "c.png").width > 500


@pytest.mark.long
def test_the_gradient_of_the_calibration_goes_through_the_transport_and_the_flow():
    aquifer = importlib.import_module("calibration").Aquifer(10, 20)
    parameters, direction = np.random.default_rng(0).normal(size=(2, aquifer.modes.shape[1]))

    def squares(step):
        return sum((each**2).sum() for each in aquifer.measure(parameters + step * direction)) / 2

    slope = aquifer.gradient(*aquifer.measure(parameters)) @ direction
    assert slope == pytest.approx((squares(0.01) - squares(-0.01)) / 0.02, rel=1e-2)


@pytest.mark.long
def test_the_calibration_comes_nearer_to_the_true_aquifer(folder):
    result = demo("calibration", f"--fine 12 --steps 20 --iterations 20 --picture {folder}/c.png")
    assert result["misfit"] < 0.05
    assert result["error"] < 0.85


@pytest.mark.serial
def test_a_demo_runs_outside_the_checkout(tmp_path):
    shutil.copy(ROOT / "demos/example3_channels.py", tmp_path)
    flags = "--fine", 64, "--coarse", 4
    code, output = finish(
        launch("example3_channels.py", *flags, cwd=tmp_path, env={"PYTHONPATH": ""})
    )
    assert code == 0
    assert "error against the fine solution" in output
    assert "the fine solver is MUMPS" in output
    assert "more ranks than cores" not in output


@pytest.mark.serial
def test_a_demo_says_when_its_ranks_share_a_core():
    script = """
import os, runpy
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
runpy.run_path("demos/example3_channels.py", run_name="__main__")
"""
    code, output = finish(launch("-c", script, "--fine", 32, "--coarse", 2, ranks=2, cwd=ROOT))
    assert code == 0, output
    assert output.count("more ranks than cores") == 1


@pytest.mark.parametrize(
    ("name", "flags", "words"),
    [
        ("example1_cellular", "--level -1", "-1 is not a whole number of 0 or more"),
        ("example1_cellular", "--fine 8", "16 coarse cells are more than the 8 fine ones"),
        ("example1_cellular", "--beta nan", "not a finite number"),
        ("example4_layers", "--period 0", "above 0"),
        ("example5_3d", "--coarse 2.5", "not a whole number"),
        ("smith_hutton", "--eps -1", "above 0"),
        ("plume", "--animation u.png", "does not end in .gif"),
        ("algorithm1", "--fine 50", "must be a multiple"),
        ("paper_tables", "--fine 32", "64 coarse cells"),
        ("paper_studies", "--study level3d --coarse 128", "64 fine ones"),
    ],
)
def test_a_wrong_flag_gives_one_usage_line(name, flags, words, capsys):
    with pytest.raises(SystemExit, match="2"):
        demo(name, flags)
    said = "".join(COMM.allgather(capsys.readouterr().err))
    assert said.count("usage:") == 1
    assert words in said
