"""A controller built for a chip, and the memory that it takes there."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from zedloop.codegen.interface import Source
from zedloop.codegen.render import render
from zedloop.engine.errors import DesignError, ToolError
from zedloop.targets.chips.chip import FLOATS, Chip
from zedloop.targets.toolchain import compilers
from zedloop.targets.toolchain.cache import CompileError, build, c_files
from zedloop.targets.toolchain.compilers import Toolchain
from zedloop.targets.toolchain.elf import Image, read_image

STATE = "zedloop_instance"
_NARROW_DOUBLE = "zedloop_double_has_fewer_than_64_bits"
_MACHINES = {"arm": "EM_ARM", "riscv": "EM_RISCV", "avr": "EM_AVR"}
# These are linked by image.ld, and the others by their gcc's own script.
_OWN_LAYOUT = ("arm", "riscv")
# Every AVR program has this start-up code, so it is not the controller's cost.
_START_UP = {"__do_clear_bss", "__do_copy_data"}


@dataclass(frozen=True)
class Firmware:
    """NAME_init, NAME_step, one state, and the routines of the compiler's runtime that they call.

    `flash` and `ram` are bytes; `ram` leaves out the stack. Where the compiler cannot link for the
    chip, `uncounted` names the runtime routines that `flash` lacks: it is then only a lower bound.
    """

    source: Source
    chip: Chip
    toolchain: Toolchain
    image: Image
    path: Path
    flash: int
    ram: int
    linked: bool
    uncounted: tuple[str, ...]

    @property
    def compiler(self) -> str:
        return self.toolchain.compiler.version


def build_firmware(
    source: Source, chip: Chip, compiler: str | None = None, flags: Sequence[str] = ()
) -> Firmware:
    """Compile and link. Code that does not fit in the part's memory is a DesignError."""
    tools = compilers.choose_toolchain(chip, compiler, flags)
    state = render(
        "adapters/firmware_state.c", interface=source.interface, narrow_double=_NARROW_DOUBLE
    )
    # The state comes first, so that its #error is the first thing that the compiler reports.
    files = {f"{STATE}.c": state, **source.files, **tools.files}
    linked = chip.architecture in _OWN_LAYOUT or tools.family == "gcc"
    try:
        paths = [_link(source, chip, tools, files)] if linked else _objects(tools, files)
    except CompileError as error:
        if _NARROW_DOUBLE not in error.cause:
            raise
        raise DesignError(
            f"`double` has fewer than 64 bits on {chip.name} with {tools.compiler.version}",
            "Use float32, q31 or q15.",
            "code.arithmetic",
        ) from None
    images = [read_image(path) for path in paths]
    if images[0].machine != _MACHINES.get(chip.architecture, images[0].machine):
        raise DesignError(
            f"{tools.compiler.version} made code for {images[0].machine}, not for {chip.name}",
            "Name a compiler and flags for this chip.",
            "code.compiler",
        )
    defined = {name for image in images for name in image.symbols}
    if missing := [name for name in _roots(source) if name not in defined]:
        raise ToolError(
            f"the code defines no {missing[0]}",
            "Define it in a .c file, neither static nor inline.",
        )
    sections = [part for image in images for part in image.sections]
    # AVR cannot read flash as data, so its start-up code copies constants to RAM.
    copied = (".rodata",) if chip.architecture == "avr" else ()
    undefined = {name for image in images for name in image.undefined} - defined - _START_UP
    firmware = Firmware(
        source,
        chip,
        tools,
        images[-1],
        paths[-1],
        flash=sum(len(part.data) for part in sections),
        ram=sum(part.size for part in sections if part.writable or part.name.startswith(copied)),
        linked=linked,
        uncounted=() if linked else tuple(sorted(undefined)),
    )
    check_fit(chip, "flash", firmware.flash, chip.flash)
    check_fit(chip, "RAM", firmware.ram, chip.ram)
    return firmware


def check_fit(chip: Chip, memory: str, needed: int, size: int | None) -> None:
    if size is not None and needed > size:
        raise DesignError(
            f"the controller needs {needed} bytes of {memory}, and {chip.name} has {size}",
            "Lower its order, use narrower arithmetic, or choose a larger chip.",
            "code.target",
        )


def _roots(source: Source) -> tuple[str, ...]:
    """The symbols that the image must keep, with the entry point first."""
    name = source.interface.name
    return f"{name}_step", f"{name}_init", STATE


def _link(source: Source, chip: Chip, tools: Toolchain, files: dict[str, str]) -> Path:
    """Link without start-up code, keeping only the roots and what they refer to."""
    roots, inputs = _roots(source), c_files(files)
    if tools.family == "clang":
        # A clang seldom comes with a linker and a runtime for the chip, and zig has both.
        inputs, tools = list(map(str, _objects(tools, files))), compilers.zig_toolchain(chip)
    arguments = [*tools.flags, "-Wl,--gc-sections", f"-Wl,-e,{roots[0]}", *inputs]
    if chip.architecture in _OWN_LAYOUT:
        layout = Path(__file__).with_name("image.ld").read_text("utf-8")
        files = {**files, "zedloop.ld": f"EXTERN({' '.join(roots)})\n{layout}"}
        arguments.append("-Wl,-T,zedloop.ld")
    else:
        arguments += [f"-Wl,-u,{root}" for root in roots]
    arithmetic = source.interface.arithmetic
    if tools.family == "gcc":
        arguments += ["-nostartfiles", "-lm"]
    elif arithmetic in chip.hardware or arithmetic not in FLOATS:
        # zig takes seconds to build its runtime for a chip, and such code seldom calls it.
        with suppress(CompileError):
            return build(tools.compiler, [*arguments, "-nostdlib"], files, "image.elf")
    return build(tools.compiler, arguments, files, "image.elf")


def _objects(tools: Toolchain, files: dict[str, str]) -> list[Path]:
    return [
        build(tools.compiler, [*tools.flags, "-c", name], files, "part.o")
        for name in c_files(files)
    ]
