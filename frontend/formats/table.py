"""Delimited text as spreadsheets and instruments save it: titles, a header, rows of numbers."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from zedloop.engine.arrays import Array
from zedloop.engine.errors import DesignError
from zedloop.formats import limits
from zedloop.formats.text import listing, shown

# In order of preference, for a file that several would split equally well.
_SEPARATORS = (";", "\t", "|", ",", " ")
# A spreadsheet's errors start with # too, and must not pass for comments.
_COMMENT = re.compile(r"(#(?!N/A|DIV/|VALUE!|NUM!|REF!|NAME\?|#)|%|!|//)\s*")
_UNIT = re.compile(r"[(\[].*[)\]]|[^\s(\[]{0,8}")
# The separator is chosen on about this many lines.
_SAMPLED_LINES = 60
_TIDY = str.maketrans(
    {"−": "-", "–": "-", "D": "e", "d": "e", "E": "e"} | dict.fromkeys("\xa0\u202f\u2009'’", " ")
)
_SHAPE = re.compile(r"[-+]?(?:[0-9]{1,3}(?: [0-9]{3})+|[.,]?[0-9])[0-9.,]*(?:e[-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity|∞)", re.IGNORECASE)
# 7,854 and 7.854 are each a decimal in one country and a whole number in another.
_AMBIGUOUS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_WRITTEN = {
    mark: re.compile(
        rf"[-+]?([0-9]*|[1-9][0-9]{{0,2}}([{group} ][0-9]{{3}})+)([{mark}][0-9]*)?(e[-+]?[0-9]+)?"
    )
    for mark, group in (".,", ",.")
}
_SETTLE = 'Set decimal = "," or decimal = "." beside file.'


@dataclass(frozen=True)
class TextRow:
    line: int
    cells: list[str]
    is_comment: bool

    def __getitem__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def numeric(self) -> tuple[int, ...]:
        return tuple(i for i, cell in enumerate(self.cells) if is_numeral(cell))


@dataclass(frozen=True)
class Grid:
    """The lines that are not blank, cut into cells."""

    rows: list[TextRow]
    separator: str

    def values(self, cells: list[tuple[TextRow, int]], decimal: str | None) -> Array:
        # Semicolons are the separator of the countries that write 1.000 for a thousand.
        usual = None if self.separator == ";" else "."
        return numerals([r[c] for r, c in cells], [r.line for r, _ in cells], decimal, usual)


def read_grid(text: str) -> Grid:
    limits.LINES.check(text.count("\n"))
    lines = [(i, line) for i, line in enumerate(text.split("\n"), 1) if line.strip()]
    limits.LINE_LENGTH.check(max((len(line) for _, line in lines), default=0))
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?[ ,;]*', lines[0][1], re.IGNORECASE)):
        separator, lines = declared[1], lines[1:]
    else:
        step = max(1, len(lines) // _SAMPLED_LINES)
        sample = [line[:2000] for _, line in lines[::-step] if not _COMMENT.match(line.lstrip())]
        separator = max(_SEPARATORS, key=lambda each: _digits_kept(sample, each))
    rows, count = [], 0
    for number, line in lines:
        cells = _cells(line, separator)
        if mark := cells and _COMMENT.match(cells[0]):
            cells[0] = cells[0][mark.end() :]
            cells = cells[1:] if separator == " " and not cells[0] else cells
        if cells:
            rows.append(TextRow(number, cells, bool(mark)))
        count += len(cells)
        limits.CELLS.check(count)
    return Grid(rows, separator)


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        # A unit in brackets belongs to the name before it.
        line = re.sub(r"(?<=[^\W\d]) (?=[(\[])", "\xa0", line.strip().replace("\t", " "))
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except (csv.Error, ValueError):
        cells = [line]
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _digits_kept(lines: list[str], separator: str) -> int:
    """How many digits end up in numeric cells. In 1,5;2,5 a comma keeps two, a semicolon four."""
    numeric = 0
    for line in lines:
        cells = _cells(line, separator)
        if len(cells) > 1 or separator in line.strip():
            numeric += sum(sum(map(str.isdigit, cell)) for cell in cells if is_numeral(cell))
    return numeric


@dataclass(frozen=True)
class DataTable:
    grid: Grid
    header: list[str]  # a name for each column, empty where the file gives none
    rows: list[TextRow]
    numeric: tuple[int, ...]  # the columns that hold numbers

    def label(self, column: int) -> str:
        return shown(self.header[column]) if self.header[column] else f"column {column + 1}"

    def find(self, wanted: str | int) -> int:
        """A column by its name, with or without its unit, or by its number from 1."""
        if isinstance(wanted, int):
            found = [wanted - 1] if 1 <= wanted <= len(self.header) else []
        else:
            names, name = [_plain(each) for each in self.header], _plain(wanted)
            if name not in names:
                names = [re.split(r"[(\[]", each)[0] for each in names]
            found = [i for i, each in enumerate(names) if each == name]
        if len(found) != 1:
            raise DesignError(
                f"{len(found) or 'no'} columns match {shown(wanted)}",
                f"In columns, give names or numbers from 1. It has {self.listing}.",
            )
        return found[0]

    @property
    def listing(self) -> str:
        return listing([self.label(column) for column in self.numeric], 12)

    def columns(self, chosen: Sequence[int], decimal: str | None) -> Array:
        """The values, with a row of the result for each chosen column."""
        cells = [(row, column) for row in self.rows for column in chosen]
        return np.reshape(self.grid.values(cells, decimal), (-1, len(chosen))).T


def _plain(name: str) -> str:
    return "".join(name.split()).casefold()


def read_table(text: str) -> DataTable:
    grid = read_grid(text)
    rows = grid.rows
    sample = [row for row in rows[:: -max(1, len(rows) // 500)] if not row.is_comment]
    # The numeric columns are those that most rows have, with wide rows counting for more.
    shapes = Counter[tuple[int, ...]]()
    for row in sample:
        shapes[row.numeric] += len(row.numeric) ** 2
    if not +shapes:
        raise DesignError("it has no rows of numbers", "Give a header, then a row for each point.")
    numeric = shapes.most_common(1)[0][0]
    start = next(i for i, r in enumerate(rows) if not r.is_comment and r.numeric == numeric)
    # Damaged rows at either end stay in, so that they are reported and not taken for titles.
    while start and not rows[start - 1].is_comment and _is_data(rows[start - 1], numeric):
        start -= 1
    data = [row for row in rows[start:] if not row.is_comment]
    while not set(data[-1].numeric) & set(numeric):
        data.pop()
    header = _header(rows[:start], numeric)
    width = len(header) or max(numeric[-1] + 1, len(data[0].cells))
    for row in data:
        if len(row.cells) > width and row.numeric[-1:] >= (width,):
            raise DesignError(
                f"line {row.line} has {len(row.cells)} cells, but the table has {width} columns",
                "Give every column a name. Decimal commas need semicolons between the cells.",
            )
    return DataTable(grid, header or [""] * width, data, numeric)


def _is_data(row: TextRow, numeric: tuple[int, ...]) -> bool:
    found = set(row.numeric) & set(numeric)
    return numeric[0] in found or bool(found and len(row.cells) > numeric[-1])


def _header(above: list[TextRow], numeric: tuple[int, ...]) -> list[str]:
    """The names over the numbers, joined with a row of units if there is one."""
    wide = [
        row
        for row in above
        if sum(bool(re.search(r"[^\W\d_]|°", cell)) for cell in row.cells) >= min(2, len(numeric))
        or (row is above[-1] and re.fullmatch(r"[(\[]?\w{1,3}[)\]]?", row[numeric[0]]))
    ]
    if not wide:
        return []
    last = wide[-1]
    if len(wide) > 1 and _is_units(last, wide[-2], numeric):
        names = wide[-2].cells
        return [
            f"{name} ({last[i].strip('()[]')})" if last[i] else name for i, name in enumerate(names)
        ]
    # A title or a comment with a separator in it is no header.
    is_title = len(last.cells) <= numeric[-1] if last.is_comment else len(last.cells) < 2
    return [] if is_title and len(numeric) > 1 else last.cells


def _is_units(row: TextRow, names: TextRow, numeric: tuple[int, ...]) -> bool:
    known = r"[(\[]?([kmg]?hz|rad/s(ec)?|[mnuµμ]?s|sec|seconds?|min|h)[)\]]?"
    return (
        len(row.cells) <= len(names.cells) > numeric[-1]
        and all(_UNIT.fullmatch(cell) for cell in row.cells)
        and any(re.fullmatch(known, cell, re.IGNORECASE) for cell in row.cells)
    )


def is_numeral(cell: str) -> bool:
    return bool(_SHAPE.fullmatch(cell.translate(_TIDY)) or _NOT_FINITE.fullmatch(cell))


def numerals(
    cells: Sequence[str], lines: Sequence[int], decimal: str | None, usual: str | None
) -> Array:
    """The cells' values. `usual` is the decimal mark that the table's separator implies, if any."""
    tidy = [cell.translate(_TIDY) for cell in cells]
    for cell, text, line in zip(cells, tidy, lines, strict=True):
        if not _SHAPE.fullmatch(text):
            what = f"{shown(cell)}, which is no finite number" if cell else "an empty cell"
            raise DesignError(f"line {line} has {what}", "Correct or remove that line.")
    mark = decimal or _decimal_mark(tidy, lines, usual)
    plain = str.maketrans({".": None, ",": None, " ": None} | {mark: "."})
    values = np.empty(len(tidy))
    for i, text in enumerate(tidy):
        if not _WRITTEN[mark].fullmatch(text):
            raise DesignError(
                f"line {lines[i]} has {shown(cells[i])}, but the decimal mark is {mark!r}",
                "Write all numbers one way.",
            )
        values[i] = float(text.translate(plain))
    for i in np.flatnonzero(np.isinf(values)).tolist():
        raise DesignError(f"line {lines[i]} has {shown(cells[i])}, which overflows", "Correct it.")
    return values


def _decimal_mark(cells: Sequence[str], lines: Sequence[int], usual: str | None) -> str:
    """The mark that some cell proves, else the usual one. What stays ambiguous is refused."""
    proved, grouped = None, False
    ambiguous: dict[str, int] = {}
    for i, cell in enumerate(cells):
        if _AMBIGUOUS.fullmatch(cell):
            ambiguous.setdefault(cell[-4], i)
        elif (count := cell.count(".") + cell.count(",")) > 1:
            grouped = True
            proved = proved or ("." if _WRITTEN["."].fullmatch(cell) else ",")
        elif count and not proved:
            proved = "." if "." in cell else ","
    mark = proved or usual
    for other, i in ambiguous.items():
        if other != mark and not grouped:
            whole, part = cells[i].split(other)
            raise DesignError(
                f"line {lines[i]} has {cells[i]}, which may be {whole}.{part} or {whole}{part}",
                _SETTLE,
            )
    return mark or "."
