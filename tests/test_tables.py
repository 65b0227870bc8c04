"""A table gives the same numbers however it was saved, or else a message that names the cause."""

import csv
import io
import math
import sys

import openpyxl
import pytest

from gpsparse import tables
from gpsparse.tables import read_table, write_table

CLEAN = "angle,Größe,metal,lift\n1.25,1200.5,steel,0.5\n-2,950,al,\n3e-05,2310.25,steel,1234.5\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = [[1.25, -2, 3e-5], [1200.5, 950, 2310.25], ["steel", "al", "steel"], [0.5, None, 1234.5]]


def contents(path, **options):
    table = read_table(path, ["lift"], **options)
    lift = [None if math.isnan(value) else value for value in table.numbers("lift", complete=False)]
    return [table.numbers("angle"), table.numbers("Größe"), table.labels("metal"), lift]


def saved(folder, text):
    path = folder / "runs.csv"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def by_line(change, text=CLEAN):
    return "".join(change(line) + "\n" for line in text.splitlines())


SAME = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "aligned with spaces": by_line(lambda line: "  " + line.replace(",", "   ")),
    "decimal commas": GERMAN,
    "quoted decimal commas": by_line(lambda line: '"' + line.replace(";", '","') + '"', GERMAN),
    "thousands points": GERMAN.replace("1200", "1.200").replace("2310", "2\u202f310"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "BOM and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "CR": CLEAN.replace("\n", "\r"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": GERMAN.encode("cp1252"),
    "title": 'Tunnel 3, "May; June\nOutput,lift\n\n'.replace('"', "") + CLEAN,
    "title that is the output's name": "lift\n" + GERMAN,
    "separator line": "sep=;\n" + GERMAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "both decimal marks": GERMAN.replace("1,25", "1.25"),
    "no units": CLEAN.replace("\n", "\n-,-,,-\n", 1),
    "units": CLEAN.replace("\n", "\ndeg,mm,,N\n", 1),
    "comments": "# " + CLEAN.replace("\n", "\n# checked, twice\n", 1),
    "joined files": CLEAN.replace("\n-2", "\nangle,Größe,metal,lift\n-2"),
    "case and spaces": CLEAN.upper()
    .replace(",", " , ")
    .replace("STEEL", "steel")
    .replace("AL ", "al"),
    "accents apart": CLEAN.replace("ö", "o\u0308"),
    "order": by_line(lambda line: ",".join(line.split(",")[::-1])),
    "other columns": by_line(lambda line: f"x,{line},"),
    "spelling of numbers": CLEAN.replace("-2", "−２．").replace("3e-05", "+.3D-4"),
    "spreadsheet error": CLEAN.replace("al,\n", "al,#DIV/0!\n"),
    "infinity": CLEAN.replace("al,\n", "al,-Inf\n"),
}


@pytest.mark.parametrize("name", SAME)
def test_text_files(name, tmp_path):
    assert contents(saved(tmp_path, SAME[name])) == EXPECTED


REFUSED = [
    (CLEAN.replace("950", "about 950"), "line 3, column 'Größe' needs a number; got 'about 950'"),
    (CLEAN.replace("950", ""), "line 3, column 'Größe' needs a number; got an empty cell"),
    (CLEAN.replace("0.5\n", "(0.5)\n"), "line 2, column 'lift' needs a number"),
    (
        CLEAN.replace("950", "950,5").replace("al,\n", "al,1\n"),
        "line 3 has 5 cells.*decimal commas",
    ),
    (GERMAN.replace("950", "1.950"), "'1.950', which could be 1.95 or 1950.*--decimal"),
    (CLEAN.replace("lift", "lfit"), "no column called 'lift'.*line 1: 'angle'"),
    (
        CLEAN.replace("angle", "Lift").replace(",lift", ",LIFT"),
        "one column called 'lift'; it has 2",
    ),
    (CLEAN.replace("al,\n", '"al,\n'), "line 3 has a stray quote"),
    (CLEAN.partition("\n")[0], "no rows below its header"),
    ("", "is empty"),
    (b"\xd0\xcf\x11\xe0 and more", "Save it as xlsx or CSV"),
    (b"PK\x03\x04 cut short", "cannot be read as xlsx"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED)
def test_messages_name_the_cause(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        contents(saved(tmp_path, text))


def test_three_digits_after_a_mark_are_read_only_if_something_settles_them(tmp_path):
    def values(text, decimal=None):
        return read_table(saved(tmp_path, text), ["a"], decimal).numbers("a")

    assert values("a,b\n1.250,2\n") == values("a;b\n1,250;0,5\n") == [1.25]
    assert values("a\n1,5\n2\n") == [1.5, 2]
    assert values("a;b\n1.250;2.000,5\n") == values("a;b\n1.250;2\n", ",") == [1250]
    for text in ("a;b\n1.250;2\n", "a\tb\n1,250\t2\n"):
        with pytest.raises(ValueError, match="--decimal"):
            values(text)


def test_workbooks(tmp_path, monkeypatch):
    book, path = openpyxl.Workbook(), tmp_path / "runs.XLSX"
    book.active.append(["The lift was measured in May."])
    sheet = book.create_sheet("Runs")
    sheet.append(["Tunnel 3"])
    for row in [["ANGLE", "Größe", "metal", "lift"], [], *zip(*EXPECTED)]:
        sheet.append([None, *row])
    sheet["C4"] = "1200,5"
    book.save(path)
    assert contents(path) == EXPECTED
    book.copy_worksheet(sheet)["E5"] = "=B5*2"
    book.save(path)
    assert contents(path, sheet="runs") == EXPECTED
    with pytest.raises(ValueError, match=r"'Runs', 'Runs Copy'. Choose one with --sheet"):
        contents(path)
    with pytest.raises(ValueError, match=r"row 5, column 'lift'.*formula with no saved result"):
        contents(path, sheet="Runs Copy")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="`xlsx` extra"):
        contents(path)


def test_the_size_limit(tmp_path):
    with open(tmp_path / "big.csv", "wb") as file:
        file.truncate(tables.SIZE_LIMIT + 1)
    with pytest.raises(ValueError, match="limit of 50 MB"):
        contents(tmp_path / "big.csv")


def test_bookkeeping_columns_are_told_from_inputs(tmp_path):
    rows = [f"{i},{i},job{i},{'ab'[i % 2]},7,{'odd' * (i == 3)},{i % 3}" for i in range(1, 9)]
    table = read_table(
        saved(tmp_path, "Run No,blades,job,kind,g,note,y\n" + "\n".join(rows)), ["y"]
    )
    assert [name for name in table.header if not table.why_not_an_input(name)] == [
        "blades",
        "kind",
        "y",
    ]


def test_numbers_with_units_are_not_taken_for_labels(tmp_path):
    table = read_table(saved(tmp_path, "a,b,c,y\n12%,1.5mm,304L,1\n15%,2 mm,316L,2"), ["y"])
    assert [table.holds_labels(name) for name in "abc"] == [False, False, True]


def test_text_stays_text_and_numbers_keep_their_digits(tmp_path):
    labels, values = ["=1+1", "@x", "-a", "'+b", 'a,"b"', "-5"], [0.1 + 0.2, -1e-300, 1, 2, 3, 4]
    write_table(text := io.StringIO(), ["=name", "v"], zip(labels, values))
    cells = [row[0] for row in csv.reader(io.StringIO(text.getvalue()))]
    assert cells == ["'=name", "'=1+1", "'@x", "'-a", "''+b", 'a,"b"', "-5"]
    table = read_table(saved(tmp_path, text.getvalue()), ["=name"])
    assert (table.labels("=name"), table.numbers("v")) == (labels, values)
