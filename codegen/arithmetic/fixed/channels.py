"""The integer interface: what a count is worth, and where the outputs saturate."""

from dataclasses import dataclass, replace

import numpy as np

from zedloop.codegen.interface import Interface
from zedloop.engine.arrays import Array
from zedloop.engine.blocks import Block
from zedloop.engine.errors import DesignError
from zedloop.engine.models.state_space import StateSpace


@dataclass(frozen=True, eq=False)
class Channels:
    interface: Interface
    limits: Array  # (outputs, 2), in counts: as asked for, and within the range

    @property
    def bits(self) -> int:
        return 8 * self.interface.dtype.itemsize - 1

    @property
    def top(self) -> float:
        """Full scale, in counts."""
        return float(2**self.bits)

    @property
    def edges(self) -> Array:
        """The limits as whole counts, rounded so that nothing passes the true ones."""
        low, high = self.limits.T
        return np.column_stack([np.ceil(low), np.minimum(np.floor(high), self.top - 1)])

    @property
    def largest(self) -> Array:
        """The largest size of each output, in counts."""
        return np.asarray(np.abs(self.limits).max(axis=1))

    def in_counts(self, model: StateSpace) -> StateSpace:
        return self._scaled(model, 1)

    def in_real_units(self, model: StateSpace) -> StateSpace:
        return self._scaled(model, -1)

    def _scaled(self, model: StateSpace, power: int) -> StateSpace:
        into = np.array(self.interface.input_scales) ** power
        out = np.array(self.interface.output_scales)[:, None] ** power
        return replace(model, B=model.B * into, C=model.C / out, D=model.D * into / out)


def channels_of(block: Block, interface: Interface) -> Channels:
    top, scales = interface.full_scale, np.array(interface.output_scales)
    channels = Channels(interface, np.clip(block.bounds / scales[:, None], -top, top))
    for i, (low, high) in enumerate(channels.edges):
        if low >= high:
            raise DesignError(
                f"the limits {block.bounds[i, 0]:g} to {block.bounds[i, 1]:g} leave output {i} no "
                f"room to move in a range of {scales[i] * top:g} with steps of {scales[i]:.3g}",
                "Set code.output_range to the size of the larger limit, or a little more.",
                "code.output_range",
            )
    return channels
