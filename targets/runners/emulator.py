"""Running the machine code of an Arm or RISC-V chip under unicorn."""

import ctypes
from ctypes import c_size_t, c_uint32, c_uint64, c_void_p
from functools import cache
from typing import Any

import numpy as np

from zedloop.engine.errors import ToolError
from zedloop.engine.models.state_space import AnyArray
from zedloop.targets.runners.cores import instruction_lengths, start_core
from zedloop.targets.runners.runner import Entry
from zedloop.targets.runners.simulated import INSTRUCTION_LIMIT, UNSET, Cost, SimulatedChip
from zedloop.targets.toolchain.build import build, host_compiler
from zedloop.targets.toolchain.cross import native_text
from zedloop.targets.toolchain.elf import flatten
from zedloop.targets.toolchain.firmware import STATE, Firmware

PAGE = 4096
# FLASH and RAM are those of native/image.ld. Each argument ends where a REGION ends, with nothing
# after it, so that the first byte past an array is a fault.
EXIT, FLASH, RAM, REGION = 0x0700_0000, 0x0800_0000, 0x2000_0000, 0x0100_0000
STACK_TOP, STACK_SIZE = 0x3000_0000, 256 * 1024
READ, WRITE, EXECUTE = 1, 2, 4
_ENDLESS, _FOREIGN, _HALTED = 2, 3, 4
_ARITHMETICS = ("float32", "float64", "q31", "q15")


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class _Machine(ctypes.Structure):
    """`machine` of native/emulate.c."""

    _fields_ = (
        *_fields(c_void_p, "start stop read write uc lengths blocks in_ p out"),
        *_fields(c_void_p, "input_scales output_scales"),
        *_fields(c_uint32, "arithmetic width inputs parameters outputs"),
        *_fields(c_uint32, "flash flash_size step exit link stack_top limit sp lr"),
        *_fields(c_uint32 * 4, "argument_registers arguments"),
        *_fields(c_uint32, "count returned most lowest pc fault error"),
    )


@cache
def _driver() -> ctypes.CDLL:
    files = {"emulate.c": native_text("emulate.c")}
    flags = ["-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden", "emulate.c"]
    driver = ctypes.CDLL(str(build(host_compiler(), flags, files, "emulate.so")))
    driver.call_chip.argtypes = (c_void_p, c_uint32)
    driver.run_rows.argtypes = (c_void_p, c_size_t, c_void_p, c_void_p, c_void_p)
    return driver


def _address(function: Any) -> int:
    return ctypes.cast(function, c_void_p).value or 0


class Emulator(SimulatedChip):
    """The firmware on an emulated core.

    Native code cannot raise. So after a fault `entry` gives NaN and the status -1, and the
    ToolError comes from the next call of any method here, or at the end of the `with` block.
    """

    def __init__(self, firmware: Firmware) -> None:
        super().__init__(firmware)
        self._core = core = start_core(firmware.chip)
        self._memory: list[AnyArray] = []
        # Shared with the hook below, which must not keep this object alive.
        self._wild: list[int] = []
        io, image = self.interface, firmware.image
        flash = flatten([part for part in image.sections if not part.writable], FLASH)
        flash += bytes(len(flash) % 2)
        self._map(FLASH, len(flash), READ | EXECUTE)[: len(flash)] = list(flash)
        self._map(EXIT, PAGE, READ | EXECUTE)
        self._map(STACK_TOP - STACK_SIZE, STACK_SIZE, READ | WRITE)[:] = UNSET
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
            "in_": in_bytes,
            "p": p_bytes,
            "out": out_bytes,
        }
        self._machine = _Machine(
            **{name: table.ctypes.data for name, table in self._tables.items()},
            arithmetic=_ARITHMETICS.index(io.arithmetic),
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
            limit=INSTRUCTION_LIMIT,
            sp=core.stack_pointer,
            lr=core.link_register,
            argument_registers=core.arguments,
            arguments=(state, in_, p, out) if io.parameters else (state, in_, out, 0),
        )
        self._context = ctypes.addressof(self._machine)
        self._attach()
        self.restart()

    def restart(self) -> None:
        self._raise_fault()
        self._ram[: len(self._globals)] = np.frombuffer(self._globals, np.uint8)
        self._state[:] = UNSET
        init = f"{self.interface.name}_init"
        _driver().call_chip(self._context, self.firmware.image.symbols[init].address)
        self._raise_fault(init)

    def run(self, rows: AnyArray) -> tuple[AnyArray, AnyArray]:
        io = self.interface
        rows = np.ascontiguousarray(rows, io.dtype).reshape(-1, io.inputs + io.parameters)
        outputs = np.zeros((len(rows), io.outputs), io.dtype)
        statuses = np.zeros(len(rows), np.int32)
        addresses = (array.ctypes.data for array in (rows, outputs, statuses))
        _driver().run_rows(self._context, len(rows), *addresses)
        self._raise_fault()
        return outputs, statuses

    def entry(self) -> Entry:
        return Entry(_address(_driver().step_doubles), self._context)

    @property
    def cost(self) -> Cost:
        self._raise_fault()
        return Cost(self._machine.most, STACK_TOP - self._machine.lowest)

    def close(self) -> None:
        self._raise_fault()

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

        engine, machine, wild = self._core.engine, self._machine, self._wild
        machine.uc = engine._uch.value
        machine.start, machine.stop = _address(uclib.uc_emu_start), _address(uclib.uc_emu_stop)
        machine.read, machine.write = _address(uclib.uc_reg_read), _address(uclib.uc_reg_write)
        # With an address to stop at, unicorn would translate code afresh at every call.
        engine.ctl_exits_enabled(True)
        for kind, hook in (
            (unicorn.UC_HOOK_BLOCK, _driver().on_block),
            (unicorn.UC_HOOK_CODE, _driver().on_instruction),
        ):
            handle, everywhere = ctypes.byref(c_size_t()), (c_uint64(1), c_uint64(0))
            callback = c_void_p(_address(hook))
            if uclib.uc_hook_add(engine._uch, handle, kind, callback, self._context, *everywhere):
                raise ToolError("unicorn refused a hook", "Install unicorn 2.1.")
        engine.hook_add(unicorn.UC_HOOK_MEM_INVALID, lambda _, __, at, *rest: wild.append(at))

    def _raise_fault(self, function: str = "") -> None:
        machine = self._machine
        if machine.fault:
            what, remedy = self._explain()
            function = function or f"{self.interface.name}_step"
            place = self.firmware.image.place(machine.pc)
            where = "" if place == f"in {function}" else f" ({place})"
            raise ToolError(f"on {self.firmware.chip.name}, {function} {what}{where}", remedy)

    def _explain(self) -> tuple[str, str]:
        machine = self._machine
        if machine.fault == _ENDLESS:
            return f"did not return within {INSTRUCTION_LIMIT:,} instructions", "Check its loops."
        if machine.fault == _HALTED:
            return "put the processor to sleep and did not return", "A step must not wait."
        if machine.lowest < STACK_TOP - STACK_SIZE or (
            self._wild and 0 < STACK_TOP - STACK_SIZE - self._wild[0] < PAGE
        ):
            return f"overflowed a stack of {STACK_SIZE // 1024} KiB", "Look for recursion."
        if self._wild:
            return (
                f"reached for memory at {self._wild[0]:#010x} that it may not use",
                "Check its pointers and array bounds. It may write only its state and outputs, "
                "and no peripheral is emulated.",
            )
        return (
            f"met an illegal instruction or a trap at {machine.pc:#010x}",
            "Check that code.flags ask for nothing that this chip lacks.",
        )
