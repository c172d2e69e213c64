"""Numbers in the cells of a table, with a decimal point or a decimal comma."""

import re
from collections.abc import Sequence

import numpy as np

from zedloop.engine.errors import DesignError
from zedloop.engine.models.state_space import Array
from zedloop.formats.text import shown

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
