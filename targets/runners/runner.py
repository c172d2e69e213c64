"""The one interface behind which a controller runs: on the host, in an emulator or on a board."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from zedloop.codegen.interface import Interface
from zedloop.engine.models.state_space import AnyArray, Array


@dataclass(frozen=True)
class Entry:
    """The address of a native function that the stepping loop calls, and its first argument."""

    function: int
    context: int


class Runner(Protocol):
    """One instance of a compiled controller. Values are real ones, whatever the C type is."""

    interface: Interface

    def restart(self) -> None:
        """Call NAME_init."""

    def step(self, inputs: Array, parameters: Array) -> tuple[Array, int]:
        """Call NAME_step once: the outputs and the status."""

    def entry(self) -> Entry | None:
        """int step(context, in, p, out), all in doubles; None if the loop must call Python."""


def same_bits(first: Array, second: Array) -> AnyArray:
    """For each row of outputs, whether two runs agree bit for bit.

    All NaNs count as equal, since IEEE 754 leaves their bits to the processor.
    """
    same = first.view(np.int64) == second.view(np.int64)
    return np.asarray((same | (np.isnan(first) & np.isnan(second))).all(axis=1))
