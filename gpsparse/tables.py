"""Tables as people save them, read into numbers and labels, and written back as plain CSV.

The caller says which columns it expects. The row that holds their names is the header, which
settles the separator, the sheet, and how much of the top is a title. A number such as 1,234 has the
decimal mark that the table's other numbers show. Failing that, reading stops with a message.
"""

import codecs
import csv
import io
import math
import re
import sys
import unicodedata
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TextIO

#: The largest file that is read, in bytes. A workbook may unpack to ten times as much.
SIZE_LIMIT = 50_000_000
_MOST_CELLS = 10_000_000
_HEADER_WITHIN = 200
# With one column, any separator fits the header. The comma comes late, as it may be a decimal mark.
_SEPARATORS = ";\t,| "
# UTF-32's marks begin with UTF-16's, so they are tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NO_VALUE = re.compile(
    r"|[-+]?(nan|inf|infinity|∞)|n/?a|<na>|null|none|fail(ed)?|error|[-–—?]|#[a-z/0 ]+[!?]|#n/a",
    re.IGNORECASE,
)
_PLAIN = str.maketrans("−－．", "--.")
# By decimal mark. Thousands may be set apart by the other mark, by spaces or by apostrophes.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)([1-9]\d{{0,2}}(?P<group>[{other}\s'’])\d{{3}}((?P=group)\d{{3}})*"
        rf"|\d*)([{mark}]\d*)?([eEdD][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
# A spreadsheet runs a cell that begins like this as a formula.
_FORMULA = re.compile(r"'*\s*[-+=@]|'*[\t\r]")
_WITH_UNIT = re.compile(r"[-+]?\d+([.,]\d+\s*|\s+|(?=[%°]))[^\d\s.,]\S{0,5}")
_COUNTER = re.compile(r"((run|case|sample|row|job)[ _]?)?(|id|no\.?|nr\.?|number|index|#)")

#: Text, or a number that a workbook stores as one.
Cell = str | float


class Row(NamedTuple):
    line: int
    cells: list[Cell]


def folded(label: Any) -> Any:
    """A label as it is compared, in files and in Python alike. Only text is changed.

    It loses its case, its stray spaces, the choice of how accents are stored, and the byte-order
    mark that begins some files.
    """
    if not isinstance(label, str):
        return label
    return " ".join(unicodedata.normalize("NFKC", label).replace("\ufeff", "").split()).casefold()


def position_of(name: str, labels: Sequence[str]) -> list[int]:
    """Where a name is among labels: spelt exactly or, failing that, once both are `folded`."""
    exact = [at for at, label in enumerate(labels) if label == name]
    return exact or [at for at, label in enumerate(labels) if folded(label) == folded(name)]


def listed(names: Sequence[Any]) -> str:
    """The first twenty names, for a message."""
    return ", ".join(map(_quoted, names[:20])) + ", ..." * (len(names) > 20)


def _quoted(cell: Any) -> str:
    return repr(cell[:40] + "..." * (len(cell) > 40) if isinstance(cell, str) else cell)


def read_bytes(path: str | Path, limit: int = SIZE_LIMIT) -> bytes:
    """A file's contents, or those of standard input for "-"."""
    if path == "-":
        data = sys.stdin.buffer.read(limit + 1)
    else:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    if len(data) > limit:
        raise ValueError(f"{path} is larger than the limit of {limit / 1e6:g} MB.")
    return data


def encoding_of(data: bytes) -> str:
    """The encoding that a byte-order mark or zero bytes show; else UTF-8; else Windows-1252."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if abs(even - odd) > min(len(data), 4096) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode()
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def decoded(data: bytes) -> str:
    """Text in any of those encodings, with every kind of line end made a newline."""
    return re.sub(r"\r\n?", "\n", data.decode(encoding_of(data), "replace"))


def number(cell: Cell, mark: str = ".") -> float | None:
    """A cell's value with this decimal mark. NaN if it says that there is none; None for text."""
    if not isinstance(cell, str):
        return cell
    cell = cell.translate(_PLAIN)
    if match := _NUMBER[mark].fullmatch(cell):
        digits = cell.replace(match["group"] or "_", "").replace(mark, ".")
        return float(digits.lower().replace("d", "e"))
    return math.nan if _NO_VALUE.fullmatch(cell) else None


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return not isinstance(cell, str) or any(
        pattern.fullmatch(cell.translate(_PLAIN)) for pattern in _NUMBER.values()
    )


def _is_text(cell: Cell) -> bool:
    return not (is_number(cell) or _NO_VALUE.fullmatch(str(cell)))


def _label(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


@dataclass
class Table:
    """The rows below a header. Columns are asked for by name, in any letter case.

    Attributes:
        source: What messages call the table.
        separator: None for a workbook.
        decimal: The decimal mark, if the user has named it.
    """

    source: str
    header: list[str]
    rows: list[Row]
    separator: str | None
    decimal: str | None

    def column(self, name: str) -> int:
        """The position of the one column with this name."""
        found = position_of(name, self.header)
        if len(found) != 1:
            raise ValueError(
                f"{self.source} needs one column called {name!r}; it has {len(found)}, among "
                f"{listed(self.header)}."
            )
        return found[0]

    def cells(self, name: str) -> list[Cell]:
        at = self.column(name)
        return [row.cells[at] for row in self.rows]

    def place(self, row: int, name: str) -> str:
        """The start of a message about one cell."""
        line = "line" if self.separator else "row"
        return f"{self.source}, {line} {self.rows[row].line}, column {name!r}"

    def numbers(self, name: str, *, complete: bool = True) -> list[float]:
        """A column of finite numbers. Unless it must be `complete`, a missing one is NaN."""
        values = []
        for row, cell in enumerate(self.cells(name)):
            value = self._value(cell, row, name)
            if value is None or (complete and not math.isfinite(value)):
                found = "an empty cell" if cell == "" else _quoted(cell)
                remedy = (
                    "Correct it, or delete the row" if complete else "For a failed run, put NaN"
                )
                raise ValueError(f"{self.place(row, name)} needs a number; got {found}. {remedy}.")
            values.append(value if math.isfinite(value) else math.nan)
        return values

    def labels(self, name: str) -> list[str]:
        """A column of text. Labels that differ only in case or spaces get their usual spelling."""
        labels = [unicodedata.normalize("NFC", _label(cell)) for cell in self.cells(name)]
        if "" in labels:
            raise ValueError(
                f"{self.place(labels.index(''), name)} needs a label; got an empty cell. Fill it "
                "in, or name the other inputs with --inputs."
            )
        spelling = {folded(label): label for label, _ in Counter(labels).most_common()[::-1]}
        return [spelling[folded(label)] for label in labels]

    def levels(self, name: str, levels: Sequence[Any]) -> list[int]:
        """The position of each of a column's cells among these levels, which may be numbers."""
        spelt, positions = [str(level) for level in levels], {}
        for row, cell in enumerate(cells := self.cells(name)):
            if cell in positions:
                continue
            found = position_of(_label(cell), spelt)
            if not found and is_number(cell):
                value = self._value(cell, row, name)
                found = [at for at, level in enumerate(spelt) if number(level) == value]
            if len(found) != 1:
                raise ValueError(
                    f"{self.place(row, name)} needs one of {listed(spelt)}; got {_quoted(cell)}."
                )
            positions[cell] = found[0]
        return [positions[cell] for cell in cells]

    def holds_labels(self, name: str) -> bool:
        """Whether a column has more text than numbers. "5 mm" is a faulty number, and no label."""
        cells = self.cells(name)
        with_units = sum(bool(_WITH_UNIT.fullmatch(str(cell))) for cell in filter(_is_text, cells))
        return sum(map(_is_text, cells)) - with_units > sum(map(is_number, cells)) + with_units

    def why_not_an_input(self, name: str) -> str | None:
        """What shows a column to be bookkeeping, such as run numbers or remarks, if anything."""
        cells = self.cells(name)
        distinct = {folded(_label(cell)) for cell in cells}
        if len(distinct) == 1:
            return "it never varies"
        if self.holds_labels(name):
            if cells.count("") > len(cells) / 2:
                return "it is mostly empty"
            return "its text rarely repeats" if len(distinct) > max(len(cells) / 2, 2) else None
        if _COUNTER.fullmatch(folded(name)) and len(distinct) == len(cells):
            whole = all((number(cell) or 0) % 1 == 0 and is_number(cell) for cell in cells)
            return "it numbers the runs" if whole else None
        return None

    def _value(self, cell: Cell, row: int, name: str) -> float | None:
        if self.decimal:
            return number(cell, self.decimal)
        point, comma = number(cell, "."), number(cell, ",")
        if point == comma or not is_number(cell):
            return point
        if point is None or comma is None:
            return comma if point is None else point
        # One mark before three digits is a decimal mark, or else it sets thousands apart.
        (shown, grouped), own = self._marks, "." if "." in str(cell) else ","
        is_usual = not shown and own == "." and self.separator != ";"
        if is_usual or shown == {own}:
            return number(cell, own)
        if len(shown) == 1 and grouped:
            return number(cell, *shown)
        raise ValueError(
            f"{self.place(row, name)} has {cell!r}, which could be {min(point, comma, key=abs):g} "
            f"or {max(point, comma, key=abs):g}. Say which with --decimal point or --decimal comma."
        )

    @cached_property
    def _marks(self) -> tuple[set[str], bool]:
        """The decimal marks of the unambiguous numbers, and whether any of them groups digits."""
        shown: set[str] = set()
        grouped = False
        for column in zip(*(row.cells for row in self.rows)):
            if sum(map(_is_text, column[:100])) > sum(map(is_number, column[:100])):
                continue
            for cell in column:
                fits = [mark for mark in ".," if number(cell, mark) is not None]
                if len(fits) == 1:
                    shown.add(fits[0])
                    grouped |= ".,".replace(fits[0], "") in cell
        return shown, grouped


def read_table(
    path: str | Path, names: Sequence[str], decimal: str | None = None, sheet: str | None = None
) -> Table:
    """The table in a text file or an xlsx workbook that has columns with these names."""
    data, source = read_bytes(path), "standard input" if path == "-" else str(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{source} is an xls file, or has a password. Save it as xlsx or CSV.")
    if not data.startswith(b"PK\x03\x04"):
        return parse_table(decoded(data), source, names, decimal)
    sheets = _sheets(data, source)
    if sheet is not None:
        titles = list(sheets)
        if not (found := position_of(sheet, titles)):
            raise ValueError(f"{source} has no sheet {sheet!r}, only {listed(titles)}.")
        sheets = {titles[found[0]]: sheets[titles[found[0]]]}
    title, header = _find_header(sheets, source, names)
    fitting = [title for title, rows in sheets.items() if _has_header(rows, names)]
    if len(fitting) > 1:
        raise ValueError(
            f"{source} has these columns on the sheets {listed(fitting)}. Choose one with --sheet."
        )
    return _below(header, sheets[title], source, None, decimal)


def parse_table(text: str, source: str, names: Sequence[str], decimal: str | None = None) -> Table:
    """`read_table`, for text."""
    tops = {
        separator: list(islice(_rows(text, separator, source, strict=False), _HEADER_WITHIN))
        for separator in _SEPARATORS
    }
    # Spaces separate only if nothing else does, as names may hold them too.
    if any(_has_header(tops[each], names) for each in _SEPARATORS.strip(" ")):
        del tops[" "]
    separator, header = _find_header(tops, source, names)
    body = "\n" * header.line + "".join(text.split("\n", header.line)[header.line :])
    return _below(header, _rows(body, separator, source, strict=True), source, separator, decimal)


def _rows(text: str, separator: str, source: str, strict: bool) -> Iterator[Row]:
    """The rows that are not empty, each with the number of its last line."""
    lines: Iterable[str] = io.StringIO(text)
    if separator == " ":
        lines = (line.strip().removeprefix("# ") for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    start = 1
    try:
        for cells in reader:
            if any(tidy := [_tidy(cell) for cell in cells]):
                yield Row(reader.line_num, [*tidy])
            start = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise ValueError(f"{source}, line {start} has a stray quote ({error}).") from None


def _tidy(cell: str) -> str:
    """Without padding, or the apostrophe by which `write_table` keeps text from being a formula."""
    cell = cell.strip().strip("\0\ufeff")
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _sheets(data: bytes, source: str) -> dict[str, list[Row]]:
    try:
        import openpyxl
    except ImportError as error:
        raise ImportError(
            "Reading a workbook needs gpsparse's `xlsx` extra. Run `pip install openpyxl`, or save "
            "the table as CSV."
        ) from error
    sheets: dict[str, list[Row]] = {}
    count = 0
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            if sum(member.file_size for member in archive.infolist()) > 10 * SIZE_LIMIT:
                raise ValueError(f"it unpacks to more than {SIZE_LIMIT / 1e5:g} MB")
            warnings.simplefilter("ignore")  # They concern styles and extensions, never values.
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only)
                for only in (True, False)
            )
            for pair in zip(values.worksheets, formulas.worksheets):
                for each in pair:
                    each.reset_dimensions()  # Some programs record a wrong size.
                rows = sheets[pair[0].title] = []
                for line, (stored, written) in enumerate(zip(*(each.rows for each in pair)), 1):
                    if (count := count + len(stored)) > _MOST_CELLS:
                        raise ValueError(f"it has more than {_MOST_CELLS:,} cells")
                    cells = list(map(_workbook_cell, stored, written))
                    if any(cell != "" for cell in cells):
                        rows.append(Row(line, cells))
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError, ValueError) as error:
        raise ValueError(f"{source} cannot be read as xlsx: {error}. Save it as CSV.") from error
    return sheets


def _workbook_cell(stored: Any, written: Any) -> Cell:
    value = stored.value
    if value is None and written.value is not None and stored.data_type != "str":
        # This is no failed run: the program that wrote the workbook computes no formulas.
        return "a formula with no saved result"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else _tidy(str(value))


def _header(row: Row) -> list[str]:
    first, *rest = map(_label, row.cells)
    return [first.removeprefix("# "), *rest]  # NumPy writes the header as a comment.


def _matches(row: Row, names: Sequence[str]) -> int:
    header = set(map(folded, _header(row)))
    return sum(folded(name) in header for name in names)


def _has_header(rows: list[Row], names: Sequence[str]) -> bool:
    return any(_matches(row, names) == len(names) for row in rows[:_HEADER_WITHIN])


def _find_header(
    readings: dict[str, list[Row]], source: str, names: Sequence[str]
) -> tuple[str, Row]:
    """The separator or sheet, and its row, with most of the names; of those, the fullest."""
    candidates = [(key, row) for key, rows in readings.items() for row in rows[:_HEADER_WITHIN]]
    if not candidates:
        raise ValueError(f"{source} is empty. It needs the columns {listed(names)}.")
    key, header = max(
        candidates,
        key=lambda each: (_matches(each[1], names), sum(map(_is_text, each[1].cells))),
    )
    if lacking := [name for name in names if not _matches(header, [name])]:
        raise ValueError(
            f"{source} has no column called {lacking[0]!r}. Its header seems to be line "
            f"{header.line}: {listed(_header(header))}."
        )
    return key, header


def _below(
    header: Row, rows: Iterable[Row], source: str, separator: str | None, decimal: str | None
) -> Table:
    names, body = _header(header), []
    for line, cells in rows:
        first, rest = _label(cells[0]), cells[1:]
        is_comment = first.startswith("#") and _is_text(first) and not any(map(is_number, rest))
        # Files that were joined end to end repeat the header.
        if line <= header.line or is_comment or cells == header.cells:
            continue
        if separator and any(cells[len(names) :]):
            raise ValueError(
                f"{source}, line {line} has {len(cells)} cells, and the header has {len(names)}. "
                "If numbers have decimal commas, save the table with semicolons or tabs."
            )
        body.append(Row(line, [*cells, *[""] * len(names)][: len(names)]))
    if len(body) > 1 and _holds_units(body[0].cells, body[1].cells):
        del body[0]
    if not body:
        raise ValueError(f"{source} has no rows below its header on line {header.line}.")
    return Table(source, names, body, separator, decimal)


def _holds_units(cells: list[Cell], following: list[Cell]) -> bool:
    """Whether a row has no number, and is not empty where the following row has one."""
    over_numbers = (cell for cell, below in zip(cells, following) if is_number(below))
    return not any(map(is_number, cells)) and any(over_numbers)


def write_table(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """CSV with every digit of each number, and text that no spreadsheet takes for a formula."""

    def safe(cell: Any) -> Any:
        is_formula = isinstance(cell, str) and _FORMULA.match(cell) and not is_number(cell)
        return f"'{cell}" if is_formula else cell

    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(safe, header))
    writer.writerows(map(safe, row) for row in rows)
