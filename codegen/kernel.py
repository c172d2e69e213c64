"""A kernel: the IR of one block, or of several that have been composed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from zedloop.codegen.interface import Interface
from zedloop.codegen.ir import nodes as ir
from zedloop.engine.models.scheduled.box import Ranges


@dataclass(frozen=True)
class SignalPort:
    """A named signal, and the variable that stands for it in a kernel's code."""

    name: str
    variable: ir.Variable
    scale: float | None = None  # in fixed point, the real value of one count


@dataclass(frozen=True)
class Ports:
    """What a kernel is connected by. Its code only reads these variables.

    The variable of an output is the value that a reset is asked to give it.
    """

    inputs: list[SignalPort]
    parameters: list[SignalPort]
    outputs: list[SignalPort]

    @classmethod
    def of(
        cls, inputs: Sequence[str], parameters: Ranges, outputs: Sequence[str], io: Interface
    ) -> "Ports":
        def elements(array: str, names: Sequence[str], scales: Sequence[float]) -> list[SignalPort]:
            argument = ir.Variable(io.format, array, "argument")
            pairs = enumerate(zip_longest(names, scales))
            return [SignalPort(name, argument.at(i), scale) for i, (name, scale) in pairs]

        return cls(
            elements("in", inputs, io.input_scales),
            [*map(SignalPort, parameters, ir.numbered("p", io.format, len(parameters)))],
            elements("out", outputs, io.output_scales),
        )


@dataclass(frozen=True)
class OutputValue:
    """An output, within its limits, as each function leaves it."""

    after_init: ir.Expression
    after_step: ir.Expression
    after_reset: ir.Expression


@dataclass(frozen=True)
class Kernel:
    """One step is `output` and then `update`, which may read the locals of `output`.

    A block's `output` writes no state if it has a Watch, which may stop the step. `reset` sets all
    of `fields`, so that the next step answers the given inputs with the wanted outputs. The
    initial state is zero.
    """

    ports: Ports
    fields: Sequence[ir.Declare]
    tables: Sequence[ir.ConstantTable]
    output: Sequence[ir.Statement]
    update: Sequence[ir.Statement]
    reset: Sequence[ir.Statement]
    values: Sequence[OutputValue]  # one for each of ports.outputs
    compensated: bool  # it holds compensated sums, which need IEEE arithmetic
    ceiling: float = math.inf  # inputs from this power of two up could make a signal overflow
