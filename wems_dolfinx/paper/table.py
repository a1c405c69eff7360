"""Tables of errors: the paper's printed ones, and ours in a CSV file that a run can resume."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator
from importlib import resources
from pathlib import Path

from mpi4py import MPI

from ..files import replacing
from ..linalg.communicator import Communicator
from ..monitoring import warn
from .examples import EXAMPLES

Key = tuple[str, int, str, str]  # example, coarse cells, method, level
_COLUMNS = ["example", "coarse", "method", "level", "l2_percent", "h1_percent"]
_HAS_LEVEL = {"wems": True, "wems-default": True, "fem": False, "supg": False}


class ErrorTable:
    """The rows that `demos/paper_tables.py` has computed. Construction and `add` are collective.

    The file has the columns `example`, `coarse`, `method`, `level`, `l2_percent`, `h1_percent` and
    `fine`, the cells along an axis of the mesh. It may have passed through a spreadsheet, and
    columns and title rows that were added there are kept.

    A table without the column `fine` takes the size from the file beside it whose name ends in
    `.fine`. If there is none, it is taken to be on the meshes of `Example.fine`, with a warning.
    The next `add` writes the column, and deletes that file.

    Args:
        path: The file, which need not exist yet. Without it the rows are not saved.
        comm: The ranks that share the table.

    Attributes:
        errors: The L2 and H1 errors in percent, as text, for each (example, coarse cells, method,
            level). The level is text too, and empty for the methods `"fem"` and `"supg"`.
        fine: The cells along an axis, for each example that has rows.

    Raises:
        ValueError: If the file is damaged. The message names the line.

    Example:
        >>> from wems_dolfinx import paper
        >>> paper.ErrorTable("errors.csv").add(("3", 8, "wems", "0"), 256, (0.5, 2.7))
        >>> table = paper.ErrorTable("errors.csv")
        >>> table.errors, table.fine
        ({('3', 8, 'wems', '0'): ('0.5', '2.7')}, {'3': 256})
    """

    def __init__(
        self, path: str | Path | None = None, comm: MPI.Intracomm = MPI.COMM_WORLD
    ) -> None:
        self._path = None if path is None else Path(path)
        self._comm = comm
        self.errors: dict[Key, tuple[str, str]] = {}
        self.fine: dict[str, int] = {}
        self._title = ""
        self._extra_names: list[str] = []
        self._extras: dict[Key, list[str]] = {}
        if self._path is not None:
            files = self._path, _size_file(self._path)
            with Communicator.of(comm).collective_errors():
                texts = [_text(file) for file in files] if comm.rank == 0 else None
            if not self._read(str(self._path), *comm.bcast(texts)) and self.errors:
                warn(
                    f"{self._path} does not say what mesh it is for, so it is taken to be the "
                    f"default one. If it is not, write the value of --fine into {files[1]}."
                )

    def add(self, key: Key, fine: int, errors: tuple[float, float]) -> None:
        """Add the errors in percent found on a mesh of `fine` cells, and save all rows."""
        self._insert(key, fine, (f"{errors[0]:.5g}", f"{errors[1]:.5g}"))
        if self._path is None:
            return
        with (
            replacing(self._path, self._comm) as draft,
            Communicator.of(self._comm).collective_errors(),
        ):
            if self._comm.rank == 0:
                draft.write_text(self._csv(), encoding="utf-8")
        if self._comm.rank == 0:
            _size_file(self._path).unlink(missing_ok=True)

    def _csv(self) -> str:
        writer = csv.writer(text := io.StringIO(), lineterminator="\n")
        writer.writerow([*_COLUMNS, "fine", *self._extra_names])
        blank = [""] * len(self._extra_names)
        for key, errors in self.errors.items():
            writer.writerow([*key, *errors, self.fine[key[0]], *self._extras.get(key, blank)])
        return self._title + text.getvalue()

    def _insert(self, key: Key, fine: int, errors: tuple[str, str]) -> None:
        example, _, method, level = key
        if example not in EXAMPLES:
            raise ValueError(f"the example {example!r} is none of {', '.join(EXAMPLES)}")
        if method not in _HAS_LEVEL:
            raise ValueError(f"the method {method!r} is none of {', '.join(_HAS_LEVEL)}")
        if _HAS_LEVEL[method] != bool(level):
            raise ValueError(f"the method {method} {'has no' if level else 'needs a'} level")
        if (known := self.fine.setdefault(example, fine)) != fine:
            raise ValueError(f"`fine` is {fine}, but {known} in other rows of Example {example}")
        if repr([*map(float, self.errors.setdefault(key, errors))]) != repr([*map(float, errors)]):
            raise ValueError("an earlier row has other errors for the same case")

    def _read(self, name: str, text: str, size: str) -> bool:
        """Take the rows of a table's text. Return whether it or `size` has named their mesh."""
        text = re.sub(r"^sep=.", "", text.rstrip("\x1a"))  # both are marks of spreadsheets
        lines = io.StringIO(text, newline="").readlines()
        start, delimiter = _find_header(lines)
        rows = _rows(name, lines, start, delimiter)
        if (first := next(rows, None)) is None:
            return False
        names = [_word(cell) for cell in first[1]]
        ours = [*_COLUMNS, *["fine"] * ("fine" in names)]
        if wrong := [column for column in ours if names.count(column) != 1]:
            raise ValueError(
                f"{name}, line {first[0]}: this is not the header of a table of errors, which has "
                f"the column {wrong[0]} once. Correct it, or choose another file."
            )
        self._title = _title(name, lines[:start], delimiter)
        if "fine" not in ours and size.strip() and not size.strip().isdecimal():
            raise ValueError(f"{name}.fine, line 1: {size.strip()[:20]!r} is not a mesh size.")
        others = [j for j, column in enumerate(names) if column not in ours]
        self._extra_names = [first[1][j] for j in others]
        for line, cells in rows:
            try:
                if any(cells[len(names) :]):
                    raise ValueError(f"it has {len(cells)} cells, and the header {len(names)}")
                cells += [""] * (len(names) - len(cells))
                key = self._take(dict(zip(names, cells, strict=False)), size.strip())
            except ValueError as error:
                raise ValueError(f"{name}, line {line}: {error}. Correct or delete it.") from None
            self._extras.setdefault(key, [cells[j] for j in others])
        return "fine" in ours or bool(size.strip())

    def _take(self, row: dict[str, str], size: str) -> Key:
        example = re.sub(r"[.,]0+$", "", row["example"].lower())
        level = str(_whole(row, "level")) if row["level"] else ""
        key = example, _whole(row, "coarse"), row["method"].lower(), level
        usual = EXAMPLES[example].fine if example in EXAMPLES else 0
        fine = _whole(row, "fine") if "fine" in row else int(size or usual)
        self._insert(key, fine, (_number(row, "l2_percent"), _number(row, "h1_percent")))
        return key


def printed() -> dict[Key, tuple[str, str]]:
    """Return the errors that Tables 1 to 7 of the paper print, in the form of `ErrorTable.errors`.

    Example:
        >>> from wems_dolfinx import paper
        >>> paper.printed()["1a", 8, "wems", "0"]
        ('0.83', '4.44')
    """
    table = ErrorTable()
    table._read("printed.csv", resources.files(__package__).joinpath("printed.csv").read_text(), "")
    return table.errors


def _size_file(path: Path) -> Path:
    return path.with_name(path.name + ".fine")


def _text(path: Path) -> str:
    """Return a file's text, or none if it does not exist."""
    try:
        return path.read_text(encoding="utf-8-sig") if path.exists() else ""
    except UnicodeDecodeError as error:
        raise ValueError(
            f"{path} is not in UTF-8 ({error.reason} at byte {error.start}). Save it again as "
            '"CSV UTF-8".'
        ) from None


def _word(cell: str) -> str:
    """Return a cell as we would write it: `L2 percent` is `l2_percent`."""
    return "_".join(cell.lower().split())


def _words(lines: list[str], start: int, delimiter: str) -> list[str]:
    """Return the words in the cells of the row that starts at a line, whatever its quotes."""
    rest = (lines[j] for j in range(start, len(lines)))
    with contextlib.suppress(csv.Error):
        cells = next(csv.reader(rest, delimiter=delimiter, skipinitialspace=True))
        return [_word(cell) for cell in cells]
    return []


def _find_header(lines: list[str]) -> tuple[int, str]:
    """Return the index and the delimiter of the first line that names the most of our columns."""
    best = 0, ","
    most = 0
    for start, delimiter in itertools.product(range(len(lines)), ",;\t"):
        count = len(set(_COLUMNS).intersection(_words(lines, start, delimiter)))
        if count > most:
            best = start, delimiter
            most = count
        if count == len(_COLUMNS):
            break
    return best


def _title(name: str, lines: list[str], delimiter: str) -> str:
    """Return the text above the header. A row of errors there, as after sorting, is refused."""
    for j in range(len(lines)):
        words = _words(lines, j, delimiter)
        number_count = sum(word[:1].isdecimal() for word in words)
        if number_count >= 4 and not _HAS_LEVEL.keys().isdisjoint(words):
            raise ValueError(f"{name}, line {j + 1}: this row is above the header. Move it below.")
    return "".join(line.rstrip("\r\n") + "\n" for line in lines).lstrip("\n")


def _rows(
    name: str, lines: list[str], start: int, delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the trimmed cells of each row from `start` on that is not blank."""
    line = start + 1
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield line, cells
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{name}, line {line}: {error}. Check its quotes.") from None


def _whole(row: dict[str, str], column: str) -> int:
    text = re.sub(r"(?<=\d)\s(?=\d{3}\b)", "", row[column]).replace(",", ".").lower()
    # Three digits after a point could be thousands.
    if not re.fullmatch(r"\d+(\.0{1,2}|(\.\d+)?e\+?\d\d?)?", text) or float(text) % 1:
        raise ValueError(f"`{column}` is {row[column]!r}, not a plain whole number")
    return int(float(text))


def _number(row: dict[str, str], column: str) -> str:
    text = row[column].replace(",", ".")
    try:
        if not float(text) < 0:
            return text
    except ValueError:
        pass
    raise ValueError(f"`{column}` is {row[column]!r}, not an error in percent")
