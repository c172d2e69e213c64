"""The variables of a data file: MATLAB, Octave, numpy, JSON, or text with labelled rows."""

import io
import json
import math
import re
import zipfile
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from zedloop.engine.errors import DesignError
from zedloop.formats import limits, matfile, octave
from zedloop.formats.table import Grid, TextRow, is_numeral, read_grid
from zedloop.formats.text import decoded, shown
from zedloop.formats.values import Struct, Unreadable, refusing_damage

_LABEL = re.compile(
    r"(?i)([a-e]|num|den|numerator|denominator|zeros|poles|gain|ts|dt|sample_time|(input)?delay)\s*[=:]?"
)


# Cached, because a sweep reads the plant again for each case.
@lru_cache(maxsize=4)
def read_variables(path: Path, data: bytes, decimal: str | None) -> Any:
    """A struct of the variables or a lone array; or, for a table of columns, its text.

    The format is told from the contents, because Octave writes text to a file named .mat.
    """
    suffix = path.suffix.lower()
    if data.startswith((b"Octave-1-", b"\x1f\x8b")):
        raise DesignError(
            "it is in Octave's binary format, or gzipped",
            "Save it again in Octave by: save('-v7', 'model.mat')",
        )
    if data.startswith(b"\x80") or suffix in (".pkl", ".pickle", ".m", ".py", ".slx", ".mdl"):
        raise DesignError(
            "it is a program or a pickle, and zedloop runs neither",
            "Save the model's matrices as .mat, .npz or JSON.",
        )
    if data.startswith(b"\x93NUMPY") or (data.startswith(b"PK") and suffix != ".xlsx"):
        return _numpy(data)
    # Version 4 has no mark, but it starts with a type below 5000 as a four-byte integer.
    old = suffix == ".mat" and b"\0\0" in (data[:2], data[2:4])
    if old or matfile.is_matfile(data):
        return matfile.read_matfile(data)
    text = decoded(data)
    if octave.is_octave_text(text):
        return octave.read_octave(text)
    if suffix == ".json" or text.lstrip().startswith("{"):
        return _json(text)
    return _labelled(read_grid(text), decimal) if _is_labelled(text) else text


def _is_labelled(text: str) -> bool:
    """One label may be a title, such as "Gain" above a frequency response. A model has more."""
    first = {found[1].lower() for line in text[:4000].split("\n")[:20] if (found := _label(line))}
    if not first & {"a", "num", "numerator", "den", "zeros", "poles", "gain"}:
        return False
    return sum(1 for line in text.split("\n", 5000)[:5000] if _label(line[:200])) > 1


def _label(line: str) -> re.Match[str] | None:
    """A name that stands alone on its line, or ahead of numbers."""
    first, *rest = re.split(r"[,;\t| ]+", line.replace('"', "").strip(",;\t| "))
    rest = [each for each in rest if each != "="]
    return _LABEL.fullmatch(first) if not rest or is_numeral(rest[0]) else None


def _labelled(grid: Grid, decimal: str | None) -> Struct:
    """Each name is followed by its rows, on its own line or below it."""
    blocks: dict[str, list[list[tuple[TextRow, int]]]] = {}
    rows = None
    for row in (row for row in grid.rows if not row.is_comment):
        start = 0 if row[0] else 1
        if label := _LABEL.fullmatch(row[0]):
            if label[1] in blocks:
                raise DesignError(f"line {row.line} gives {label[1]} again", "Remove one.")
            rows, start = blocks.setdefault(label[1], []), 1 + (row[1] == "=")
        elif rows is None:
            if len(row.numeric) == len(row.cells) or (row.numeric and row.numeric[0] == 1):
                raise DesignError(
                    f"line {row.line} has numbers under no name that is known",
                    "Start it with one, such as A or num, or with # to make it a comment.",
                )
            continue
        if cells := [(row, column) for column in range(start, len(row.cells))]:
            if rows and len(cells) != len(rows[0]):
                raise DesignError(
                    f"line {row.line} differs in length from the row above", "Correct it."
                )
            rows.append(cells)
    # The decimal mark is one for the whole file, so all numbers are read together.
    numbers = iter(grid.values([c for rows in blocks.values() for r in rows for c in r], decimal))
    return {
        name: np.array([[next(numbers) for _ in row] for row in rows])
        for name, rows in blocks.items()
    }


def text_matrix(text: str, decimal: str | None) -> np.ndarray:
    """A table that is one matrix, below any titles or header."""
    grid = read_grid(text)
    rows = [row for row in grid.rows if not row.is_comment]
    rows = rows[next((i for i, row in enumerate(rows) if row.numeric), len(rows)) :]
    if not rows:
        raise DesignError("it has no rows of numbers", "Give the matrix row by row.")
    width = max(len(row.cells) for row in rows)
    limits.VALUES.check(width * len(rows))
    cells = [(row, column) for row in rows for column in range(width)]
    return grid.values(cells, decimal).reshape(-1, width)


def _json(text: str) -> Any:
    def struct(pairs: list[tuple[str, Any]]) -> Struct:
        found: Struct = {}
        for name, value in pairs:
            if name.strip() in found:
                raise DesignError(f"{shown(name)} is given twice", "Remove one.")
            found[name.strip()] = value
        return found

    limits.VALUES.check(text.count(",") + text.count("["))
    try:
        found = json.loads(text, object_pairs_hook=struct, parse_int=float)
    except RecursionError:
        limits.check_nesting(math.inf)
        raise
    except json.JSONDecodeError as error:
        raise DesignError(f"this is not valid JSON: {error}", "Correct it there.") from None
    limits.check_depth(found)
    return found


def _numpy(data: bytes) -> Any:
    with refusing_damage():
        if not data.startswith(b"PK"):
            return _npy(data)
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [each for each in archive.infolist() if each.filename.endswith(".npy")]
            limits.VARIABLES.check(len(members))
            limits.check_unpacked(sum(each.file_size for each in members))
            if not members or any(each.compress_type not in (0, 8) for each in members):
                raise DesignError("it is no .npz file", "Save it by numpy.savez, or as CSV.")
            # Only the declared size is read, so a member that understates it unpacks no further.
            return {m.filename[:-4]: _npy(archive.open(m).read(m.file_size)) for m in members}


def _npy(data: bytes) -> Any:
    stream, npy = io.BytesIO(data), np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    if dtype.kind not in "biufcSU":
        return Unreadable(
            "an array holds Python objects, which only pickle reads",
            "Save arrays of numbers: numpy.savez('model.npz', A=sys.A, B=sys.B, C=sys.C, D=sys.D)",
        )
    if math.prod(filter(None, shape)) * max(dtype.itemsize, 1) > max(len(data), limits.ARRAYS.most):
        raise ValueError("an array is shorter than its header says")
    array = np.load(io.BytesIO(data), allow_pickle=False)
    return array.astype(str).tolist() if dtype.kind in "SU" else array
