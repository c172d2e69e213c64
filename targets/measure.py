"""What a controller does on its chip and what it costs there."""

from dataclasses import dataclass

import numpy as np

from zedloop.engine.arrays import AnyArray, Array
from zedloop.engine.errors import ToolError
from zedloop.targets.chips.chip import availability, simavr_library
from zedloop.targets.runners.emulators.arm_riscv import ArmRiscvEmulator
from zedloop.targets.runners.emulators.avr import AvrEmulator
from zedloop.targets.runners.emulators.emulator import Emulator, StepCost
from zedloop.targets.runners.host import HostRunner
from zedloop.targets.runners.runner import raw_rows, same_bits
from zedloop.targets.stress import stress_rows
from zedloop.targets.toolchain.firmware import Firmware, check_fit


@dataclass(frozen=True)
class Measurement:
    """One run from NAME_init. The inputs and parameters are real values, and the outputs raw."""

    inputs: Array
    parameters: Array
    outputs: AnyArray
    statuses: AnyArray
    cost: StepCost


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


def emulate(firmware: Firmware) -> Emulator:
    """A Runner on the chip's machine code, after NAME_init. Use it in a `with` block."""
    if firmware.chip.architecture != "avr" and firmware.chip.emulator:
        return ArmRiscvEmulator(firmware)
    if reason := cannot_run(firmware):
        raise ToolError(f"the firmware cannot run here: {reason}", "See `zedloop targets`.")
    return AvrEmulator(firmware)


def measure(firmware: Firmware, inputs: Array, parameters: Array | None = None) -> Measurement:
    """Run rows of real inputs, and then stress inputs for the saturation and fault paths."""
    io = firmware.source.interface
    inputs = np.asarray(inputs, np.float64).reshape(-1, io.inputs)
    given = np.asarray(parameters if io.parameters else [], np.float64)
    given = given.reshape(len(inputs), io.parameters)
    more_inputs, more_parameters = stress_rows(io, inputs, given)
    inputs, given = np.vstack([inputs, more_inputs]), np.vstack([given, more_parameters])
    with emulate(firmware) as chip, np.errstate(over="ignore"):
        outputs, statuses = chip.run(raw_rows(io, inputs, given))
        cost = chip.cost
    check_fit(firmware.chip, "RAM with its stack", firmware.ram + cost.stack, firmware.chip.ram)
    return Measurement(inputs, given, outputs, statuses, cost)


def first_difference(measurement: Measurement, host: HostRunner) -> int | None:
    """The first row at which the host, restarted, gives other bits or another status."""
    host.restart()
    outputs, statuses = host.run(measurement.inputs, measurement.parameters)
    # Widening to float64 and scaling keep distinct raw values distinct.
    with np.errstate(invalid="ignore"):
        expected = host.interface.from_raw(measurement.outputs)
    differing = np.flatnonzero(~same_bits(outputs, expected) | (statuses != measurement.statuses))
    return int(differing[0]) if differing.size else None


def software_float_warning(firmware: Firmware, cost: StepCost | None = None) -> str | None:
    """The warning for float64 on a chip that has no hardware for it."""
    chip = firmware.chip
    if firmware.source.interface.arithmetic != "float64" or "float64" in chip.hardware:
        return None
    price = f"the code takes {firmware.flash} bytes of flash"
    if cost is not None:
        price = f"a step takes up to {cost.instructions} instructions, and {price}"
    cheaper = "float32, which it has" if "float32" in chip.hardware else "float32, q31 or q15"
    return (
        f"{chip.name} has no float64 hardware, so every operation is a library call: {price}. "
        f"If the accuracy allows, use {cheaper}."
    )
