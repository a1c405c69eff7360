"""What the pictures show, and on what scales."""

from wems_dolfinx import plot
from wems_dolfinx.plot.panels import _render_window, scale_for
from wems_dolfinx.plot.pixels import Pixels

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from helpers import COMM, box, field


@pytest.fixture
def figures(monkeypatch):
    """The panels and the figure of each picture that this rank draws."""
    drawn, figure_of = [], plot.figure_of

    def recorded(pixels, panels, grid):
        drawn.append((panels, figure_of(pixels, panels, grid)))
        return drawn[-1][1]

    monkeypatch.setattr(plot, "figure_of", recorded)
    return drawn


@pytest.mark.parametrize(
    ("cell", "degree", "scene"),
    [("triangle", 2, False), ("hexahedron", 1, False), ("hexahedron", 1, True)],
)
def test_a_picture_shows_every_ranks_cells(folder, monkeypatch, cell, degree, scene):
    if not scene:
        monkeypatch.setattr("wems_dolfinx.plot.panels._render_window", lambda: None)
    elif _render_window() is None:
        pytest.skip("needs the system libraries for off-screen scenes")
    V = box(cell, 6, degree)
    u, pixels = field(V, lambda x: x[0] + 2 * x[1]), Pixels(V)
    for plane, values in zip(pixels.planes.values(), pixels.values([u])[0], strict=True):
        assert np.abs(values - plane.points @ (1, 2, 0)).max() < 1e-5
    plot.save_picture(folder / "u.png", {"u": u}, grid=[(0, 0.5, 1)] * V.mesh.geometry.dim)
    image = np.array(Image.open(folder / "u.png").convert("RGB"))
    assert (np.ptp(image, axis=2) > 30).mean() > 0.1


def test_compared_panels_share_a_scale_and_their_difference_is_centered(folder, figures):
    V = box("quadrilateral", 6)
    V.mesh.geometry.x[:, 0] += 4
    u, reference = (field(V, lambda x, c=c: c * x[1]) for c in (2.93, 2.5))
    plot.save_picture(folder / "u.png", {"u": u}, reference=reference, grid=[(4, 4.5, 5), (0, 1)])
    assert len(figures) == (COMM.rank == 0)
    for panels, figure in figures:
        assert [(panel.title, *panel.scale) for panel in panels] == [
            ("reference", "viridis", 0, 3),
            ("u", "viridis", 0, 3),
            ("difference", "RdBu_r", pytest.approx(-0.45), pytest.approx(0.45)),
        ]
        axes = figure.axes[0]
        assert (axes.get_xlabel(), axes.get_xlim()) == ("x", pytest.approx((4, 5)))
        assert [line[0, 0] for line in axes.collections[0].get_segments()] == [4, 4.5, 5]


def test_an_animation_has_one_scale_that_holds_every_frame(folder, figures):
    u = field(box("triangle", 4), lambda x: x[0])

    def frames():
        for factor in (1, 7, 0.5):
            u.x.array[:] *= factor
            yield f"times {factor}", u

    plot.save_animation(folder / "u.gif", frames())
    assert Image.open(folder / "u.gif").n_frames == 3
    if COMM.rank == 0:
        assert {panels[0].scale for panels, _ in figures} == {("viridis", 0, 7)}
        peaks = [panels[0].values[0].max() for panels, _ in figures]
        assert peaks == pytest.approx([1, 7, 3.5], rel=0.01)


@given(st.floats(0, 10), st.floats(0.01, 10), st.integers(-30, 30))
def test_limits_are_round_and_close_to_the_values(low, width, exponent):
    values = np.array([low, low + width]) * 10.0**exponent
    limits = np.array(scale_for([values])[1:]) / 10.0**exponent
    assert low - 0.3 * width <= limits[0] <= low + 0.011 * width
    assert low + 0.989 * width <= limits[1] <= low + 1.3 * width
    digits = limits / 10 ** np.floor(np.log10(width) - 2)
    assert digits == pytest.approx(digits.round(), abs=1e-6)


@pytest.mark.parametrize("value", [0.0, 3.0, -2.0, np.nan])
def test_a_constant_has_a_scale(value):
    _, low, high = scale_for([np.full(4, value)])
    assert low < high
    assert low <= np.nan_to_num(value) <= high


@pytest.mark.parametrize("wrong", [{"limits": (0, np.nan)}, {"grid": 8}, {"grid": (8, 8)}])
def test_wrong_options_are_named(folder, wrong):
    with pytest.raises(ValueError, match=f"`{next(iter(wrong))}`"):
        plot.save_picture(
            folder / "u.png", {"u": field(box("triangle", 2), lambda x: x[0])}, **wrong
        )
