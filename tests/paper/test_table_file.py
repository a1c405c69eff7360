"""The CSV of `paper_tables.py`. `data/table_v1.csv` holds rows that version 1 has written."""

import csv

from wems_dolfinx.paper import ErrorTable

import pytest

import paper_tables
from helpers import COMM, ROOT

VERSION_1 = (ROOT / "tests/data/table_v1.csv").read_text()
HEADER = "example,coarse,method,level,l2_percent,h1_percent,fine"
PLAIN = f"{HEADER}\n2,4,wems,0,1.25,8.5,64\n2,4,fem,,22.5,83.25,64\n"
ROWS = {("2", 4, "wems", "0"): ("1.25", "8.5"), ("2", 4, "fem", ""): ("22.5", "83.25")}
FLAGS = ["--example", "2", "--fine", "64", "--coarse", "4"]


def stored(path, content):
    COMM.Barrier()
    if COMM.rank == 0:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    COMM.Barrier()
    return path


def test_an_interrupted_table_resumes(folder, monkeypatch):
    path = folder / "tables.csv"
    flags, solve, calls = [*FLAGS, "--csv", str(path)], paper_tables.Run.solve, []

    def counted(*arguments):
        calls.append(arguments[1:])
        if len(calls) == 4:
            raise KeyboardInterrupt
        return solve(*arguments)

    monkeypatch.setattr(paper_tables.Run, "solve", counted)
    with pytest.raises(KeyboardInterrupt):
        paper_tables.main(flags)
    assert len(ErrorTable(path).errors) == 3
    stored(path, path.read_text().replace(",0,", ",0.0,").replace(",", ";"))
    assert paper_tables.main(flags) == ErrorTable(path).errors
    assert len(calls) == 8 + 1
    assert path.read_text().splitlines()[0] == HEADER
    for other in ([*flags, "--fine", "32"], ["--csv", str(path)]):
        with pytest.raises(SystemExit):
            paper_tables.main(other)
    assert len(ErrorTable(path).errors) == 8


def test_version_1_takes_its_mesh_from_the_file_beside_it_and_is_migrated(folder):
    stored(folder / "t.csv.fine", "32")
    table = ErrorTable(stored(folder / "t.csv", VERSION_1))
    assert table.fine == {"1a": 32}
    table.add(("2", 4, "fem", ""), 32, (1, 2))
    COMM.Barrier()
    assert [path.name for path in folder.iterdir()] == ["t.csv"]
    kept = [f"{line},32" for line in VERSION_1.splitlines()[1:]]
    assert (folder / "t.csv").read_text().splitlines() == [HEADER, *kept, "2,4,fem,,1,2,32"]


def test_version_1_alone_is_for_the_default_mesh_and_resumes(folder, monkeypatch):
    monkeypatch.delattr(paper_tables.Run, "solve")
    flags = ["--example", "1a", "--coarse", "8", "--csv", str(stored(folder / "t.csv", VERSION_1))]
    with pytest.warns(RuntimeWarning, match="t.csv.fine"):
        rows = paper_tables.main(flags)
    assert len(rows) == 8
    assert rows["1a", 8, "wems", "0"] == ("0.8301", "4.4444")


SAVED = {
    "semicolons and decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "a hint of the separator": "sep=;\n" + PLAIN.replace(",", ";"),
    "quotes": "".join('"' + line.replace(",", '","') + '"\n' for line in PLAIN.splitlines()),
    "blank rows": "\n" + PLAIN.replace("\n", "\n,,,,,,\n\n"),
    "whole numbers as decimals": PLAIN.replace("2,4,", "2.0,4.0,").replace(",0,", ",0.0,"),
    "exponents": PLAIN.replace(",64", ",6.40E+01"),
    "Windows": "\ufeff" + PLAIN.replace("\n", "\r\n"),
    "tabs": PLAIN.replace(",", "\t"),
    "spaces and capitals": PLAIN.replace(",", " , ").upper(),
    "words in the header": PLAIN.replace("_percent", " Percent"),
    "other order": "\n".join(",".join(line.split(",")[::-1]) for line in PLAIN.splitlines()),
    "a repeated row": PLAIN + "2,4,wems,0,1.250,8.5,64\n",
}


@pytest.mark.parametrize("way", SAVED)
def test_a_table_from_a_spreadsheet_has_the_same_rows(folder, way):
    table = ErrorTable(stored(folder / "t.csv", SAVED[way]))
    assert (table.errors, table.fine) == (ROWS, {"2": 64})


def test_a_space_may_set_off_thousands(folder):
    assert ErrorTable(stored(folder / "t.csv", PLAIN.replace("64", "1\xa0024"))).fine == {"2": 1024}


def test_an_added_column_is_kept(folder):
    text = PLAIN.replace(",fine", ",fine,remark").replace("8.5,64", '8.5,64,"für Tabelle 3, oben"')
    ErrorTable(path := stored(folder / "t.csv", text.encode("utf-8-sig"))).add(
        ("2", 4, "supg", ""), 64, (1, 2)
    )
    rows = csv.DictReader(path.read_text("utf-8").splitlines())
    assert [row["remark"] for row in rows] == ["für Tabelle 3, oben", "", ""]


@pytest.mark.parametrize(
    "row",
    [
        "2,4,wems,1,0.2",
        "2,4,wems,1,0.2,3,6",
        "2,4,wems,1,#VALUE!,3,64",
        "2,4,wems,1,0,2,3,64",
        "2,4,wems,0.5,0.2,3,64",
        "2,4,wems,,0.2,3,64",
        "2,4,wem,1,0.2,3,64",
        "7,4,wems,1,0.2,3,64",
        "3,4,wems,1,0.2,3,1.000",
        "2,4,wems,0,1.3,8.5,64",
        '2,4,"wems,1,0.2,3,64',
    ],
)
def test_a_damaged_row_is_named_and_the_file_stays(folder, capsys, row):
    path = stored(folder / "t.csv", text := f"{PLAIN}\n{row}\n")
    with pytest.raises(SystemExit):
        paper_tables.main([*FLAGS, "--csv", str(path)])
    assert "t.csv, line 5" in COMM.bcast(capsys.readouterr().err)
    assert path.read_text() == text


TITLES = [
    "Errors of Example 2\n",
    "Errors,,,,,,\n,,,,,,\nexample,2,method,wems\n\n",
    "# l2_percent; h1_percent; both against the fine solution\n",
    '"Final" results, für 12" plates\n',
    '"An open quote\n',
    '"Two\nlines",,\n',
]


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("title", TITLES)
def test_title_rows_are_passed_over_and_kept(folder, title, delimiter):
    path = stored(folder / "t.csv", title + PLAIN.replace(",", delimiter))
    table = ErrorTable(path)
    assert (table.errors, table.fine) == (ROWS, {"2": 64})
    table.add(("2", 4, "supg", ""), 64, (1, 2))
    assert path.read_text() == f"{title}{PLAIN}2,4,supg,,1,2,64\n"
    assert ErrorTable(path).errors == table.errors


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,value\n0,1\n", "line 1: this is not the header"),
        ("Notes on l2_percent\n\nNone yet.\n", "line 1: this is not the header"),
        ("Errors\n" + PLAIN.replace("level", "depth"), "line 2: .* the column level"),
        (f"Errors\n\n{PLAIN}2,4,wems,1,0.2\n", "line 6"),
        ("".join(sorted(PLAIN.splitlines(keepends=True))), "line 1: this row is above the header"),
    ],
)
def test_another_kind_of_file_is_refused_and_lines_count_from_the_title(folder, text, words):
    with pytest.raises(ValueError, match=words):
        ErrorTable(stored(folder / "t.csv", text))


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_a_file_that_is_not_in_utf_8_is_left_alone_and_the_message_says_how_to_save_it(
    folder, encoding
):
    data = ("Fehler für Tabelle 3\n" + PLAIN).encode(encoding)
    with pytest.raises(ValueError, match=r't\.csv is not in UTF-8.*Save it again as "CSV UTF-8"'):
        ErrorTable(path := stored(folder / "t.csv", data))
    assert path.read_bytes() == data
