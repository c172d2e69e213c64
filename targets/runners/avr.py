"""Running the machine code of an AVR under simavr, which counts true cycles."""

import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np

from zedloop.codegen.render import render
from zedloop.engine.errors import ToolError
from zedloop.engine.models.state_space import AnyArray
from zedloop.targets.chips.chip import simavr_library
from zedloop.targets.runners.simulated import INSTRUCTION_LIMIT, UNSET, Cost, SimulatedChip
from zedloop.targets.toolchain.build import build, host_compiler
from zedloop.targets.toolchain.cross import native_text
from zedloop.targets.toolchain.elf import read_image
from zedloop.targets.toolchain.firmware import Firmware, c_files, check_fit

# Any pipe holds this much, so neither side can block the other.
PIPE_BYTES = 4096
_INIT, _STEP = 0, 1
# The exit statuses of native/simulate_avr.c.
_FAULTS = {
    10: ("could not be run: simavr's library did not load", "Install simavr 1.6 or later."),
    11: ("could not be run: simavr lacks this part", "See `simavr --list-cores`."),
    12: ("met an illegal instruction", "Check that code.flags ask for nothing this chip lacks."),
    13: ("reached for memory that it may not use", "Check its pointers and array bounds."),
    14: (f"did not return within {INSTRUCTION_LIMIT:,} instructions", "Check its loops."),
    15: ("put the processor to sleep and did not return", "A step must not wait."),
    16: ("overflowed the stack into the variables", "Lower the order, or choose a larger chip."),
}


class AvrSimulator(SimulatedChip):
    """The firmware's source, linked with a main loop that takes its inputs from this process."""

    def __init__(self, firmware: Firmware) -> None:
        super().__init__(firmware)
        io = self.interface
        self._reply = np.dtype(
            [("cost", "=u4", (3,)), ("status", "<i4"), ("out", io.dtype, (io.outputs,))]
        )
        self._most = np.zeros(3, np.int64)
        flash, end_of_globals = _program(firmware)
        settings = (firmware.chip.emulator, len(flash), end_of_globals, INSTRUCTION_LIMIT)
        self._process = subprocess.Popen(
            [_simulator(), simavr_library() or "", *map(str, settings)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        self._exchange(flash, 0, "init")
        self.restart()

    def restart(self) -> None:
        stack = self._exchange(bytes([_INIT]), 1, "init")["cost"][0, 2]
        self._most[2] = max(self._most[2], stack)

    def run(self, rows: AnyArray) -> tuple[AnyArray, AnyArray]:
        io = self.interface
        rows = np.ascontiguousarray(rows, io.dtype).reshape(-1, io.inputs + io.parameters)
        requests = np.insert(rows.view(np.uint8), 0, _STEP, axis=1)
        batch = max(1, PIPE_BYTES // max(requests.shape[1], self._reply.itemsize))
        parts = np.split(requests, range(batch, len(rows), batch))
        replies = np.concatenate([self._exchange(p.tobytes(), len(p), "step") for p in parts])
        self._most = np.maximum(self._most, replies["cost"].max(axis=0, initial=0))
        return replies["out"].copy(), replies["status"].copy()

    @property
    def cost(self) -> Cost:
        instructions, cycles, stack = map(int, self._most)
        return Cost(instructions, stack, cycles)

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            with suppress(OSError):
                pipe.close()

    def _exchange(self, request: bytes, calls: int, function: str) -> AnyArray:
        to_chip, from_chip = self._process.stdin, self._process.stdout
        assert to_chip is not None
        assert from_chip is not None
        size = calls * self._reply.itemsize
        with suppress(OSError, ValueError):
            to_chip.write(request)
            to_chip.flush()
            if len(reply := from_chip.read(size)) == size:
                return np.frombuffer(reply, self._reply)
        status = self._process.wait()
        self.close()
        what, remedy = _FAULTS.get(status, (f"made simavr end with status {status}", ""))
        chip, name = self.firmware.chip.name, self.interface.name
        raise ToolError(f"on {chip}, {name}_{function} {what}", remedy)


def _program(firmware: Firmware) -> tuple[bytes, int]:
    """The bytes of flash, and the address in RAM below which the stack must not go."""
    main = render("adapters/avr_main.c", interface=firmware.source.interface, unset=UNSET)
    files, tools = {**firmware.source.files, "zedloop_main.c": main}, firmware.toolchain
    arguments = [*tools.flags, "-Wl,--gc-sections", *c_files(files), "-lm"]
    image = read_image(build(tools.compiler, arguments, files, "program.elf"))
    data = {part.name: part.data for part in image.sections}
    # The first values of .data follow the code. The linker puts RAM at 0x800000.
    flash, chip = data[".text"] + data[".data"], firmware.chip
    variables = sum(part.size for part in image.sections if part.writable)
    check_fit(chip, "flash with a main loop", len(flash), chip.flash)
    check_fit(chip, "RAM with its inputs and outputs", variables, chip.ram)
    return flash, image.symbols["_end"].address & 0xFFFF


def _simulator() -> Path:
    files = {"simulate_avr.c": native_text("simulate_avr.c")}
    return build(host_compiler(), ["-O2", "simulate_avr.c", "-ldl"], files, "simulate_avr")
