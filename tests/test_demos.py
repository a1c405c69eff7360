"""Each demo's numbers on a small grid, and its pictures and files."""

import importlib

from wems_dolfinx import plot

import numpy as np
import pytest
from PIL import Image

from helpers import COMM, box, field


def demo(name, flags):
    try:
        module = importlib.import_module(name)
    except ImportError as error:
        if "needs gmsh" not in str(error):
            raise
        pytest.skip(str(error))
    return module.main(flags.split())


@pytest.mark.long
# The errors are against DOLFINx's fine solve. Their values are ours, and guard against change.
@pytest.mark.parametrize(
    ("name", "flags", "errors"),
    [
        ("example1_cellular", "--fine 128 --coarse 8 --variant paper", (2.692e-3, 1.826e-2)),
        (
            "example2_eddies",
            "--fine 64 --coarse 8 --level 0 --engine submesh",
            (1.958e-6, 8.609e-6),
        ),
        ("example3_channels", "--fine 128 --coarse 8", (6.716e-10, 3.263e-9)),
        ("example4_layers", "--fine 128 --coarse 8 --period 0.125", (8.941e-9, 2.364e-8)),
        ("example5_3d", "--fine 40 --coarse 4", (2.147e-6, 3.103e-5)),
    ],
)
@pytest.mark.filterwarnings("ignore:The forms are not stabilized")
def test_an_example_has_its_errors(name, flags, errors):
    assert demo(name, flags) == pytest.approx(errors, rel=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("eps", [0.1, 0.01])
def test_smith_hutton_has_the_published_outlet_values(eps):
    published = importlib.import_module("smith_hutton").PUBLISHED[eps]
    assert demo("smith_hutton", f"--eps {eps} --fine 240") == pytest.approx(published, abs=0.003)


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:The forms are not stabilized")
def test_the_level_study_shows_falling_errors(folder):
    rows = demo("paper_studies", f"--study level --fine 128 --coarse 4 --folder {folder}")["level"]
    h1 = np.reshape([row[5] for row in rows], (8, 5))
    assert (h1[:, 4] < h1[:, 0] / 3).all()
    assert len((folder / "level.csv").read_text().splitlines()) == 41


@pytest.mark.long
def test_a_demo_replaces_its_outputs(folder):
    for _ in range(2):
        flags = f"--fine 32 --coarse 4 --picture {folder}/u.png --paraview {folder}/u.bp"
        demo("example2_eddies", flags)
    COMM.Barrier()
    assert {path.name for path in folder.iterdir()} == {"u.png", "u.bp"}
    assert (folder / "u.bp" / "data.0").stat().st_size > 3 * 8 * 33**2


@pytest.mark.parametrize("renderer", ["pyvista", "matplotlib"])
@pytest.mark.parametrize(("cell", "degree"), [("triangle", 2), ("hexahedron", 1)])
def test_a_picture_shows_every_ranks_cells(folder, monkeypatch, renderer, cell, degree):
    if renderer == "matplotlib":
        monkeypatch.setattr(plot, "_window", lambda: None)
    V = box(cell, 6, degree)
    u = field(V, lambda x: x[0] + 2 * x[1])
    for plane in plot._sampled(plot.Communicator.of(COMM), V, [u])[0]:
        assert np.abs(plane["0"] - plane.points @ (1, 2, 0)).max() < 1e-5
    plot.save_picture(folder / "u.png", {"u": u})
    pixels = np.array(Image.open(folder / "u.png").convert("RGB"))
    assert (np.ptp(pixels, axis=2) > 30).mean() > 0.1
