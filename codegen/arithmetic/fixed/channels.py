"""The integer interface: what a count is worth, and where the outputs saturate."""

from dataclasses import dataclass, replace

import numpy as np

from zedloop.codegen.interface import Interface
from zedloop.codegen.options import CodeOptions
from zedloop.engine.errors import DesignError
from zedloop.engine.models.state_space import Array, StateSpace

# Ranges between these have scales that the header's float constants can hold.
RANGES = (1e-20, 1e20)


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
    def reach(self) -> Array:
        """The largest size of each output."""
        return np.asarray(np.abs(self.limits).max(axis=1))

    def in_counts(self, model: StateSpace) -> StateSpace:
        return self._scaled(model, 1)

    def in_real_units(self, model: StateSpace) -> StateSpace:
        return self._scaled(model, -1)

    def _scaled(self, model: StateSpace, power: int) -> StateSpace:
        into = np.array(self.interface.input_scales) ** power
        out = np.array(self.interface.output_scales)[:, None] ** power
        return replace(model, B=model.B * into, C=model.C / out, D=model.D * into / out)


def channels_of(
    model: StateSpace, options: CodeOptions, input_range: Array, output_range: Array
) -> Channels:
    bare = Interface(options.name, model.inputs, model.outputs, 0, options.arithmetic)
    top = bare.full_scale
    into = _checked(input_range, model.inputs, "input") / top
    out = _checked(output_range, model.outputs, "output") / top
    interface = replace(bare, input_scales=tuple(into.tolist()), output_scales=tuple(out.tolist()))
    limits = options.bounds(model.outputs)
    channels = Channels(interface, np.clip(limits / out[:, None], -top, top))
    for i, (low, high) in enumerate(channels.edges):
        if low >= high:
            raise DesignError(
                f"the limits {limits[i, 0]:g} to {limits[i, 1]:g} leave output {i} no room to move "
                f"in a range of {out[i] * top:g} with steps of {out[i]:.3g}",
                "Set code.output_range to the size of the larger limit, or a little more.",
                "code.output_range",
            )
    return channels


def _checked(ranges: Array, count: int, side: str) -> Array:
    key, given = f"code.{side}_range", np.asarray(ranges, dtype=np.float64).ravel()
    if len(given) != count:
        raise DesignError(
            f"there are {len(given)} ranges for {count} {side}(s)", f"Give {count}.", key
        )
    if not np.all((given >= RANGES[0]) & (given <= RANGES[1])):
        raise DesignError(
            f"a range must lie between {RANGES[0]:g} and {RANGES[1]:g}",
            f"Give the largest size that the {side} takes, in its own units.",
            key,
        )
    return given
