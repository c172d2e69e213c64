"""Generated files, and the C interface that they offer."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from zedloop.codegen.ir.nodes import Format
from zedloop.engine.arrays import AnyArray, Array

FORMATS: dict[str, Format] = {
    "float32": "float32",
    "float64": "float64",
    "q31": "int32",
    "q15": "int16",
}


def c_type(format: Format) -> str:
    return {"float32": "float", "float64": "double", "bool": "bool"}.get(format, f"{format}_t")


class Status(IntEnum):
    """What NAME_step and NAME_reset return."""

    OK = 0
    BAD_INPUT = 1
    OVERFLOW = 2
    CLAMPED = 3


@dataclass(frozen=True)
class Interface:
    """What a caller of NAME_init(s) and NAME_step(s, in, [p,] out) must know.

    In fixed point, a real value is the raw one times its channel's scale; floats have no scales.
    """

    name: str
    inputs: int
    outputs: int
    parameters: int = 0
    arithmetic: str = "float32"
    input_scales: tuple[float, ...] = ()
    output_scales: tuple[float, ...] = ()

    @property
    def format(self) -> Format:
        return FORMATS[self.arithmetic]

    @property
    def c_type(self) -> str:
        return c_type(self.format)

    @property
    def dtype(self) -> np.dtype[np.generic]:
        return np.dtype(self.format).newbyteorder("<")

    @property
    def is_fixed_point(self) -> bool:
        return self.dtype.kind == "i"

    @property
    def full_scale(self) -> int:
        """In fixed point, the count that stands for a channel's range."""
        return int(2 ** (8 * self.dtype.itemsize - 1))

    def arguments(self, state: str, inputs: str, parameters: str, outputs: str) -> str:
        """The argument list of NAME_step or NAME_reset, in a call or in a declaration."""
        given = f"{inputs}, {parameters}" if self.parameters else inputs
        return f"{state}, {given}, {outputs}"

    def to_raw(self, inputs: Array) -> AnyArray:
        """Real inputs as the C receives them: rounded to nearest even, and saturated if fixed."""
        if not self.input_scales:
            with np.errstate(over="ignore"):
                return inputs.astype(self.dtype)
        top = self.full_scale
        counts = np.rint(np.nan_to_num(inputs / self.input_scales))
        return np.asarray(np.clip(counts, -top, top - 1).astype(self.dtype))

    def from_raw(self, outputs: AnyArray) -> Array:
        return np.asarray(outputs.astype(np.float64) * (self.output_scales or 1.0))


@dataclass(frozen=True)
class Source:
    """NAME.h and NAME.c by file name, exactly as they are delivered."""

    interface: Interface
    files: dict[str, str]
