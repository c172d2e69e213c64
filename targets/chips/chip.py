"""The chips: one data file each, in this folder or of the user's own."""

import importlib.util
import re
import tomllib
from dataclasses import dataclass, fields, replace
from functools import cache
from pathlib import Path
from typing import Any

from zedloop.engine.errors import DesignError
from zedloop.engine.text import suggest
from zedloop.targets.chips.compiler_options import check_compiler, check_flags, find_program

DATA = Path(__file__).parent
FLOATS = ("float32", "float64")
# For each architecture, the pattern of the `emulator` key and the same in words.
EMULATORS = {
    "arm": ("cortex-m(0|3|4|7|33)", "cortex-m0, cortex-m3, cortex-m4, cortex-m7 or cortex-m33"),
    "riscv": ("rv32im?a?(fd?)?c?", 'an instruction set from "rv32i" to "rv32imafdc"'),
    "avr": ("at[a-z0-9]+", 'a part that simavr knows, such as "atmega2560"'),
    "other": ("", "no emulator"),
}
INSTALL_MCU = (
    "Install zedloop's [mcu] extra, or run `pip install ziglang unicorn pyelftools pyserial`."
)


@dataclass(frozen=True)
class Chip:
    """A processor, and how to build for it. The fields after `name` are the keys of its file."""

    name: str
    description: str = ""
    architecture: str = ""
    # The float arithmetics that it has in hardware, and those with a fused multiply-add.
    hardware: tuple[str, ...] = ()
    fused: tuple[str, ...] = ()
    # Without an emulator, the code is compiled and sized only.
    emulator: str = ""
    # The flags that select the chip, for each family of compilers. clang takes gcc's.
    zig_flags: tuple[str, ...] = ()
    gcc_flags: tuple[str, ...] = ()
    # Used unless the design names a compiler; the design's flags come after these.
    compiler: str = ""
    flags: tuple[str, ...] = ()
    # The bytes of memory, if the file describes one part and not a family.
    flash: int | None = None
    ram: int | None = None

    @property
    def is_host(self) -> bool:
        return self.architecture == "host"

    @property
    def has_zig_target(self) -> bool:
        return any(flag.startswith("--target=") for flag in self.zig_flags)


@dataclass(frozen=True)
class Availability:
    """What can be done for a chip here. `missing` are things to install, as "pip: x" or "x"."""

    chip: Chip
    builds: bool
    runs: bool
    missing: tuple[str, ...]


def chip_names() -> list[str]:
    """The built-in chips: the host, then the others with their numbers in order."""
    names = [path.stem for path in DATA.glob("*.toml")]
    return sorted(names, key=lambda n: (n != "host", re.sub(r"\d+", lambda m: m[0].zfill(4), n)))


def load_chip(name: object, key: str = "code.target") -> Chip:
    """A built-in chip. `key` is where its name was given."""
    if name not in (names := chip_names()):
        remedy = f"{suggest(str(name), names, 'chips')} Describe any other in a .toml file."
        raise DesignError(f"there is no chip {name!r}", remedy, key)
    return _filled(Chip(str(name)), tomllib.loads((DATA / f"{name}.toml").read_text("utf-8")))


def described_chip(name: str, table: dict[str, Any]) -> Chip:
    """The chip that a user's file describes. Case and stray spaces do not matter in names."""
    table = {key.strip().lower(): value for key, value in table.items()}
    for key in table.keys() & {"base", "architecture", "emulator"}:
        table[key] = table[key].strip().lower() if isinstance(table[key], str) else table[key]
    base = load_chip(table.pop("base"), "base") if "base" in table else Chip("")
    chip = _filled(replace(base, name=name), table)
    _check_consistent(chip)
    return chip


def availability(chip: Chip) -> Availability:
    def packages(**modules: str) -> list[str]:
        return [f"pip: {p}" for m, p in modules.items() if importlib.util.find_spec(m) is None]

    def programs(*names: str) -> list[str]:
        return [name for name in names if find_program(name) is None]

    to_build, to_run = packages(ziglang="ziglang"), []
    if chip.is_host:
        to_build = [] if any(map(find_program, ("cc", "gcc", "clang"))) else to_build
        return Availability(chip, not to_build, not to_build, tuple(to_build))
    if chip.compiler not in ("", "zig"):
        to_build = programs(chip.compiler)
    elif chip.architecture == "avr" and not programs("avr-gcc"):
        to_build = []
    to_build += packages(elftools="pyelftools")
    if chip.emulator:
        to_run = packages(unicorn="unicorn")
        if chip.architecture == "avr":
            to_run = programs("avr-gcc") + ([] if simavr_library() else ["simavr"])
    missing = tuple(dict.fromkeys(to_build + to_run))
    return Availability(chip, not to_build, bool(chip.emulator) and not missing, missing)


@cache
def simavr_library() -> str | None:
    """simavr's shared library. Its command cannot exchange values with a plant at every step."""
    from ctypes.util import find_library

    return find_library("simavr")


def _filled(chip: Chip, table: dict[str, Any]) -> Chip:
    keys = [field.name for field in fields(Chip)][1:]
    values: dict[str, Any] = {}
    for key, value in table.items():
        if key not in keys:
            raise DesignError("a chip has no such key", f"Use base, {', '.join(keys)}.", key)
        if key.endswith("flags"):
            value = check_flags(value, key)
        elif key == "compiler":
            check_compiler(value, key)
        elif key in ("hardware", "fused"):
            if not isinstance(value, list) or any(item not in FLOATS for item in value):
                raise DesignError(
                    f"{value!r} is not a list of float arithmetics",
                    'Write [], ["float32"] or ["float32", "float64"].',
                    key,
                )
            value = tuple(value)
        elif key in ("flash", "ram"):
            if type(value) is not int or value <= 0:
                raise DesignError(f"{value!r} is not a size", "Give a number of bytes.", key)
        elif not isinstance(value, str):
            raise DesignError(f"{value!r} is not a string", "Put it in quotes.", key)
        values[key] = value
    return replace(chip, **values)


def _check_consistent(chip: Chip) -> None:
    if chip.architecture not in EMULATORS:
        raise DesignError(
            f"the architecture is {chip.architecture or 'missing'}",
            f'Give one of {", ".join(EMULATORS)}, or start from a chip: base = "cortex-m4f".',
            "architecture",
        )
    if not set(chip.fused) <= set(chip.hardware):
        raise DesignError(
            "a fused multiply-add needs that arithmetic in hardware",
            "List in `fused` only what `hardware` lists.",
            "fused",
        )
    pattern, choice = EMULATORS[chip.architecture]
    if chip.emulator and not re.fullmatch(pattern, chip.emulator):
        raise DesignError(
            f"there is no emulator {chip.emulator!r} for the architecture {chip.architecture}",
            f'Name {choice}. With "", the code is compiled and sized only.',
            "emulator",
        )
    if chip.compiler in ("", "zig") and not chip.has_zig_target:
        raise DesignError(
            "nothing says how to compile for this chip",
            "Name a `compiler`, or give `zig_flags` with a --target=.",
            "compiler",
        )
