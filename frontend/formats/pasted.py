"""A matrix pasted as text, as MATLAB, Octave or numpy write it: "[1 2; 3 4]"."""

import re

from zedloop.engine.errors import DesignError
from zedloop.formats import limits
from zedloop.formats.expression import SIGNS
from zedloop.formats.text import NUMBER, shown

_NUMBER = re.compile(f"[-+]?{NUMBER}")
_TIGHT_COMMA = re.compile(r"[0-9]{1,20},[0-9]{1,20}")
_COMMAS = "Write decimals with a point, and put a comma and a space between entries."


def is_pasted(text: str) -> bool:
    """Whether it has rows, or brackets around all of it. "[a + b] / [c + d]" is an expression."""
    start = re.match(r"\s*(\w+\s*=\s*)?\[", text)
    return ";" in text or bool(
        start and re.fullmatch(r"[^\[\]]*\]['\s]*|\s*\[[^*/]*\]\s*\]\s*", text[start.end() :])
    )


def pasted_rows(text: str, products: bool = False) -> list[list[str | float]]:
    """The entries, as numbers or as the text of expressions.

    As in MATLAB, [1 -2] has two entries and [1 - 2] has one. With `products`, a space may also be
    a product, as in "2 s", and so only commas separate the entries.
    """
    body = re.sub(r"[%#].*", "", text)
    body = re.sub(r"\.\.\.[ \t]*\n", " ", body).translate(SIGNS).strip().removesuffix(";").strip()
    body = re.sub(r"^\w+\s*=\s*", "", body)
    transposed = body.endswith("]'")
    body = body.removesuffix("'") if transposed else body
    if body.startswith("[") and body.endswith("]"):
        body = body[1:-1].strip()
    lines = re.split("[;\n]", body)
    if body.startswith("[") and body.endswith("]"):
        # numpy gives each row brackets, and folds long ones.
        lines = re.split(r"\]\s*(?:[,;]\s*)?\[", body[1:-1].replace("\n", " "))
    if any("[" in line or "]" in line for line in lines):
        raise DesignError(f"{shown(text)} has brackets inside it", 'Write it as "[1 2; 3 4]".')
    limits.VALUES.check(len(lines), "rows")
    rows = [_row(line, products) for line in lines if line.strip()]
    _refuse_decimal_commas(body, rows)
    if any(len(row) != len(rows[0]) for row in rows):
        lengths = sorted({len(row) for row in rows})
        raise DesignError(
            f"the rows have from {lengths[0]} to {lengths[-1]} entries",
            "Give all rows one length. A space separates entries, so write a product with *.",
        )
    values = [[float(e) if _NUMBER.fullmatch(e) else e for e in row] for row in rows]
    return [list(column) for column in zip(*values, strict=True)] if transposed else values


def _row(line: str, products: bool) -> list[str]:
    groups = [group.strip() for group in line.strip().removesuffix(",").split(",")]
    if not all(groups):
        raise DesignError(f"{shown(line.strip())} has an empty entry", "Remove the spare comma.")
    if products and len(groups) > 1:
        return groups
    entries = [entry for group in groups for entry in _spaced(group)]
    if len(entries) > len(groups) and (len(groups) > 1 or products):
        if tight := _TIGHT_COMMA.search(line):
            raise _ambiguous(tight[0])
        if products or not all(map(_NUMBER.fullmatch, entries)):
            raise DesignError(
                f"in {shown(line.strip())} a space may be a product or may separate two entries",
                "Put commas between all entries, and * in products.",
            )
    return entries


def _spaced(text: str) -> list[str]:
    """Cut at the spaces that are outside parentheses and beside no binary operator."""
    entries: list[list[str]] = []
    depth = 0
    for word in text.split():
        joins = entries and (entries[-1][-1][-1] in "+-*/^" or word[0] in "*/^" or word in "+-")
        if entries and (depth or joins):
            entries[-1].append(word)
        else:
            entries.append([word])
        depth += word.count("(") - word.count(")")
    return [" ".join(words) for words in entries]


def _refuse_decimal_commas(body: str, rows: list[list[str]]) -> None:
    """Refuse a comma between digits if anything suggests that it is a part of one number."""
    if (tight := _TIGHT_COMMA.search(body)) is None:
        return
    mixed = re.search(r"[0-9], +[-+.0-9]", body)  # as in 1,5, 2
    padded = re.search(r"[0-9],0[0-9]", body)  # as in 1,05
    alone = len(rows[0]) == 2 and "." not in body and re.search(r"[0-9],[0-9]{3}(?![0-9e])", body)
    if mixed or padded or alone:
        raise _ambiguous(tight[0])


def _ambiguous(text: str) -> DesignError:
    return DesignError(f"{text} may be one number or two", _COMMAS)
