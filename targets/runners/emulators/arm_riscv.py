"""Running the machine code of an Arm or RISC-V chip under unicorn."""

import ctypes
from ctypes import c_size_t, c_uint64, c_void_p
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import cffi
import numpy as np

from zedloop.engine.arrays import AnyArray
from zedloop.engine.errors import ToolError
from zedloop.targets.chips.chip import INSTALL_MCU, Chip
from zedloop.targets.runners.emulators import emulator
from zedloop.targets.runners.emulators.emulator import ChipFault, Emulator, StepCost
from zedloop.targets.runners.host import load_library
from zedloop.targets.runners.runner import Entry
from zedloop.targets.toolchain.elf import flatten
from zedloop.targets.toolchain.firmware import STATE, Firmware

PAGE = 4096
# FLASH and RAM are those of toolchain/image.ld. Each argument has a REGION, and ends where its
# mapped memory ends, so that the first byte past an array is a fault.
EXIT, FLASH, RAM, REGION = 0x0700_0000, 0x0800_0000, 0x2000_0000, 0x0100_0000
STACK_TOP, STACK_SIZE = 0x3000_0000, 256 * 1024
READ, WRITE, EXECUTE = 1, 2, 4
# mstatus.FS: RISC-V starts with its FPU off.
_FPU_ON = 0x6000


@cache
def _driver() -> tuple[Any, Any]:
    """The FFI and the library of arm_riscv.c."""
    names = ("arm_riscv.h", "arm_riscv.c")
    files = {name: Path(__file__).with_name(name).read_text("utf-8") for name in names}
    ffi = cffi.FFI()
    ffi.cdef(files["arm_riscv.h"])
    return ffi, load_library(ffi, files)


class ArmRiscvEmulator(Emulator):
    """The firmware on one of unicorn's cores.

    Native code cannot raise. So after a fault `entry` gives NaN and the status -1, and the
    ChipFault comes from the next call of any method here, or at the end of the `with` block.
    """

    def __init__(self, firmware: Firmware) -> None:
        super().__init__(firmware)
        self._core = core = start_core(firmware.chip)
        self._ffi, self._library = _driver()
        self._memory: list[AnyArray] = []
        # The invalid addresses that the code used. The hook holds this list, and not the emulator.
        self._invalid: list[int] = []
        io, image = self.interface, firmware.image
        flash = flatten([part for part in image.sections if not part.writable], FLASH)
        flash += bytes(len(flash) % 2)
        self._map(FLASH, len(flash), READ | EXECUTE)[: len(flash)] = list(flash)
        self._map(EXIT, PAGE, READ | EXECUTE)
        self._map(STACK_TOP - STACK_SIZE, STACK_SIZE, READ | WRITE)[:] = emulator.UNSET
        self._globals = flatten([part for part in image.sections if part.writable], RAM)
        self._ram = self._map(RAM, len(self._globals), READ | WRITE)

        width = io.dtype.itemsize
        state, self._state = self._argument(1, image.symbols[STATE].size, READ | WRITE)
        in_, in_bytes = self._argument(2, io.inputs * width, READ)
        p, p_bytes = self._argument(3, io.parameters * width, READ)
        out, out_bytes = self._argument(4, io.outputs * width, READ | WRITE)
        self._tables = {
            "lengths": instruction_lengths(firmware.chip, flash),
            "blocks": np.zeros(len(flash), np.uint32),
            "input_scales": np.ones(io.inputs) * (io.input_scales or 1.0),
            "output_scales": np.ones(io.outputs) * (io.output_scales or 1.0),
            "in": in_bytes,
            "p": p_bytes,
            "out": out_bytes,
        }
        settings = dict(
            **{name: self._pointer(table.ctypes.data) for name, table in self._tables.items()},
            arithmetic=getattr(self._library, io.arithmetic.upper()),
            width=width,
            inputs=io.inputs,
            parameters=io.parameters,
            outputs=io.outputs,
            flash=FLASH,
            flash_size=len(flash),
            step=image.symbols[f"{io.name}_step"].address,
            exit=EXIT,
            link=EXIT | core.mode_bit,
            stack_top=STACK_TOP,
            lowest=STACK_TOP,
            limit=emulator.INSTRUCTION_LIMIT,
            sp=core.stack_pointer,
            lr=core.link_register,
            argument_registers=core.arguments,
            arguments=(state, in_, p, out) if io.parameters else (state, in_, out, 0),
        )
        self._machine = self._ffi.new("machine *", settings)
        self._attach()
        self.restart()

    def restart(self) -> None:
        self._raise_fault()
        self._ram[: len(self._globals)] = np.frombuffer(self._globals, np.uint8)
        self._state[:] = emulator.UNSET
        init = self.firmware.image.symbols[f"{self.interface.name}_init"]
        self._library.call_chip(self._machine, init.address)
        self._raise_fault("init")

    def run(self, rows: AnyArray) -> tuple[AnyArray, AnyArray]:
        outputs = np.zeros((len(rows), self.interface.outputs), self.interface.dtype)
        statuses = np.zeros(len(rows), np.int32)
        buffers = (self._pointer(array.ctypes.data) for array in (rows, outputs, statuses))
        self._library.run_rows(self._machine, len(rows), *buffers)
        self._raise_fault()
        return outputs, statuses

    def entry(self) -> Entry:
        return Entry(self._address(self._library.step_doubles), self._address(self._machine))

    @property
    def cost(self) -> StepCost:
        self._raise_fault()
        return StepCost(self._machine.most, STACK_TOP - self._machine.lowest)

    def close(self) -> None:
        self._raise_fault()

    def _pointer(self, address: int | None) -> Any:
        return self._ffi.cast("void *", address)

    def _address(self, pointer: Any) -> int:
        return int(self._ffi.cast("uintptr_t", pointer))

    def _map(self, address: int, size: int, access: int) -> AnyArray:
        size = max(1, -(-size // PAGE)) * PAGE
        spare = np.zeros(size + PAGE, np.uint8)
        memory = spare[-spare.ctypes.data % PAGE :][:size]
        self._core.engine.mem_map_ptr(address, size, access, memory.ctypes.data)
        self._memory.append(memory)
        return memory

    def _argument(self, region: int, size: int, access: int) -> tuple[int, AnyArray]:
        memory = self._map(RAM + region * REGION, size, access)
        start = len(memory) - size
        return RAM + region * REGION + start, memory[start:]

    def _attach(self) -> None:
        """Hand unicorn's functions to the native driver, and the driver's hooks to unicorn."""
        import unicorn
        from unicorn.unicorn_py3.unicorn import uclib

        engine, machine, invalid = self._core.engine, self._machine, self._invalid
        machine.uc = self._pointer(engine._uch.value)
        for name in ("emu_start", "emu_stop", "reg_read", "reg_write"):
            function = ctypes.cast(getattr(uclib, f"uc_{name}"), c_void_p)
            setattr(machine, name, self._pointer(function.value))
        # With an address to stop at, unicorn would translate code afresh at every call.
        engine.ctl_exits_enabled(True)
        for kind, hook in (
            (unicorn.UC_HOOK_BLOCK, self._library.on_block),
            (unicorn.UC_HOOK_CODE, self._library.on_instruction),
        ):
            handle, everywhere = ctypes.byref(c_size_t()), (c_uint64(1), c_uint64(0))
            callback, context = c_void_p(self._address(hook)), self._address(machine)
            if uclib.uc_hook_add(engine._uch, handle, kind, callback, context, *everywhere):
                raise ToolError("unicorn refused a hook", "Install unicorn 2.1.")
        engine.hook_add(unicorn.UC_HOOK_MEM_INVALID, lambda _, __, at, *rest: invalid.append(at))

    def _raise_fault(self, function: str = "step") -> None:
        if self._machine.fault:
            what, remedy = self._explain()
            place = self.firmware.image.place(self._machine.pc)
            where = "" if place == f"in {self.interface.name}_{function}" else f" ({place})"
            raise ChipFault(self._cause(function, what + where), remedy)

    def _explain(self) -> tuple[str, str]:
        machine = self._machine
        if machine.fault == self._library.ENDLESS:
            return emulator.ENDLESS
        if machine.fault == self._library.HALTED:
            return emulator.HALTED
        if machine.lowest < STACK_TOP - STACK_SIZE or (
            self._invalid and 0 < STACK_TOP - STACK_SIZE - self._invalid[0] < PAGE
        ):
            return f"overflowed a stack of {STACK_SIZE // 1024} KiB", "Look for recursion."
        if self._invalid:
            return (
                f"reached for memory at {self._invalid[0]:#010x} that it may not use",
                "Check its pointers and array bounds. It may write only its state and outputs, "
                "and no peripheral is emulated.",
            )
        return (
            f"met an illegal instruction or a trap at {machine.pc:#010x}",
            "Check that code.flags ask for nothing that this chip lacks.",
        )


@dataclass(frozen=True)
class Core:
    engine: Any
    stack_pointer: int
    link_register: int
    arguments: tuple[int, ...]
    mode_bit: int  # ORed into a function's address: 1 marks Thumb code


def start_core(chip: Chip) -> Core:
    try:
        import unicorn
        from unicorn import arm_const as arm
        from unicorn import riscv_const as riscv
    except ImportError:
        raise ToolError(f"running code for {chip.name} needs unicorn", INSTALL_MCU) from None
    if chip.architecture == "arm":
        # UC_MODE_MCLASS would force a Cortex-M33, and hide what a smaller core lacks.
        engine = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
        model = chip.emulator.upper().replace("-", "_")
        engine.ctl_set_cpu_model(getattr(arm, f"UC_CPU_ARM_{model}"))
        arguments = (arm.UC_ARM_REG_R0, arm.UC_ARM_REG_R1, arm.UC_ARM_REG_R2, arm.UC_ARM_REG_R3)
        return Core(engine, arm.UC_ARM_REG_SP, arm.UC_ARM_REG_LR, arguments, 1)
    engine = unicorn.Uc(unicorn.UC_ARCH_RISCV, unicorn.UC_MODE_RISCV32)
    if "f" in chip.emulator:
        engine.reg_write(riscv.UC_RISCV_REG_MSTATUS, _FPU_ON)
    registers = tuple(getattr(riscv, f"UC_RISCV_REG_A{i}") for i in range(4))
    return Core(engine, riscv.UC_RISCV_REG_SP, riscv.UC_RISCV_REG_RA, registers, 0)


def instruction_lengths(chip: Chip, flash: bytes) -> AnyArray:
    """For each halfword, the bytes of an instruction that starts there; 0 if the chip lacks it.

    unicorn refuses most foreign instructions by itself. These are the ones that its models have
    and the chip may not: Arm's FPU and DSP multiplications, and the extensions of RISC-V.
    """
    first = np.frombuffer(flash, "<u2").astype(np.uint32)
    second = np.roll(first, -1)
    decode = _thumb if chip.architecture == "arm" else _riscv
    wide, lacking = decode(chip, first, second)
    return np.where(lacking, 0, np.where(wide, 4, 2)).astype(np.uint8)


def _thumb(chip: Chip, first: AnyArray, second: AnyArray) -> tuple[AnyArray, AnyArray]:
    fpu = (first & 0xEC00 == 0xEC00) & (first & 0x0300 != 0x0300) & (second & 0x0E00 == 0x0A00)
    # A single-precision FPU can load, store and move doubles, but not compute with them.
    computes = fpu & (first & 0x0F00 == 0x0E00) & (second & 0x0010 == 0)
    widens = (first & 0x00BF == 0x00B7) & (second & 0x00C0 == 0x00C0)
    double = computes & ((second & 0x0100 != 0) | widens)
    lacking = (fpu & (not chip.hardware)) | (double & ("float64" not in chip.hardware))
    if chip.emulator == "cortex-m3":
        # The multiplications of the DSP extension: smuad to usad8, then smlalxy to smlsld.
        lacking |= (first >= 0xFB10) & (first < 0xFB80)
        lacking |= (first & 0xFFE0 == 0xFBC0) & (second & 0x0080 != 0)
    return first >= 0xE800, lacking


def _riscv(chip: Chip, first: AnyArray, second: AnyArray) -> tuple[AnyArray, AnyArray]:
    wide = first & 3 == 3
    opcode, funct7 = first & 0x7F, second >> 9
    computes = np.isin(opcode, (0x43, 0x47, 0x4B, 0x4F, 0x53))
    uses = {
        "m": (opcode == 0x33) & (funct7 == 1),
        "a": opcode == 0x2F,
        "d": (computes & (funct7 & 3 == 1))
        | ((opcode == 0x53) & (funct7 == 0x20))  # fcvt.s.d
        | (first & 0x705F == 0x3007)  # fld, fsd
        | (first & 0x6001 == 0x2000),  # and their compressed forms
        "c": ~wide,
    }
    lacking = np.zeros_like(wide)
    for letter, used in uses.items():
        lacking |= used & (letter not in chip.emulator)
    return wide, lacking
