"""Choosing the cross-compiler for a chip, and the flags that it gets."""

import importlib.metadata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from zedloop.engine.errors import DesignError, ToolError
from zedloop.targets.chips.chip import INSTALL_MCU, Chip
from zedloop.targets.chips.options import check_compiler, check_flags, find_program
from zedloop.targets.toolchain import build

NATIVE = Path(__file__).parents[1] / "native"
# Without contraction, a chip rounds exactly where the C says, as the host does.
COMMON_FLAGS = (
    "-std=gnu99",
    "-O2",
    "-ffp-contract=off",
    "-fno-math-errno",
    "-fomit-frame-pointer",
    "-fno-unwind-tables",
    "-fno-asynchronous-unwind-tables",
    "-fno-common",
    "-ffunction-sections",
    "-fdata-sections",
    "-idirafter.",
)
# Freestanding, a loop never becomes a call of memset, for which zig would take seconds to build its
# runtime. The headers of native/include bring back the functions that can be inlined.
BARE_FLAGS = ("-ffreestanding", "-fno-sanitize=all", "-isystem", "zedloop_include")
CLANG_TARGETS = {"arm": "arm-none-eabi", "riscv": "riscv32-unknown-elf", "avr": "avr"}


@dataclass(frozen=True)
class Toolchain:
    compiler: build.Compiler
    family: str  # zig, gcc or clang
    flags: tuple[str, ...]
    # Headers that stand in for a C library.
    files: dict[str, str]


def choose_toolchain(chip: Chip, name: str | None = None, flags: Sequence[str] = ()) -> Toolchain:
    """The named compiler, else the chip's own, else zig; avr-gcc for AVR, as zig cannot link it."""
    if chip.is_host:
        raise DesignError("the host has no firmware", "Name a chip.", "code.target")
    asked = (*chip.flags, *check_flags(flags))
    usual = "avr-gcc" if chip.architecture == "avr" and find_program("avr-gcc") else "zig"
    name = check_compiler(name or chip.compiler or usual)
    if name == "zig":
        return zig_toolchain(chip, asked)
    program = find_program(name)
    if program is None:
        raise ToolError(
            f"the compiler {name} is not on PATH",
            "Install it, or leave the key out to use the default.",
            "code.compiler",
        )
    compiler = build.compiler((program,))
    if "clang" not in name:
        return Toolchain(compiler, "gcc", (*chip.gcc_flags, *COMMON_FLAGS, *asked), {})
    triple = CLANG_TARGETS.get(chip.architecture)
    target = (f"--target={triple}",) if triple else ()
    given = (*target, *chip.gcc_flags, *COMMON_FLAGS, *BARE_FLAGS, *asked)
    return Toolchain(compiler, "clang", given, _bare_headers())


def zig_toolchain(chip: Chip, flags: Sequence[str] = ()) -> Toolchain:
    found = build.zig()
    if found is None:
        raise ToolError(
            f"building for {chip.name} needs a cross-compiler",
            f"{INSTALL_MCU} Or name your own in code.compiler.",
        )
    if not any(flag.startswith("--target=") for flag in chip.zig_flags):
        raise DesignError(
            f"the file of {chip.name} does not say how zig builds for it",
            "Name a gcc for it, or give it `zig_flags` with a --target=.",
            "code.compiler",
        )
    version = f"zig {importlib.metadata.version('ziglang')} ({found.version})"
    # zig strips the symbols at -Os unless -g is given.
    given = (*chip.zig_flags, *COMMON_FLAGS, *BARE_FLAGS, *flags, "-g")
    return Toolchain(build.Compiler(found.command, version), "zig", given, _bare_headers())


def native_text(name: str) -> str:
    return (NATIVE / name).read_text(encoding="utf-8")


def _bare_headers() -> dict[str, str]:
    return {f"zedloop_include/{n}": native_text(f"include/{n}") for n in ("math.h", "string.h")}
