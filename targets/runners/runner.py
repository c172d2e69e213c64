"""The one interface behind which a controller runs: on the host, in an emulator or on a board."""

from dataclasses import dataclass
from typing import Protocol

from zedloop.engine.models.state_space import Array


@dataclass(frozen=True)
class Entry:
    """Addresses that the stepping loop calls: int step(context, in, p, out), all in doubles."""

    step: int
    context: int


class Runner(Protocol):
    """One instance of a compiled controller. Values are real ones, whatever the C type is."""

    def restart(self) -> None:
        """Call NAME_init."""

    def step(self, inputs: Array, parameters: Array) -> tuple[Array, int]:
        """Call NAME_step once: the outputs and the status."""

    def entry(self) -> Entry | None:
        """Native code for `step`, or None when the loop must call back into Python."""
