"""A self-test from known vectors, which shows that a build for a board computes the same bits."""

from dataclasses import dataclass

import numpy as np

from zedloop.codegen.interface import Source
from zedloop.codegen.render import render
from zedloop.engine.errors import DesignError
from zedloop.engine.models.state_space import AnyArray

# Above these bits, without the sign, a float is a NaN.
_INFINITY = {"float32": 0x7F80_0000, "float64": 0x7FF0_0000_0000_0000}
# The count of steps must fit the 16-bit `unsigned` of a small chip.
MOST_STEPS = 65535


@dataclass(frozen=True)
class Vectors:
    """One run from NAME_init, a row for each step, in the controller's own C type.

    Without `statuses`, every step must return 0.
    """

    inputs: AnyArray
    outputs: AnyArray
    parameters: AnyArray | None = None
    statuses: AnyArray | None = None


def self_test_files(source: Source, vectors: Vectors) -> dict[str, str]:
    """NAME_self_test.h and NAME_self_test.c."""
    io, steps = source.interface, len(vectors.inputs)
    if not 0 < steps <= MOST_STEPS:
        raise DesignError(f"a self-test cannot have {steps} steps", f"Give 1 to {MOST_STEPS}.")
    columns = [("inputs", io.inputs), ("parameters", io.parameters), ("outputs", io.outputs)]
    for part, width in columns:
        given = getattr(vectors, part)
        if width and (given is None or given.shape != (steps, width) or given.dtype != io.dtype):
            raise DesignError(
                f"the self-test's {part} do not fit the controller",
                f"Give {steps} rows of {width} raw values of type {io.dtype}.",
            )
    statuses = np.zeros(steps, int) if vectors.statuses is None else vectors.statuses
    if statuses.shape != (steps,):
        raise DesignError("the self-test's statuses do not fit", "Give one for each step.")
    size = io.dtype.itemsize
    unsigned = f"<u{size}"
    table = np.hstack([getattr(vectors, part) for part, width in columns if width]).view(unsigned)
    table = np.column_stack([table, statuses.astype(np.int64).astype(unsigned)])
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
