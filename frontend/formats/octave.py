"""Octave's own text format, which its `save` writes by default."""

import math
import re
from typing import Any

import numpy as np

from zedloop.engine.errors import DesignError
from zedloop.formats.limits import MOST_ARRAYS, MOST_CELLS, at_most, check_nesting, check_unpacked
from zedloop.formats.values import Cell, Struct, Unreadable, class_object, damaged

_KEYWORD = re.compile(r"[#%]\s*(\w+):(.*)")
_NUMERIC = re.compile(r"(float |u?int\d+ |null_)?(complex |bool )?(scalar|matrix)|bool")


def is_octave_text(text: str) -> bool:
    return bool(re.search(r"(?m)^[ \t]*[#%] name: .*\n+[ \t]*[#%] type: ", text[:4000]))


def read_octave(text: str) -> Struct:
    at_most(text.count("\n"), MOST_CELLS, "lines", "Save only the model's variables.")
    reader, found = _Reader(text), {}
    try:
        while reader.seek():
            name, found[name] = reader.variable(0)
    except DesignError:
        raise
    except (ValueError, KeyError, IndexError, ArithmeticError, AttributeError, TypeError) as error:
        raise damaged(f"near line {reader.at}: {error}") from None
    return found


class _Reader:
    def __init__(self, text: str) -> None:
        self.lines, self.at = text.split("\n"), 0
        self.arrays = self.filled = 0

    def keyword(self) -> tuple[str, str]:
        found = _KEYWORD.match(self.lines[self.at].strip()) if self.at < len(self.lines) else None
        return (found[1], found[2].strip()) if found else ("", "")

    def seek(self) -> bool:
        while self.at < len(self.lines) and self.keyword()[0] != "name":
            self.at += 1
        return self.at < len(self.lines)

    def keywords(self) -> dict[str, str]:
        """The next run of "# key: value" lines, up to where another variable starts."""
        found: dict[str, str] = {}
        while self.at < len(self.lines):
            key, value = self.keyword()
            if key == "name" or (not key and self.lines[self.at].strip()):
                break
            found[key] = value
            self.at += 1
        return found

    def words(self) -> list[str]:
        found: list[str] = []
        while self.at < len(self.lines) and not self.keyword()[0]:
            found += re.split("[#%]", self.lines[self.at])[0].split()
            self.at += 1
        return found

    def variable(self, depth: int) -> tuple[str, Any]:
        check_nesting(depth)
        self.arrays += 1
        at_most(self.arrays, MOST_ARRAYS, "or more arrays", "Save only the model's variables.")
        if not self.seek():
            raise ValueError("a variable is missing")
        name = self.keyword()[1]
        self.at += 1
        head = self.keywords()
        kind = head["type"].removeprefix("global ")
        if kind.endswith("string"):
            return name, self.string(head)
        words = self.words()
        if "ndims" in head:
            rank = int(head["ndims"])
            shape, words = [int(word) for word in words[:rank]], words[rank:]
        else:
            shape = [int(head.get(key, "1")) for key in ("rows", "columns")]
        if min(shape) < 0 or len(shape) > 32:
            raise ValueError("the size is impossible")
        if kind == "cell":
            items = [self.variable(depth + 1)[1] for _ in range(math.prod(shape))]
            return name, _cell(items, shape)
        if kind in ("scalar struct", "struct", "class", "inline function"):
            head |= self.keywords()
            fields = dict(self.variable(depth + 1) for _ in range(int(head.get("length", "0"))))
            if kind == "struct":
                columns = zip(*(field.items for field in fields.values()), strict=True)
                structs = [dict(zip(fields, each, strict=True)) for each in columns]
                return name, structs[0] if len(structs) == 1 else _cell(structs, shape)
            return name, fields if kind == "scalar struct" else class_object(
                head.get("classname", kind)
            )
        if kind == "function handle":
            # The variables that it captured follow it, and are not the file's own.
            while self.keyword()[0] not in ("", "name"):
                head |= self.keywords()
                self.words()
            for _ in range(int(head.get("length", "0"))):
                self.variable(depth + 1)
        return name, self.array(kind, head, shape, words)

    def string(self, head: dict[str, str]) -> str:
        lines = []
        for i in range(int(head.get("elements", "0"))):
            head = self.keywords() if i else head
            start, left = self.at, int(head["length"])
            while left > 0:
                left -= len(self.lines[self.at].encode()) + 1
                self.at += 1
            lines += self.lines[start : self.at]
        return "\n".join(lines).strip()

    def array(self, kind: str, head: dict[str, str], shape: list[int], words: list[str]) -> Any:
        if kind.endswith("range"):
            start, stop, step = map(float, words[:3])
            count = math.floor((stop - start) / step + 1e-10) + 1 if step else 0
            shape = [1, max(count, 0)]
        elif not (_NUMERIC.fullmatch(kind) or re.search("sparse|diagonal", kind)):
            return Unreadable(f"it holds a value of the type {kind}", "Save it as full(double(x)).")
        # Ranges and sparse matrices are small in the file and large in memory.
        if kind.endswith("range") or "sparse" in kind or "diagonal" in kind:
            if math.prod(shape) > MOST_CELLS:
                return Unreadable(f"a {kind} is too large to fill in", "Reduce the model.")
            self.filled += 8 * math.prod(shape)
            check_unpacked(self.filled)
        if kind.endswith("range"):
            return start + step * np.arange(shape[1])[None]
        values = np.array([_number(word) for word in words])
        if "sparse" in kind or "diagonal" in kind:
            matrix = np.zeros(shape, dtype=values.dtype)
            if "diagonal" in kind:
                matrix[np.diag_indices(min(shape))] = values.reshape(min(shape))
            else:
                i, j, entries = values.reshape(int(head["nnz"]), 3).T
                matrix[i.real.astype(int) - 1, j.real.astype(int) - 1] = entries
            return matrix
        return values.reshape(shape, order="F" if "ndims" in head else "C")


def _number(word: str) -> complex:
    if word.startswith("("):
        real, imaginary = word.strip("()").split(",")
        return complex(_number(real), _number(imaginary))
    return math.nan if word == "NA" else float(word)


def _cell(items: list[Any], shape: list[int]) -> Any:
    if len(shape) > 2:
        return Unreadable("a cell array has more than two dimensions", "Save one model of it.")
    return Cell.by_columns(items, shape[0])
