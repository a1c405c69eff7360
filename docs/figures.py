"""Draws the pictures of the README and method.md: `./run python docs/figures.py`, on one rank."""

import math
import sys
from pathlib import Path

DOCS = Path(__file__).resolve().parent
sys.path.append(str(DOCS.parent / "benchmarks"))

import wems_dolfinx as wems
from wems_dolfinx import baselines, paper

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from support import gallery
from support.inside import algorithm_of


def neighborhood() -> Figure:
    """Return the dofs of a neighborhood by their role, beside the hats along one of its sides."""
    figure = Figure((8.6, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    x, y = np.mgrid[-8:9, -8:9] / 6
    distance, on_line = np.maximum(abs(x), abs(y)), (x == 0) | (y == 0)
    roles = {
        "interface": (distance == 1, "C3", "s"),
        "cross": ((distance < 1) & on_line, "C0", "D"),
        "interiors of the cells": ((distance < 1) & ~on_line, "0.3", "."),
        "other dofs": (distance > 1, "0.8", "."),
    }
    for line in (-1, 0, 1):
        left.axhline(line, color="0.6", linewidth=0.8, zorder=0)
        left.axvline(line, color="0.6", linewidth=0.8, zorder=0)
    for label, (where, color, marker) in roles.items():
        left.scatter(x[where], y[where], 22, color, marker=marker, label=label)
    left.scatter(0, 0, 130, "none", edgecolors="black", label="coarse node")
    left.set(aspect="equal", title="A neighborhood: four coarse cells")
    left.set_axis_off()
    left.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False)

    s = np.linspace(0, 1, 129)
    for level, peaks in enumerate([(0, 1), (0.5,), (0.25, 0.75)]):
        for peak in peaks:
            hat, base = np.maximum(1 - abs(s - peak) * 2**level, 0), -1.3 * level
            right.fill_between(s, base, base + hat, facecolor=("C3", 0.2), edgecolor="C3")
    right.set_yticks([0.5, -0.8, -2.1], ["level 0", "level 1 adds", "level 2 adds"])
    right.set_xticks([0, 0.5, 1], ["corner", "middle", "corner"])
    right.tick_params(left=False)
    right.spines[["left", "top", "right"]].set_visible(False)
    right.set_title("The edge hats on one side of the interface")
    return figure


def modes() -> Figure:
    """Return the solution for random eddies, beside the modes that each neighborhood keeps."""
    a, L, bcs, _ = gallery.flow("random", 1e-5, 512)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    u, lines = problem.solve(), problem.report.coarse_lines
    counts = np.zeros([len(each) for each in lines])
    for each, block in algorithm_of(problem).space.basis.blocks.items():
        counts.flat[each.node] = max(block.shape[1] - 4, 0)  # level 0 has four hats
    values = _on_grid(u)

    figure = Figure((8.6, 3.7), layout="compressed")
    left, right = figure.subplots(1, 2)
    levels = MaxNLocator(20).tick_values(0, values.max())
    shown = left.contourf(values.clip(0), levels, extent=(0, 1, 0, 1))
    figure.colorbar(shown, ticks=MaxNLocator(5))
    shown = right.pcolormesh(*lines, counts.T, shading="nearest", cmap="magma_r", vmin=0)
    figure.colorbar(shown, ticks=MaxNLocator(5, integer=True))
    for axes, title in ((left, "The solution"), (right, "Modes in each neighborhood")):
        axes.set(title=title, xlabel="x", ylabel="y", xlim=(0, 1), ylim=(0, 1), aspect="equal")
    return figure


def gain() -> Figure:
    """Return random eddies: fine, multiscale, and by SUPG with at least as many coarse unknowns."""
    V, bcs = paper.unit_box(2, 512)
    data = {"diffusion": 5e-5, "velocity": gallery.random_eddies(V.mesh, 0), "source": 1.0}
    a, L = wems.convection_diffusion(V, **data)
    problem = wems.MultiscaleProblem(a, L, bcs=bcs)
    fine, ours = baselines.fine_solution(a, L, bcs), problem.solve()
    inner_nodes = math.ceil(math.sqrt(problem.report.coarse_dimension))
    coarse = baselines.coarse_supg(V, **data, bcs=bcs, coarse=inner_nodes + 1)
    panels = {
        "Fine mesh": (fine, problem.report.fine_dimension),
        "wems_dolfinx": (ours, problem.report.coarse_dimension),
        "SUPG on a coarse mesh": (coarse, inner_nodes**2),
    }
    figure = Figure((8.6, 3.4), layout="compressed")
    levels = MaxNLocator(20).tick_values(0, fine.x.array.max())
    for axes, (name, (u, unknowns)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        shown = axes.contourf(_on_grid(u).clip(0), levels, extent=(0, 1, 0, 1))
        axes.set(title=f"{name}\n{unknowns:,} unknowns", xticks=[], yticks=[], aspect="equal")
        if error := wems.relative_errors(u, fine).h1:
            axes.set_xlabel(f"H1 error {error:.0{'%' if error > 0.01 else 'e'}}", size="large")
    figure.colorbar(shown, ticks=MaxNLocator(5))
    return figure


def _on_grid(u: fem.Function) -> np.ndarray:
    """Return the values of a bilinear function on a square mesh, row by row."""
    x, y, _ = u.function_space.tabulate_dof_coordinates().T
    return u.x.array[np.lexsort((x.round(9), y.round(9)))].reshape(math.isqrt(len(x)), -1)


if __name__ == "__main__":
    for draw in (gain, neighborhood, modes):
        draw().savefig(path := DOCS / "images" / f"{draw.__name__}.png", dpi=110)
        print(f"wrote {path}")
