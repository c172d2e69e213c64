"""MATLAB's .mat files, versions 4 to 7, through scipy."""

import io
import math
import struct
import warnings
import zlib
from typing import Any

import numpy as np

from zedloop.engine.errors import DesignError
from zedloop.formats import limits, values
from zedloop.formats.values import Struct, Unreadable

HEADER = 128
# The types of elements, and the classes of arrays, of the MAT-File Format's tables 1-1 and 1-3.
MATRIX, COMPRESSED, PLAIN = 14, 15, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
CELL, STRUCT, OBJECT, CHAR, SPARSE, FUNCTION, OPAQUE = 1, 2, 3, 4, 5, 16, 17
COMPLEX = 0x800
# How many entries an array may claim beyond the bytes that could hold them.
SLACK = 1000


def is_matfile(data: bytes) -> bool:
    return data[124:HEADER] in (b"\0\1IM", b"\1\0MI") or _is_hdf5(data)


def _is_hdf5(data: bytes) -> bool:
    return data[124:HEADER] in (b"\0\2IM", b"\2\0MI") or data[1:4] == b"HDF"


def read_matfile(data: bytes) -> Struct:
    if _is_hdf5(data):
        raise DesignError(
            "it is a version 7.3 (HDF5) file",
            "Save it again in MATLAB by: s = load('old.mat'); save('model.mat', '-struct', 's', "
            f"'-v7'). If the model is an object in sys: {values.SAVE_OBJECT}",
        )
    with values.refusing_damage():
        if is_matfile(data):
            return _Checker(data).variables()
        if 0 not in data[:4]:
            raise ValueError("no MAT-file header")
        return _loaded(data)  # version 4, which has neither nesting nor compression


def _loaded(data: bytes) -> Struct:
    from scipy.io import loadmat

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stream: Any = io.BytesIO(data)
        found = loadmat(stream)
    return {name: _plain(value) for name, value in found.items() if not name.startswith("__")}


def _plain(value: Any) -> Any:
    kind = type(value).__name__
    if kind in ("MatlabOpaque", "MatlabObject", "MatlabFunction"):
        unnamed = "class" if "Opaque" in kind else "function"
        return values.class_object(getattr(value, "classname", unnamed))
    if hasattr(value, "toarray"):
        if 8 * math.prod(value.shape) > limits.MOST_BYTES // 4:
            return Unreadable("a sparse matrix is too large to fill in", "Reduce the model.")
        value = value.tocsc()
        value.check_format(full_check=True)  # toarray trusts the indices
        return value.toarray()
    if not isinstance(value, np.ndarray) or value.dtype.kind in "biufc":
        return value
    if value.dtype.kind == "U":
        return "\n".join(value.ravel().tolist())
    items = list(value.ravel(order="F"))
    if names := value.dtype.names:
        structs = [{name: _plain(item[name]) for name in names} for item in items]
        return structs[0] if value.shape == (1, 1) else values.cell_array(structs, value.shape)
    return values.cell_array([_plain(item) for item in items], value.shape)


class _Checker:
    """Checks the sizes and types that a file claims, since scipy allocates and indexes by them.

    Like scipy it steps through an array part by part, because Octave overstates some arrays' sizes.
    """

    def __init__(self, data: bytes) -> None:
        self.file, self.order = data, "<" if data[126:HEADER] == b"IM" else ">"
        self.data, self.at = memoryview(data), 0
        self.arrays = self.unpacked = 0

    def variables(self) -> Struct:
        found: Struct = {}
        start = HEADER
        while start < len(self.file):
            kind, size = struct.unpack_from(f"{self.order}II", self.file, start)
            whole = self.file[start : start + 8 + size]
            start += 8 + size
            if kind == COMPRESSED:
                inflater = zlib.decompressobj()
                whole = inflater.decompress(whole[8:], limits.MOST_BYTES - self.unpacked + 1)
                self.unpacked += len(whole)
                limits.check_unpacked(self.unpacked)
                if not inflater.eof:
                    raise ValueError("the compressed data ends early")
            self.data, self.at = memoryview(whole), 0
            name, class_name = self.array(0)
            if class_name:  # scipy calls every class object "None", so their names are taken here
                found[name] = values.class_object(class_name)
            elif name:  # the variable without a name is the objects' private store
                found |= _loaded(self.file[:HEADER] + whole)
                limits.VARIABLES.check(len(found))
        return found

    def part(self) -> bytes:
        """The next element, which must be one of numbers or characters."""
        kind, size = struct.unpack_from(f"{self.order}II", self.data, self.at)
        small = kind >> 16
        start, size = (self.at + 4, small) if small else (self.at + 8, size)
        if kind & 0xFFFF not in PLAIN or small > 4 or start + size > len(self.data):
            raise ValueError("an element is of no known type, or runs past the end")
        self.at += 8 if small else 8 + size + -size % 8
        return bytes(self.data[start : start + size])

    def integers(self) -> tuple[int, ...]:
        part = self.part()[:256]
        return struct.unpack(f"{self.order}{len(part) // 4}I", part)

    def array(self, depth: int) -> tuple[str, str]:
        """Step over one array. Gives its name and, if it is a class object, its class."""
        limits.check_nesting(depth)
        self.arrays += 1
        kind, size = struct.unpack_from(f"{self.order}II", self.data, self.at)
        self.at += 8
        if kind != MATRIX:
            raise ValueError("an array is missing")
        if not size:
            return "", ""
        flags, _ = self.integers()
        kind, halves = flags & 0xFF, 2 if flags & COMPLEX else 1
        if kind == OPAQUE:
            name, _, class_name = (self.part().decode() for _ in range(3))
            self.array(depth + 1)
            return name, class_name or "class"
        shape, name = self.integers(), self.part().decode("latin-1")
        # An empty array takes no room in the file, however long its other sides are.
        claimed = math.prod(filter(None, shape)) if kind != SPARSE else 0
        if not 1 <= kind <= FUNCTION or len(shape) < 2 or claimed > len(self.data) + SLACK:
            raise ValueError("an array does not match its header")
        inner = {CELL: math.prod(shape), FUNCTION: 1}.get(kind, 0)
        if kind in (STRUCT, OBJECT):
            if kind == OBJECT:
                self.part()
            (width,) = self.integers()
            inner = math.prod(shape) * (len(self.part()) // width)
            self.arrays += 0 if inner else math.prod(shape)
        elif kind not in (CELL, FUNCTION):
            parts = {CHAR: 1, SPARSE: 2 + halves}.get(kind, halves)
            filled = [len(self.part()) for _ in range(parts)]
            self.arrays += 0 if all(filled) else claimed // SLACK
        for _ in range(inner):
            self.array(depth + 1)
        limits.ARRAYS.check(self.arrays)
        return name, ""
