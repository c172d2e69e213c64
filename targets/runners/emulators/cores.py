"""The Arm and RISC-V processors of unicorn: their registers and their instruction lengths."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from zedloop.engine.arrays import AnyArray
from zedloop.engine.errors import ToolError
from zedloop.targets.chips.chip import INSTALL_MCU, Chip

# mstatus.FS: RISC-V starts with its FPU off.
_FPU_ON = 0x6000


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
