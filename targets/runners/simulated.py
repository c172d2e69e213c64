"""What the runners of simulated chips share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from zedloop.codegen.interface import Interface
from zedloop.engine.models.state_space import AnyArray, Array
from zedloop.targets.runners.runner import Entry
from zedloop.targets.toolchain.firmware import Firmware

# A call this long never returns: it would take a tenth of a second on a fast chip, and a dense
# controller with 100 states in software float64 needs a fifth of it.
INSTRUCTION_LIMIT = 10_000_000
# RAM holds anything at power-up, so a state that NAME_init leaves alone must not look like zero.
UNSET = 0x7B


@dataclass(frozen=True)
class Cost:
    """The most that one call of NAME_step took, its return included; the stack covers NAME_init."""

    instructions: int
    stack: int
    # Only where the simulator models time.
    cycles: int | None = None


def raw_rows(interface: Interface, inputs: Array, parameters: Array | None) -> AnyArray:
    """Real inputs and parameters, a row for each step, side by side as the C receives them."""
    inputs = np.asarray(inputs, dtype=np.float64).reshape(-1, interface.inputs)
    raw = interface.to_raw(inputs)
    if interface.parameters:
        given = np.asarray(parameters, dtype=np.float64).reshape(len(raw), interface.parameters)
        with np.errstate(over="ignore", invalid="ignore"):
            raw = np.hstack([raw, given.astype(interface.dtype)])
    return np.ascontiguousarray(raw, dtype=interface.dtype)


class SimulatedChip(ABC):
    """A Runner that also keeps the cost of its dearest step. Use it in a `with` block."""

    def __init__(self, firmware: Firmware) -> None:
        self.firmware = firmware
        self.interface = firmware.source.interface

    @abstractmethod
    def restart(self) -> None:
        """Call NAME_init. The costs seen so far are kept."""

    @abstractmethod
    def run(self, rows: AnyArray) -> tuple[AnyArray, AnyArray]:
        """One step for each of `raw_rows`: the raw outputs and the statuses."""

    @property
    @abstractmethod
    def cost(self) -> Cost: ...

    @abstractmethod
    def close(self) -> None: ...

    def step(self, inputs: Array, parameters: Array) -> tuple[Array, int]:
        outputs, statuses = self.run(raw_rows(self.interface, inputs, parameters))
        return self.interface.from_raw(outputs[0]), int(statuses[0])

    def entry(self) -> Entry | None:
        return None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
