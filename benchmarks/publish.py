"""Writes the tables of the suites into the docs, and the headline figures into the README.

A page marks a table with the line `<!-- suite: NAME -->` above it. The tables of a suite go to its
marks in their order.
"""

from __future__ import annotations

import re
import shutil
from pathlib import Path

from jobs import table

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "docs/performance.md", ROOT / "docs/validation.md"]
_FILES = {
    "overview": ["data/overview.csv", *(f"images/steady_{n}.png" for n in ("1b", "eddies", "5d"))],
    "spaces": ["data/spaces.csv"],
    "sizes": ["images/sizes.png"],
}
# The job in the README's words, and the row of the docs that has its ratio.
_HEADLINE = {
    "One solve in a periodic flow in 2-D, a million unknowns": "Example 1 (8, 48), 1024^2",
    "One solve in random eddies in 2-D, a million unknowns": "Random eddies, eps 1e-5, 1024^2",
    "One solve in a flow past a cylinder, a million unknowns": "Hemker, a million unknowns",
    "One solve in random eddies in 3-D, 275,000 unknowns": "Random eddies, eps 1e-5, 64^3",
    "Your own loop with a fixed operator": "Fixed operator, 131,000 unknowns in 2-D, 200 steps",
    "Your own loop with a changing velocity": "Changing velocity, 131,000 in 2-D, 100 steps",
    "`TransientProblem` in a periodic flow": "A pulse through eddies, 512^2, 1000 steps",
    "`TransientProblem` in random eddies": "A pulsed source in random eddies, 768^2, 1000 steps",
    "A run with its gradient, beside an adjoint with a kept LU": (
        "A pulse in random eddies, eps 1e-3, 400^2, 1000 steps"
    ),
}


def published_suites() -> list[str]:
    """Return the suites that have a table in the docs."""
    marks = (re.findall(r"^<!-- suite: (\w+) -->$", page.read_text(), re.M) for page in PAGES)
    return list(dict.fromkeys(name for names in marks for name in names))


def with_tables(page: str, suite: str, tables: list[str]) -> str:
    """Return the text of a page, with new tables below the marks of a suite."""
    first, *rest = re.split(rf"(?m)^<!-- suite: {suite} -->\n\n(?:\|.*\n)*", page)
    if rest and len(rest) != len(tables):
        raise ValueError(f"The suite {suite} has {len(tables)} tables, but {len(rest)} marks.")
    pairs = zip(tables, rest, strict=False)
    return first + "".join(f"<!-- suite: {suite} -->\n\n{new}\n{after}" for new, after in pairs)


def headline(page: str) -> str:
    """Return the README's table, from the ratios in the text of the page on performance."""
    ratios: dict[str, float] = {}
    for text in re.findall(r"(?m)(?:^\|.*\n)+", page):
        header, _, *rows = (
            [cell.strip() for cell in line.split("|")] for line in text.splitlines()
        )
        if "ours / peer" in header:
            ratios |= {row[1]: float(row[header.index("ours / peer")]) for row in rows}
    lines = ([job, f"{ratios[row]:.2f}"] for job, row in _HEADLINE.items())
    return table(["Job", "Our time over the fastest peer's"], lines)


def publish(suite: str, text: str, folder: Path) -> None:
    """Put a suite's tables into the docs, with the files that it has written into a folder."""
    for page in PAGES:
        page.write_text(with_tables(page.read_text(), suite, text.split("\n\n")))
    for name in _FILES.get(suite, []):
        shutil.copy(folder / Path(name).name, ROOT / "docs" / name)
    readme = ROOT / "README.md"
    readme.write_text(with_tables(readme.read_text(), "headline", [headline(PAGES[0].read_text())]))
