"""Octave's own text format, which its `save` writes by default."""

import math
import re
from typing import Any

import numpy as np

from zedloop.formats import limits
from zedloop.formats.values import Struct, Unreadable, cell_array, class_object, refusing_damage

_KEYWORD = re.compile(r"[#%]\s*(\w+):(.*)")
_NUMERIC = re.compile(r"(float |u?int\d+ |null_)?(complex |bool )?(scalar|matrix)|bool")


def is_octave_text(text: str) -> bool:
    return bool(re.search(r"(?m)^[ \t]*[#%] name: .*\n+[ \t]*[#%] type: ", text[:4000]))


def read_octave(text: str) -> Struct:
    limits.VALUES.check(text.count("\n"), "lines")
    parser, found = _OctaveParser(text), {}
    with refusing_damage(lambda: f"near line {parser.at}: "):
        while parser.seek():
            name, found[name] = parser.variable(0)
    return found


class _OctaveParser:
    def __init__(self, text: str) -> None:
        self.lines, self.at = text.split("\n"), 0
        self.arrays = self.filled = 0

    def keyword(self) -> tuple[str, str]:
        found = _KEYWORD.match(self.lines[self.at].strip()) if self.at < len(self.lines) else None
        return (found[1], found[2].strip()) if found else ("", "")

    def seek(self) -> bool:
        """Go to the next variable, if there is one."""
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
        limits.check_nesting(depth)
        self.arrays += 1
        limits.ARRAYS.check(self.arrays)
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
            return name, cell_array(items, shape)
        if kind in ("scalar struct", "struct", "class", "inline function"):
            head |= self.keywords()
            fields = dict(self.variable(depth + 1) for _ in range(int(head.get("length", "0"))))
            if kind == "struct":
                columns = zip(*(field.items for field in fields.values()), strict=True)
                structs = [dict(zip(fields, each, strict=True)) for each in columns]
                return name, structs[0] if len(structs) == 1 else cell_array(structs, shape)
            is_object = kind != "scalar struct"
            return name, class_object(head.get("classname", kind)) if is_object else fields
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
        is_range, is_sparse = kind.endswith("range"), "sparse" in kind or "diagonal" in kind
        if is_range:
            start, stop, step = map(float, words[:3])
            count = math.floor((stop - start) / step + 1e-10) + 1 if step else 0
            shape = [1, max(count, 0)]
        elif not (_NUMERIC.fullmatch(kind) or is_sparse):
            return Unreadable(f"it holds a value of the type {kind}", "Save it as full(double(x)).")
        # Ranges and sparse matrices are small in the file and large in memory.
        if is_range or is_sparse:
            if math.prod(shape) > limits.VALUES.most:
                return Unreadable(f"a {kind} is too large to fill in", "Reduce the model.")
            self.filled += 8 * math.prod(shape)
            limits.check_unpacked(self.filled)
        if is_range:
            return start + step * np.arange(shape[1])[None]
        values = np.array([_number(word) for word in words])
        if is_sparse:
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
