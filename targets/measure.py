"""What a controller does on its chip and what it costs there."""

from dataclasses import dataclass

import numpy as np

from zedloop.codegen.interface import Interface
from zedloop.engine.errors import ToolError
from zedloop.engine.models.state_space import AnyArray, Array
from zedloop.targets.chips.chip import availability, simavr_library
from zedloop.targets.runners.avr import AvrSimulator
from zedloop.targets.runners.emulator import Emulator
from zedloop.targets.runners.host import HostRunner
from zedloop.targets.runners.runner import Runner, same_bits
from zedloop.targets.runners.simulated import Cost, SimulatedChip, raw_rows
from zedloop.targets.stress import stress_rows
from zedloop.targets.toolchain.firmware import Firmware, check_fit


@dataclass(frozen=True)
class Measurement:
    """One run from NAME_init: the `recorded` rows, and then the stress inputs.

    `inputs` and `parameters` are real values, as a Runner takes them; `outputs` are raw. `cost`
    covers every row, and `recorded_cost` the recorded ones.
    """

    interface: Interface
    inputs: Array
    parameters: Array
    outputs: AnyArray
    statuses: AnyArray
    recorded: int
    cost: Cost
    recorded_cost: Cost


def cannot_run(firmware: Firmware) -> str | None:
    """Why this firmware can only be compiled and sized here, or None if it can run."""
    chip = firmware.chip
    if not chip.emulator:
        return f"{chip.name} names no emulator"
    if not firmware.linked:
        return f"{firmware.compiler} cannot link for {chip.name}, which takes avr-gcc"
    if chip.architecture == "avr":
        return None if simavr_library() else "simavr is not installed"
    return "unicorn is not installed" if "pip: unicorn" in availability(chip).missing else None


def emulate(firmware: Firmware) -> SimulatedChip:
    """A Runner on the chip's machine code, after NAME_init. Use it in a `with` block."""
    if firmware.chip.architecture != "avr" and firmware.chip.emulator:
        return Emulator(firmware)
    if reason := cannot_run(firmware):
        raise ToolError(f"the firmware cannot run here: {reason}", "See `zedloop targets`.")
    return AvrSimulator(firmware)


def measure(firmware: Firmware, inputs: Array, parameters: Array | None = None) -> Measurement:
    """Run rows of real inputs, and then stress inputs for the saturation and fault paths."""
    io = firmware.source.interface
    inputs = np.asarray(inputs, np.float64).reshape(-1, io.inputs)
    recorded = len(inputs)
    given = np.asarray(parameters if io.parameters else [], np.float64)
    given = given.reshape(recorded, io.parameters)
    more_inputs, more_parameters = stress_rows(io, inputs, given)
    inputs, given = np.vstack([inputs, more_inputs]), np.vstack([given, more_parameters])
    with np.errstate(over="ignore"):
        rows = raw_rows(io, inputs, given)
    with emulate(firmware) as chip:
        first, recorded_cost = chip.run(rows[:recorded]), chip.cost
        second, cost = chip.run(rows[recorded:]), chip.cost
    check_fit(firmware.chip, "RAM with its stack", firmware.ram + cost.stack, firmware.chip.ram)
    outputs, statuses = (np.concatenate(parts) for parts in zip(first, second, strict=True))
    return Measurement(io, inputs, given, outputs, statuses, recorded, cost, recorded_cost)


def first_difference(measurement: Measurement, runner: Runner) -> int | None:
    """The first row at which another runner, restarted, gives other bits or another status."""
    runner.restart()
    if isinstance(runner, HostRunner):
        outputs, statuses = runner.run(measurement.inputs, measurement.parameters)
    else:
        rows = zip(measurement.inputs, measurement.parameters, strict=True)
        outputs, statuses = map(np.array, zip(*(runner.step(*row) for row in rows), strict=True))
    # Widening to float64 and scaling keep distinct raw values distinct.
    with np.errstate(invalid="ignore"):
        expected = measurement.interface.from_raw(measurement.outputs)
    differing = np.flatnonzero(~same_bits(outputs, expected) | (statuses != measurement.statuses))
    return int(differing[0]) if differing.size else None


def software_float_warning(
    firmware: Firmware, cost: Cost | None = None, in_float32: Cost | None = None
) -> str | None:
    """The warning for float64 on a chip without it. `in_float32` is the same design's cost so."""
    chip = firmware.chip
    if firmware.source.interface.arithmetic != "float64" or "float64" in chip.hardware:
        return None
    price = f"the code takes {firmware.flash} bytes of flash"
    if cost is not None:
        against = f" ({in_float32.instructions} in float32)" if in_float32 else ""
        price = f"a step takes up to {cost.instructions} instructions{against}, and {price}"
    cheaper = "float32, which it has" if "float32" in chip.hardware else "float32, q31 or q15"
    return (
        f"{chip.name} has no float64 hardware, so every operation is a library call: {price}. "
        f"If the accuracy allows, use {cheaper}."
    )
