"""A self-test from known vectors, which shows that a build for a board computes the same bits."""

from dataclasses import dataclass

import numpy as np

from zedloop.codegen.interface import Source
from zedloop.codegen.render import render
from zedloop.engine.models.state_space import AnyArray

# Above these bits, without the sign, a float is a NaN.
_INFINITY = {"float32": 0x7F80_0000, "float64": 0x7FF0_0000_0000_0000}


@dataclass(frozen=True)
class Vectors:
    """One run from NAME_init, a row for each step, in the controller's own C type."""

    inputs: AnyArray
    outputs: AnyArray
    parameters: AnyArray
    statuses: AnyArray


def self_test_files(source: Source, vectors: Vectors) -> dict[str, str]:
    """NAME_self_test.h and NAME_self_test.c."""
    io, size = source.interface, source.interface.dtype.itemsize
    unsigned = f"<u{size}"
    table = np.hstack([vectors.inputs, vectors.parameters, vectors.outputs]).view(unsigned)
    table = np.column_stack([table, vectors.statuses.astype(np.int64).astype(unsigned)])
    infinity = _INFINITY.get(io.arithmetic)
    values = {
        "interface": io,
        "name": io.name,
        "bits": 8 * size,
        "rows": [[f"0x{word:0{2 * size}X}u" for word in row] for row in table.tolist()],
        "infinity": infinity and f"0x{infinity:X}u",
        "magnitude": f"0x{2 ** (8 * size - 1) - 1:X}u",
    }
    return {
        f"{io.name}_{part}": render(f"packages/{part}", **values)
        for part in ("self_test.h", "self_test.c")
    }
